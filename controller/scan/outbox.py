"""Messages on their way to the station. Putting one in never waits."""

import asyncio
from collections.abc import Callable

import structlog

from controller.ipc.channel import Channel, framed
from controller.ipc.messages import ToStation

MAX_BYTES = 64 * 1024**2
_KEEPING_UP_BYTES = 16 * 1024

log = structlog.get_logger()


class Outbox:
    """When it is full, all that waits is dropped: a record is of little use without its checkpoint.

    `gaps` counts such losses. After each, every loop starts again with a checkpoint.
    """

    def __init__(self, on_gap: Callable[[], None]) -> None:
        self.gaps = 0
        self.connected = False  # to a station
        # For each tick under way: a call that puts in the records that it has so far.
        self.unfinished: set[Callable[[], None]] = set()
        self._on_gap = on_gap
        self._frames: list[bytes] = []
        self._bytes = 0
        self._filled = asyncio.Event()
        self._taken = asyncio.Event()

    def put(self, message: ToStation) -> None:
        frame = framed(message)
        if self._frames and self._bytes + len(frame) > MAX_BYTES:
            log.error("records dropped: the station is not taking them", bytes=self._bytes)
            self.mark_gap()
            return
        self._frames.append(frame)
        self._bytes += len(frame)
        self._filled.set()

    def collect(self) -> None:
        """Take every record that exists, without waiting for its plant to answer the write."""
        for hand_in in self.unfinished:
            hand_in()

    def mark_gap(self) -> None:
        self._take()
        self.gaps += 1
        self._on_gap()

    async def room(self) -> None:
        """Wait until the station has nearly caught up."""
        while self._bytes > _KEEPING_UP_BYTES:
            self._taken.clear()
            await self._taken.wait()

    async def deliver(self, channel: Channel) -> None:
        """Runs until the connection is lost."""
        self.connected = True
        try:
            while True:
                await self._filled.wait()
                self.flush(channel)
                await channel.drain()
        finally:
            self.connected = False

    def flush(self, channel: Channel) -> None:
        channel.send_framed(b"".join(self._take()))

    def _take(self) -> list[bytes]:
        frames, self._frames, self._bytes = self._frames, [], 0
        self._filled.clear()
        self._taken.set()
        return frames
