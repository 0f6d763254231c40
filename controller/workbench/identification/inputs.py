"""An input that holds each value until the next, and its exact response at any time."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtbtrs, ztbtrs

from controller.models.transfer import Array

_REMEMBERED_LAGS = 128  # enough for a grid of starts


@dataclass(frozen=True)
class HeldInput:
    """`values[k]` holds from `times[k]` on, as a deviation from the first: `values[0]` is 0.

    Only the changes are kept and there is no grid, so uneven times, two rows at one time and
    fractional dead time are all exact, and a step test costs next to nothing.
    """

    times: Array
    values: Array
    origin: float = 0.0  # the first value, in the signal's unit
    _states: dict[complex, np.ndarray] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, time_s: Array, values: Array) -> "HeldInput":
        """A missing value holds the one before it."""
        known = ~np.isnan(values)
        time_s, values = time_s[known], values[known]
        changes = np.concatenate([[True], np.diff(values) != 0])
        return cls(time_s[changes], values[changes] - values[0], float(values[0]))

    @property
    def moves(self) -> int:
        return len(self.times) - 1

    def locate(self, time_s: Array) -> tuple[np.ndarray, Array]:
        """The change in force at each time, and the seconds since it."""
        index = np.maximum(self.times.searchsorted(time_s, side="right") - 1, 0)
        return index, np.maximum(time_s - self.times[index], 0.0)

    def at(self, time_s: Array) -> Array:
        return self.values.take(self.locate(time_s)[0])

    def lagged(self, lag_s: complex, index: np.ndarray, since_s: Array) -> np.ndarray:
        """The response of 1 / (lag s + 1) at located times. An oscillating pair's is complex."""
        left = self._unsettled(lag_s).take(index) * np.exp(since_s / -lag_s)
        return np.asarray(self.values.take(index) + left)

    def integrated(self, index: np.ndarray, since_s: Array) -> Array:
        """The response of 1 / s at located times."""
        return np.asarray(self._areas[index] + self.values[index] * since_s)

    def mean_before(self, time_s: Array, width_s: float) -> Array:
        """The mean over the `width_s` seconds that end at each time."""
        areas = (self.integrated(*self.locate(end)) for end in (time_s, time_s - width_s))
        return np.asarray((next(areas) - next(areas)) / width_s)

    def between(self, start_s: float, end_s: float) -> "HeldInput":
        first, last = self.locate(np.array([start_s, end_s]))[0]
        return HeldInput.of(self.times[first : last + 1], self.values[first : last + 1])

    def averaged(self, most: int) -> "HeldInput":
        """With at most so many changes: the same area, so the same slow response."""
        if self.moves <= most:
            return self
        edges = np.unique(self.times[np.linspace(0, self.moves, most).astype(int)])
        means = np.diff(self.integrated(*self.locate(edges))) / np.diff(edges)
        values = np.concatenate([[0], means, self.values[-1:]])
        return HeldInput(np.append(edges[0], edges), values, self.origin)

    @cached_property
    def _holds_s(self) -> Array:
        return np.diff(self.times)

    @cached_property
    def _areas(self) -> Array:
        """The integral up to each change."""
        return np.concatenate([[0.0], np.cumsum(self.values[:-1] * self._holds_s)])

    def _unsettled(self, lag_s: complex) -> np.ndarray:
        """x - u at each change, for the lag's output x[k+1] = a[k] x[k] + (1 - a[k]) u[k]."""
        if lag_s not in self._states:
            if len(self._states) >= _REMEMBERED_LAGS or len(self.times) * len(self._states) > 2e6:
                self._states.clear()
            decay = np.exp(-self._holds_s / lag_s)
            band = np.zeros((2, len(self.times)), dtype=decay.dtype, order="F")
            band[1, :-1] = -decay
            driven = np.concatenate([[0.0], (1 - decay) * self.values[:-1]])
            solve = ztbtrs if np.iscomplexobj(decay) else dtbtrs
            self._states[lag_s] = solve(band, driven, uplo="L", diag="U")[0] - self.values
        return self._states[lag_s]
