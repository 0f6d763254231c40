"""Runs a plant test in auto, by adding dither to what the law aims at: setpoints and MV targets.

The operator's setpoints are never touched. So however a test ends, even with its host, nothing has
to be put back for the loop to go on as before.
"""

import math
from collections.abc import Callable, Sequence
from operator import add

import numpy as np

from controller.laws.interface import MvDither
from controller.loop.actuators import clip
from controller.loop.control import Advice
from controller.loop.excitation import (
    MAY_LAG_FOR,
    SCANS_TO_START,
    Excitation,
    aborted,
    guarded,
    scans_in,
    worst_fault,
)
from controller.loop.measurements import Observation
from controller.loop.plan import Plan, breaches, parse_plan, setpoint_room
from controller.loop.requests import Requests
from controller.loop.result import Phase
from controller.loop.spec import AUTO, LoopSpec, Mode
from controller.loop.stages import Stages, finished


def advance(
    spec: LoopSpec, test: Excitation, requests: Requests, seen: Observation, mode: Mode, why: str
) -> Excitation:
    """One scan of an active test. `why` is the reason for the mode."""
    plan = parse_plan(test.plan)
    left_auto = "" if mode is AUTO else why or f"it is in {mode}"
    if test.phase is Phase.STARTING:
        test = _start(spec, plan, test, requests, seen, left_auto)
    elif test.phase is Phase.RUNNING:
        test = test._replace(tick=test.tick + 1 + seen.missed)
        if left_auto:
            test = aborted(test, spec, f"the loop left auto: {left_auto}")
    if test.phase is Phase.RUNNING:
        test = _run(spec, plan, test, requests, seen)
    if test.phase is not Phase.RETURNING:
        return test
    # Nothing else would bring back an MV that no setpoint, limit or cost has a use for.
    within_s = test.return_within_s - (1 + seen.missed) * spec.period_s
    if test.centre and mode is AUTO and within_s > 0 and test.tick < test.ticks:
        return test._replace(return_within_s=within_s)
    phase = Phase.ABORTED if test.why else Phase.COMPLETE
    return test._replace(phase=phase, plan="", centre=(), return_within_s=math.inf)


def advised(
    spec: LoopSpec, test: Excitation, requests: Requests, run: Callable[..., Stages[Advice]]
) -> tuple[Excitation, Requests, Advice]:
    """Runs the law with the dither. Also returns the requests as the law saw them.

    A setpoint may outrank a limit, but its dither must not. So if the law gives up a limit that it
    held before the first move, the dither is left off from this scan to the next switch.
    """
    offsets = test.dither or (0.0,) * len(spec.cvs)
    aims = requests._replace(setpoint=tuple(map(add, requests.setpoint, offsets)))
    advice = finished(run(aims, dither=mv_dither(test)))
    if advice.decision is None or test.phase is not Phase.RUNNING:
        return test, aims, advice
    place = parse_plan(test.plan).place(test.tick, spec.period_s)
    if place < 0:
        return test._replace(given_up=advice.decision.given_up), aims, advice
    if not any(offsets) or set(advice.decision.given_up) <= set(test.given_up):
        return test, aims, advice
    test = test._replace(skipped=place, dither=(0.0,) * len(offsets))
    return test, requests, finished(run(requests, dither=mv_dither(test)))


def mv_dither(test: Excitation | None) -> MvDither | None:
    if test is None or not test.centre:
        return None
    centre = np.array(test.centre)
    return MvDither(centre, centre + (test.dither[-len(centre) :] or 0.0))


def _start(
    spec: LoopSpec,
    plan: Plan,
    test: Excitation,
    requests: Requests,
    seen: Observation,
    left_auto: str,
) -> Excitation:
    obstacle = left_auto and f"the loop is not in auto: {left_auto}"
    obstacle = obstacle or worst_fault(spec, plan, requests, seen)[0]
    for name in requests.withdrawn:
        if name in plan.moves:
            obstacle = obstacle or f"{name} is out of service"
    if obstacle and test.tick < SCANS_TO_START:
        return test._replace(tick=test.tick + 1)
    positions = tuple(actuator.position for actuator in seen.now.actuators)
    readings = zip(spec.names.cv, seen.now.cv, strict=True)
    start = {name: cv.value for name, cv in readings if name not in requests.withdrawn}
    setpoints = dict(zip(spec.names.cv, requests.setpoint, strict=True))
    if obstacle := obstacle or "; ".join(breaches(plan, spec, start, setpoints)):
        return aborted(test, spec, f"it could not start: {obstacle}")
    centre = positions if plan.moves.keys() & set(spec.names.mv) else ()
    return test._replace(phase=Phase.RUNNING, tick=0, centre=centre)


def _run(
    spec: LoopSpec, plan: Plan, test: Excitation, requests: Requests, seen: Observation
) -> Excitation:
    test, blind = guarded(spec, plan, test, requests, seen)
    if test.phase is not Phase.RUNNING:
        return test
    for mv, actuator in zip(spec.mvs, seen.now.actuators, strict=True):
        if actuator.stalled and actuator.deviating_for > scans_in(MAY_LAG_FOR, spec):
            how = f"it reads back {actuator.applied:g}, not {actuator.accepted:g}"
            return aborted(test, spec, f"{mv.name} does not follow: {how}")
    names, place = (*spec.names.cv, *spec.names.mv), plan.place(test.tick, spec.period_s)
    offsets: Sequence[float] = [0.0] * len(names)
    if blind:
        offsets = test.dither or offsets  # no new move is made blind
    elif place != test.skipped:
        offsets = [plan.moves[name].offset(place) if name in plan.moves else 0.0 for name in names]
    # An operator or a cascade's master may have moved a setpoint nearer to its limits.
    within = (
        clip(offset, *setpoint_room(cv, setpoint)) if offset else 0.0
        for cv, setpoint, offset in zip(spec.cvs, requests.setpoint, offsets, strict=False)
    )
    return test._replace(dither=(*within, *offsets[len(spec.cvs) :]))
