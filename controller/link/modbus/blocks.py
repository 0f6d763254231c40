"""Groups neighbouring addresses into requests, and learns where a device wants them apart."""

from bisect import bisect_right, insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from controller.config.modbus import BITS, REGISTERS, Address
from controller.link.numbers import BOOLEAN, NUMBER_TYPES, NumberType

_NAMES = {"int16": "Int16", "uint16": "UInt16", "int32": "Int32", "uint32": "UInt32"}
_NAMES |= {"float32": "Float", "float64": "Double"}
TYPES: dict[str, NumberType] = {"": BOOLEAN} | {k: NUMBER_TYPES[n] for k, n in _NAMES.items()}
# Bits come last, so that a quality flag or a permissive is no older than the values it speaks for.
_TABLES = (*REGISTERS, *BITS)
_BITS_PER_REGISTER = 16
_MAX_PLANS = 64


class Item(NamedTuple):
    address: Address
    place: int  # among the tags asked for


@dataclass(frozen=True)
class Block:
    """One request."""

    table: str
    start: int
    end: int
    items: tuple[Item, ...]  # by address

    @property
    def span(self) -> tuple[str, int, int]:
        return self.table, self.start, self.end

    @cached_property
    def places(self) -> list[int]:
        return [place for _, place in self.items]

    @cached_property
    def floats(self) -> frozenset[Address]:
        return frozenset(a for a, _ in self.items if a.type[:1] == "f" and not a.is_array)

    @cached_property
    def codes(self) -> str:
        """Its numbers and gaps as `struct` spells them. Empty if it has a bit or an array, or
        if two of them share a register."""
        codes, end = "", self.start
        for address, _ in self.items:
            if address.start < end or address.is_array or not address.type:
                return ""
            codes += "xx" * (address.start - end) + TYPES[address.type].layout.format[-1]
            end = address.end
        return codes

    def halves(self, only_at_a_gap: bool = False) -> tuple["Block", "Block"] | None:
        """Split between two values: at the gap nearest its middle, if it has one."""
        ways, end = [], self.start
        for k, (address, _) in enumerate(self.items):
            if k and address.start > self.items[k - 1].address.start:
                ways.append((address.start <= end, abs(2 * k - len(self.items)), k))
            end = max(end, address.end)
        if not ways or (only_at_a_gap and min(ways)[0]):
            return None
        k = min(ways)[2]
        return block_of(self.items[:k]), block_of(self.items[k:])


def block_of(items: Sequence[Item]) -> Block:
    first = items[0].address
    return Block(first.table, first.start, max(item.address.end for item in items), tuple(items))


class Planner:
    """A plan is made once for each list of tags, and again only when a refusal has taught more."""

    def __init__(
        self, address_of: Callable[[str], Address], most: int, widest_gap: int, writing: bool
    ) -> None:
        """`most` and `widest_gap` are in registers."""
        self._address_of = address_of
        self._most, self._widest_gap, self._writing = most, widest_gap, writing
        self._plans: dict[tuple[str, ...], list[Block]] = {}
        self._cuts: dict[str, list[int]] = {table: [] for table in _TABLES}
        self._refused: set[tuple[str, int, int]] = set()

    def plan(self, tags: tuple[str, ...]) -> list[Block]:
        if (blocks := self._plans.get(tags)) is None:
            if len(self._plans) >= _MAX_PLANS:
                self._plans.clear()
            blocks = self._plans[tags] = self.in_order(self._blocks(tags))
        return blocks

    def in_order(self, blocks: Sequence[Block]) -> list[Block]:
        """The last tag of a write is the heartbeat, which must arrive only if the moves did."""
        if not self._writing:
            return list(blocks)
        return sorted(blocks, key=lambda block: max(item.place for item in block.items))

    def cut(self, table: str, address: int) -> None:
        """From now on, values on either side of this address go in separate requests."""
        if address not in self._cuts[table]:
            insort(self._cuts[table], address)
            self._plans.clear()

    def refused(self, block: Block) -> None:
        """It is tried at each scan, by itself, so that it troubles no other."""
        if block.span not in self._refused:
            self._refused.add(block.span)
            self.cut(block.table, block.start)
            self.cut(block.table, block.items[-1].address.start + 1)

    def served(self, block: Block) -> None:
        """A device that serves what it refused has changed, as after a download of its program."""
        if self._refused and block.span in self._refused:
            self._refused = {span for span in self._refused if span[0] != block.table}
            self._cuts[block.table].clear()
            self._plans.clear()

    def _blocks(self, tags: Sequence[str]) -> list[Block]:
        items = [Item(self._address_of(tag), place) for place, tag in enumerate(tags)]
        items.sort(key=lambda item: (_TABLES.index(item.address.table), *item.address[1:3]))
        groups: list[list[Item]] = []
        end = 0
        for item in items:
            if groups and self._joins(groups[-1], end, item.address):
                groups[-1].append(item)
                end = max(end, item.address.end)
            else:
                groups.append([item])
                end = item.address.end
        return [block_of(group) for group in groups]

    def _joins(self, group: list[Item], end: int, address: Address) -> bool:
        first, cuts = group[0].address, self._cuts[address.table]
        if self._writing and (
            address.start < end or first.bit is not None or address.bit is not None
        ):
            return False  # a register's bit has a request of its own
        scale = _BITS_PER_REGISTER if address.table in BITS else 1
        return (
            address.table == first.table
            and address.start - end <= self._widest_gap * scale
            and address.end - first.start <= self._most * scale
            and bisect_right(cuts, first.start) == bisect_right(cuts, address.start)
        )
