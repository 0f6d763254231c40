"""Sizes a test's moves as it runs, for a plant whose gains nobody knows yet.

The moves begin small, and grow while the CVs swing over little of their bands. They are halved
when a CV nears an edge. They never exceed the plan's amplitudes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

GROWTH = 1.5  # at each switch
# Lags and longer runs take a CV two or three times as far as it went at first.
_SMALL_SWING = 0.12  # either way, as a share of the room to the nearer edge
_HALVE_AT = (0.55, 0.7, 0.8, 0.9)  # shares of the way to an edge
# Of a swing, at each switch. A load must not keep the moves small for the rest of the test.
_FORGOTTEN = 0.1


class Swing(NamedTuple):
    """Of one CV. All are NaN until it has been seen."""

    start: float = math.nan
    lowest: float = math.nan  # lately
    highest: float = math.nan
    at_rest: float = 0.0  # from lowest to highest before the first move, which is noise

    def including(self, value: float, forgotten: float, is_resting: bool) -> "Swing":
        if math.isnan(value):
            return self
        if math.isnan(self.start):
            return Swing(value, value, value)
        lowest = min(self.lowest + forgotten * (value - self.lowest), value)
        highest = max(self.highest + forgotten * (value - self.highest), value)
        return Swing(self.start, lowest, highest, highest - lowest if is_resting else self.at_rest)

    def is_large(self, low: float, high: float) -> bool:
        room = min(self.start - low, high - self.start)
        return self.highest - self.lowest - self.at_rest > 2 * _SMALL_SWING * room

    def marks_passed(self, low: float, high: float) -> int:
        up, down = self.highest - self.start, self.start - self.lowest
        return sum(
            up > mark * (high - self.start) or down > mark * (self.start - low)
            for mark in _HALVE_AT
        )


class Sizing(NamedTuple):
    share: float = 1.0  # of the plan's amplitudes
    swings: tuple[Swing, ...] = ()
    place: int = 0  # the latest in the patterns
    marks: int = 0  # passed by the CV that has lately been nearest to an edge


def switches_to_grow(start_at: float) -> int:
    return math.ceil(math.log(1 / start_at, GROWTH))


def resized(
    sizing: Sizing, place: int, values: Sequence[float], bands: Sequence[tuple[float, float]]
) -> Sizing:
    """After a scan at this place in the patterns. A CV that is out of service has the value NaN."""
    switches = place > sizing.place
    swings = tuple(
        swing.including(value, _FORGOTTEN * switches, place < 0)
        for swing, value in zip(sizing.swings or [Swing()] * len(values), values, strict=True)
    )
    pairs = list(zip(swings, bands, strict=True))
    marks = max(swing.marks_passed(*band) for swing, band in pairs)
    share = sizing.share / 2 ** max(marks - sizing.marks, 0)
    if switches and not marks and not any(swing.is_large(*band) for swing, band in pairs):
        share = min(share * GROWTH, 1.0)
    return Sizing(share, swings, max(place, 0), marks)
