"""Monotonic curves from a signal's engineering value to the value that its model uses.

Each is exact over the signal's span and some way beyond it. Further out it goes on in a straight
line, so that every finite number has a finite image and an inverse: a shut valve may read -0.2.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from controller.models.transfer import Array

Interval: TypeAlias = tuple[float, float]

MAX_POINTS = 200
# A logarithm is exact until it is this many times nearer to its pole than the span's end is.
_REACH = 100.0
_LARGEST = 1e300


class Transform(ABC):
    """Immutable, hashable and picklable. NaN passes through."""

    @abstractmethod
    def forward(self, value: float) -> float:
        """From engineering units to the model's."""

    @abstractmethod
    def inverse(self, linear: float) -> float: ...

    @abstractmethod
    def slope(self, value: float) -> float:
        """Of `forward`: finite, and never zero."""

    @property
    @abstractmethod
    def domain(self) -> Interval:
        """Where the curve is defined."""

    @abstractmethod
    def spelling(self) -> Any:
        """The value of the key `transform`, as plain data."""

    @property
    def rising(self) -> bool:
        return True

    @abstractmethod
    def least_slope(self, low: float, high: float) -> float:
        """The smallest size of the slope between two values."""

    def image(self, ends: Interval) -> Interval:
        """Low end first. An infinite end stays infinite."""
        low, high = map(self.forward, ends)
        return (low, high) if self.rising else (high, low)

    @abstractmethod
    def forward_all(self, values: Array) -> Array: ...

    @abstractmethod
    def inverse_all(self, linear: Array) -> Array: ...


@dataclass(frozen=True)
class _Formula(Transform):
    """A rising formula. Where it does not hold, the line has its mean slope over the span.

    `library` is math for a number, and numpy for an array.
    """

    span: Interval

    @abstractmethod
    def _of(self, value: Any, library: Any = math) -> Any: ...

    @abstractmethod
    def _undone(self, linear: Any, library: Any = math) -> Any: ...

    @abstractmethod
    def _slope_at(self, value: float) -> float: ...

    @abstractmethod
    def _exact(self) -> Interval: ...

    @cached_property
    def _ends(self) -> tuple[float, float, float, float, float]:
        """Where the formula holds, the image of that, and the slope beyond."""
        (low, high), (first, last) = self._exact(), self.span
        mean = (self._of(last) - self._of(first)) / (last - first)
        return low, high, self._of(low), self._of(high), mean

    def forward(self, value: float) -> float:
        low, high, bottom, top, mean = self._ends
        if value < low:
            return bottom + mean * (value - low)
        return top + mean * (value - high) if value > high else self._of(value)

    def inverse(self, linear: float) -> float:
        low, high, bottom, top, mean = self._ends
        if linear < bottom:
            return low + (linear - bottom) / mean
        return high + (linear - top) / mean if linear > top else self._undone(linear)

    def forward_all(self, values: Array) -> Array:
        low, high, _, _, mean = self._ends
        within = np.clip(values, low, high)
        return np.asarray(self._of(within, np) + mean * (values - within))

    def inverse_all(self, linear: Array) -> Array:
        _, _, bottom, top, mean = self._ends
        within = np.clip(linear, bottom, top)
        return np.asarray(self._undone(within, np) + (linear - within) / mean)

    def slope(self, value: float) -> float:
        low, high, _, _, mean = self._ends
        return self._slope_at(value) if low <= value <= high else mean

    def least_slope(self, low: float, high: float) -> float:
        flattest = min(max(sum(self.domain) / 2, low), high)  # for log and sqrt, the high end
        return min(self.slope(low), self.slope(flattest), self.slope(high))


@dataclass(frozen=True)
class Log(_Formula):
    """The natural logarithm."""

    def __post_init__(self) -> None:
        if not self.span[0] > 0:
            raise ValueError(_outside("log needs values above 0", self.span))

    @property
    def domain(self) -> Interval:
        return 0.0, math.inf

    def spelling(self) -> Any:
        return "log"

    def _of(self, value: Any, library: Any = math) -> Any:
        return library.log(value)

    def _undone(self, linear: Any, library: Any = math) -> Any:
        return library.exp(linear)

    def _slope_at(self, value: float) -> float:
        return 1 / value

    def _exact(self) -> Interval:
        return max(self.span[0] / _REACH, 1 / _LARGEST), _LARGEST


@dataclass(frozen=True)
class Sqrt(_Formula):
    def __post_init__(self) -> None:
        if not self.span[0] >= 0:
            raise ValueError(_outside("sqrt needs values of 0 or more", self.span))

    @property
    def domain(self) -> Interval:
        return 0.0, math.inf

    def spelling(self) -> Any:
        return "sqrt"

    def _of(self, value: Any, library: Any = math) -> Any:
        return library.sqrt(value)

    def _undone(self, linear: Any, library: Any = math) -> Any:
        return linear * linear

    def _slope_at(self, value: float) -> float:
        return 0.5 / math.sqrt(max(value, 1e-12 * self.span[1]))  # it is infinite at 0

    def _exact(self) -> Interval:
        return 0.0, _LARGEST


@dataclass(frozen=True)
class Logit(_Formula):
    """log((value - low) / (high - value)), where `scale` is (low, high)."""

    scale: Interval = (0.0, 1.0)

    def __post_init__(self) -> None:
        (low, high), (first, last) = self.scale, self._exact()
        if not low < first <= self.span[0] < last < high:
            needs = f"logit needs values above {low:g} and below {high:g}"
            raise ValueError(_outside(needs, self.span))

    @property
    def domain(self) -> Interval:
        return self.scale

    def spelling(self) -> Any:
        return {"logit": list(self.scale)}

    def _of(self, value: Any, library: Any = math) -> Any:
        return library.log((value - self.scale[0]) / (self.scale[1] - value))

    def _undone(self, linear: Any, library: Any = math) -> Any:
        low, high = self.scale
        return low + (high - low) / (1 + library.exp(-linear))

    def _slope_at(self, value: float) -> float:
        return 1 / (value - self.scale[0]) + 1 / (self.scale[1] - value)

    def _exact(self) -> Interval:
        (low, high), (first, last) = self.scale, self.span
        return low + max((first - low) / _REACH, 1e-200), high - (high - last) / _REACH


@dataclass(frozen=True)
class Table(Transform):
    """Straight lines between points (engineering value, linear value). The end ones go on."""

    points: tuple[tuple[float, float], ...]

    def __post_init__(self) -> None:
        if not 2 <= len(self.points) <= MAX_POINTS:
            raise ValueError(f"a table needs 2 to {MAX_POINTS} points, not {len(self.points)}")
        for number, ((x0, y0), (x1, y1)) in enumerate(pairwise(self.points), 2):
            point = f"point {number}, [{x1:g}, {y1:g}]"
            if not x1 > x0:
                raise ValueError(
                    f"{point}, is not monotonic: the signal's values must rise, and {x1:g} follows"
                    f" {x0:g}; sort the points, and give each value once"
                )
            if not (y1 > y0 if self.rising else y1 < y0):
                raise ValueError(
                    f"{point}, is not monotonic: the linear values must all rise or all fall, and"
                    f" {y1:g} follows {y0:g}; correct or remove it"
                )
            if not 1e-100 < abs((y1 - y0) / (x1 - x0)) < 1e100:
                raise ValueError(f"{point}, makes a line that is too steep or too flat; remove it")

    @property
    def rising(self) -> bool:
        return self.points[-1][1] > self.points[0][1]

    @property
    def domain(self) -> Interval:
        return self.points[0][0], self.points[-1][0]

    def spelling(self) -> Any:
        return [list(point) for point in self.points]

    def covering(self, span: Interval) -> "Table":
        """The same curve, with its end lines drawn out to the ends of `span` if they fall short."""
        (low, high), (first, last) = span, self.domain
        below = ((low, self.forward(low)),) if low < first else ()
        above = ((high, self.forward(high)),) if high > last else ()
        return Table(below + self.points + above)

    def require_cover(self, span: Interval) -> None:
        first, last = self.domain
        if span[0] < first or span[1] > last:
            covers = f"the table runs from {first:g} to {last:g}"
            raise ValueError(_outside(covers, span, "add points at its ends, or narrow"))

    @cached_property
    def _lines(self) -> tuple["_Lines", "_Lines"]:
        return _Lines(self.points), _Lines(tuple(sorted((y, x) for x, y in self.points)))

    def forward(self, value: float) -> float:
        return self._lines[0].at(value)

    def inverse(self, linear: float) -> float:
        return self._lines[1].at(linear)

    def forward_all(self, values: Array) -> Array:
        return self._lines[0].at_all(values)

    def inverse_all(self, linear: Array) -> Array:
        return self._lines[1].at_all(linear)

    def slope(self, value: float) -> float:
        """At a point, that of the line to its right."""
        return self._lines[0].slope(value)

    def least_slope(self, low: float, high: float) -> float:
        corners = (x for x, _ in self.points if low < x < high)
        return min(abs(self.slope(value)) for value in (low, *corners))


class _Lines:
    def __init__(self, points: tuple[tuple[float, float], ...]) -> None:
        self._x, self._y = [x for x, _ in points], [y for _, y in points]
        slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(points)]
        self._slopes = [*slopes, slopes[-1]]

    def at(self, x: float) -> float:
        k = bisect_right(self._x, x, 1) - 1
        return self._y[k] + self._slopes[k] * (x - self._x[k])

    def at_all(self, x: Array) -> Array:
        k = np.searchsorted(self._x[1:], x, "right")
        return np.asarray(
            np.take(self._y, k) + np.take(self._slopes, k) * (x - np.take(self._x, k))
        )

    def slope(self, x: float) -> float:
        return self._slopes[bisect_right(self._x, x, 1) - 1]


def _outside(domain: str, span: Interval, fix: str = "narrow") -> str:
    return (
        f"{domain}, but the signal's range, {span[0]:g} to {span[1]:g}, is not within that domain;"
        f" {fix} the range (the limits, for an MV without one)"
    )
