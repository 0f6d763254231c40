"""The items that carry a set of tags. They are worked out once, so that a scan only fills them in.

The elements of one array share an item.
"""

import math
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from typing import NamedTuple

from controller.link.driver import Numbers
from controller.link.numbers import NumberType
from controller.link.opcua import wire
from controller.link.opcua.arrays import NO_ELEMENT, Array, Element
from controller.link.opcua.requests import Items
from controller.loop.inputs import Reading, is_good

_new = tuple.__new__


class _Part(NamedTuple):
    """Of an array: what one item reads."""

    array: Array
    span: wire.Span | None  # None for all of it
    offsets: list[int]  # of our elements in the reply, rising


class ReadPlan:
    def __init__(
        self,
        tags: Sequence[str],
        elements: Mapping[str, Element],
        node: Callable[[str], bytes],
        longest: int,
    ) -> None:
        order = [tag for tag in tags if tag not in elements]
        items, self._plain = [wire.read_item(node(tag)) for tag in order], len(order)
        self._parts: list[_Part] = []
        numbers = []
        for array, members in _by_array(tags, elements).items():
            ranged = array.reads_ranges
            for group in _groups(members, math.inf, longest if ranged else math.inf):
                first, last = group[0][0], group[-1][0]
                span, start = ((first, last), first) if ranged else (None, 0)
                numbers.append((len(items), last - first + 1 if ranged else array.length))
                items.append(wire.read_item(array.node, span=span))
                self._parts.append(_Part(array, span, [at - start for at, _ in group]))
                order += [tag for _, tag in group]
        self.items = Items(items, numbers)
        places = {tag: place for place, tag in enumerate(order)}
        self._places = [places[tag] for tag in tags] if self._parts else []

    def readings(self, results: list[Reading]) -> list[Reading]:
        """In the order of the tags, from one result for each item."""
        if not self._parts:
            return results
        found = results[: self._plain]
        for part, result in zip(self._parts, results[self._plain :], strict=True):
            found += _elements(part.offsets, result)
        return list(map(found.__getitem__, self._places))

    def overshot(self, results: list[Reading]) -> list[Array]:
        """Some servers refuse all of a range that ends beyond the array."""
        pairs = zip(self._parts, results[self._plain :], strict=True)
        refused = (part for part, result in pairs if result.status.startswith("BadIndexRange"))
        return [part.array for part in refused if part.span and part.span[0] < part.span[1]]


def _elements(offsets: list[int], result: Reading) -> Iterable[Reading]:
    if not isinstance(result, Numbers):
        status = wire.MISMATCH if is_good(result.status) else result.status
        return [Reading(math.nan, status)] * len(offsets)
    numbers, status, stamp = result.numbers, result.quality, result.stamp
    if offsets[-1] >= len(numbers):
        beyond = Reading(math.nan, NO_ELEMENT if is_good(status) else status)
        return [Reading(numbers[n], status, stamp) if n < len(numbers) else beyond for n in offsets]
    # As Reading(...) for each, with no Python code in the loop.
    fields = zip(map(numbers.__getitem__, offsets), repeat(status), repeat(stamp))
    return map(_new, repeat(Reading), fields)


class WriteItem(NamedTuple):
    tags: tuple[str, ...]
    prefix: bytes  # all but the numbers; empty if these elements cannot be written by themselves
    pack: Callable[..., bytes]
    ranged: Array | None = None  # if it writes a range of this array


def write_plan(
    tags: Sequence[str],
    elements: Mapping[str, Element],
    types: Mapping[str, NumberType],
    node: Callable[[str], bytes],
    longest: int,
) -> list[WriteItem]:
    """An item for each run of neighbours, so that none covers an element that is not written.

    The last tag stays in the last item, since a heartbeat must not arrive before the moves.
    """
    items = {
        tag: WriteItem((tag,), wire.write_prefix(node(tag), types[tag]), types[tag].layout.pack)
        if tag in types
        else WriteItem((tag,), wire.write_prefix(node(tag)), wire.variant)
        for tag in tags
        if tag not in elements
    }
    places = {tag: place for place, tag in enumerate(tags)}
    for array, members in _by_array(tags, elements).items():
        for run in _groups(members, 1, longest if array.writes_ranges else math.inf):
            names, span = tuple(tag for _, tag in run), (run[0][0], run[-1][0])
            kind = types[names[0]]
            pack = struct.Struct(f"<{len(run)}{kind.layout.format[-1]}").pack
            if array.writes_ranges:
                prefix = wire.write_prefix(array.node, kind, len(run), span)
                item = WriteItem(names, prefix, pack, array)
            elif span == (0, array.length - 1):
                item = WriteItem(names, wire.write_prefix(array.node, kind, len(run)), pack)
            else:
                item = WriteItem(names, b"", pack)
            items[max(names, key=places.__getitem__)] = item
    return [items[tag] for tag in tags if tag in items]


def _by_array(
    tags: Iterable[str], elements: Mapping[str, Element]
) -> dict[Array, list[tuple[int, str]]]:
    members: dict[Array, set[tuple[int, str]]] = {}
    for tag in tags:
        if element := elements.get(tag):
            members.setdefault(element.array, set()).add((element.at, tag))
    return {array: sorted(its) for array, its in members.items()}


def _groups(
    members: list[tuple[int, str]], widest_step: float, longest: float
) -> Iterator[list[tuple[int, str]]]:
    group = members[:1]
    for at, tag in members[1:]:
        if at - group[-1][0] > widest_step or at - group[0][0] >= longest:
            yield group
            group = []
        group.append((at, tag))
    yield group
