"""Each signal of all the copies as one array, the way a PLC publishes many values cheaply."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from plant_emulator.clock import Instant
from plant_emulator.errors import Refused
from plant_emulator.instruments import Reading
from plant_emulator.tags import Kind, Tag
from plant_emulator.unit import Unit

FOLDER = "Arrays"
WHOLE = slice(None)


def part_of(index_range: str | None) -> slice:
    """From OPC UA's spelling, "3" or "3:5", which includes both ends. Raises Refused."""
    if not index_range:
        return WHOLE
    ends = index_range.split(":")
    if len(ends) > 2 or not all(end.isascii() and end.isdigit() and len(end) < 11 for end in ends):
        raise Refused("BadIndexRangeInvalid", "it takes an index, or two with a colon between")
    if len(ends) == 2 and int(ends[0]) >= int(ends[1]):
        raise Refused("BadIndexRangeInvalid", "its first index must be below its last")
    return slice(int(ends[0]), int(ends[-1]) + 1)


@dataclass(frozen=True)
class Array:
    units: Sequence[Unit]
    element: Tag

    def tag(self) -> Tag:
        """For the site's table, through which it is read and written whole."""

        def write(site: Any, numbers: object) -> None:
            self.write(site.now, WHOLE, numbers)

        return Tag(
            Kind.ARRAY, lambda site: self.read(site.now, WHOLE), self.element.write and write
        )

    def read(self, now: Instant, part: slice) -> Reading:
        """It has one status, so a single bad element spoils all that are read with it."""
        numbers, status = [], "Good"
        for unit in self.units[part]:
            unit.advance(now)
            value = self.element.read(unit)
            if type(value) is Reading:
                if value.status != "Good" and not status.startswith("Bad"):
                    status = value.status
                value = value.value
            numbers.append(value)
        return Reading(numbers, status if numbers else "BadIndexRangeNoData", now.stamp)

    def write(self, now: Instant, part: slice, numbers: object) -> None:
        """Raises Refused. The elements before the one that was refused have been written."""
        units, write = self.units[part], self.element.write
        if write is None:
            raise Refused("BadNotWritable", "it is read-only")
        if (part.stop or 0) > len(self.units):
            raise Refused("BadIndexRangeNoData", f"it has {len(self.units)} elements")
        if not isinstance(numbers, list) or len(numbers) != len(units):
            raise Refused("BadTypeMismatch", f"it takes an array of {len(units)} numbers")
        for unit, number in zip(units, numbers, strict=True):
            unit.advance(now)
            write(unit, self.element.checked(number))


def arrays_of(units: Sequence[Unit], tags: Mapping[str, Tag]) -> dict[str, Array]:
    return {f"{FOLDER}.{name}": Array(units, tag) for name, tag in tags.items() if tag.signal}
