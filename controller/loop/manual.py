"""Manual mode: which values stand, and how they are written.

A manual value is written at every scan, so one that has outlived its moment would move the plant
with nobody asking. Such a value is forgotten (NaN), and the MV is held where it is next seen.
"""

import math

from controller.loop import outputs
from controller.loop.actuators import Window, clip
from controller.loop.inputs import ScanInputs, is_good
from controller.loop.orders import Orders
from controller.loop.senses import Senses
from controller.loop.spec import LoopSpec
from controller.loop.state import LoopState


def still_wanted(
    spec: LoopSpec, state: LoopState, senses: Senses, inputs: ScanInputs
) -> tuple[float, ...]:
    """The last scan's manual values, less those that would be a surprise if written now."""
    manual, coast = list(state.orders.manual), spec.coast_ticks
    for j, mv in enumerate(spec.mvs):
        value, actuator = manual[j], senses.actuators[j]
        idle = inputs.fault or inputs.missed > coast or not _was_written(state, senses, j)
        if (
            inputs.denied
            or mv.name in state.orders.withdrawn
            or state.senses.is_unavailable(mv.name)
            or senses.is_unavailable(mv.name)
            or actuator.refused_for > coast
            or not mv.limits[0] <= value <= mv.limits[1]
            or (idle and (senses.mv[j].bad_for > coast or _was_moved(spec, state, senses, j)))
        ):
            manual[j] = math.nan
    return tuple(manual)


def obstacle(
    spec: LoopSpec, state: LoopState, senses: Senses, inputs: ScanInputs, orders: Orders, name: str
) -> str:
    """Why a new manual value for this MV could not be written."""
    j = [mv.name for mv in spec.mvs].index(name)
    if name in orders.withdrawn:
        return f"{name} is out of service"
    for entry in senses.unavailable:
        if entry.mv == name:
            return entry.reason
    if inputs.hold or inputs.denied:
        return inputs.hold or inputs.denied
    if inputs.fault:
        # A value from just before a restart may wait a few scans for the link.
        starting = state.patience > 0 and senses.mv[j].bad_for <= spec.coast_ticks
        return "" if starting else inputs.fault
    if math.isfinite(spec.mvs[j].max_step) and not _is_known(state, senses, inputs, j):
        return f"{name} {senses.mv[j].fault}, so there is no value to ramp from"
    return ""


def filled(
    orders: Orders, state: LoopState, senses: Senses, inputs: ScanInputs
) -> tuple[float, ...]:
    """An MV without a manual value takes its present one, once that is known."""
    return tuple(
        senses.actuators[j].standing
        if math.isnan(value) and _is_known(state, senses, inputs, j)
        else value
        for j, value in enumerate(orders.manual)
    )


def written(
    spec: LoopSpec, state: LoopState, senses: Senses, orders: Orders, rate_share: tuple[float, ...]
) -> outputs.Outputs:
    # An MV that was found outside its limits stays there until the operator moves it.
    wanted = [
        value if mv.limits[0] <= value <= mv.limits[1] else math.nan
        for mv, value in zip(spec.mvs, orders.manual, strict=True)
    ]
    out_of_service = (*orders.withdrawn, *[entry.mv for entry in senses.unavailable])
    windows = outputs.windows_of(spec, senses, state.sent, (), out_of_service, rate_share)
    for j, mv in enumerate(spec.mvs):
        (low, high), step = mv.limits, mv.max_step * (rate_share[j] if rate_share else 1.0)
        if math.isinf(step):
            windows[j] = Window(low, high, low, high)
        elif mv.separate_readback and _was_written(state, senses, j):
            # The operator's value wins over a read-back that is stuck or wrong.
            reach = state.sent[j] - step, state.sent[j] + step
            windows[j] = Window(clip(low, *reach), clip(high, *reach), low, high)
    return outputs.bounded(spec, wanted, windows, out_of_service, write=True)


def _was_written(state: LoopState, senses: Senses, j: int) -> bool:
    return not (math.isnan(state.sent[j]) or senses.actuators[j].refusal)


def _was_moved(spec: LoopSpec, state: LoopState, senses: Senses, j: int) -> bool:
    """By someone else: the way from where it was last seen to its value is this loop's doing."""
    ends, now = (state.senses.actuators[j].applied, state.orders.manual[j]), senses.actuators[j]
    beyond = abs(now.applied - clip(now.applied, min(ends), max(ends)))
    return not math.isnan(sum(ends)) and beyond > spec.mvs[j].readback_tolerance


def _is_known(state: LoopState, senses: Senses, inputs: ScanInputs, j: int) -> bool:
    """Whether the MV's last good value is also its present one."""
    value, status, _ = inputs.mv[j]
    return (is_good(status) and value == senses.mv[j].value) or _was_written(state, senses, j)
