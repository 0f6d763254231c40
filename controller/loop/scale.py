"""The straight line between a tag's raw numbers, such as a card's counts, and engineering units."""

import math
from typing import NamedTuple


class Scale(NamedTuple):
    """`raw_low` is below `raw_high`, and stands for `low`, which may be above `high`."""

    raw_low: float
    raw_high: float
    low: float
    high: float

    @property
    def per_count(self) -> float:
        """One raw unit, in engineering units."""
        return abs(self.high - self.low) / (self.raw_high - self.raw_low)

    def value(self, raw: float) -> float:
        """Exact at both ends, so that a full-scale reading is never just out of range."""
        raw_low, raw_high, low, high = self
        if raw == raw_high:
            return high
        return low + (raw - raw_low) * (high - low) / (raw_high - raw_low)

    def raw(self, value: float) -> float:
        raw_low, raw_high, low, high = self
        return raw_low + (value - low) * (raw_high - raw_low) / (high - low)

    def raw_limits(self, limits: tuple[float, float]) -> tuple[float, float]:
        """The raw numbers, lowest first, between which `value` stays within `limits` to the bit."""
        first, last = sorted(map(self.raw, limits))
        return self._inside(first, 1, limits), self._inside(last, -1, limits)

    def _inside(self, raw: float, inwards: int, limits: tuple[float, float]) -> float:
        if not math.isfinite(raw):
            return raw
        step = math.ulp(max(abs(raw), abs(self.raw_low), abs(self.raw_high)))
        for _ in range(64):
            if limits[0] <= self.value(raw) <= limits[1]:
                break
            raw, step = raw + inwards * step, 2 * step
        count = float(round(raw))  # a limit that lies on a whole count can be reached
        on_it = (count - raw) * inwards < 0 and limits[0] <= self.value(count) <= limits[1]
        return count if on_it else raw
