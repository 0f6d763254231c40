"""The site's tags as Modbus registers and bits."""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from plant_emulator import spares
from plant_emulator.errors import BadInput, Refused
from plant_emulator.site import ADVANCE_TO, Found, Site
from plant_emulator.tags import Kind, Tag

BIT_TABLES = ("coil", "discrete")
SIGNATURE, GOOD = "Signature", ".Good"
_SPARE_AREA = 65000
_OWN_AREA = 65520  # from here on: the signature, by which a client knows the emulator; the clock
_CODES = {"uint32": "I", "float32": "f", "float64": "d"}
_LARGEST_FLOAT32 = 3.4028234e38
_KEPT_SPANS = 1024  # a client makes the same requests at every scan


@dataclass(frozen=True, order=True, slots=True)
class Entry:
    table: str
    start: int
    name: str
    type: str = ""  # empty for a bit
    length: int = 0  # of an array

    @property
    def code(self) -> str:
        """As `struct` spells it."""
        return f"{self.length or ''}{_CODES[self.type]}"

    @property
    def end(self) -> int:
        return self.start + (struct.calcsize(f">{self.code}") // 2 if self.type else 1)

    def __str__(self) -> str:
        kind = f":{self.type}" * bool(self.type) + f"[{self.length}]" * bool(self.length)
        return f"{self.table}:{self.start}{kind}"


def _entries(site: Site) -> Iterator[Entry]:
    """What a scan needs of all the copies lies together, so that it takes few requests."""
    first = next(iter(site.units.values()))
    cvs, mvs, dvs = (
        [s.name for s in k] for k in (first.plant.cvs, first.plant.mvs, first.plant.dvs)
    )
    sections = [
        ("input", "float32", 0, [*cvs, *dvs, *(f"{mv}.Applied" for mv in mvs)]),
        ("input", "uint32", 0, ["Heartbeat"]),
        ("holding", "float32", 0, mvs),
        ("holding", "uint32", 0, ["Watchdog"]),
        ("holding", "float32", 0, dvs),
        ("discrete", "", 0, ["Permissive", *(name + GOOD for name in cvs + dvs)]),
        ("discrete", "", 0, [f"{mv}.At{end}" for mv in mvs for end in ("Low", "High")]),
        ("coil", "", 0, ["RemoteSwitch"]),
    ]
    if first.options.fenced:
        sections.append(("holding", "float64", 3 + 2 * len(mvs), ["Fence.V2"]))
        sections.append(("input", "float64", 3 + len(mvs), ["Fence.V2.Echo"]))
    free: dict[str, int] = {}
    for table, kind, length, names in sections:
        for name in (f"{prefix}.{name}" for prefix in site.units for name in names):
            yield (entry := Entry(table, free.get(table, 0), name, kind, length))
            free[table] = entry.end
    if max(free.values()) > _SPARE_AREA:
        raise BadInput(f"{len(site.units)} copies do not fit Modbus's addresses; lower --copies")
    for k in range(spares.NUMBERS):
        yield Entry("holding", _SPARE_AREA + 2 * k, f"{spares.FOLDER}.Number{k + 1}", "float32")
    for k in range(spares.SWITCHES):
        yield Entry("coil", _SPARE_AREA + k, f"{spares.FOLDER}.Switch{k + 1}")
    yield Entry("input", _OWN_AREA, SIGNATURE, "uint32")
    yield Entry("input", _OWN_AREA + 4, "Clock.Time", "float64")
    yield Entry("holding", _OWN_AREA + 4, ADVANCE_TO, "float64")


class _Span(NamedTuple):
    """The entries that one request touches."""

    entries: list[Entry]
    tags: list[Found]
    layout: struct.Struct  # of all their numbers


class Registers:
    """Raises BadInput if the site does not fit. A read or a write raises Refused."""

    def __init__(self, site: Site, low_first: bool = False) -> None:
        self.entries = sorted(_entries(site))
        self._site, self._low_first = site, low_first
        self._span = lru_cache(_KEPT_SPANS)(self._new_span)
        self._at = {(e.table, at): e for e in self.entries for at in range(e.start, e.end)}

    def listing(self) -> str:
        return "\n".join(f"{entry!s:<28}{entry.name}" for entry in self.entries)

    def read_bits(self, table: str, start: int, count: int) -> list[bool]:
        return [*map(bool, self._site.values(self._span(table, start, count).tags))]

    def read_words(self, table: str, start: int, count: int) -> bytes:
        entries, tags, layout = self._span(table, start, count)
        numbers = []
        for entry, value in zip(entries, self._site.values(tags), strict=True):
            if entry.length:
                numbers += value
            elif abs(value) > _LARGEST_FLOAT32 and entry.type == "float32":
                numbers.append(math.copysign(math.inf, value))
            else:
                numbers.append(value)
        skipped = 2 * (start - entries[0].start)
        return self._ordered(layout.pack(*numbers), entries)[skipped : skipped + 2 * count]

    def write_bits(self, start: int, bits: list[bool]) -> None:
        self._site.write_all(self._span("coil", start, len(bits)).tags, bits)

    def write_words(self, start: int, data: bytes) -> list[str]:
        """Returns the tags written. The first that refuses its value ends the request."""
        entries, tags, layout = self._span("holding", start, len(data) // 2)
        if (entries[0].start, entries[-1].end) != (start, start + len(data) // 2):
            raise Refused("BadNodeIdUnknown", "it would write part of a value")
        numbers = iter(layout.unpack(self._ordered(data, entries)))
        values = [list(islice(numbers, e.length)) if e.length else next(numbers) for e in entries]
        self._site.write_all(tags, values)
        return [entry.name for entry in entries]

    def _new_span(self, table: str, start: int, count: int) -> _Span:
        entries, address = [], start
        while address < start + count:
            if not (entry := self._at.get((table, address))):
                raise Refused("BadNodeIdUnknown", "nothing is at this address")
            entries.append(entry)
            address = entry.end
        layout = struct.Struct(">" + "".join(entry.code for entry in entries if entry.type))
        return _Span(entries, [self._tag(entry) for entry in entries], layout)

    def _tag(self, entry: Entry) -> Found:
        """Two kinds of entry stand for what OPC UA has no need of a tag for."""
        if entry.name == SIGNATURE:
            return self._site, Tag(Kind.COUNTER, lambda _: int.from_bytes(b"STLP"))
        if not entry.type and entry.name.endswith(GOOD):
            name = entry.name.removesuffix(GOOD)
            return self._site, Tag(Kind.SWITCH, lambda s: s.read(name).status.startswith("Good"))
        return self._site.known(entry.name)

    def _ordered(self, data: bytes, entries: list[Entry]) -> bytes:
        """Between high-first and the wire, either way."""
        if not self._low_first:
            return data
        words: list[bytes] = []
        for entry in entries:
            width = 4 if entry.type == "float64" else 2
            for first in range(len(words), len(words) + entry.end - entry.start, width):
                words += (data[2 * k : 2 * k + 2] for k in reversed(range(first, first + width)))
        return b"".join(words)
