"""One connection to a Modbus TCP device, and what was learned of the device on it."""

import asyncio
import contextlib
import math
import struct
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from itertools import groupby
from urllib.parse import urlsplit

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from controller.config import modbus
from controller.config.modbus import Address, parse_address
from controller.config.settings import PlantSettings
from controller.errors import SteadyloopError
from controller.link.driver import FULL_SERVICE, NOT_SENT, SWAPPED, TagInfo, Values
from controller.link.modbus import connection
from controller.link.modbus.blocks import TYPES, Block, Item, Planner, block_of
from controller.link.modbus.codec import Codec
from controller.link.modbus.connection import Connection, Garbled, Refusal, TooLate
from controller.link.modbus.pipeline import for_each
from controller.link.modbus.word_order import Doubts
from controller.link.numbers import NumberType
from controller.loop.inputs import GOOD, NO_READING, Reading

WIDEST_GAP = 32  # unused registers that a read takes in, to save a request
IDLE_S = 1.0

_READS: dict[str, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
_Send = Callable[[Block], Awaitable[None]]
_Refused = Callable[[Block, str], None]  # told the status
_ABOUT_THE_REQUEST = (connection.ILLEGAL_ADDRESS, connection.ILLEGAL_VALUE)
_NOT_THE_EMULATOR = (
    'it is not the emulator, or has another word_order; correct that, or remove clock = "plant"'
)


class ModbusDriver:
    """Implements `Driver`."""

    def __init__(self, settings: PlantSettings, timeout_s: float) -> None:
        self.types: dict[str, NumberType] = {}
        self.fault, self.certificate, self.warning = "", b"", ""
        self.level = FULL_SERVICE
        self._settings, self._timeout_s = settings, timeout_s
        self._on_closed: Callable[[], None] = lambda: None
        self._connection = Connection(
            settings.unit_id, settings.max_requests, lambda: self._on_closed()
        )
        low_first, most = settings.word_order == "low-first", settings.max_registers
        self._codec, self._swapped = Codec(low_first), Codec(not low_first)
        self._reads = Planner(parse_address, most, WIDEST_GAP, writing=False)
        self._writes = Planner(parse_address, min(most, modbus.MAX_WRITE), 0, writing=True)
        self._doubts = Doubts()
        self._multiple_only: set[str] = set()  # tables that lack the function for one value
        self._probe: list[str] = []  # one tag, to ask for when the link is quiet

    async def open(self, on_closed: Callable[[], None]) -> None:
        where = urlsplit(self._settings.endpoint)
        async with asyncio.timeout(self._timeout_s):
            await asyncio.get_running_loop().create_connection(
                lambda: self._connection, where.hostname or "", where.port or 0
            )
        self._on_closed = on_closed
        if self._settings.lock_step:
            (signature,) = await self.read([modbus.SIGNATURE])
            if signature.value != modbus.EMULATOR:
                raise SteadyloopError(_NOT_THE_EMULATOR)

    async def close(self) -> None:
        self._connection.close()

    def abort(self) -> None:
        self._connection.abort()

    async def keep_alive(self) -> None:
        """Many devices hang up on a quiet client. A doubted MV may have no other read."""
        if time.monotonic() - self._connection.answered_at > IDLE_S:
            await self.read(self._probe)
        for address in list(self._doubts.doubted):
            with contextlib.suppress(Refusal):
                await self._read(block_of([Item(address, 0)]), [NO_READING])

    async def read(self, tags: Sequence[str]) -> list[Reading]:
        self._probe = self._probe or list(tags[:1])
        readings = [NO_READING] * len(tags)

        def refused(block: Block, status: str) -> None:
            for place in block.places:
                readings[place] = Reading(math.nan, status)

        plan, read = self._reads.plan(tuple(tags)), partial(self._read, into=readings)
        try:
            for _, blocks in groupby(plan, lambda block: block.table in modbus.BITS):
                await self._serve_all(list(blocks), self._reads, read, refused)
            self.fault = ""
        except Refusal as refusal:  # each further request would wait for the gateway again
            self.fault = refusal.words
        return readings

    async def learn_types(self, tags: Sequence[str]) -> dict[str, str]:
        """Their spelling gives the types. The read shows that a device is there, and its order."""
        if tags:
            await self.read(tags)
        self.types |= {tag: TYPES[parse_address(tag).type] for tag in tags}
        return {}

    async def write(
        self, values: Values, statuses: dict[str, str], send_by: float, timeout_s: float
    ) -> None:
        sent: dict[str, float | tuple[float, ...]] = {}
        for tag, value in values.items():
            if isinstance(value, str) or (
                isinstance(value, tuple) and 4 * len(value) != parse_address(tag).width
            ):
                statuses[tag] = "BadTypeMismatch"
            elif self._doubts.doubted and self._doubts.forbid(parse_address(tag)):
                statuses[tag] = SWAPPED
            else:
                sent[tag] = value
        tags, numbers = tuple(sent), list(sent.values())

        def answered(block: Block, status: str) -> None:
            for place in block.places:
                statuses[tags[place]] = status

        async def send(block: Block) -> None:
            await self._write(block, numbers, send_by, timeout_s)
            answered(block, GOOD)

        plan = self._writes.plan(tags)
        try:
            # The last holds the heartbeat, which waits until the moves have arrived.
            await self._serve_all(plan[:-1], self._writes, send, answered)
            await self._serve_all(plan[-1:], self._writes, send, answered)
        except (Refusal, TooLate) as end:
            for tag in tags:
                statuses.setdefault(tag, end.status if isinstance(end, Refusal) else NOT_SENT)

    async def describe(self, tags: Sequence[str]) -> list[TagInfo]:
        return [
            TagInfo(
                _problem(address, reading.status),
                address.is_array,
                writable=address.table in modbus.WRITABLE,
            )
            for address, reading in zip(
                map(parse_address, tags), await self.read(tags), strict=True
            )
        ]

    async def alternatives(self, tag: str) -> dict[str, float]:
        address = parse_address(tag)
        if not address.type or address.is_array:
            return {}
        table, start, _, kind, _, _ = address
        found: dict[str, float] = {}

        async def attempt(how: str, first: int, kind: str, codec: Codec = self._codec) -> None:
            with contextlib.suppress(Refusal, ValueError):
                other = parse_address(f"{table}:{first}:{kind}")
                data = await self._fetch(table, other.start, other.width)
                found[how or f'as "{table}:{first}:{kind}"'] = codec.number(other, data)

        if address.width > 1:
            order = "high-first" if self._settings.word_order == "low-first" else "low-first"
            await attempt(f'with word_order = "{order}"', start, kind, self._swapped)
        for other in ("float32", "int16", "uint16", "int32", "float64"):
            if other != kind:
                await attempt("", start, other)
        await attempt("", start - 1, kind)  # many manuals count from 1
        return found

    def explain(self, error: Exception) -> str:
        return ""

    async def _serve_all(
        self, blocks: list[Block], planner: Planner, send: _Send, refused: _Refused
    ) -> None:
        serve = partial(self._serve, planner=planner, send=send, refused=refused)
        await for_each(blocks, serve, self._settings.max_requests)

    async def _serve(self, block: Block, planner: Planner, send: _Send, refused: _Refused) -> bool:
        """Halves what is refused, until each value has its own outcome. True if taken whole.

        Raises Refusal only if the device cannot be reached.
        """
        try:
            await send(block)
        except Refusal as refusal:
            if refusal.unreachable:
                raise
            code, status = refusal.code, refusal.status
        else:
            planner.served(block)
            return True
        writing = planner is self._writes
        sure = code in _ABOUT_THE_REQUEST or (writing and code <= connection.DEVICE_FAILURE)
        # Some devices report a hole in their map as a failure.
        if not (sure or code == connection.DEVICE_FAILURE):
            refused(block, status)
        elif halves := block.halves(only_at_a_gap=not sure):
            if all(
                [await self._serve(h, planner, send, refused) for h in planner.in_order(halves)]
            ):
                planner.cut(block.table, halves[1].start)
        else:
            planner.refused(block)
            refused(block, status)
        return False

    async def _fetch(self, table: str, start: int, count: int) -> bytes:
        request = _READS[table](address=start, count=count)
        reply = await self._connection.ask(request, self._timeout_s)
        size = (count + 7) // 8 if table in modbus.BITS else 2 * count
        if len(reply) != 1 + size or reply[0] != size:
            raise Garbled
        return reply[1:]

    async def _read(self, block: Block, into: list[Reading]) -> None:
        data = await self._fetch(block.table, block.start, block.end - block.start)
        self._codec.decode(block, data, into)
        doubts = self._doubts
        if block.floats <= doubts.believed:
            return
        for address, place in block.items:
            if address in block.floats and address not in doubts.believed:
                own = data[2 * (address.start - block.start) : 2 * (address.end - block.start)]
                doubts.judge(address, into[place].value, self._swapped.number(address, own))
                if address in doubts.doubted:
                    into[place] = Reading(into[place].value, SWAPPED)

    async def _write(
        self,
        block: Block,
        numbers: Sequence[float | tuple[float, ...]],
        send_by: float,
        timeout_s: float,
        as_several: bool = False,
    ) -> None:
        (table, start, end), items = block.span, block.items
        bit = items[0].address.bit
        single = (
            end - start == 1 and bit is None and not (as_several or table in self._multiple_only)
        )
        request: ModbusPDU
        if table not in modbus.WRITABLE:
            raise Refusal(connection.ILLEGAL_FUNCTION)
        if bit is not None:  # the device changes the one bit, so the others stay its own
            mask = 1 << bit
            request = register_message.MaskWriteRegisterRequest(
                start, 0xFFFF ^ mask, mask if numbers[items[0].place] else 0
            )
        elif table == "coil":
            bits = [bool(numbers[place]) for _, place in items]
            if single:
                request = bit_message.WriteSingleCoilRequest(address=start, bits=bits)
            else:
                request = bit_message.WriteMultipleCoilsRequest(address=start, bits=bits)
        else:
            words = self._codec.registers(block, numbers)
            if single:
                request = register_message.WriteSingleRegisterRequest(
                    address=start, registers=words
                )
            else:
                request = register_message.WriteMultipleRegistersRequest(
                    address=start, registers=words
                )
        try:
            reply = await self._connection.ask(request, timeout_s, send_by)
        except Refusal as refusal:
            if not (single and refusal.code == connection.ILLEGAL_FUNCTION):
                raise
            await self._write(block, numbers, send_by, timeout_s, as_several=True)
            self._multiple_only.add(table)
        else:
            if len(reply) < 4 or struct.unpack_from(">H", reply)[0] != start:
                raise Garbled


def _problem(address: Address, status: str) -> str:
    if not status.startswith(("BadNodeIdUnknown", "BadOutOfRange", "BadNotSupported")):
        return ""
    fix = "check the table and the address, which counts from 0"
    if usual := modbus.from_a_manual(str(address.start), address.type):
        fix += f'; in a manual, {address.start} may mean "{usual}"'
    return f"{status.partition('(')[2].removesuffix(')')}; {fix}"
