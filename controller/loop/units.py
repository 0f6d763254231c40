"""Loops that depend on each other: cascades, and loops that share an actuator.

Such loops form a unit, which one worker scans, masters first. `wired` completes a loop's inputs
from the others' states, so the journalled inputs replay one loop at a time.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from graphlib import TopologicalSorter

from controller.loop import reasons
from controller.loop.inputs import CANNOT_FALL, CANNOT_RISE, NO_READING, Reading, ScanInputs
from controller.loop.outputs import OUT_OF_SERVICE, WIND_UP
from controller.loop.spec import LoopSpec, Mode
from controller.loop.state import LoopState


def units_of(specs: Iterable[LoopSpec]) -> list[tuple[str, ...]]:
    """Group loops into units, each in scan order. Raises graphlib.CycleError on a ring."""
    order: TopologicalSorter[str] = TopologicalSorter()
    neighbours: dict[str, set[str]] = defaultdict(set)
    first_user: dict[str, str] = {}
    for spec in specs:
        order.add(spec.name)
        for mv in spec.mvs:
            if mv.cascade:
                other = mv.cascade[0]
                order.add(other, spec.name)
            else:
                other = first_user.setdefault(mv.actuator, spec.name) if mv.actuator else spec.name
            neighbours[spec.name].add(other)
            neighbours[other].add(spec.name)

    unit_of: dict[str, list[str]] = {}
    units: list[list[str]] = []
    for name in order.static_order():
        if name not in unit_of:
            units.append([])
            reached = [name]
            while reached:
                unit_of[member := reached.pop()] = units[-1]
                reached += neighbours[member].difference(unit_of)
        unit_of[name].append(name)
    return [tuple(unit) for unit in units]


def wired(
    spec: LoopSpec, inputs: ScanInputs, unit: Mapping[str, tuple[LoopSpec, LoopState]]
) -> ScanInputs:
    """Complete what was read from the plant. `unit` holds each member's newest state.

    A cascade MV has no tag: whatever stands in its place in `inputs.mv` is replaced.
    """
    readings, hold, denied = list(inputs.mv), inputs.hold, inputs.denied
    detached = inputs.detached
    windup = list(inputs.windup or (0,) * len(spec.mvs))
    for j, mv in enumerate(spec.mvs):
        if mv.cascade:
            slave, state = unit[mv.cascade[0]]
            i = slave.names.cv.index(mv.cascade[1])
            setpoint = state.requests.setpoint[i]
            readings[j] = NO_READING if math.isnan(setpoint) else Reading(setpoint)
            error = setpoint - state.measurements.cv[i].value
            windup[j] = _blocked(slave.cvs[i].gain_signs, state.limit, error)
            if state.mode is not Mode.AUTO:
                hold = hold or reasons.INNER_LOOP(slave.name)
                detached |= error != 0  # unless the setpoint tracks the CV, and so is true

    remote = []
    actuators = {mv.actuator for mv in spec.mvs if mv.actuator}
    targets = {(spec.name, cv.name): i for i, cv in enumerate(spec.cvs)}
    for other, state in unit.values():
        if other.name == spec.name or not state.mode.writes:
            continue
        for mv, sent in zip(other.mvs, state.sent, strict=True):
            if mv.cascade in targets and not math.isnan(sent):
                remote.append((targets[mv.cascade], sent))
            elif mv.actuator in actuators:
                denied = denied or reasons.OTHER_WRITER(other.name, mv.name)
    return inputs._replace(
        mv=tuple(readings),
        windup=tuple(windup),
        hold=hold,
        denied=denied,
        remote=tuple(remote),
        detached=detached,
    )


def _blocked(gain_signs: tuple[int, ...], limits: tuple[str, ...], error: float) -> int:
    """Which ways a slave cannot follow its setpoint, because all its MVs are at a limit.

    An MV held by a wind-up flag is taken to be held in the direction that `error` calls for.
    """
    held = [
        error if limit == WIND_UP else sign * {"high": 1, "low": -1}.get(limit, 0)
        for sign, limit in zip(gain_signs, limits, strict=False)
        if sign and limit != OUT_OF_SERVICE
    ]
    if held and min(held) > 0:
        return CANNOT_RISE
    return CANNOT_FALL if held and max(held) < 0 else 0
