"""One TCP connection to a Modbus device, with a limited number of requests in flight.

pymodbus makes the requests and the frames. Its client is not used: that reconnects inside a
request, and takes a reply with the transaction number 0 for the answer to any request.
"""

import asyncio
import contextlib
import itertools
import math
import random
import socket
import struct
import time
from collections.abc import Callable
from typing import cast

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

from controller.errors import SteadyloopError

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
_EXCEPTIONS = {
    ILLEGAL_FUNCTION: ("BadNotSupported", "the device does not offer this function"),
    ILLEGAL_ADDRESS: ("BadNodeIdUnknown", "the device refuses this address"),
    ILLEGAL_VALUE: ("BadOutOfRange", "the device refuses this value or length"),
    DEVICE_FAILURE: ("BadDeviceFailure", "the device failed to carry out the request"),
    5: ("BadWaitingForResponse", "the device needs more time"),
    6: ("BadResourceUnavailable", "the device is busy"),
    7: ("BadInvalidState", "the device cannot do this now"),
    8: ("BadDeviceFailure", "the device found an error in its memory"),
    10: ("BadNoCommunication", "the gateway has no path to this unit_id"),
    11: ("BadNoCommunication", "the device behind the gateway does not answer"),
}
_LONGEST_FRAME = 260
_QUICK_ACK: int | None = getattr(socket, "TCP_QUICKACK", None)  # only Linux has it
# Shared by all connections, since a gateway may pass an old one's late reply on to a new one.
_transactions = itertools.count(random.randrange(0xFFFF))


class Refusal(Exception):
    """The device answered with an exception code."""

    def __init__(self, code: int) -> None:
        name, words = _EXCEPTIONS.get(code, ("Bad", "the device refuses, with a code of its own"))
        self.code = code
        self.words = f"{words}: Modbus exception {code}"
        self.status = f"{name} ({self.words})"
        self.unreachable = name == "BadNoCommunication"


class TooLate(Exception):
    """The request was not sent."""


class Garbled(SteadyloopError):
    def __init__(self, what: str = "does not fit the request") -> None:
        super().__init__(f"its reply {what}; check that it speaks Modbus TCP on this port")


class Connection(asyncio.Protocol):
    def __init__(self, unit_id: int, in_flight: int, on_closed: Callable[[], None]) -> None:
        self.answered_at = -math.inf
        self._unit_id, self._on_closed = unit_id, on_closed
        self._framer = FramerSocket(DecodePDU(is_server=False))
        self._transport: asyncio.Transport | None = None
        self._turn = asyncio.Semaphore(in_flight)
        self._received = b""
        self._replies: dict[int, asyncio.Future[bytes]] = {}  # awaited, by transaction

    async def ask(self, request: ModbusPDU, timeout_s: float, send_by: float = math.inf) -> bytes:
        """The reply after its function code. Raises Refusal, or TooLate after `send_by`."""
        async with self._turn:
            if self._transport is None:
                raise ConnectionError("the connection is closed")
            if time.monotonic() > send_by:
                raise TooLate
            request.dev_id = self._unit_id
            request.transaction_id = transaction = 1 + next(_transactions) % 0xFFFF
            loop = asyncio.get_running_loop()
            self._replies[transaction] = loop.create_future()
            self._transport.write(self._framer.buildFrame(request))
            # Unlike asyncio.timeout, this lets a reply count that came during a pause.
            timer = loop.call_later(timeout_s, self._expire, timeout_s)
            try:
                reply = await self._replies[transaction]
            finally:
                del self._replies[transaction]
                timer.cancel()
        self.answered_at = time.monotonic()
        if len(reply) == 2 and reply[0] == request.function_code | 0x80:
            raise Refusal(reply[1])
        if not reply or reply[0] != request.function_code:
            raise Garbled
        return reply[1:]

    def close(self) -> None:
        if transport := self._transport:
            self._transport = None
            transport.close()

    def abort(self) -> None:
        if transport := self._transport:
            self._transport = None
            with contextlib.suppress(OSError):
                transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
            transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        if not self._fail(SteadyloopError("the server closed the connection")):
            self._on_closed()

    def data_received(self, data: bytes) -> None:
        if len(self._replies) > 1:
            self._acknowledge()
        self._received += data
        while len(self._received) >= self._framer.MIN_SIZE:
            protocol, length = struct.unpack_from(">HH", self._received, 2)
            if protocol or not 2 <= length <= _LONGEST_FRAME - 6:
                self._fail(Garbled("is not a Modbus frame"))
                self.abort()
                return
            if len(self._received) < 6 + length:
                return
            _, unit_id, transaction, reply = self._framer.decode(self._received[: 6 + length])
            self._received = self._received[6 + length :]
            if (awaited := self._replies.get(transaction)) is None or awaited.done():
                continue  # late, or repeated
            if unit_id == self._unit_id:
                awaited.set_result(reply)
            else:
                self._fail(SteadyloopError(f"unit {unit_id} answered; check the unit_id"))

    def _acknowledge(self) -> None:
        """A device with Nagle's algorithm on holds its next reply until TCP has acknowledged the
        last, which the kernel would put off for 40 ms. The option does not stay set."""
        if self._transport and _QUICK_ACK is not None:
            with contextlib.suppress(OSError):
                self._transport.get_extra_info("socket").setsockopt(
                    socket.IPPROTO_TCP, _QUICK_ACK, 1
                )

    def _expire(self, timeout_s: float) -> None:
        # Most devices ignore a request for another unit.
        mute = f"it takes the connection, but gives no answer within {timeout_s:g} s"
        never = SteadyloopError(f"{mute}; check the unit_id")
        self._fail(TimeoutError() if math.isfinite(self.answered_at) else never)

    def _fail(self, error: Exception) -> bool:
        """Whether any request was waiting. Each that was now raises this."""
        waiting = [reply for reply in self._replies.values() if not reply.done()]
        for reply in waiting:
            reply.set_exception(error)
        return bool(waiting)
