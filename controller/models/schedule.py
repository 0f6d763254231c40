"""Models at several values of one signal, and the model at any value between them.

Every coefficient and dead time follows a monotonic cubic through its values at the points (Fritsch
and Carlson, 1980). One that keeps its sign does so on a logarithmic scale, since gains and times
tend to change by factors.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controller.models.responses import integrators, is_stable
from controller.models.sampling import is_zero, polynomials
from controller.models.transfer import ZERO, Array, Channel, Model, PulseResponse, TransferFunction

# Between neighbouring values of `ModelSchedule.grid`, no gain or time changes by more than this.
GRID_RATIO = 1.2
# A gain that passes through zero changes by no useful factor. Below this share of its largest
# value, it is its change beside that share that counts.
_SMALL_GAIN = 0.5
_SAMPLES_PER_SEGMENT = 200


@dataclass(frozen=True)
class ModelSchedule:
    """`points` rise, and `faults` finds nothing in their `models`."""

    on: str
    points: tuple[float, ...]
    models: tuple[Model, ...]

    @property
    def middle(self) -> float:
        """The point whose model stands for all, where only one can be used."""
        return self.points[(len(self.points) - 1) // 2]

    def held(self, value: float) -> float:
        """The nearest value that is not beyond the ends."""
        return min(max(value, self.points[0]), self.points[-1])

    def model_at(self, value: float) -> Model:
        value = self.held(value)
        if value in self.points:
            return self.models[self.points.index(value)]
        first, mvs = self.models[0], len(self.models[0].mvs)
        rows = [[entry.at(value) for entry in row] for row in _entries(self)]
        from_mv, from_dv = (tuple(tuple(row[part]) for row in rows) for part in np.s_[:mvs, mvs:])
        return replace(first, from_mv=from_mv, from_dv=from_dv)

    def grid(self, period_s: float) -> tuple[float, ...]:
        """The points, and enough values between them that neighbours have much the same model."""
        grid, entries = [self.points[0]], [e for row in _entries(self) for e in row if e.curves]
        for low, high in pairwise(self.points):
            values = np.linspace(low, high, _SAMPLES_PER_SEGMENT + 1)
            changes = [np.zeros(_SAMPLES_PER_SEGMENT)]
            changes += [entry.changes(values, period_s) for entry in entries]
            covered = np.append(0.0, np.cumsum(np.max(changes, axis=0) + 1e-12))
            steps = math.ceil(covered[-1] / math.log(GRID_RATIO))
            between = np.interp(covered[-1] * np.arange(1, steps) / steps, covered, values)
            grid += [*sorted({v for v in between.tolist() if low < v < high}), high]
        return tuple(grid)


def faults(models: Sequence[Model]) -> Iterator[tuple[int, str, str, str]]:
    """The entries that cannot be interpolated: the point's index, the CV, the input, and why."""
    first = models[0]
    for cv, row in zip(first.cvs, _channels(models), strict=True):
        for source, channels in zip(first.mvs + first.dvs, row, strict=True):
            acting = [(k, channel) for k, channel in enumerate(channels) if not is_zero(channel)]
            if len(set(channels)) > 1:
                found = ((k, _fault(channel, acting[0][1])) for k, channel in acting)
                yield from [(k, cv, source, why) for k, why in found if why][:1]


def _fault(channel: Channel, first: Channel) -> str:
    if isinstance(channel, PulseResponse):
        return (
            "is a measured series, whose lag and dead time cannot be followed between points; give"
            " the same series at every point, or the transfer function that `steadyloop identify`"
            " fits"
        )
    if integrators(channel) != integrators(first):
        return (
            "integrates at some points and not at others, so there is no model between them;"
            " write it with 1/s at every point, or as a long lag at every point"
        )
    if is_stable(channel) != is_stable(first):
        return (
            "is stable at some points and not at others, so there is no model between them;"
            " check its signs, or use a loop for each range"
        )
    return ""


def _curves(points: Sequence[float], columns: Array, roots: Array) -> Callable[[Array], Array]:
    """Given each column's value at each point, the function from values to rows like those. Where
    `roots` is above 0, it is that root of the column which follows a cubic, not its logarithm."""
    # It is slow to import, and most services have no schedule.
    from scipy.interpolate import PchipInterpolator

    signs, powers = np.sign(columns), np.maximum(roots, 1)
    in_logs = (signs == signs[0]).all(axis=0) & signs.all(axis=0) & (roots == 0)
    logs = np.log(np.abs(np.where(in_logs, columns, 1.0)))
    cubics = PchipInterpolator(
        points, np.where(in_logs, logs, signs * abs(columns) ** (1 / powers))
    )

    def curves(values: Array) -> Array:
        rows = cubics(values)
        rows = np.where(
            in_logs, signs[0] * np.exp(rows * in_logs), np.sign(rows) * abs(rows) ** powers
        )
        return np.asarray(rows.clip(columns.min(axis=0), columns.max(axis=0)))  # against rounding

    return curves


class _Entry(NamedTuple):
    """One entry of the models. Its curves give the dead time, `num_terms` coefficients of the
    numerator, and the denominator's, both from the lowest power up and without integrators."""

    first: Channel
    curves: Callable[[Array], Array] | None = None  # None if it is the same at every point
    num_terms: int = 0
    integrators: int = 0
    small_gain: float = 0.0

    def at(self, value: float) -> Channel:
        if self.curves is None:
            return self.first
        (row,) = self.curves(np.array([value]))
        num, den = (np.trim_zeros(part, "b") for part in np.split(row[1:], [self.num_terms]))
        if not len(num):
            return ZERO
        integrating = (*den[::-1].tolist(), *[0.0] * self.integrators)
        return TransferFunction(tuple(num[::-1].tolist()), integrating, float(row[0]))

    def changes(self, values: Array, period_s: float) -> Array:
        """From each value to the next, the logarithm of the largest factor in a gain or a time."""
        assert self.curves
        delay, num, den = np.hsplit(self.curves(values), [1, 1 + self.num_terms])
        gain = np.maximum(np.abs(num[:, :1]), self.small_gain) + 1e-300
        orders = [np.arange(1, terms.shape[1]) for terms in (num, den)]
        lags = np.abs(den[:, 1:]) ** (1 / orders[1])
        # A lead or a dead time matters beside the lags, and nothing does far below the period.
        scale = period_s + np.max(lags, axis=1, keepdims=True, initial=0.0) / 10
        leads = np.abs(num[:, 1:] / gain) ** (1 / orders[0])
        times = np.hstack((lags + period_s, leads + 10 * scale, delay + scale))
        in_gain = np.abs(np.diff(num[:, :1], axis=0)) / np.maximum(gain[1:], gain[:-1])
        return np.asarray(np.hstack((in_gain, np.abs(np.diff(np.log(times), axis=0)))).max(axis=1))


@lru_cache(maxsize=32)
def _entries(schedule: ModelSchedule) -> list[list[_Entry]]:
    return [[_entry(schedule.points, each) for each in row] for row in _channels(schedule.models)]


def _channels(models: Sequence[Model]) -> list[list[tuple[Channel, ...]]]:
    """By CV, then by MV or DV, the channel at each point."""
    return [
        list(zip(*(model.from_mv[i] + model.from_dv[i] for model in models), strict=True))
        for i in range(len(models[0].cvs))
    ]


def _entry(points: Sequence[float], channels: Sequence[Channel]) -> _Entry:
    acting = {
        point: channel
        for point, channel in zip(points, channels, strict=True)
        if isinstance(channel, TransferFunction) and not is_zero(channel)
    }
    if len(set(channels)) == 1 or not acting:
        return _Entry(channels[0])
    delays, nums, dens = [], [], []
    for point in points:
        # An entry of 0 has no times of its own, so only the gain fades toward it.
        channel = acting[min(acting, key=lambda other: abs(other - point))]
        num, den = polynomials(channel)
        den = np.trim_zeros(den, "b")
        delays.append([channel.delay_s])
        nums.append(num[::-1] / den[-1] * (point in acting))
        dens.append(den[::-1] / den[-1])
    num, den = _padded(nums), _padded(dens)
    gains = num[:, 0]
    keeps_its_sign = (gains > 0).all() or (gains < 0).all()
    small_gain = 0.0 if keeps_its_sign else _SMALL_GAIN * float(np.abs(gains).max() or np.inf)
    # Where a lag appears between two points, all must grow as times do, or the model would ring.
    roots = np.append(np.zeros(1 + num.shape[1]), np.arange(float(den.shape[1])) * (not den.all()))
    curves = _curves(points, np.hstack((delays, num, den)), roots)
    return _Entry(channels[0], curves, num.shape[1], integrators(channel), small_gain)


def _padded(rows: Sequence[Array]) -> Array:
    longest = max(map(len, rows))
    return np.array([np.pad(row, (0, longest - len(row))) for row in rows])
