"""Runs a plant test by playing the operator: all that it does is set the loop's manual values.

So its moves pass the same limits and guards as any others, and they need no client to go on.
"""

import math
from typing import NamedTuple

from controller.loop.actuators import clip
from controller.loop.inputs import Action, Command, ScanInputs
from controller.loop.orders import Orders
from controller.loop.plan import Plan, breaches, parse_plan
from controller.loop.result import Alarm, AlarmKind, Phase, Progress
from controller.loop.senses import Senses
from controller.loop.spec import LoopSpec, Mode

# After a start of the service, the link and the permissive take a scan or two.
SCANS_TO_START = 5
# Each of these is (scans, seconds), and the longer counts.
MAY_LAG_FOR = (20, 60.0)  # a read-back, behind its MV's moves
MAY_RETURN_WITHIN = (10, 300.0)  # later than this, a move would be a surprise


class Scene(NamedTuple):
    """What a test sees of its loop at one scan."""

    spec: LoopSpec
    inputs: ScanInputs
    senses: Senses
    before: Senses  # of the previous scan
    sent: tuple[float, ...]  # by the previous scan
    starting: bool  # the service has just started, and the loop is waiting for the plant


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

    @property
    def progress(self) -> Progress:
        tick = 0 if self.phase is Phase.STARTING else self.tick
        outcome = "; ".join(filter(None, (self.why, *self.left)))
        return Progress(self.name, self.phase, tick, self.ticks, outcome)


def commanded(
    test: Excitation | None, command: Command, spec: LoopSpec, senses: Senses
) -> Excitation | None:
    """After a command that the loop has accepted. What an operator does stands."""
    _, action, signal, value = command
    if action is Action.START_TEST:
        plan = parse_plan(str(value))
        return Excitation(plan.name, str(value), ticks=plan.ticks(spec.period_s))
    if test is None or not test.phase.active:
        return test
    if action is Action.ABORT_TEST and value:
        return aborted(test, spec, "an operator aborted it")
    if action is Action.MODE:
        return aborted(test, spec, f"an operator requested {value}")._replace(then="")
    if action is Action.MANUAL:
        test = aborted(test, spec, f"an operator wrote {signal}")._replace(then="")
        return _released(test, spec, senses, [signal], "is the operator's")
    if action is Action.IN_SERVICE and not value:
        test = aborted(test, spec, f"an operator took {signal} out of service")
        return _released(test, spec, senses, [signal])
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
    within = 2 * max(ramps, default=0.0) + _scans(MAY_RETURN_WITHIN, spec)
    return test._replace(
        phase=Phase.RETURNING,
        tick=test.progress.tick,
        why=why,
        lagging_for=0,
        return_within_s=within * spec.period_s,
    )


def abandoned(test: Excitation, spec: LoopSpec, senses: Senses, why: str) -> Excitation:
    """Abort, and leave the MVs where they are."""
    test = _released(aborted(test, spec, why), spec, senses, [mv.name for mv in spec.mvs])
    return test._replace(why=test.why or why, home=(), wanted=())


def advance(test: Excitation, orders: Orders, scene: Scene) -> tuple[Excitation, Orders]:
    """One scan of an active test."""
    if test.phase is Phase.STARTING:
        test, orders = _start(test, orders, scene)
    elif test.phase is Phase.RUNNING:
        test = test._replace(tick=test.tick + 1 + scene.inputs.missed)
    if test.phase is not Phase.STARTING:
        test = _yielded(test, orders, scene)
    if test.phase is Phase.RUNNING:
        test = _run(test, orders, scene)
    if test.phase is Phase.RETURNING:
        held, test = test.home, _return(test, scene)
        if not test.phase.active and test.return_within_s <= 0:
            # It has given up, so what it last asked for must not be written later.
            pairs = zip(held, orders.manual, strict=False)
            manual = tuple(old if math.isnan(home) else math.nan for home, old in pairs)
            orders = orders._replace(manual=manual or orders.manual)

    if test.wanted and orders.target is Mode.MANUAL:
        pairs = zip(test.wanted, orders.manual, strict=True)
        orders = orders._replace(manual=tuple(old if math.isnan(w) else w for w, old in pairs))
    if not test.phase.active and test.then and orders.target is Mode.MANUAL:
        orders = orders._replace(requested=Mode(test.then), trip="")
    return test, orders


def alarms(test: Excitation) -> tuple[Alarm, ...]:
    if outcome := test.progress.outcome:
        return (Alarm(AlarmKind.TEST, "", f"the plant test was aborted: {outcome}"),)
    return ()


def mode_reason(test: Excitation) -> str:
    if test.phase is Phase.RUNNING:
        return f"a plant test is running: {100 * test.progress.share:.0f} % done"
    if test.phase is Phase.RETURNING:
        return f"a plant test is putting the MVs back: {test.why or 'it is complete'}"
    return "a plant test is about to start" if test.phase is Phase.STARTING else ""


def _start(test: Excitation, orders: Orders, scene: Scene) -> tuple[Excitation, Orders]:
    spec, inputs, senses = scene[:3]
    plan = parse_plan(test.plan)
    # In manual, the written value is home: a read-back may be a little off.
    in_manual = orders.target is Mode.MANUAL
    start = {
        mv.name: manual if in_manual and not math.isnan(manual) else actuator.standing
        for mv, manual, actuator in zip(spec.mvs, orders.manual, senses.actuators, strict=True)
    }
    obstacle = inputs.denied or inputs.hold or _trouble(scene, orders, plan)[0]
    for mv, sent in zip(spec.mvs, scene.sent, strict=True):
        if mv.name in plan.moves and mv.name in orders.withdrawn:
            obstacle = obstacle or f"{mv.name} is out of service"
        elif abs(sent - start[mv.name]) > mv.readback_tolerance:
            obstacle = obstacle or f"{mv.name} has not reached its manual value"
    for cv, signal in zip(spec.cvs, senses.cv, strict=True):
        if cv.name not in orders.withdrawn:
            start[cv.name] = signal.value
    if obstacle and test.tick < SCANS_TO_START:
        return test._replace(tick=test.tick + 1), orders
    if obstacle := obstacle or "; ".join(breaches(plan, spec, start)):
        return aborted(test, spec, f"it could not start: {obstacle}"), orders

    home = tuple(start[mv.name] if mv.name in plan.moves else math.nan for mv in spec.mvs)
    test = test._replace(phase=Phase.RUNNING, tick=0, home=home, wanted=home, then=orders.target)
    manual = tuple(start[mv.name] for mv in spec.mvs)
    return test, orders._replace(requested=Mode.MANUAL, trip="", manual=manual)


def _yielded(test: Excitation, orders: Orders, scene: Scene) -> Excitation:
    """Let go of the MVs that are no longer the test's to move."""
    spec, inputs, senses = scene[:3]
    forbidden = inputs.hold or ("" if scene.starting else inputs.denied)
    if test.home and (forbidden or orders.target is not Mode.MANUAL):
        why = forbidden or orders.trip or f"the loop went to {orders.target}"
        return abandoned(test, spec, senses, why)
    held = [mv.name for mv, home in zip(spec.mvs, test.home, strict=False) if not math.isnan(home)]
    for entry in senses.unavailable:
        if entry.mv in held and entry.lasted(spec) > spec.coast_ticks:
            test = _released(aborted(test, spec, entry.reason), spec, senses, [entry.mv])
    for j, (mv, wanted) in enumerate(zip(spec.mvs, test.wanted, strict=False)):
        if math.isnan(wanted) or not math.isnan(scene.sent[j]):
            continue
        # While the loop was not writing, its last write may have landed, and nothing else.
        seen, now = scene.before.actuators[j], senses.actuators[j].applied
        ends = [v for v in (seen.applied, seen.accepted, wanted) if not math.isnan(v)]
        if abs(now - clip(now, min(ends), max(ends))) > mv.readback_tolerance:
            test = aborted(test, spec, f"someone else moved {mv.name}")
            test = _released(test, spec, senses, [mv.name], "was moved by someone else")
    return test


def _run(test: Excitation, orders: Orders, scene: Scene) -> Excitation:
    spec, _, senses = scene[:3]
    plan = parse_plan(test.plan)
    for cv, signal in zip(spec.cvs, senses.cv, strict=True):
        low, high = plan.bands[cv.name]
        if cv.name not in orders.withdrawn and not low <= signal.value <= high:
            why = f"{cv.name} reached {signal.value:g}, outside its band of {low:g} to {high:g}"
            return aborted(test, spec, why)
    trouble, lasted = _trouble(scene, orders, plan)
    if lasted > spec.coast_ticks:
        return aborted(test, spec, trouble)
    if test.tick >= test.ticks:
        return aborted(test, spec, "")
    if trouble:
        return test  # no new move is made blind

    wanted, lagging = list(test.wanted), False
    for j, mv in enumerate(spec.mvs):
        if mv.name not in plan.moves:
            continue
        size, actuator = abs(plan.moves[mv.name].amplitude), senses.actuators[j]
        if abs(actuator.standing - wanted[j]) > size / 2:
            lagging = True
            if test.lagging_for > 2 * size / mv.max_step + _scans(MAY_LAG_FOR, spec):
                how = f"it reads back {actuator.applied:g}, not {wanted[j]:g}"
                return aborted(test, spec, f"{mv.name} does not follow: {how}")
        wanted[j] = clip(test.home[j] + plan.offset(mv.name, test.tick, spec.period_s), *mv.limits)
    return test._replace(wanted=tuple(wanted), lagging_for=test.lagging_for + 1 if lagging else 0)


def _return(test: Excitation, scene: Scene) -> Excitation:
    spec, inputs, senses = scene[:3]
    held = [j for j, home in enumerate(test.home) if not math.isnan(home)]
    wanted = tuple(clip(h, *mv.limits) for h, mv in zip(test.home, spec.mvs, strict=False))
    actuators = senses.actuators
    sent = all(scene.sent[j] == wanted[j] and not actuators[j].refusal for j in held)
    arrived = all(_is_home(test, spec, senses, j) for j in held)
    within_s = test.return_within_s - (1 + inputs.missed) * spec.period_s
    waited = test.lagging_for + 1 if sent else 0
    done = not held or (sent and not inputs.fault and (arrived or waited > MAY_LAG_FOR[0]))
    if not done and within_s > 0:
        # Until the plant is seen again, `wanted` must keep telling where the last write went.
        wanted = test.wanted if inputs.fault else wanted
        return test._replace(wanted=wanted, return_within_s=within_s, lagging_for=waited)
    test = _released(test, spec, senses, [mv.name for mv in spec.mvs])
    phase = Phase.ABORTED if test.why or test.left else Phase.COMPLETE
    within_s = math.inf if done else 0.0
    return test._replace(phase=phase, plan="", home=(), wanted=(), return_within_s=within_s)


def _released(
    test: Excitation, spec: LoopSpec, senses: Senses, names: list[str], remark: str = ""
) -> Excitation:
    home, wanted, left = list(test.home), list(test.wanted), list(test.left)
    for j, mv in enumerate(spec.mvs[: len(home)]):
        if mv.name in names and not math.isnan(home[j]):
            if remark or not _is_home(test, spec, senses, j):
                fate = remark or f"was left at {senses.actuators[j].applied:g}"
                left.append(f"{mv.name} {fate}, and was at {home[j]:g} before the test")
            home[j] = wanted[j] = math.nan
    return test._replace(home=tuple(home), wanted=tuple(wanted), left=tuple(left))


def _is_home(test: Excitation, spec: LoopSpec, senses: Senses, j: int) -> bool:
    mv = spec.mvs[j]
    near = min(mv.readback_tolerance, abs(parse_plan(test.plan).moves[mv.name].amplitude) / 2)
    return abs(senses.actuators[j].standing - test.home[j]) <= near


def _trouble(scene: Scene, orders: Orders, plan: Plan) -> tuple[str, int]:
    """The longest-standing fault of the link, a CV or an MV, and its ticks. A DV's is none."""
    spec, inputs, senses = scene[:3]
    if inputs.fault:
        return inputs.fault, min(signal.bad_for for signal in senses.mv)
    faults = [
        (f"{s.name} {signal.fault}", signal.bad_for)
        for s, signal in zip(spec.cvs + spec.mvs, senses.cv + senses.mv, strict=True)
        if signal.fault and s.name not in orders.withdrawn and not senses.is_unavailable(s.name)
    ]
    faults += [
        (f"the write of {mv.name} failed with {actuator.refusal}", actuator.refused_for)
        for mv, actuator in zip(spec.mvs, senses.actuators, strict=True)
        if actuator.refusal
    ]
    faults += [(u.reason, u.lasted(spec)) for u in senses.unavailable if u.mv in plan.moves]
    return max(faults, key=lambda fault: fault[1], default=("", 0))


def _scans(longer_of: tuple[int, float], spec: LoopSpec) -> float:
    return max(longer_of[0], longer_of[1] / spec.period_s)
