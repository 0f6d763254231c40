"""Why a loop swings: a sticking valve, a tight tuning, a cycling load, or its setpoint.

Each leaves its own mark. Friction is nonlinear. A loop near instability rings, with a size that
waxes and wanes, or grows until its MV meets a limit. A load keeps its size, whatever the loop does.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

import numpy as np

from controller.models.transfer import Array, Flags
from controller.workbench.assessment.friction import NO_FRICTION, Friction, fit_friction
from controller.workbench.assessment.operation import Mv
from controller.workbench.assessment.oscillation import (
    Oscillation,
    Window,
    coarse,
    detrended,
    step_for,
    swing,
)

T = TypeVar("T")

_MOST_WINDOWS, _MOST_VALVES = 5, 3
# Of `Friction.evidence`. Steady waves that are no sines show some without any friction.
_SOME_FRICTION, _PLAIN_FRICTION = 0.05, 0.4
# Of the swing's size, its standard deviation over its mean. Ringing gives about 0.5.
_STEADY, _UNSTEADY = 0.12, 0.2
# At the ultimate frequency a controller's proportional action leads. In degrees.
_MOST_LAG_OF_TIGHT_TUNING = 55
_MOST_DEAD_TIMES_IN_A_CYCLE = 30


class Cause(StrEnum):
    STICTION = "stiction"
    TUNING = "tuning"
    LOAD = "load"
    SETPOINT = "setpoint"
    UNCLEAR = "unclear"


@dataclass(frozen=True)
class Finding:
    cause: Cause
    valve: str = ""  # the one that sticks
    band: float = 0.0


def diagnose(
    cv: Array, error: Array, valves: Sequence[Mv], found: Oscillation, delay: int | None
) -> Finding:
    """`delay` is the whole periods of dead time, if known. Most of the windows must agree."""
    windows = _spread(found.windows, _MOST_WINDOWS)
    findings = [_in_window(cv, error, valves, window, delay) for window in windows]
    votes = Counter(each.cause for each in findings if each.cause is not Cause.UNCLEAR)
    if not votes:
        return Finding(Cause.UNCLEAR)
    ((cause, count),) = votes.most_common(1)
    if count < len(findings) / 2 or count < 2 * (votes.total() - count):
        return Finding(Cause.UNCLEAR)
    agreed = sorted((each for each in findings if each.cause is cause), key=lambda each: each.band)
    return agreed[len(agreed) // 2]


def irregular_stiction(
    cv: Array | None, request: Array, position: Array | None, stretches: Sequence[slice]
) -> Friction | None:
    """A valve can stick without a regular swing. There is then no period to go by, so the longest
    stretch is tried at several speeds. Without a `cv`, only the read-back is."""
    rows = max(stretches, key=lambda s: s.stop - s.start, default=slice(0, 0))
    for step in sorted({min(step, (rows.stop - rows.start) // 300 + 1) for step in (2, 8, 32)}):
        window = slice(max(rows.start, rows.stop - 1200 * step), rows.stop)
        friction = _friction(cv, request, position, window, 20.0 * step)
        if friction.evidence > _SOME_FRICTION:
            return friction
    return None


def _spread(items: Sequence[T], most: int) -> list[T]:
    return [items[k] for k in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def _in_window(
    cv: Array, error: Array, valves: Sequence[Mv], window: Window, delay: int | None
) -> Finding:
    rows, period = window.rows, window.period
    setpoint = swing(cv[rows] + error[rows], slice(None), period)
    if setpoint and setpoint.amplitude > window.amplitude / 3:
        return Finding(Cause.SETPOINT)
    swinging = list(_swinging(valves, window))
    if not swinging:  # so the loop has no part in it, unless the record of its MV is missing
        is_known = all(np.isfinite(valve.request[rows]).all() for valve in valves)
        return Finding(Cause.LOAD if is_known else Cause.UNCLEAR)
    sizes = np.abs(_envelope(error[rows], period))
    unsteadiness = sizes.std() / sizes.mean()
    friction, valve = max(
        ((_friction(cv, v.request, v.position, rows, period), v) for v in swinging),
        key=lambda each: each[0].evidence,
    )
    needed = np.interp(unsteadiness, (_STEADY / 4, _STEADY), (_PLAIN_FRICTION, _SOME_FRICTION))
    # A swing from limit to limit may overrun the sensor, which is nonlinear too.
    if not all(_in_most_cycles(at[rows], period) for at in (valve.at_low, valve.at_high)):
        if friction.evidence > needed:
            return Finding(Cause.STICTION, valve.name, friction.band)
        if friction.evidence > 2 * _SOME_FRICTION:
            return Finding(Cause.UNCLEAR)

    may_be_tight = _lag(error[rows], swinging[0].request[rows], period) < _MOST_LAG_OF_TIGHT_TUNING
    if delay is not None and period > _MOST_DEAD_TIMES_IN_A_CYCLE * (delay + 1):
        may_be_tight = False
    # Noise alone makes a steady swing seem to vary, by about as much as it has at other periods.
    beside = [np.abs(_envelope(error[rows], period, times, 6)) for times in (0.6, 1.5)]
    from_noise = np.sqrt(1.5 * np.sqrt(np.mean(beside[0] ** 2) * np.mean(beside[1] ** 2)))
    beyond_noise = sizes.std() / from_noise
    is_bounded = any(_is_bounded(valve, rows, period) for valve in swinging)
    if is_bounded or (unsteadiness > _UNSTEADY and unsteadiness * beyond_noise > 0.4):
        return Finding(Cause.TUNING if may_be_tight else Cause.UNCLEAR)
    is_steady = unsteadiness < _STEADY or (unsteadiness < 0.3 and beyond_noise < 1.3)
    return Finding(Cause.LOAD if is_steady else Cause.UNCLEAR)


def _swinging(valves: Sequence[Mv], window: Window) -> Iterator[Mv]:
    """Those that move, with most of that movement at the window's period first."""
    shares = []
    for valve in valves:
        if np.ptp(request := valve.request[window.rows]) > 0:
            shares.append((np.abs(_envelope(request, window.period)).mean() / request.std(), valve))
    return (valve for _, valve in sorted(shares, key=lambda each: -each[0])[:_MOST_VALVES])


def _friction(
    cv: Array | None, request: Array, position: Array | None, rows: slice, period: float
) -> Friction:
    request, fits = request[rows], []
    if cv is not None:
        fits.append((fit_friction(request, cv[rows], period), _resolution(request)))
    if position is not None:
        position = position[rows]
        resolution = max(_resolution(request), _resolution(position))
        fits.append((fit_friction(request, position, period, is_prompt=True), resolution))
    # Rounding in a coarse log looks like a little friction.
    beyond = (fit for fit, resolution in fits if fit.band > 2 * resolution)
    return max(beyond, key=lambda fit: fit.evidence, default=NO_FRICTION)


def _resolution(values: Array) -> float:
    return float(np.diff(np.unique(values)).min(initial=np.inf))


def _envelope(values: Array, period: float, times: float = 1.0, cycles: int = 2) -> np.ndarray:
    """Over time, the complex size of what swings `times` as fast as `period`."""
    step = step_for(period)
    values, period = detrended(coarse(values, step)), period / step
    weights = np.hanning(round(cycles * period) + 1)
    turning = np.exp(-2j * np.pi * times * np.arange(len(values)) / period)
    return np.convolve(values * turning, weights / weights.sum(), "valid")


def _lag(error: Array, request: Array, period: float) -> float:
    """How far the MV swings behind the error, whichever way the controller acts."""
    angle = np.angle(np.vdot(_envelope(request, period), _envelope(error, period)), deg=True)
    return float((angle + 60) % 180 - 60)


def _in_most_cycles(flags: Flags, period: float) -> bool:
    return bool((coarse(flags, round(period)) > 0).mean() > 0.7)


def _is_bounded(valve: Mv, rows: slice, period: float) -> bool:
    """Whether it meets a limit in most cycles, or is often moved at one highest rate."""
    if _in_most_cycles(valve.at_low[rows] | valve.at_high[rows], period):
        return True
    moves = np.abs(np.diff(valve.request[rows]))
    is_fine = moves[moves > 0].min() < moves.max() / 3  # unlike a log that counts whole steps
    return bool(is_fine and (moves > 0.99 * moves.max()).mean() > 0.3)
