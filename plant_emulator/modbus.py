"""The Modbus TCP server around a site. It answers to any unit id."""

import asyncio
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from plant_emulator.errors import Refused, cannot_listen
from plant_emulator.registers import BIT_TABLES, Registers
from plant_emulator.site import ADVANCE_TO, Site

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit
_READS = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}
_WRITE_COIL, _WRITE_REGISTER, _WRITE_COILS, _WRITE_REGISTERS = 5, 6, 15, 16
_EXCEPTIONS = {"BadNotSupported": 1, "BadNodeIdUnknown": 2, "BadOutOfRange": 3}
_DEVICE_FAILURE = 4
_LONGEST_ARRIVAL = 4096  # bytes


def _require(condition: bool) -> None:
    if not condition:
        raise Refused("BadOutOfRange", "the request is malformed")


async def _carry_out(site: Site, registers: Registers, function: int, request: bytes) -> bytes:
    if function not in (*_READS, _WRITE_COIL, _WRITE_REGISTER, _WRITE_COILS, _WRITE_REGISTERS):
        raise Refused("BadNotSupported", "there is no such function")
    _require(len(request) >= 4)
    start, count = struct.unpack_from(">HH", request)
    site.tick()
    if table := _READS.get(function):
        _require(1 <= count <= (2000 if table in BIT_TABLES else 125))
        if table in BIT_TABLES:
            bits = registers.read_bits(table, start, count)
            data = sum(bit << k for k, bit in enumerate(bits)).to_bytes((count + 7) // 8, "little")
        else:
            data = registers.read_words(table, start, count)
        return bytes([len(data)]) + data
    data = request[5:]
    if function == _WRITE_COIL:
        _require(count in (0, 0xFF00))
        registers.write_bits(start, [bool(count)])
    elif function == _WRITE_COILS:
        _require(count > 0 and len(data) == (count + 7) // 8 == request[4])
        registers.write_bits(start, [bool(data[k // 8] >> k % 8 & 1) for k in range(count)])
    else:
        several = function == _WRITE_REGISTERS
        _require(not several or (count > 0 and len(data) == 2 * count == request[4]))
        if ADVANCE_TO in registers.write_words(start, data if several else request[2:4]):
            await site.step()
    return request[:4]


async def _reply_to(site: Site, registers: Registers, frame: bytes) -> bytes:
    number, _, _, unit = _HEADER.unpack_from(frame)
    function, request = frame[_HEADER.size], frame[_HEADER.size + 1 :]
    try:
        reply = bytes([function]) + await _carry_out(site, registers, function, request)
    except Refused as refusal:
        reply = bytes([function | 0x80, _EXCEPTIONS.get(refusal.status, _DEVICE_FAILURE)])
    return _HEADER.pack(number, 0, 1 + len(reply), unit) + reply


async def _arrivals(reader: asyncio.StreamReader) -> AsyncIterator[list[bytes]]:
    """The whole frames that have come since the last. It ends at anything that is not Modbus."""
    data, is_modbus = b"", True
    while is_modbus and (more := await reader.read(_LONGEST_ARRIVAL)):
        data, frames = data + more, []
        while len(data) >= _HEADER.size:
            _, protocol, length, _ = _HEADER.unpack_from(data)
            is_modbus, end = not protocol and 2 <= length <= 254, _HEADER.size - 1 + length
            if not is_modbus or len(data) < end:
                break
            frames.append(data[:end])
            data = data[end:]
        yield frames


@asynccontextmanager
async def serving_modbus(
    site: Site, registers: Registers, host: str, port: int
) -> AsyncIterator[str]:
    """Serve the site, and give the endpoint's URL. Raises OSError if it cannot listen."""
    clients: set[asyncio.StreamWriter] = set()

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients.add(writer)
        with suppress(OSError, asyncio.CancelledError):
            async for frames in _arrivals(reader):
                replies = []  # sent together, since a send costs as much as a long read
                for frame in frames:
                    replies.append(await _reply_to(site, registers, frame))
                    if site.server.reply_delay_s:
                        await asyncio.sleep(site.server.reply_delay_s)
                        writer.write(b"".join(replies))
                        replies = []
                writer.write(b"".join(replies))
                await writer.drain()
        clients.discard(writer)
        writer.close()

    address = f"[{host}]" if ":" in host else host
    try:
        server = await asyncio.start_server(converse, host, port)
    except OSError as error:
        raise cannot_listen(f"{address}:{port}", error) from None
    try:
        yield f"modbus://{address}:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        for client in clients:
            client.close()
