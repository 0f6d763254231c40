"""Runs a plant test by playing the operator: all that it does is set the loop's manual values.

So its moves pass the same limits and guards as any others, and they need no client to go on.
A test in auto has the same state, commands and guards, and `dither.py` makes its moves.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from controller.loop.actuators import clip
from controller.loop.inputs import Action, Command, Interlocks
from controller.loop.measurements import Measurements, Observation, signal_faults
from controller.loop.plan import Plan, breaches, parse_plan
from controller.loop.reasons import PLANT_TEST
from controller.loop.requests import Requests
from controller.loop.result import AlarmKind, Phase, Progress
from controller.loop.sizing import Sizing, resized
from controller.loop.spec import LoopSpec, Mode

# After a start of the service, the link and the permissive take a scan or two.
SCANS_TO_START = 5
# Each of these is (scans, seconds), and the longer counts.
MAY_LAG_FOR = (20, 60.0)  # a read-back, behind its MV's moves
MAY_RETURN_WITHIN = (10, 300.0)  # later than this, a move would be a surprise


class Excitation(NamedTuple):
    name: str
    plan: str
    phase: Phase = Phase.STARTING
    tick: int = 0  # of the plan; while starting, the scans waited
    ticks: int = 1
    # Per MV: where it was, and where the test wants it now. NaN where the test has no hold on it.
    home: tuple[float, ...] = ()
    wanted: tuple[float, ...] = ()
    then: str = ""  # the mode to go back to, unless an operator has taken over
    lagging_for: int = 0
    return_within_s: float = math.inf
    why: str = ""  # it was aborted
    left: tuple[str, ...] = ()  # a remark on each MV that it did not put back
    in_auto: bool = False
    dither: tuple[float, ...] = ()  # see `Progress`
    centre: tuple[float, ...] = ()  # per MV, where it was; empty unless MV targets are dithered
    given_up: tuple[str, ...] = ()  # the limits that the law had given up before the first move
    skipped: int = -1  # the place in the patterns at which the dither is left off
    sizing: Sizing = Sizing()

    @property
    def progress(self) -> Progress:
        tick = 0 if self.phase is Phase.STARTING else self.tick
        outcome = "; ".join(filter(None, (self.why, *self.left)))
        return Progress(self.name, self.phase, tick, self.ticks, outcome, self.in_auto, self.dither)

    @property
    def mode_reason(self) -> str:
        if self.phase is Phase.RUNNING:
            return PLANT_TEST(f"is running: {100 * self.progress.share:.0f} % done")
        if self.phase is Phase.RETURNING:
            return PLANT_TEST(f"is putting the MVs back: {self.why or 'it is complete'}")
        return PLANT_TEST("is about to start") if self.phase is Phase.STARTING else ""


def commanded(
    test: Excitation | None, command: Command, spec: LoopSpec, measurements: Measurements
) -> Excitation | None:
    """After a command that the loop has accepted. What an operator does stands."""
    _, action, signal, value = command
    if action is Action.START_TEST:
        plan = parse_plan(str(value))
        ticks = plan.ticks(spec.period_s)
        sizing = Sizing(plan.start_at)
        return Excitation(plan.name, str(value), ticks=ticks, in_auto=plan.in_auto, sizing=sizing)
    if test is None or not test.phase.active:
        return test
    if action is Action.ABORT_TEST and value:
        return aborted(test, spec, "an operator aborted it")
    if action is Action.FINISH_TEST and value:
        return aborted(test, spec, "" if test.phase is Phase.RUNNING else "it had yet to begin")
    if action is Action.MODE and not (test.in_auto and value == Mode.AUTO):
        return aborted(test, spec, f"an operator requested {value}")._replace(then="")
    if action is Action.MANUAL:
        test = aborted(test, spec, f"an operator wrote {signal}")._replace(then="")
        return _released(test, spec, measurements, [signal], "is the operator's")
    if action is Action.IN_SERVICE and not value:
        test = aborted(test, spec, f"an operator took {signal} out of service")
        return _released(test, spec, measurements, [signal])
    return test


def aborted(test: Excitation, spec: LoopSpec, why: str) -> Excitation:
    """Head for home. The first reason stands."""
    if test.phase not in (Phase.STARTING, Phase.RUNNING):
        return test
    ramps = [
        abs(wanted - home) / mv.max_step
        for mv, home, wanted in zip(spec.mvs, test.home, test.wanted, strict=False)
        if not math.isnan(home)
    ]
    within = 2 * max(ramps, default=0.0) + scans_in(MAY_RETURN_WITHIN, spec)
    if test.in_auto:
        within = parse_plan(test.plan).tail_s / spec.period_s
    return test._replace(
        phase=Phase.RETURNING,
        dither=(),
        tick=test.progress.tick,
        why=why,
        lagging_for=0,
        return_within_s=within * spec.period_s,
    )


def abandoned(test: Excitation, spec: LoopSpec, measurements: Measurements, why: str) -> Excitation:
    """Abort, and leave the MVs where they are."""
    test = _released(aborted(test, spec, why), spec, measurements, spec.names.mv)
    return test._replace(why=test.why or why, home=(), wanted=(), centre=())


def advance(
    spec: LoopSpec, test: Excitation, requests: Requests, seen: Observation, locks: Interlocks
) -> tuple[Excitation, Requests]:
    """One scan of an active test."""
    if test.phase is Phase.STARTING:
        test, requests = _start(spec, test, requests, seen, locks.denied or locks.hold)
    elif test.phase is Phase.RUNNING:
        test = test._replace(tick=test.tick + 1 + seen.missed)
    if test.phase is not Phase.STARTING:
        forbidden = locks.hold or ("" if locks.wait_ticks > 0 else locks.denied)
        test = _yielded(spec, test, requests, seen, forbidden)
    if test.phase is Phase.RUNNING:
        test = _run(spec, test, requests, seen)
    if test.phase is Phase.RETURNING:
        held, test = test.home, _return(spec, test, seen)
        if not test.phase.active and test.return_within_s <= 0:
            # It has given up, so what it last asked for must not be written later.
            pairs = zip(held, requests.manual, strict=False)
            manual = tuple(old if math.isnan(home) else math.nan for home, old in pairs)
            requests = requests._replace(manual=manual or requests.manual)

    if test.wanted and requests.target is Mode.MANUAL:
        pairs = zip(test.wanted, requests.manual, strict=True)
        requests = requests._replace(manual=tuple(old if math.isnan(w) else w for w, old in pairs))
    if not test.phase.active and test.then and requests.target is Mode.MANUAL:
        requests = requests._replace(requested=Mode(test.then), trip="")
    return test, requests


def _start(
    spec: LoopSpec, test: Excitation, requests: Requests, seen: Observation, forbidden: str
) -> tuple[Excitation, Requests]:
    plan = parse_plan(test.plan)
    # In manual, the written value is home: a read-back may be a little off.
    in_manual = requests.target is Mode.MANUAL
    start = {
        mv.name: manual if in_manual and not math.isnan(manual) else actuator.position
        for mv, manual, actuator in zip(spec.mvs, requests.manual, seen.now.actuators, strict=True)
    }
    obstacle = forbidden or worst_fault(spec, plan, requests, seen)[0]
    for mv, sent in zip(spec.mvs, seen.sent, strict=True):
        if mv.name in plan.moves and mv.name in requests.withdrawn:
            obstacle = obstacle or f"{mv.name} is out of service"
        elif abs(sent - start[mv.name]) > mv.readback_tolerance:
            obstacle = obstacle or f"{mv.name} has not reached its manual value"
    for cv, signal in zip(spec.cvs, seen.now.cv, strict=True):
        if cv.name not in requests.withdrawn:
            start[cv.name] = signal.value
    if obstacle and test.tick < SCANS_TO_START:
        return test._replace(tick=test.tick + 1), requests
    if obstacle := obstacle or "; ".join(breaches(plan, spec, start)):
        return aborted(test, spec, f"it could not start: {obstacle}"), requests

    home = tuple(start[mv.name] if mv.name in plan.moves else math.nan for mv in spec.mvs)
    test = test._replace(phase=Phase.RUNNING, tick=0, home=home, wanted=home, then=requests.target)
    manual = tuple(start[mv.name] for mv in spec.mvs)
    return test, requests._replace(requested=Mode.MANUAL, trip="", manual=manual)


def _yielded(
    spec: LoopSpec, test: Excitation, requests: Requests, seen: Observation, forbidden: str
) -> Excitation:
    """Let go of the MVs that are no longer the test's to move."""
    if test.home and (forbidden or requests.target is not Mode.MANUAL):
        why = forbidden or requests.trip or f"the loop went to {requests.target}"
        return abandoned(test, spec, seen.now, why)
    held = [mv.name for mv, home in zip(spec.mvs, test.home, strict=False) if not math.isnan(home)]
    for entry in seen.now.unavailable:
        if entry.mv in held and entry.lasted(spec) > spec.coast_ticks:
            test = _released(aborted(test, spec, entry.reason), spec, seen.now, [entry.mv])
    for j, (mv, wanted) in enumerate(zip(spec.mvs, test.wanted, strict=False)):
        if math.isnan(wanted) or not math.isnan(seen.sent[j]):
            continue
        # The loop was not writing. Its last write may have landed since, but no other of ours.
        was, now = seen.before.actuators[j], seen.now.actuators[j].applied
        ends = [v for v in (was.applied, was.accepted, wanted) if not math.isnan(v)]
        if abs(now - clip(now, min(ends), max(ends))) > mv.readback_tolerance:
            test = aborted(test, spec, f"someone else moved {mv.name}")
            test = _released(test, spec, seen.now, [mv.name], "was moved by someone else")
    return test


def guarded(
    spec: LoopSpec, plan: Plan, test: Excitation, requests: Requests, seen: Observation
) -> tuple[Excitation, bool]:
    """The running test, ended if it must be; and whether a fault hides the plant from it."""
    for cv, signal in zip(spec.cvs, seen.now.cv, strict=True):
        low, high = plan.bands[cv.name]
        if cv.name not in requests.withdrawn and not low <= signal.value <= high:
            why = f"{cv.name} reached {signal.value:g}, outside its band of {low:g} to {high:g}"
            return aborted(test, spec, why), False
    fault, lasted = worst_fault(spec, plan, requests, seen)
    if lasted > spec.coast_ticks:
        return aborted(test, spec, fault), True
    return aborted(test, spec, "") if test.tick >= test.ticks else test, bool(fault)


def _run(spec: LoopSpec, test: Excitation, requests: Requests, seen: Observation) -> Excitation:
    plan = parse_plan(test.plan)
    test, blind = guarded(spec, plan, test, requests, seen)
    if blind or test.phase is not Phase.RUNNING:
        return test  # no new move is made blind

    if plan.start_at < 1:
        pairs = zip(spec.names.cv, seen.now.cv, strict=True)
        values = [math.nan if cv in requests.withdrawn else signal.value for cv, signal in pairs]
        place, bands = plan.place(test.tick, spec.period_s), [plan.bands[n] for n in spec.names.cv]
        test = test._replace(sizing=resized(test.sizing, place, values, bands))

    wanted, lagging = list(test.wanted), False
    for j, mv in enumerate(spec.mvs):
        if mv.name not in plan.moves:
            continue
        size, actuator = abs(plan.moves[mv.name].amplitude), seen.now.actuators[j]
        if abs(actuator.position - wanted[j]) > size / 2:
            lagging = True
            if test.lagging_for > 2 * size / mv.max_step + scans_in(MAY_LAG_FOR, spec):
                how = f"it reads back {actuator.applied:g}, not {wanted[j]:g}"
                return aborted(test, spec, f"{mv.name} does not follow: {how}")
        offset = test.sizing.share * plan.offset(mv.name, test.tick, spec.period_s)
        wanted[j] = clip(test.home[j] + offset, *mv.limits)
    return test._replace(wanted=tuple(wanted), lagging_for=test.lagging_for + 1 if lagging else 0)


def _return(spec: LoopSpec, test: Excitation, seen: Observation) -> Excitation:
    held = [j for j, home in enumerate(test.home) if not math.isnan(home)]
    wanted = tuple(clip(h, *mv.limits) for h, mv in zip(test.home, spec.mvs, strict=False))
    actuators = seen.now.actuators
    sent = all(seen.sent[j] == wanted[j] and not actuators[j].refusal for j in held)
    # A ramp in whole counts arrives after the loop's output does.
    sent &= not any(abs(actuators[j].accepted - wanted[j]) >= spec.mvs[j].count for j in held)
    arrived = all(_is_home(test, spec, seen.now, j) for j in held)
    within_s = test.return_within_s - (1 + seen.missed) * spec.period_s
    waited = test.lagging_for + 1 if sent else 0
    done = not held or (sent and not seen.fault and (arrived or waited > MAY_LAG_FOR[0]))
    if not done and within_s > 0:
        # While the plant cannot be seen, keep `wanted`: `_yielded` needs it to judge the read-back.
        wanted = test.wanted if seen.fault else wanted
        return test._replace(wanted=wanted, return_within_s=within_s, lagging_for=waited)
    test = _released(test, spec, seen.now, spec.names.mv)
    phase = Phase.ABORTED if test.why or test.left else Phase.COMPLETE
    within_s = math.inf if done else 0.0
    return test._replace(phase=phase, plan="", home=(), wanted=(), return_within_s=within_s)


def _released(
    test: Excitation,
    spec: LoopSpec,
    measurements: Measurements,
    names: Sequence[str],
    remark: str = "",
) -> Excitation:
    home, wanted, left = list(test.home), list(test.wanted), list(test.left)
    for j, mv in enumerate(spec.mvs[: len(home)]):
        if mv.name in names and not math.isnan(home[j]):
            if remark or not _is_home(test, spec, measurements, j):
                fate = remark or f"was left at {measurements.actuators[j].applied:g}"
                left.append(f"{mv.name} {fate}, and was at {home[j]:g} before the test")
            home[j] = wanted[j] = math.nan
    return test._replace(home=tuple(home), wanted=tuple(wanted), left=tuple(left))


def _is_home(test: Excitation, spec: LoopSpec, measurements: Measurements, j: int) -> bool:
    mv = spec.mvs[j]
    near = min(mv.readback_tolerance, abs(parse_plan(test.plan).moves[mv.name].amplitude) / 2)
    return abs(measurements.actuators[j].position - test.home[j]) <= near


def worst_fault(
    spec: LoopSpec, plan: Plan, requests: Requests, seen: Observation
) -> tuple[str, int]:
    """The longest-standing fault of the link, a CV or an MV, and its ticks."""
    if seen.fault:
        return seen.fault, min(signal.bad_for for signal in seen.now.mv)
    unused = (*spec.names.dv, *requests.withdrawn, *seen.now.unavailable_mvs)
    faults = [
        (alarm.message, ticks)
        for alarm, ticks in signal_faults(spec, seen.now)
        if alarm.kind is AlarmKind.WRITE or alarm.signal not in unused
    ]
    faults += [(u.reason, u.lasted(spec)) for u in seen.now.unavailable if u.mv in plan.moves]
    return max(faults, key=lambda fault: fault[1], default=("", 0))


def scans_in(longer_of: tuple[int, float], spec: LoopSpec) -> float:
    return max(longer_of[0], longer_of[1] / spec.period_s)
