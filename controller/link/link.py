"""The link to one plant. It connects and reconnects in the background, never inside a request."""

import asyncio
import contextlib
import math
import os
import random
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Self

from asyncua import ua
from asyncua.client.ua_client import UaClientState

from controller.config.settings import PlantSettings
from controller.errors import SteadyloopError
from controller.link.ports import Move
from controller.link.session import CLOSE_WITHIN_S, Session
from controller.loop.inputs import Reading, Written

FIRST_RETRY_S = 0.2
LONGEST_RETRY_S = 5.0
STEADY_S = 2.0  # a connection that lasted this long resets the back-off
KEEP_ALIVE_S = 2.0
UNKNOWN_OUTCOME = "BadCommunicationError"


class LinkDown(SteadyloopError):
    """Its message is the reason, in words for the operator."""


class Link:
    def __init__(
        self, settings: PlantSettings, on_change: Callable[[], None] = lambda: None
    ) -> None:
        self.settings = settings
        self.session: Session | None = None  # while it is connected
        self.reason = "connecting"  # why it is down, or its server is unfit
        self.write_tags: Sequence[str] = ()  # their types are learned on connecting
        self._on_change = on_change
        self._tried = asyncio.Event()
        self._lost = asyncio.Event()
        self._closing = False
        self._task: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._stay_connected())
        return self

    async def __aexit__(self, *_: object) -> None:
        # asyncua can swallow a cancellation, so the task is also told by a flag.
        self._closing = True
        while self._task and not self._task.done():
            self._task.cancel()
            await asyncio.wait([self._task], timeout=CLOSE_WITHIN_S)

    async def first_attempt(self) -> None:
        """Wait until the first attempt to connect has succeeded or failed."""
        await self._tried.wait()

    async def read(self, tags: Sequence[str]) -> dict[str, Reading]:
        """Raises LinkDown, also if the server says that its values are not to be trusted."""
        with self.using() as session:
            readings = await session.read(tags)
        if self.session is session:
            self._set(session, session.fault)
        if session.fault:
            raise LinkDown(session.fault)
        return readings

    async def write(self, moves: Sequence[Move], send_by: float = math.inf) -> dict[str, Written]:
        """The outcome for each tag. A write that got no answer may yet have been applied."""
        outcomes: dict[str, Written] = {}
        try:
            with self.using() as session:
                await session.write(moves, outcomes, send_by)
        except LinkDown:
            for move in moves:
                outcomes.setdefault(move.tag, Written(move.value, UNKNOWN_OUTCOME))
        return outcomes

    @contextlib.contextmanager
    def using(self) -> Iterator[Session]:
        """Raises LinkDown if there is no session, or if it fails inside the block."""
        session = self.session
        if session is None:
            raise LinkDown(self.reason)
        try:
            yield session
        except Exception as error:  # a garbled reply can raise anything
            self._lose(session, explain(error, session.timeout_s))
            raise LinkDown(self.reason) from error

    async def _stay_connected(self) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            if await self._connect_and_watch() >= STEADY_S:
                retry_s = FIRST_RETRY_S
            if self._closing:
                return
            await asyncio.sleep(retry_s * random.uniform(0.75, 1.0))
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    async def _connect_and_watch(self) -> float:
        """Returns how long the link was up."""
        session, mute = Session(self.settings), False
        try:
            await session.open()
            await session.learn_types(self.write_tags)
            await session.read(())  # to learn of a fault before the link is shown as up
            since = time.monotonic()
            await self._watch(session)
            return time.monotonic() - since
        except Exception as error:
            mute = isinstance(error, TimeoutError)
            self._set(None, explain(error, session.timeout_s))
            return 0.0
        finally:
            self.session = None
            await session.close(politely=not mute)

    async def _watch(self, session: Session) -> None:
        self._lost.clear()
        self._set(session, session.fault)

        def on_state(state: UaClientState) -> None:
            if state is UaClientState.DISCONNECTED:
                self._lose(session, "the server closed the connection")

        session.client.uaclient._add_state_listener(on_state)
        # In lock-step a probe would queue behind the plant's paced step.
        interval_s = None if self.settings.lock_step else KEEP_ALIVE_S
        while self.session is session and not self._closing:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(interval_s):
                    await self._lost.wait()
            with contextlib.suppress(LinkDown), self.using():
                await session.refresh_namespaces()

    def _lose(self, session: Session, reason: str) -> None:
        if self.session is session:
            session.cut()
            self._set(None, reason)
            self._lost.set()

    def _set(self, session: Session | None, reason: str) -> None:
        changed = reason != self.reason
        self.session, self.reason = session, reason
        self._tried.set()
        if changed:
            self._on_change()


def explain(error: Exception, timeout_s: float) -> str:
    if isinstance(error, TimeoutError):
        return f"no answer within {timeout_s:g} s"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused; is the server running?"
    if isinstance(error, socket.gaierror):
        return "its host name is unknown"
    if isinstance(error, OSError):
        return os.strerror(error.errno).lower() if error.errno else "the connection was lost"
    if isinstance(error, ua.UaStatusCodeError):
        name = ua.StatusCode(error.code).name
        if "Identity" in name or "UserAccess" in name:
            return f"the server answered {name}; check the user and password"
        if "Certificate" in name or "Security" in name:
            return f"the server answered {name}; check `security`, and that it trusts this client"
        return f"the server answered {name}"
    if "No matching endpoints" in str(error):
        return "the server has no endpoint with this `security`"
    return str(error) if isinstance(error, SteadyloopError | ua.UaError) else repr(error)
