"""Which tags are elements of arrays, and what the server allows of each array.

`Values[3]` is the node of that name or, if there is none, element 3 of the array `Values`.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from asyncua import ua

from controller.link.driver import Numbers, TagInfo
from controller.link.opcua import wire
from controller.link.opcua.requests import Items, Requests
from controller.loop.inputs import Reading, is_good

NO_ELEMENT = "BadIndexRangeNoData"
UNKNOWN = ("BadNodeIdUnknown", "BadNodeIdInvalid")
_ELEMENT = re.compile(r"(.+)\[(0|[1-9][0-9]{0,8})\]", re.DOTALL)


@dataclass(eq=False)
class Array:
    """Some servers ignore an index range, and would replace the array with the part written.

    So a range is written only where a read has shown that the server honours it.
    """

    tag: str
    node: bytes
    reads_ranges: bool = False
    writes_ranges: bool = False
    refused_a_range: bool = False  # in a write
    length: int = 0  # known only where the array is written whole


class Element(NamedTuple):
    array: Array
    at: int


class Arrays:
    """Of one connection. `changed` is called when what was learned no longer holds."""

    def __init__(
        self, requests: Requests, node: Callable[[str], bytes], changed: Callable[[], None]
    ) -> None:
        self.elements: dict[str, Element] = {}
        self._requests, self._node, self._changed = requests, node, changed
        self._arrays: dict[str, Array] = {}
        self._seen: set[str] = set()
        self._missing: list[str] = []  # neither the node nor its array is there, so far

    async def resolve(self, tags: Iterable[str]) -> None:
        if new := [tag for tag in tags if tag.endswith("]") and tag not in self._seen]:
            self._missing += await self._look_up(list(dict.fromkeys(new)))
            self._seen.update(new)

    async def review(self) -> None:
        """Ask again about what a server that was still starting could not tell."""
        if missing := list(self._missing):
            found = set(missing).difference(await self._look_up(missing))
            if found:
                self._missing = [tag for tag in self._missing if tag not in found]
                self._changed()
        doubtful = [array for array in self._arrays.values() if not array.writes_ranges]
        before = [(array.writes_ranges, array.length) for array in doubtful]
        await self._probe(doubtful)
        if before != [(array.writes_ranges, array.length) for array in doubtful]:
            self._changed()

    async def write_whole(self, arrays: Sequence[Array]) -> None:
        """For a server that reads parts of these arrays, but refuses to write them."""
        for array in arrays:
            array.refused_a_range = True
        await self._probe(arrays)
        self._changed()

    async def wholes(self, arrays: Sequence[Array]) -> list[Reading]:
        return await self._requests.readings(Items(wire.read_item(a.node) for a in arrays))

    async def _look_up(self, tags: Sequence[str]) -> list[str]:
        """Returns those that are still in doubt."""
        matches = {tag: match for tag in tags if (match := _ELEMENT.fullmatch(tag))}
        own = await self._statuses(list(matches))
        absent = {tag: matches[tag] for tag, status in own.items() if status in UNKNOWN}
        names = dict.fromkeys(match[1] for match in absent.values())
        bases = await self._statuses([name for name in names if name not in self._arrays])
        new = [Array(name, self._node(name)) for name, status in bases.items() if is_good(status)]
        await self._probe(new)
        for array in new:
            self._arrays.setdefault(array.tag, array)
        for tag, match in absent.items():
            if match[1] in self._arrays:
                self.elements[tag] = Element(self._arrays[match[1]], int(match[2]))
        return [tag for tag in own if not (is_good(own[tag]) or tag in self.elements)]

    async def _statuses(self, tags: Sequence[str]) -> dict[str, str]:
        """Good for a tag that names a variable."""
        items = Items(wire.read_item(self._node(tag), ua.AttributeIds.ValueRank) for tag in tags)
        readings = await self._requests.readings(items)
        return {tag: reading.status for tag, reading in zip(tags, readings, strict=True)}

    async def _probe(self, arrays: Sequence[Array]) -> None:
        items = (wire.read_item(a.node, span=(0, last)) for a in arrays for last in (0, 1))
        lengths = [_length(reading) for reading in await self._requests.readings(Items(items))]
        honoured = [pair == (1, 2) for pair in zip(lengths[::2], lengths[1::2], strict=True)]
        whole = [a for a, ok in zip(arrays, honoured, strict=True) if a.refused_a_range or not ok]
        for array, reading in zip(whole, await self.wholes(whole), strict=True):
            array.length = _length(reading)
        for array, ok in zip(arrays, honoured, strict=True):
            array.reads_ranges, array.writes_ranges = ok, ok and not array.refused_a_range


def described(element: Element, of_array: TagInfo, whole: Reading) -> TagInfo:
    """From what the server says of the array, and a reading of all of it."""
    array, length = element.array, _length(whole)
    if of_array.problem:
        return of_array
    if is_good(whole.status) or (whole.status == wire.MISMATCH and not isinstance(whole, Numbers)):
        return TagInfo(
            f"the server has no such tag, and {array.tag} is not an array of numbers with one "
            "dimension; check the name, or leave out the index"
        )
    if isinstance(whole, Numbers) and element.at >= length:
        last = f"elements 0 to {length - 1}" if length else "no elements"
        return TagInfo(
            f"{array.tag} has {last}; OPC UA counts from 0, whatever the PLC's program declares"
        )
    others = () if array.writes_ranges else tuple(f"{array.tag}[{n}]" for n in range(length))
    return of_array._replace(is_array=False, written_with=others)


def _length(reading: Reading) -> int:
    return len(reading.numbers) if isinstance(reading, Numbers) else 0
