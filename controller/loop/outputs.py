"""The last stage of a scan. Whatever is wanted, a write is finite, in range and within rate."""

import math
from collections.abc import Sequence

from controller.frozen import Frozen
from controller.loop.actuators import Actuator, clip
from controller.loop.inputs import CANNOT_FALL, CANNOT_RISE
from controller.loop.spec import LoopSpec, MvSpec

WIND_UP = "wind-up"
OUT_OF_SERVICE = "out of service"


class Window(Frozen, frozen=True):
    """Where an MV may be written now (never empty), and where it may go later."""

    next_low: float
    next_high: float
    low: float
    high: float


class Outputs(Frozen, frozen=True):
    value: tuple[float, ...]
    write: tuple[bool, ...]
    limit: tuple[str, ...]


def no_outputs(spec: LoopSpec) -> Outputs:
    mvs = len(spec.mvs)
    return Outputs((math.nan,) * mvs, (False,) * mvs, ("",) * mvs)


def windows_of(
    spec: LoopSpec,
    actuators: Sequence[Actuator],
    sent: Sequence[float],
    out_of_service: tuple[str, ...],
    windup: tuple[int, ...] = (),
    rate_share: tuple[float, ...] = (),
) -> list[Window]:
    windows = []
    for j, mv in enumerate(spec.mvs):
        position = actuators[j].position
        if mv.name in out_of_service:
            windows.append(window_at(mv, position, True, 0))
        else:
            step = mv.max_step * rate_share[j] if rate_share else mv.max_step
            windows.append(_window(mv, step, position, sent[j], windup[j] if windup else 0))
    return windows


def window_at(spec: MvSpec, position: float, out_of_service: bool, windup: int) -> Window:
    """With no rate limit."""
    if out_of_service:
        return Window(*[0.0 if math.isnan(position) else position] * 4)
    return _window(spec, math.inf, position, math.nan, windup)


def _window(spec: MvSpec, step: float, position: float, sent: float, windup: int) -> Window:
    """`sent` is the previous scan's write, or NaN if it made none."""
    low, high = spec.limits
    if step == math.inf and not (windup or math.isnan(position)):
        return Window(low, high, low, high)
    floor, ceiling = position - step, position + step
    if abs(sent - position) <= 2 * step:
        # Keep the rate both at the actuator and from one write to the next.
        floor = max(floor, sent - step)
        ceiling = max(floor, min(ceiling, sent + step))
    elif spec.separate_readback and not math.isnan(sent):
        # The read-back may be the one that is wrong: close the gap, but do not jump.
        nearer = sent + math.copysign(step, position - sent)
        floor = ceiling = clip(nearer, min(low, sent), max(high, sent))

    if windup:
        here = clip(position, low, high)
        low = here if windup & CANNOT_FALL else low
        high = here if windup & CANNOT_RISE else high
    # The rate wins over the range, so an MV found outside its limits ramps back.
    return Window(clip(low, floor, ceiling), clip(high, floor, ceiling), low, high)


def bounded(
    spec: LoopSpec,
    wanted: list[float],
    windows: list[Window],
    out_of_service: tuple[str, ...],
    write: bool,
) -> Outputs:
    """Bring each wanted value inside its window. NaN leaves that MV alone."""
    values, writes, limits = [], [], []
    for j, mv in enumerate(spec.mvs):
        value, bounds, is_out = wanted[j], windows[j], mv.name in out_of_service
        if is_out or math.isnan(value + bounds.next_low):
            value, limit = math.nan, OUT_OF_SERVICE if is_out else ""
        else:
            value = clip(value, bounds.next_low, bounds.next_high)
            limit = active_limit(mv, bounds, value)
        values.append(value)
        writes.append(write and not math.isnan(value))
        limits.append(limit)
    return Outputs(tuple(values), tuple(writes), tuple(limits))


def active_limit(spec: MvSpec, bounds: Window, output: float) -> str:
    low, high = spec.limits
    near = 1e-9 * (high - low)
    if output <= low + near:
        return "low"
    if output >= high - near:
        return "high"
    if output <= bounds.low + near or output >= bounds.high - near:
        return WIND_UP
    if output <= bounds.next_low + near or output >= bounds.next_high - near:
        return "rate"
    return ""
