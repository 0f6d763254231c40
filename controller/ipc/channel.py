"""Framed messages over a Unix socket.

Messages are pickled, which is safe only between processes that already trust each other: the
socket must stand in a folder that no other user can enter.
"""

import asyncio
import contextlib
import hashlib
import os
import pickle
import shutil
import stat
import struct
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from socket import SO_SNDBUF, SOL_SOCKET
from typing import Any

from controller.errors import SteadyloopError

MAX_MESSAGE_BYTES = 512 * 1024**2
PROTOCOL = 4  # of pickle; 5 leaves each small array with a buffer of its own to keep
_HEADER = struct.Struct("!I")
_SEND_BUFFER_BYTES = 4 * 1024**2  # a worker's next loops arrive while it unpacks the last
_MAX_SOCKET_PATH = 100  # sockaddr_un holds 104 to 108 bytes


def framed(message: object) -> bytes:
    body = pickle.dumps(message, PROTOCOL)
    if len(body) > MAX_MESSAGE_BYTES:
        raise SteadyloopError(f"a message of {len(body)} bytes is too large to send")
    return _HEADER.pack(len(body)) + body


class Channel:
    """One end of a connection. A lost or garbled connection raises ConnectionError."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @property
    def backlog(self) -> int:
        """Bytes sent that the other end has not taken yet. The sender bounds this."""
        return self._writer.transport.get_write_buffer_size()

    def send(self, message: object) -> None:
        """Never waits. On a closed channel the message is lost, which `receive` reports."""
        self.send_framed(framed(message))

    def send_framed(self, frames: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(frames)

    async def drain(self) -> None:
        """Wait until the backlog is small."""
        await self._writer.drain()

    async def receive(self) -> Any:
        try:
            (size,) = _HEADER.unpack(await self._reader.readexactly(_HEADER.size))
            if size > MAX_MESSAGE_BYTES:
                raise ConnectionError(f"the other end announced a message of {size} bytes")
            body = await self._reader.readexactly(size)
        except asyncio.IncompleteReadError:
            raise ConnectionError("the other end closed the connection") from None
        try:
            return pickle.loads(body)
        except Exception as error:  # as when the package is upgraded under a running service
            raise ConnectionError(f"a message could not be read: {error!r}") from error

    def close(self) -> None:
        """Drops the backlog."""
        if self.backlog or not self._writer.is_closing():  # a finished transport cannot abort
            self._writer.transport.abort()

    async def finish(self, timeout_s: float) -> None:
        """Close, after giving the other end some time to take the backlog."""
        self._writer.close()
        with contextlib.suppress(OSError):
            await asyncio.wait_for(self._writer.wait_closed(), timeout_s)
        self.close()


@contextlib.contextmanager
def private_socket_path(data: Path | None = None) -> Iterator[Path]:
    """A path in a new folder that only this user can enter, removed afterwards.

    Holding the lock on a `data` folder, name it: what a killed holder left is then removed too.
    """
    too_deep = len(os.fsencode(tempfile.gettempdir())) > _MAX_SOCKET_PATH - 50
    parent, prefix = Path("/tmp" if too_deep else tempfile.gettempdir()), "steadyloop-"
    if data:
        found = data.stat()
        prefix += hashlib.sha256(f"{found.st_dev} {found.st_ino}".encode()).hexdigest()[:16] + "-"
        for left in parent.glob(f"{prefix}*"):
            shutil.rmtree(left, ignore_errors=True)
    with tempfile.TemporaryDirectory("", prefix, parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder) / "station.sock"


async def connect(path: Path) -> Channel:
    """Raises OSError while nothing listens."""
    _require_private(path.parent)
    return Channel(*await asyncio.open_unix_connection(path))


async def serve(path: Path, handle: Callable[[Channel], Awaitable[None]]) -> asyncio.Server:
    """Run `handle` for each connection, until it returns or the connection is lost."""

    async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        channel = Channel(reader, writer)
        with contextlib.suppress(OSError):  # the system may grant less
            writer.get_extra_info("socket").setsockopt(SOL_SOCKET, SO_SNDBUF, _SEND_BUFFER_BYTES)
        try:
            with contextlib.suppress(ConnectionError, asyncio.CancelledError):
                await handle(channel)
        finally:
            channel.close()

    path.parent.mkdir(mode=0o700, exist_ok=True)  # a cleaner of temporary files may have been by
    _require_private(path.parent)
    return await asyncio.start_unix_server(accept, path)


def _require_private(folder: Path) -> None:
    status = folder.stat()
    if status.st_uid != os.geteuid() or stat.S_IMODE(status.st_mode) & 0o077:
        raise PermissionError(f"{folder} must belong to this user, with mode 0700")
