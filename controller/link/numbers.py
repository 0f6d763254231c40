"""Fits a number to a tag's type."""

import math
import struct

import numpy as np

from controller.frozen import Frozen

Bounds = tuple[float, float]
UNBOUNDED: Bounds = (-math.inf, math.inf)


class NumberType(Frozen, frozen=True):
    name: str
    layout: struct.Struct
    low: float
    high: float
    whole: bool = True

    @property
    def cycle(self) -> int:
        """How many values a counter in this type takes before it returns to 0."""
        return min(int(self.high) + 1, 2**32) if self.whole else 2**24


def _integer(name: str, code: str) -> NumberType:
    layout = struct.Struct("<" + code)
    bits = 8 * layout.size
    low = -(2 ** (bits - 1)) if code.islower() else 0
    return NumberType(name, layout, low, low + 2**bits - 1)


_LARGEST_FLOAT = float(np.finfo(np.float32).max)
BOOLEAN = NumberType("Boolean", struct.Struct("<?"), 0, 1)
FLOAT = NumberType("Float", struct.Struct("<f"), -_LARGEST_FLOAT, _LARGEST_FLOAT, whole=False)
DOUBLE = NumberType("Double", struct.Struct("<d"), -math.inf, math.inf, whole=False)
_INTEGERS = "SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64"
NUMBER_TYPES = {
    kind.name: kind for kind in (BOOLEAN, *map(_integer, _INTEGERS, "bBhHiIqQ"), FLOAT, DOUBLE)
}


def fitted(kind: NumberType, value: float, limits: Bounds, reach: Bounds) -> float | None:
    """The nearest value of this type, or None if it has none that will do.

    Rounding never carries a value out of `limits`, nor out of `reach` if that can be avoided.
    """
    if not math.isfinite(value):
        return None
    if kind is DOUBLE:
        return value
    if not kind.low <= value <= kind.high:
        return None
    nearest: float = round(value) if kind.whole else kind.layout.unpack(kind.layout.pack(value))[0]
    if limits[0] <= nearest <= limits[1] and reach[0] <= nearest <= reach[1]:
        return nearest
    candidates = _neighbours(kind, value, nearest)
    reachable = [near for near in candidates if reach[0] <= near <= reach[1]]
    if not limits[0] <= value <= limits[1]:
        return (reachable or candidates)[0]
    inside = [near for near in candidates if limits[0] <= near <= limits[1]]
    if both := [near for near in inside if near in reachable]:
        return both[0]
    # As in the loop, the rate wins for an MV that is on its way back from outside its limits.
    returning = kind.whole and not limits[0] <= sum(reach) / 2 <= limits[1]
    return (reachable if returning and reachable else inside)[0] if inside else None


def _neighbours(kind: NumberType, value: float, nearest: float) -> list[float]:
    """The values of this type on either side, nearest first."""
    if nearest == value:
        return [nearest]
    way = 1 if nearest < value else -1
    if kind.whole:
        return [nearest, nearest + way]
    return [nearest, float(np.nextafter(np.float32(nearest), np.float32(way * math.inf)))]
