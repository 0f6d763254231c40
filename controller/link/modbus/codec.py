"""Between numbers and the bytes of registers and coils."""

import struct
from array import array
from collections.abc import Sequence
from itertools import repeat

from controller.config.modbus import BITS, Address
from controller.link.driver import SMALLEST, Doubles
from controller.link.modbus.blocks import TYPES, Block
from controller.loop.inputs import GOOD, Reading

_new = tuple.__new__


class Codec:
    """A register's own two bytes are high-first on the wire. With those swapped, a low-first
    value is little-endian throughout."""

    def __init__(self, low_first: bool) -> None:
        self._low_first = low_first
        self._order = "<" if low_first else ">"
        self._layouts = {
            name: struct.Struct(self._order + (kind.layout.format[-1] if name else "H"))
            for name, kind in TYPES.items()
        }

    def decode(self, block: Block, data: bytes, into: list[Reading]) -> None:
        """Puts each item's reading at its place."""
        start, layouts = block.start, self._layouts
        if block.table in BITS:
            bits = int.from_bytes(data, "little")
            for address, place in block.items:
                into[place] = Reading(float(bits >> (address.start - start) & 1))
            return
        data = self._ordered(data)
        if block.codes:
            numbers = map(float, struct.unpack(self._order + block.codes, data))
            # As Reading(...) for each, in half the time.
            readings = map(_new, repeat(Reading), zip(numbers, repeat(GOOD), repeat(0.0)))
            for place, reading in zip(block.places, readings, strict=True):
                into[place] = reading
            return
        for (_, first, end, kind, bit, is_array), place in block.items:
            (value,) = layouts[kind].unpack_from(data, 2 * (first - start))
            if is_array:
                into[place] = doubles = Doubles(float("nan"), "BadTypeMismatch")
                doubles.quality = GOOD
                layout = f"{self._order}{(end - first) // 4}d"
                doubles.numbers = struct.unpack_from(layout, data, 2 * (first - start))
            else:
                into[place] = Reading(float(value if bit is None else value >> bit & 1))

    def number(self, address: Address, data: bytes) -> float:
        """From its own registers."""
        return float(self._layouts[address.type].unpack(self._ordered(data))[0])

    def registers(self, block: Block, values: Sequence[float | tuple[float, ...]]) -> list[int]:
        parts: list[bytes] = []
        for address, place in block.items:
            pack, value = self._layouts[address.type].pack, values[place]
            if isinstance(value, tuple):
                parts += map(pack, value)
            else:  # read back, a rounding error next to 0 could pass for swapped words
                parts.append(pack(value if abs(value) > 2 * SMALLEST else 0))
        return list(struct.unpack(f"{self._order}{block.end - block.start}H", b"".join(parts)))

    def _ordered(self, data: bytes) -> bytes:
        if not self._low_first:
            return data
        words = array("H", data)
        words.byteswap()
        return words.tobytes()
