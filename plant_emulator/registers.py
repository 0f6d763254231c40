"""The site's tags as Modbus registers and bits."""

import math
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from plant_emulator import spares
from plant_emulator.errors import BadInput, Refused
from plant_emulator.site import ADVANCE_TO, Site

BIT_TABLES = ("coil", "discrete")
SIGNATURE, GOOD = "Signature", ".Good"
_SPARE_AREA = 65000
_OWN_AREA = 65520  # from here on: the signature, by which a client knows the emulator; the clock
_CODES = {"uint32": "I", "float32": "f", "float64": "d"}
_LARGEST_FLOAT32 = 3.4028234e38


class Entry(NamedTuple):
    table: str
    start: int
    name: str
    type: str = ""  # empty for a bit
    length: int = 0  # of an array

    @property
    def layout(self) -> str:
        return f">{self.length or ''}{_CODES[self.type]}"

    @property
    def end(self) -> int:
        return self.start + (struct.calcsize(self.layout) // 2 if self.type else 1)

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


class Registers:
    """Raises BadInput if the site does not fit. A read or a write raises Refused."""

    def __init__(self, site: Site, low_first: bool = False) -> None:
        self.entries = sorted(_entries(site))
        self._site, self._low_first = site, low_first
        # By table and address: the entry there, its layout, and the address after it.
        self._at: dict[str, dict[int, tuple[Entry, struct.Struct | None, int]]] = {}
        for entry in self.entries:
            place = entry, struct.Struct(entry.layout) if entry.type else None, entry.end
            self._at.setdefault(entry.table, {}).update(
                dict.fromkeys(range(entry.start, entry.end), place)
            )

    def listing(self) -> str:
        return "\n".join(f"{entry!s:<28}{entry.name}" for entry in self.entries)

    def read_bits(self, table: str, start: int, count: int) -> list[bool]:
        return [bool(self._value(entry)) for entry, _ in self._span(table, start, count)]

    def read_words(self, table: str, start: int, count: int) -> bytes:
        span, parts = self._span(table, start, count), []
        for entry, layout in span:
            assert layout
            value = self._value(entry)
            if entry.type == "float32" and abs(value) > _LARGEST_FLOAT32:
                value = math.copysign(math.inf, value)
            data = layout.pack(*value) if entry.length else layout.pack(value)
            parts.append(self._ordered(data, entry) if self._low_first else data)
        skipped = 2 * (start - span[0][0].start)
        return b"".join(parts)[skipped : skipped + 2 * count]

    def write_bits(self, start: int, bits: list[bool]) -> None:
        for (entry, _), bit in zip(self._span("coil", start, len(bits)), bits, strict=True):
            self._site.write(entry.name, bit)

    def write_words(self, start: int, data: bytes) -> list[str]:
        """Returns the tags written. The first that refuses its value ends the request."""
        span = self._span("holding", start, len(data) // 2)
        if (span[0][0].start, span[-1][0].end) != (start, start + len(data) // 2):
            raise Refused("BadNodeIdUnknown", "it would write part of a value")
        for entry, layout in span:
            assert layout
            offset = 2 * (entry.start - start)
            numbers = layout.unpack(self._ordered(data[offset : offset + layout.size], entry))
            self._site.write(entry.name, list(numbers) if entry.length else numbers[0])
        return [entry.name for entry, _ in span]

    def _span(self, table: str, start: int, count: int) -> list[tuple[Entry, struct.Struct | None]]:
        found, at, address = [], self._at[table], start
        while address < start + count:
            if address not in at:
                raise Refused("BadNodeIdUnknown", "nothing is at this address")
            entry, layout, address = at[address]
            found.append((entry, layout))
        return found

    def _value(self, entry: Entry) -> Any:
        if entry.name == SIGNATURE:
            return int.from_bytes(b"STLP")
        if not entry.type and entry.name.endswith(GOOD):
            return self._site.read(entry.name.removesuffix(GOOD)).status.startswith("Good")
        return self._site.value(entry.name)

    def _ordered(self, data: bytes, entry: Entry) -> bytes:
        """Between high-first and the wire, either way."""
        if not self._low_first:
            return data
        last = 6 if entry.type == "float64" else 2  # the offset of a number's last word
        return b"".join(data[k ^ last : (k ^ last) + 2] for k in range(0, len(data), 2))
