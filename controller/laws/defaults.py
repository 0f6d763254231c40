"""What the laws' defaults share: time scales, what a law needs of a model, and detuning."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from controller.laws.analysis import ClosedLoop
from controller.laws.analysis.facts import singularity
from controller.laws.interface import DesignError, Law, Problem
from controller.models.responses import (
    any_integrates,
    gain_matrix,
    integrators,
    is_stable,
    leading_gain,
    settling_time_s,
    step_response,
)
from controller.models.sampling import poles, without_delay
from controller.models.transfer import Channel, PulseResponse

# Each try at a default design is this many times slower than the first.
SLOWER = tuple(1.5**step for step in range(12))
# A calm loop amplifies no disturbance by more than these (one loop, several), and moves its MVs
# for noise at most so many times as far as for a lasting load of the same size.
CALM_PEAK, CALM_PEAK_MULTIVARIABLE, CALM_NOISE_GAIN = 1.7, 2.0, 10.0

MAX_MEMORY = 3000  # periods

L = TypeVar("L", bound=Law)
T = TypeVar("T")


class Shape(NamedTuple):
    """The first-order lag, or the integrator, with dead time that a channel resembles."""

    gain: float  # an integrator's is its slope per second
    lag_s: float  # infinite for an integrator
    delay_s: float


def shape_of(channel: Channel) -> Shape:
    gain, settling_s = leading_gain(channel), settling_time_s(without_delay(channel))
    if isinstance(channel, PulseResponse):
        step_s, delay_s = channel.period_s, 0.0
        response = np.cumsum(channel.terms)
    else:
        step_s, delay_s = settling_s / 400, channel.delay_s
        if not settling_s or not gain:
            return Shape(gain, math.inf if integrators(channel) else 0.0, delay_s)
        response = step_response(without_delay(channel), step_s, 600)
    if integrators(channel):
        return Shape(gain, math.inf, delay_s + max(len(response) * step_s - response[-1] / gain, 0))
    # Sundaresan and Krishnaswamy's two points, 35.3 % and 85.3 % of the way.
    rising = np.maximum.accumulate(np.append(0.0, response / (gain or 1.0)))
    early, late = (_reaches(rising, level) * step_s for level in (0.353, 0.853))
    lag_s = (late - early) / math.log(0.647 / 0.147)
    return Shape(gain, lag_s, delay_s + max(early + lag_s * math.log(0.647), 0.0))


def _reaches(rising: np.ndarray, level: float) -> float:
    after = min(int(np.searchsorted(rising, level)), len(rising) - 1)
    return float(np.interp(level, rising[after - 1 : after + 1], (after - 1, after)))


def response_time_s(problem: Problem, cv: int, channel: Channel) -> float:
    """A first choice of closed-loop time constant: no faster than the dead time and the sampling
    allow, and within reach of an MV that kicks to four times its final move."""
    _, lag_s, delay_s = shape_of(channel)
    kick_s = lag_s / 4 if math.isfinite(lag_s) else 4 * problem.period_s
    return max(delay_s, kick_s, 1.5 * sampling_s(problem, cv))


def sampling_s(problem: Problem, cv: int) -> float:
    """The time between fresh values of a CV."""
    return max(problem.period_s, problem.update_every_s[cv] if problem.update_every_s else 0.0)


def pole_of(time_constant_s: float, period_s: float) -> float:
    return math.exp(-period_s / time_constant_s) if time_constant_s else 0.0


def slowest_lag_s(channel: Channel) -> float:
    if isinstance(channel, PulseResponse):
        return shape_of(channel).lag_s
    return max((-1 / float(pole.real) for pole in poles(channel) if pole.real < 0), default=0.0)


def tidy(value: float) -> float:
    """Three digits, since a default is shown to the user and may be copied into a file."""
    return float(f"{value:.3g}")


def given_or(given: T | None, default: T) -> T:
    return default if given is None else given


def require_square(problem: Problem, law: str) -> None:
    """One MV for each CV, and setpoints on all. A singular model is let through to be simulated."""
    cvs, mvs = len(problem.model.cvs), len(problem.model.mvs)
    if cvs != mvs:
        raise DesignError(f'{law} needs as many MVs as CVs, not {mvs} for {cvs}: use type = "dmc"')
    if any(problem.zoned):
        raise DesignError(f'{law} needs a setpoint for every CV: for zones use type = "dmc"')
    require_some_gain(problem)


def require_some_gain(problem: Problem) -> None:
    """With none, no law has a direction to move in, and a simulation would show nothing."""
    if not gain_matrix(problem.model.from_mv).any():
        raise DesignError(singularity(replace(problem, zoned=())) or "")


def require_single(problem: Problem, law: str, better: str = "imc") -> None:
    cvs, mvs = len(problem.model.cvs), len(problem.model.mvs)
    if cvs == mvs > 1:
        raise DesignError(f'{law} runs one CV with one MV: for several use type = "{better}"')
    require_square(problem, law)


def require_short_memory(problem: Problem, law: str) -> None:
    """Checking a design takes a time that grows with the square of the dead time."""
    model = problem.model
    for cv, from_mv, from_dv in zip(model.cvs, model.from_mv, model.from_dv, strict=True):
        for name, channel in zip(model.mvs + model.dvs, from_mv + from_dv, strict=True):
            if _memory(channel, problem.period_s) > MAX_MEMORY:
                raise DesignError(
                    f"{law} takes at most {MAX_MEMORY:,} periods of dead time or terms of a series,"
                    f" and {cv}.{name} has more: use a longer period"
                )


def _memory(channel: Channel, period_s: float) -> float:
    return len(channel.terms) if isinstance(channel, PulseResponse) else channel.delay_s / period_s


def require_settling(problem: Problem, law: str, integrating: bool = False) -> None:
    """A model that runs beside the plant must not run away from it."""
    require_short_memory(problem, law)
    model = problem.model
    for cv, from_mv, from_dv in zip(model.cvs, model.from_mv, model.from_dv, strict=True):
        for name, channel in zip(model.mvs + model.dvs, from_mv + from_dv, strict=True):
            if not is_stable(channel):
                raise DesignError(
                    f"{law} cannot run the unstable model {cv}.{name}: hold the plant with a"
                    ' proportional "pid" loop, and cascade this law onto that'
                )
            if integrators(channel) > 1:
                raise DesignError(
                    f'{law} cannot run the doubly integrating model {cv}.{name}: use type = "pid"'
                    " with a gain and a derivative_time"
                )
            if integrators(channel) > integrating:
                raise DesignError(
                    f'{law} cannot run the integrating model {cv}.{name}: use type = "imc"'
                )


def calm_peak(problem: Problem) -> float:
    return CALM_PEAK if len(problem.model.cvs) == 1 else CALM_PEAK_MULTIVARIABLE


def is_calm(law: Law) -> bool:
    loop, channels = ClosedLoop(law), law.problem.model.from_mv
    if loop.peak_sensitivity > calm_peak(law.problem):
        return False
    # Noise gain is relative to the lasting move after a load, and an integrator makes none.
    return any_integrates(channels) or loop.noise_gain <= CALM_NOISE_GAIN


def first_calm(designs: Iterable[L], law: str, tuned: bool, better: str = "imc") -> L:
    """The first calm design. If none is, and the user has `tuned` some of its keys, the first
    stable one or else the very first, so that it can be simulated. So too on a singular model."""
    tried = []
    for design in designs:
        if singularity(design.problem) or is_calm(design):
            return design
        tried.append(design)
    if tuned:
        return next((design for design in tried if ClosedLoop(design).stable), tried[0])
    raise DesignError(
        f'{law} has no default tuning that is robust on this model: use type = "{better}",'
        " or give the law's keys yourself"
    )
