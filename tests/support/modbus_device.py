"""A Modbus TCP device on loopback that shares no code with the driver, and can misbehave."""

import asyncio
import struct
from contextlib import asynccontextmanager, suppress

from controller.config.settings import PlantSettings
from controller.link.link import Link

TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}
TABLES |= {5: "coil", 15: "coil", 6: "holding", 16: "holding", 22: "holding"}


class Device:
    """Each table maps the addresses that exist to their words or bits."""

    def __init__(self, **tables):
        self.tables = {name: dict(tables.get(name, {})) for name in set(TABLES.values())}
        self.holding, self.input = self.tables["holding"], self.tables["input"]
        self.requests = []  # function, start, count
        self.refuse = lambda function, start, count: None  # gives an exception code
        self.frames = lambda frame: [frame]  # what is sent in place of a reply
        self.clients = []

    @property
    def writes(self):
        return [request for request in self.requests if request[0] > 4]

    def put(self, table, start, layout, *numbers):
        """High word first."""
        data = struct.pack(f">{layout}", *numbers)
        self.tables[table].update(enumerate(struct.unpack(f">{len(data) // 2}H", data), start))

    def get(self, start, layout):
        count = struct.calcsize(f">{layout}") // 2
        words = [self.holding[start + k] for k in range(count)]
        return struct.unpack(f">{layout}", struct.pack(f">{count}H", *words))

    def settings(self, **changes):
        usual = {"name": "plc", "secure": False, "timeout_s": 60, "word_order": "high-first"}
        return PlantSettings(endpoint=self.endpoint, **(usual | changes))

    @asynccontextmanager
    async def link(self, write_tags=(), **changes):
        link = Link(self.settings(**changes))
        link.write_tags = write_tags
        async with link:
            await link.first_attempt()
            yield link

    async def converse(self, reader, writer):
        self.clients.append(writer)
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while header := await reader.readexactly(7):
                reply = self._answer(await reader.readexactly(int.from_bytes(header[4:6]) - 1))
                frame = header[:4] + (len(reply) + 1).to_bytes(2) + header[6:] + reply
                for each in self.frames(frame):
                    writer.write(each)
        writer.close()

    def _answer(self, request):
        function, start, field = struct.unpack_from(">BHH", request)
        count, table = 1 if function in (5, 6, 22) else field, self.tables[TABLES[function]]
        self.requests.append((function, start, count))
        addresses = range(start, start + count)
        too_many = count > {1: 2000, 2: 2000, 15: 1968, 16: 123}.get(function, 125)
        missing = any(address not in table for address in addresses)
        if code := self.refuse(function, start, count) or 3 * too_many or 2 * missing:
            return bytes([function | 0x80, code])
        held = [table[address] for address in addresses]
        if function in (1, 2):
            octets = (held[k : k + 8] for k in range(0, count, 8))
            data = bytes(sum(bit << n for n, bit in enumerate(octet)) for octet in octets)
        elif function in (3, 4):
            data = struct.pack(f">{count}H", *held)
        else:
            table.update(zip(addresses, _written(request, field, held), strict=True))
            return request[: 7 if function == 22 else 5]
        return bytes([function, len(data)]) + data


def _written(request, field, held):
    match request[0]:
        case 5:
            return [field == 0xFF00]
        case 6:
            return [field]
        case 15:
            return [request[6 + k // 8] >> k % 8 & 1 for k in range(field)]
        case 16:
            return struct.unpack(f">{field}H", request[6:])
    return [held[0] & field | int.from_bytes(request[5:7]) & ~field]


@asynccontextmanager
async def device(**tables):
    running = Device(**tables)
    server = await asyncio.start_server(running.converse, "127.0.0.1", 0)
    running.endpoint = f"modbus://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    try:
        yield running
    finally:
        server.close()
        for client in running.clients:
            client.close()
