"""Sends Read and Write in as few requests as the server's limits allow."""

import asyncio
import bisect
import math
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from typing import TypeVar

from asyncua import ua
from asyncua.common.utils import Buffer

from controller.link.driver import NOT_SENT
from controller.link.opcua import wire
from controller.link.opcua.client import PlantClient
from controller.loop.inputs import Reading

T = TypeVar("T")

MAX_ITEMS = 10_000  # per request, where the server states no limit
# asyncua decodes slowly, which holds up other plants' scans.
_MAX_DECODED_BY_ASYNCUA = 200

_CODES = ua.StatusCodes
_TOO_LARGE = {
    _CODES.BadTooManyOperations,
    _CODES.BadRequestTooLarge,
    _CODES.BadResponseTooLarge,
    _CODES.BadEncodingLimitsExceeded,
    _CODES.BadTcpMessageTooLarge,
}
_WRITE_REFUSED = {_CODES.BadUserAccessDenied, _CODES.BadNotWritable, _CODES.BadWriteNotSupported}


class Items:
    """Encoded items. `numbers` says, by position, how many an array's reply may hold."""

    def __init__(self, encoded: Iterable[bytes], numbers: Iterable[tuple[int, int]] = ()) -> None:
        self.encoded = list(encoded)
        # A server's limit is on requests, but small servers have no more room for their replies.
        sizes = [max(len(item), wire.reply_bytes(1)) for item in self.encoded]
        for at, count in numbers:
            sizes[at] = max(sizes[at], wire.reply_bytes(count))
        self._ends = [0, *accumulate(sizes)]

    def batch(self, start: int, max_items: int, max_bytes: float) -> list[bytes]:
        """As many as fit, and at least one if any is left."""
        fitting = bisect.bisect_right(self._ends, self._ends[start] + max_bytes) - 1
        return self.encoded[start : max(start + 1, min(fitting, start + max_items))]


class Requests:
    def __init__(self, client: PlantClient, timeout_s: float) -> None:
        self.read_limit = self.write_limit = MAX_ITEMS
        self._client, self._timeout_s = client, timeout_s

    @property
    def longest_array(self) -> int:
        """How many numbers one item may carry. Half of a message leaves room for a long name."""
        return max(int(min(self._client.max_bytes, 2**30)) // 16, 1)

    async def readings(self, items: Items) -> list[Reading]:
        return await self._read(items, wire.readings, MAX_ITEMS)

    async def data_values(self, items: Items) -> list[ua.DataValue]:
        """Of any type."""
        return await self._read(items, wire.data_values, _MAX_DECODED_BY_ASYNCUA)

    async def write(
        self, encoded: Sequence[bytes], answers: list[str], send_by: float, timeout_s: float
    ) -> None:
        """Adds to `answers` as they come."""
        max_bytes, done = self._client.max_bytes, 0
        fits = max_bytes == math.inf or sum(map(len, encoded)) <= max_bytes
        items = None if fits else Items(encoded)
        while done < len(encoded):
            limit = self.write_limit
            batch = items.batch(done, limit, max_bytes) if items else encoded[done : done + limit]
            request, statuses = wire.write_request(batch), [NOT_SENT] * len(batch)
            try:
                if time.monotonic() <= send_by:
                    data = await self._send(request, len(batch), timeout_s)
                    statuses = wire.statuses(data, len(batch))
            except ua.UaStatusCodeError as error:
                if error.code not in _WRITE_REFUSED:
                    self.write_limit = _halved(len(batch), error)
                    continue
                statuses = [wire.status_name(error.code)] * len(batch)
            answers += statuses
            done += len(batch)

    async def _read(
        self, items: Items, decode: Callable[[bytes, int], list[T]], most: int
    ) -> list[T]:
        found: list[T] = []
        while batch := items.batch(len(found), min(self.read_limit, most), self._client.max_bytes):
            try:
                data = await self._send(wire.read_request(batch), len(batch), self._timeout_s)
                found += decode(data, len(batch))
            except ua.UaStatusCodeError as error:
                self.read_limit = _halved(len(batch), error)
        return found

    async def _send(self, request: wire.Request, items: int, timeout_s: float) -> bytes:
        """Sends before it first yields, so nothing comes between a caller's checks and the wire."""
        protocol = self._client.uaclient.protocol
        if protocol is None:
            raise ConnectionError("the connection is closed")
        reply: asyncio.Future[Buffer] = protocol._send_request(request, min(timeout_s, 86400))
        # Unlike asyncio.timeout, this lets a reply count that came while the process was paused.
        timer = asyncio.get_running_loop().call_later(timeout_s, _expire, reply)
        try:
            return wire.results(await reply, items)
        finally:
            timer.cancel()


def _expire(reply: asyncio.Future[Buffer]) -> None:
    if not reply.done():
        reply.set_exception(TimeoutError())


def _halved(size: int, error: ua.UaStatusCodeError) -> int:
    """Some servers enforce a limit that they do not state. Raises any other error."""
    if error.code not in _TOO_LARGE or size == 1:
        raise error
    return (size + 1) // 2
