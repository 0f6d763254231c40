"""Manual mode: which values stand, and how they are written.

A manual value is written at every scan. After an outage, say, an old one would move the plant with
nobody asking. Such a value is forgotten (NaN), and the MV is held where it is next seen.
"""

import math

from controller.loop.actuators import clip
from controller.loop.inputs import Interlocks, is_good
from controller.loop.measurements import Observation
from controller.loop.outputs import Outputs, Window, bounded, windows_of
from controller.loop.requests import Requests
from controller.loop.spec import LoopSpec, MvSpec


def still_wanted(
    spec: LoopSpec, requests: Requests, seen: Observation, denied: str
) -> tuple[float, ...]:
    """The last scan's manual values, less those that would be a surprise if written now."""
    manual, coast = list(requests.manual), spec.coast_ticks
    out = (*requests.withdrawn, *seen.before.unavailable_mvs, *seen.now.unavailable_mvs)
    for j, mv in enumerate(spec.mvs):
        idle = seen.fault or seen.missed > coast or not _was_written(seen, j)
        if (
            denied
            or mv.name in out
            or seen.now.actuators[j].refused_for > coast
            or not mv.limits[0] <= manual[j] <= mv.limits[1]
            or (idle and (seen.now.mv[j].bad_for > coast or _was_moved(mv, manual[j], seen, j)))
        ):
            manual[j] = math.nan
    return tuple(manual)


def obstacle(
    spec: LoopSpec, name: str, withdrawn: tuple[str, ...], seen: Observation, interlocks: Interlocks
) -> str:
    """Why a new manual value for this MV could not be written."""
    j = spec.names.mv.index(name)
    if name in withdrawn:
        return f"{name} is out of service"
    for entry in seen.now.unavailable:
        if entry.mv == name:
            return entry.reason
    if interlocks.hold or interlocks.denied:
        return interlocks.hold or interlocks.denied
    if seen.fault:
        # A value from just before a restart may wait a few scans for the link.
        may_wait = interlocks.wait_ticks > 0 and seen.now.mv[j].bad_for <= spec.coast_ticks
        return "" if may_wait else seen.fault
    if math.isfinite(spec.mvs[j].max_step) and not _is_known(seen, j):
        return f"{name} {seen.now.mv[j].fault}, so there is no value to ramp from"
    return ""


def filled(manual: tuple[float, ...], seen: Observation) -> tuple[float, ...]:
    """An MV without a manual value takes its present one, once that is known."""
    return tuple(
        seen.now.actuators[j].position if math.isnan(value) and _is_known(seen, j) else value
        for j, value in enumerate(manual)
    )


def outputs(spec: LoopSpec, requests: Requests, seen: Observation) -> Outputs:
    # An MV that was found outside its limits stays there until the operator moves it.
    wanted = [
        value if mv.limits[0] <= value <= mv.limits[1] else math.nan
        for mv, value in zip(spec.mvs, requests.manual, strict=True)
    ]
    out, shares = (*requests.withdrawn, *seen.now.unavailable_mvs), seen.rate_share
    windows = windows_of(spec, seen.now.actuators, seen.sent, out, rate_share=shares)
    for j, mv in enumerate(spec.mvs):
        (low, high), step = mv.limits, mv.max_step * (shares[j] if shares else 1.0)
        if math.isinf(step):
            windows[j] = Window(low, high, low, high)
        elif mv.separate_readback and _was_written(seen, j):
            # The operator's value wins over a read-back that is stuck or wrong.
            reach = seen.sent[j] - step, seen.sent[j] + step
            windows[j] = Window(clip(low, *reach), clip(high, *reach), low, high)
    return bounded(spec, wanted, windows, out, write=True)


def _was_written(seen: Observation, j: int) -> bool:
    return not (math.isnan(seen.sent[j]) or seen.now.actuators[j].refusal)


def _was_moved(mv: MvSpec, manual: float, seen: Observation, j: int) -> bool:
    """By someone else. Anywhere between its last place and its manual value may be our doing."""
    ends, now = (seen.before.actuators[j].applied, manual), seen.now.actuators[j].applied
    beyond = abs(now - clip(now, min(ends), max(ends)))
    return not math.isnan(sum(ends)) and beyond > mv.readback_tolerance


def _is_known(seen: Observation, j: int) -> bool:
    """Whether the MV's last good value is also its present one."""
    value, status, _ = seen.readbacks[j]
    return (is_good(status) and value == seen.now.mv[j].value) or _was_written(seen, j)
