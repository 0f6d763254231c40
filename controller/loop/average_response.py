"""Judges the model by the average of a CV's recent responses to an operator's moves.

A wrong model misses every response alike, and loads do not. So the average shows an error that is
too small, or too mixed, to be told from a load in any one response.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.models.transfer import Array

# The miss as a share of the response. The first is what a gain of 1.6 times the model's gives.
_WRONG, _RIGHT = 0.47, 0.33
_FEWEST_RESPONSES = 3.5  # four like ones count as 3.9, once the older have faded
_STANDARD_ERRORS = 0.5  # by which the miss must pass that mark
_SIGNIFICANT = 2.0  # standard errors by which it must differ from none
_FADING = 0.85  # for each response
_DIGITS = 5  # every checkpoint stores the sums


class Average(NamedTuple):
    """Sums over responses, which weigh as the squares of their moves. The older count less."""

    cv: str
    wrong: bool = False
    weight: float = 0.0
    squared_weights: float = 0.0
    predicted: tuple[float, ...] = ()  # by bin
    missed: tuple[float, ...] = ()
    missed_square: float = 0.0
    cancelling: float = 0.0

    def shares(self) -> tuple[float, float, float]:
        """The mean miss and its standard error, over the response, and how many were averaged."""
        predicted, missed = np.array([self.predicted, self.missed]) / self.weight
        size = math.sqrt(_rms(predicted) * max(_rms(predicted + missed), _rms(predicted) / 4))
        size = size * self.cancelling / self.weight + 1e-300
        count = self.weight**2 / self.squared_weights
        scatter = max(self.missed_square / self.weight - _rms(missed) ** 2, 0.0)
        return _rms(missed) / size, math.sqrt(scatter / max(count - 1, 1e-9)) / size, count


def with_response(
    was: Average, move: float, predicted: Array, missed: Array, cancelling: float, rate: float
) -> Average:
    """`predicted` and `missed` are changes by bin; `missed` is NaN with no reading.

    `cancelling` is at least 1: how much larger the inputs' effects are than their sum. Each bin,
    the share `rate` of both signals is forgotten, since feedback removes slow errors anyway.
    """
    both = _high_passed(np.column_stack([predicted, missed]), rate)
    own = _added(Average(was.cv), move, both, cancelling)
    average = _added(was, move, both, cancelling) if len(was.missed) == len(both) else own
    miss, error, count = average.shares()
    if min(miss, own.shares()[0]) < _RIGHT:
        return Average(was.cv)  # so that a year of good responses cannot hide a few bad ones
    beyond_loads = math.sqrt(max(miss**2 - error**2, 0.0)) - _STANDARD_ERRORS * error
    proven = count > _FEWEST_RESPONSES and beyond_loads > _WRONG and miss > _SIGNIFICANT * error
    return average._replace(wrong=was.wrong or proven)


def _added(was: Average, move: float, both: Array, cancelling: float) -> Average:
    sums = move * both.T + (_FADING * np.array([was.predicted, was.missed]) if was.weight else 0)
    predicted, missed = (tuple(float(f"{x:.{_DIGITS}g}") for x in row) for row in sums.tolist())
    return was._replace(
        weight=_FADING * was.weight + move**2,
        squared_weights=_FADING**2 * was.squared_weights + move**4,
        predicted=predicted,
        missed=missed,
        missed_square=_FADING * was.missed_square + _rms(both[:, 1]) ** 2,
        cancelling=_FADING * was.cancelling + move**2 * cancelling,
    )


def _high_passed(rows: Array, rate: float) -> Array:
    """A row with a NaN repeats the one before it."""
    passed, held, slow = np.zeros_like(rows), np.zeros(2), np.zeros(2)
    for k, row in enumerate(rows):
        held = held if np.isnan(row).any() else row
        passed[k] = held - slow
        slow = slow + rate * passed[k]
    return passed


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
