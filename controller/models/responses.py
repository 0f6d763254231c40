"""Step, pulse and frequency responses, gains and time scales of a channel."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from controller.models.sampling import poles, polynomials, pulse_terms, sample
from controller.models.transfer import Array, Channel, PulseResponse

Channels: TypeAlias = Sequence[Sequence[Channel]]


def pulse_response(channel: Channel, period_s: float, count: int) -> Array:
    """g[1] to g[count]: entry m - 1 is the CV m periods after a unit pulse one period long."""
    return pulse_terms(sample(channel, period_s), count)


def step_response(channel: Channel, period_s: float, count: int) -> Array:
    """Entry m - 1 is the CV m periods after a unit step."""
    return np.cumsum(pulse_response(channel, period_s, count))


def frequency_response(channel: Channel, period_s: float, omega: Array) -> NDArray[np.complex128]:
    """The sampled channel, with its hold and dead time, at each `omega` in rad/s."""
    sampled = sample(channel, period_s)
    z = np.exp(1j * np.asarray(omega) * period_s)
    response = np.polyval(sampled.taps[::-1], 1 / z)
    if len(sampled.b):
        resolvent = z[:, None, None] * np.eye(len(sampled.b)) - sampled.a
        response = response + np.linalg.solve(resolvent, sampled.b[:, None])[..., 0] @ sampled.c
    return np.asarray(response * z ** -(sampled.delay + 1), dtype=np.complex128)


def integrators(channel: Channel) -> int:
    """The number of poles at s = 0."""
    if isinstance(channel, PulseResponse):
        return 0
    if channel.den[-1]:
        return 0
    den = polynomials(channel)[1]
    return len(den) - 1 - int(np.flatnonzero(den)[-1])


def any_integrates(channels: Channels) -> bool:
    return any(integrators(channel) for row in channels for channel in row)


def is_stable(channel: Channel) -> bool:
    """Whether every pole, integrators aside, decays."""
    return all(pole == 0 or pole.real < -1e-9 * abs(pole) for pole in poles(channel))


def leading_gain(channel: Channel) -> float:
    """The steady gain or, for an integrator, the final slope per second after a unit step."""
    if isinstance(channel, PulseResponse):
        return math.fsum(channel.terms)
    num, den = polynomials(channel)
    return float(num[-1] / den[-1 - integrators(channel)])


def steady_gain(channel: Channel) -> float:
    """Infinite, with the sign of its slope, for an integrator."""
    gain = leading_gain(channel)
    return math.copysign(math.inf, gain) if integrators(channel) else gain


def gain_matrix(channels: Channels) -> Array:
    """Steady gains. A row with an integrator holds slopes per second, and 0 where it settles."""
    rows = []
    for row in channels:
        orders = [integrators(channel) for channel in row]
        top = max(orders, default=0)
        rows.append([leading_gain(c) * (n == top) for c, n in zip(row, orders, strict=True)])
    return np.array(rows)


def settling_time_s(channel: Channel) -> float:
    """Roughly when a stable channel's step response, or an integrator's slope, is within 2 %."""
    if isinstance(channel, PulseResponse):
        return len(channel.terms) * channel.period_s
    lags = [-1 / float(pole.real) for pole in poles(channel) if pole.real < 0]
    return channel.delay_s + sum(lags) + 3 * max(lags, default=0.0)
