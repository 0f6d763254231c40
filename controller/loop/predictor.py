"""The model as something that can run beside the plant for ever."""

import math
from functools import lru_cache

import numpy as np

from controller.frozen import Frozen
from controller.models.recursion import Recursion, recursion_of
from controller.models.responses import leading_gain
from controller.models.sampling import is_zero, poles, polynomials, whole_delay
from controller.models.transfer import ZERO, Array, Channel, Model, PulseResponse, TransferFunction

_FEWEST_TICKS = 24


class Predictor(Frozen, frozen=True):
    """The recursion's inputs are the MVs, the DVs, then the CVs listed in `filtered`.

    A model that ramps or runs away cannot be left to run free. For such a CV, both the reading
    and the model pass through a filter F whose zeros cancel those poles. The recursion's outputs
    are F G u for every CV, then (1 - F) y for each filtered one.
    """

    recursion: Recursion
    filtered: tuple[int, ...]
    gains: Array  # of F G, by CV and input
    window: int  # ticks in which a response plays out
    delay_slack: float  # ticks by which a response may be early or late and still fit


@lru_cache(maxsize=128)
def predictor_of(model: Model, period_s: float) -> Predictor:
    timings = [_timing(c, period_s) for row in model.from_mv for c in row if not is_zero(c)]
    window = max([_FEWEST_TICKS, *(math.ceil(2 * delay + 4 * lag) for delay, lag in timings)])
    slack = 1 + max((delay / 2 + lag / 4 for delay, lag in timings), default=0.0)
    rows, filters = [], {}
    for i, (from_mv, from_dv) in enumerate(zip(model.from_mv, model.from_dv, strict=True)):
        row = [*from_mv, *from_dv]
        if cancelled := _poles_to_cancel(row):
            stable = [-max(abs(p.real), 4 / (window * period_s)) + 1j * p.imag for p in cancelled]
            row = [_filtered(channel, cancelled, stable) for channel in row]
            filters[i] = _ratio(np.polysub(np.poly(stable), np.poly(cancelled)), np.poly(stable))
        rows.append(row)
    gains = np.array([[leading_gain(channel) for channel in row] for row in rows])
    matrix = [row + [ZERO] * len(filters) for row in rows] + [
        [ZERO] * len(rows[0]) + [filters[i] if i == k else ZERO for k in filters] for i in filters
    ]
    recursion = recursion_of(tuple(map(tuple, matrix)), period_s)
    return Predictor(recursion, tuple(filters), gains, window, slack)


def _timing(channel: Channel, period_s: float) -> tuple[float, float]:
    """The dead time and the sum of the lags, in ticks."""
    delay = whole_delay(channel, period_s)
    if isinstance(channel, PulseResponse):
        return delay, (len(channel.terms) - delay) / 4
    lags = sum(1 / abs(pole) for pole in poles(channel) if pole != 0) / period_s
    # An integrator has no time scale but its dead time.
    return delay, float(lags) + (delay if 0 in poles(channel) else 0)


def _undamped_poles(channel: Channel) -> list[complex]:
    return [complex(pole) for pole in poles(channel) if pole.real >= -1e-9 * abs(pole)]


def _poles_to_cancel(row: list[Channel]) -> list[complex]:
    """Those that do not decay, each as often as any one channel has it."""
    found: list[complex] = []
    for channel in row:
        found += _less(_undamped_poles(channel), found)
    return found


def _less(these: list[complex], those: list[complex]) -> list[complex]:
    left = list(these)
    for pole in those:
        if near := [each for each in left if abs(each - pole) <= 1e-6 * abs(pole)]:
            left.remove(near[0])
    return left


def _filtered(channel: Channel, cancelled: list[complex], stable: list[complex]) -> Channel:
    if is_zero(channel):
        return ZERO
    if isinstance(channel, PulseResponse):
        # The same filter in discrete time, run until its slowest pole has died away.
        period_s = channel.period_s
        tail = math.ceil(8 / min(-pole.real * period_s for pole in stable))
        terms = np.pad(np.array(channel.terms, dtype=complex), (0, tail))
        for zero, pole in zip(cancelled, stable, strict=True):
            response = np.exp(pole * period_s * np.arange(tail))
            shaped = np.convolve(response, [1, -np.exp(zero * period_s)])[:tail]
            terms = np.convolve(terms, shaped)[: len(terms)]
        return PulseResponse(tuple(terms.real.tolist()), period_s)
    num, den = polynomials(channel)
    own = _undamped_poles(channel)
    settling = np.polydiv(den, np.real(np.atleast_1d(np.poly(own))))[0]
    num = np.polymul(num, np.poly(_less(cancelled, own)))
    return _ratio(num, np.polymul(settling, np.poly(stable)), channel.delay_s)


def _ratio(num: np.ndarray, den: np.ndarray, delay_s: float = 0.0) -> TransferFunction:
    return TransferFunction(tuple(np.real(num).tolist()), tuple(np.real(den).tolist()), delay_s)
