"""Exact zero-order-hold sampling of a channel, fractional dead time included.

A scan reads y(k) and then holds u(k), so u(k) first shows in y(k + 1). That holds for a channel
with direct feed-through too: the reading is taken just before any jump at the same instant.
"""

import math
import operator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from controller.models.transfer import Array, Channel, PulseResponse, TransferFunction

# Keeps 0.3 / 0.1 from counting as two periods and a fraction.
_ROUNDING = 1e-9


class SampledChannel(NamedTuple):
    """With v(k) = u(k - 1 - delay), the input as it comes out of the dead time:

    y(k)     = c x(k) + sum_i taps[i] v(k - i)
    x(k + 1) = a x(k) + b v(k)
    """

    delay: int
    taps: Array
    a: Array
    b: Array
    c: Array


class Arma(NamedTuple):
    """a(q^-1) y(k) = b(q^-1) u(k - delay - 1), from the constant term up, with a[0] = 1."""

    a: Array
    b: Array
    delay: int


def polynomials(channel: TransferFunction) -> tuple[Array, Array]:
    """Numerator and denominator without leading zeros or common factors of s. Zero is 0 / 1."""
    num, den = list(channel.num), list(channel.den)
    if not any(num):
        return np.zeros(1), np.ones(1)
    for coefficients in (num, den):
        while coefficients[0] == 0:
            del coefficients[0]
    while num[-1] == 0 and den[-1] == 0:
        del num[-1], den[-1]
    return np.array(num, dtype=float), np.array(den, dtype=float)


def is_zero(channel: Channel) -> bool:
    return not any(channel.terms if isinstance(channel, PulseResponse) else channel.num)


def poles(channel: Channel) -> Array:
    """The continuous poles in 1/s, possibly complex. A measured series has none."""
    if isinstance(channel, PulseResponse):
        return np.zeros(0)
    den = polynomials(channel)[1]
    roots: Any = -den[1:] / den[0] if len(den) <= 2 else np.roots(den)
    return np.asarray(roots)


def whole_delay(channel: Channel, period_s: float) -> int:
    """Whole periods of dead time d, not counting the hold: the first pulse term is g[d + 1]."""
    if is_zero(channel):
        return 0
    if isinstance(channel, PulseResponse):
        return next(index for index, term in enumerate(channel.terms) if term)
    return math.floor(channel.delay_s / period_s + _ROUNDING)


def without_delay(channel: Channel) -> Channel:
    if isinstance(channel, PulseResponse):
        start = whole_delay(channel, channel.period_s)
        return PulseResponse(channel.terms[start:], channel.period_s)
    return TransferFunction(channel.num, channel.den)


def sample(channel: Channel, period_s: float) -> SampledChannel:
    """The modified z-transform in state-space form, which stays accurate at very short periods."""
    delay = whole_delay(channel, period_s)
    if isinstance(channel, PulseResponse):
        if not math.isclose(channel.period_s, period_s):
            raise ValueError(f"a series measured every {channel.period_s} s needs that period")
        return _static(delay, np.array(channel.terms[delay:] or (0.0,), dtype=float))
    delay, taps, a, b, c = _sample_transfer(channel, period_s)
    return SampledChannel(delay, taps.copy(), a.copy(), b.copy(), c.copy())


@lru_cache(maxsize=8)  # a law, its model watch and its check each sample the same channel
def _sample_transfer(channel: TransferFunction, period_s: float) -> SampledChannel:
    delay = whole_delay(channel, period_s)
    num, den = polynomials(channel)
    if len(num) > len(den):
        raise ValueError("a channel with more zeros than poles cannot be sampled")
    if len(den) == 1:
        return _static(delay, num / den)
    generator, c, feedthrough = _realise(num, den, period_s)
    whole = expm(generator * period_s)
    fraction = _fraction(channel, period_s)
    # By the next reading, an input has acted only for the part of the period after the fraction.
    part = expm(generator * period_s * (1 - fraction)) if fraction else whole
    first = c @ part[:-1, -1] + feedthrough
    return SampledChannel(
        delay, np.array([first]), whole[:-1, :-1], whole[:-1, -1], c @ part[:-1, :-1]
    )


def free_run(a: Array, c: Array, count: int) -> Array:
    """Row m is c a^m, for m < count. Doubling keeps a long run to a few matrix products."""
    rows = np.empty((max(count, 1), len(c)))
    rows[0] = c
    # The commonest channel has one state, and plain multiplication is far quicker to call.
    times: Any = operator.mul if len(c) == 1 else operator.matmul
    done, power = 1, a.item() if len(c) == 1 else a
    while done < count:
        more = min(done, count - done)
        rows[done : done + more] = times(rows[:more], power)
        done, power = done + more, times(power, power)
    return rows[:count]


def pulse_terms(sampled: SampledChannel, count: int) -> Array:
    """g[1] to g[count]."""
    terms = np.zeros(count)
    live = terms[sampled.delay :]
    live[: len(sampled.taps)] = sampled.taps[: len(live)]
    if len(sampled.b) and len(live) > 1:
        live[1:] += free_run(sampled.a, sampled.c, len(live) - 1) @ sampled.b
    return terms


def arma(channel: Channel, period_s: float) -> Arma:
    """The difference equation. Above second order it loses accuracy at very short periods."""
    sampled = sample(channel, period_s)
    if isinstance(channel, PulseResponse):
        return Arma(np.ones(1), sampled.taps, sampled.delay)
    a = np.atleast_1d(np.poly(np.exp(poles(channel) * period_s))).real
    num, den = polynomials(channel)
    count = len(a) - 1 + (len(num) == len(den) or _fraction(channel, period_s) > 0)
    b = np.convolve(a, pulse_terms(sampled._replace(delay=0), count))[:count]
    return Arma(a, b, sampled.delay)


def _fraction(channel: TransferFunction, period_s: float) -> float:
    fraction = channel.delay_s / period_s - whole_delay(channel, period_s)
    return fraction if fraction > _ROUNDING else 0.0


def _static(delay: int, taps: Array) -> SampledChannel:
    return SampledChannel(delay, taps, np.zeros((0, 0)), np.zeros(0), np.zeros(0))


def _realise(num: Array, den: Array, period_s: float) -> tuple[Array, Array, float]:
    """[[A, B], [0, 0]], C and D of a companion form whose states are of the input's own size."""
    order = len(den) - 1
    last = int(np.flatnonzero(den)[-1])
    # The geometric mean of the poles that are not integrators.
    speed = abs(den[last] / den[0]) ** (1 / last) if last else 1 / period_s
    scale = den[0] * speed ** np.arange(order + 1)
    num = np.concatenate((np.zeros(order + 1 - len(num)), num)) / scale
    den = den / scale
    generator = np.zeros((order + 1, order + 1))
    generator[0] = np.append(-den[1:], 1.0)
    generator[np.arange(1, order), np.arange(order - 1)] = 1.0
    return generator * speed, num[1:] - num[0] * den[1:], float(num[0])
