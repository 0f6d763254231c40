"""The model in the form that prediction needs: input moves in, CV changes out.

Working on changes makes the operating point irrelevant. An integrator is split off as a ramp,
which the estimator merges with the disturbance's slope, so a lasting load makes no state grow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.laws.interface import DesignError
from controller.models.recursion import Recursion
from controller.models.responses import (
    gain_matrix,
    integrators,
    is_stable,
    leading_gain,
    settling_time_s,
)
from controller.models.sampling import (
    SampledChannel,
    free_run,
    polynomials,
    pulse_terms,
    sample,
    whole_delay,
)
from controller.models.structure import delay_matrix
from controller.models.transfer import (
    MAX_DELAY_PERIODS,
    Array,
    Channel,
    Flags,
    Model,
    PulseResponse,
    TransferFunction,
)

# `series_length` makes a series of a dead time and of the response after it.
MAX_CUT_TERMS = 2 * MAX_DELAY_PERIODS
MAX_SETTLING_PERIODS = 500_000


class Path(NamedTuple):
    """One channel. Its pulse response is that of `settling`, plus `ramp` after the dead time."""

    settling: SampledChannel
    ramp: float
    settles_in: int  # periods, dead time included

    def steps(self, count: int) -> Array:
        """Entry m is the step response after m periods, from 0 to `count`."""
        pulses = pulse_terms(self.settling, count)
        pulses[self.settling.delay :] += self.ramp
        return np.concatenate(((0.0,), pulses.cumsum()))

    def from_lags(self, times: Array) -> Array:
        """The CV's change by each of `times`, per unit of each of the channel's states."""
        a, c = self.settling.a, self.settling.c
        if not len(c):
            return np.zeros((len(times), 0))
        changes = free_run(a, c @ a, int(times[-1])).cumsum(axis=0)
        return np.asarray(changes[times.astype(int) - 1])


class Dynamics:
    """A checked model, sampled. `paths[i][j]` leads to CV i from input j: MVs first, then DVs."""

    def __init__(self, model: Model, period_s: float) -> None:
        _check(model, period_s)
        self.model, self.period_s = model, period_s
        self.paths = [
            [_path(channel, period_s) for channel in (*from_mv, *from_dv)]
            for from_mv, from_dv in zip(model.from_mv, model.from_dv, strict=True)
        ]
        self.delays = delay_matrix(model.from_mv, period_s)
        soonest = map(min, self.delays.tolist())  # infinite where no MV acts
        self.least_delays = tuple(int(delay) if delay < np.inf else 0 for delay in soonest)
        self.integrating = np.array([any(path.ramp for path in row) for row in self.paths])
        # For an integrating CV, the slope per period.
        self.gains = gain_matrix(model.from_mv) * np.where(self.integrating, period_s, 1.0)[:, None]

    def extrapolates(self, disturbance_time_s: Sequence[float]) -> Flags:
        """Per CV, whether the disturbance is given a slope."""
        return np.asarray(self.integrating | (np.array(disturbance_time_s) > 0))

    def longest_series(self, cv: int) -> int:
        """The terms of the CV's longest measured series, or 0."""
        row = (*self.model.from_mv[cv], *self.model.from_dv[cv])
        return max((len(c.terms) for c in row if isinstance(c, PulseResponse)), default=0)

    def recursion(self) -> Recursion:
        """From input moves to each CV's change, and then to the change in each CV's slope."""
        none, empty = np.zeros((0, 0)), np.zeros(0)
        ramps = [
            [SampledChannel(p.settling.delay, np.array([p.ramp]), none, empty, empty) for p in row]
            for row in self.paths
        ]
        return Recursion.of_sampled([[p.settling for p in row] for row in self.paths] + ramps)


def _check(model: Model, period_s: float) -> None:
    for cv, from_mv, from_dv in zip(model.cvs, model.from_mv, model.from_dv, strict=True):
        for source, channel in zip(model.mvs + model.dvs, from_mv + from_dv, strict=True):
            if fault := _fault(channel, period_s):
                raise DesignError(f"the model {cv}.{source} {fault}")
        if any(map(integrators, from_dv)) and not any(map(integrators, from_mv)):
            raise DesignError(
                f"{cv} integrates a DV but no MV, so nothing could stop its drift; "
                "check for a missing 1/s in its model"
            )


def _fault(channel: Channel, period_s: float) -> str:
    if not is_stable(channel) or integrators(channel) > 1:
        return (
            "is unstable, or integrates twice; stabilise the plant with an inner pid loop, "
            "and give this law the model of that closed loop"
        )
    is_series = isinstance(channel, PulseResponse)
    memory = settling_time_s(channel) / period_s if is_series else whole_delay(channel, period_s)
    if memory > (most := MAX_CUT_TERMS if is_series else MAX_DELAY_PERIODS):
        what = "terms" if is_series else "periods of dead time"
        return f"has more than {most:,} {what}; use a longer period"
    if settling_time_s(channel) > MAX_SETTLING_PERIODS * period_s:
        return (
            f"takes more than {MAX_SETTLING_PERIODS:,} periods to settle; "
            "use a longer period, or write its slowest lag as an integrator"
        )
    return ""


def _path(channel: Channel, period_s: float) -> Path:
    settles_in = int(settling_time_s(channel) / period_s) + 2
    if isinstance(channel, PulseResponse) or not integrators(channel):
        return Path(sample(channel, period_s), 0.0, settles_in)
    # num / (s den) = slope / s + rest / den
    slope = leading_gain(channel)
    num, den = polynomials(channel)
    rest = np.polysub(num, slope * den[:-1])[:-1]
    settling = sample(TransferFunction(tuple(rest), tuple(den[:-1]), channel.delay_s), period_s)
    delay = whole_delay(channel, period_s)
    # The ramp starts a fraction of a period late.
    taps = settling.taps - slope * (channel.delay_s - delay * period_s)
    return Path(settling._replace(delay=delay, taps=taps), slope * period_s, settles_in)
