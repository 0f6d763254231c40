"""Connects to a plant's server: security, login, and the sizes that it states."""

import asyncio
import contextlib
import math
import os
import socket
import struct

from asyncua import ua
from asyncua.common.connection import TransportLimits

from controller.config.settings import PlantSettings
from controller.errors import InputError, SteadyloopError
from controller.security.session import PasswordEncryptingClient, secure
from controller.text import read_text

# Short, because a PLC has few sessions to give and keeps an abandoned one this long.
SESSION_TIMEOUT_S = 10.0
_CHUNK_OVERHEAD = 128  # bytes of headers, padding and signature
_MESSAGE_OVERHEAD = 256  # bytes of a request's or a reply's header


class PlantClient(PasswordEncryptingClient):
    def __init__(self, settings: PlantSettings, timeout_s: float) -> None:
        self.max_bytes = math.inf  # of the items in one message
        self._settings, self._timeout_s = settings, timeout_s
        # Only the handshake and the channel's renewal wait this long: our requests have timers.
        self._handshake_s = max(settings.connect_timeout_s, timeout_s)
        # The library's own keep-alive is off, as it gives up sooner than `timeout_s`.
        super().__init__(settings.endpoint, self._handshake_s, watchdog_intervall=1e9)
        self.name = self.description = "Steadyloop"
        if not settings.lock_step:
            lasting_s = max(SESSION_TIMEOUT_S, 3 * timeout_s, settings.connect_timeout_s)
            self.session_timeout = round(1000 * lasting_s)

    async def log_in(self) -> None:
        settings = self._settings
        try:
            if settings.secure:
                if not (settings.certificate and settings.private_key and settings.trusted):
                    raise InputError("security needs a certificate, a private_key and trusted")
                files = settings.certificate, settings.private_key, settings.trusted
                await secure(self, *files, encrypt=settings.encrypt)
            if settings.user:
                self.set_user(settings.user)
                self.set_password(_password(settings))
            await self.connect()
        except TimeoutError:
            self.abort()
            raise SteadyloopError(
                f"no answer within {self._handshake_s:g} s while connecting; "
                "if the server is only slow, raise connect_timeout"
            ) from None

    def abort(self) -> None:
        protocol = self.uaclient.protocol
        if protocol and (transport := protocol.transport):
            with contextlib.suppress(OSError):
                transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
            transport.abort()

    async def connect_socket(self) -> None:
        """A host that is there accepts at once. Trying again soon finds one that has returned."""
        try:
            async with asyncio.timeout(self._timeout_s):
                await super().connect_socket()
        except TimeoutError:
            raise SteadyloopError(f"no answer within {self._timeout_s:g} s") from None

    async def send_hello(self) -> None:
        """The server's limits are on what it receives (Part 6, 7.1.2.4).

        asyncua ignores them when it sends, and applies them to the replies instead.
        """
        stated: ua.Acknowledge = await self.uaclient.send_hello(self.server_url.geturl(), 0, 0)
        if protocol := self.uaclient.protocol:
            ours = protocol._connection._limits = TransportLimits(max_chunk_count=0)
            ours.max_recv_buffer = max(stated.SendBufferSize, ua.Hello().ReceiveBufferSize)
            ours.max_send_buffer = stated.ReceiveBufferSize
        chunk = min(stated.ReceiveBufferSize, stated.SendBufferSize) - _CHUNK_OVERHEAD
        sizes = stated.MaxMessageSize, stated.MaxChunkCount * chunk
        self.max_bytes = min(filter(None, sizes), default=math.inf) - _MESSAGE_OVERHEAD


def _password(settings: PlantSettings) -> str:
    if settings.password_file:
        return read_text(settings.password_file).rstrip("\n")
    if settings.password_env and settings.password_env not in os.environ:
        raise InputError(f"the variable {settings.password_env} is not set; put the password in it")
    return os.environ.get(settings.password_env or "", "")
