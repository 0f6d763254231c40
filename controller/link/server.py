"""Stays connected to one server of a plant: in the background, and never inside a request."""

import asyncio
import contextlib
import os
import random
import socket
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence

from controller.config.settings import PlantSettings
from controller.errors import SteadyloopError
from controller.link.driver import Driver

FIRST_RETRY_S = 0.2
LONGEST_RETRY_S = 5.0
STEADY_S = 2.0  # a connection that lasted this long resets the back-off
KEEP_ALIVE_S = 2.0
REDUNDANT_KEEP_ALIVE_S = 0.5  # each also asks for the ServiceLevel
CLOSE_WITHIN_S = 1.0
HEALTHY = 200  # and above, as a ServiceLevel (OPC UA Part 4, 6.6.2.4.2)


class LinkDown(SteadyloopError):
    """Its message is the reason, in words for the operator."""


class Server:
    def __init__(
        self,
        settings: PlantSettings,
        new_driver: Callable[[PlantSettings, float], Driver],
        timeout_s: float,
        prepare: Callable[["Server", Driver], Awaitable[None]],
        on_news: Callable[[], None],
        is_redundant: bool,
    ) -> None:
        """`prepare` runs on connecting, and for a redundant server with each keep-alive."""
        self.endpoint = settings.endpoint
        self.driver: Driver | None = None  # while it is connected
        self.reason = "connecting"  # why it is down, or is not to be trusted
        self.tried = False
        self.prepared_for: Sequence[str] = ()
        self._settings, self._new_driver, self._timeout_s = settings, new_driver, timeout_s
        self._prepare, self._on_news, self._is_redundant = prepare, on_news, is_redundant
        self._wake = asyncio.Event()
        self._closing = False

    @property
    def is_fit(self) -> bool:
        return not self.reason

    @property
    def is_healthy(self) -> bool:
        return self.rank >= HEALTHY

    @property
    def rank(self) -> float:
        """Its ServiceLevel while it is fit, and otherwise less than any."""
        if self.driver is None:
            return -2
        return self.driver.level if self.is_fit else -1

    def start(self) -> None:
        self._task = asyncio.create_task(self._stay_connected())

    async def stop(self) -> None:
        # A driver's library may swallow a cancellation, so the task is also told by a flag.
        self._closing = True
        while not self._task.done():
            self._task.cancel()
            await asyncio.wait([self._task], timeout=CLOSE_WITHIN_S)

    @contextlib.contextmanager
    def using(self) -> Iterator[Driver]:
        """Raises LinkDown if there is no connection, or if it fails inside the block."""
        driver = self.driver
        if driver is None:
            raise LinkDown(self.reason)
        try:
            yield driver
        except Exception as error:  # a garbled reply can raise anything
            self.lose(driver, self._explain(driver, error))
            raise LinkDown(self.reason) from error

    def judge(self, driver: Driver) -> None:
        """Call after a read, which tells whether the server is fit."""
        if self.driver is driver:
            self._set(driver, driver.fault)

    def ask_now(self) -> None:
        """Bring the next keep-alive forward."""
        self._wake.set()

    def lose(self, driver: Driver, reason: str) -> None:
        if self.driver is driver:
            driver.abort()
            self._set(None, reason)
            self._wake.set()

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
        """Returns how long it was connected."""
        driver, self.prepared_for = self._new_driver(self._settings, self._timeout_s), ()
        try:
            await driver.open(lambda: self.lose(driver, "the server closed the connection"))
            await self._prepare(self, driver)
            since = time.monotonic()
            await self._watch(driver)
            return time.monotonic() - since
        except Exception as error:
            if isinstance(error, TimeoutError):  # it would not answer a close either
                driver.abort()
            self._set(None, self._explain(driver, error))
            return 0.0
        finally:
            self.driver = None
            with contextlib.ExitStack() as stack, contextlib.suppress(Exception):
                stack.callback(driver.abort)
                await asyncio.wait_for(driver.close(), CLOSE_WITHIN_S)

    async def _watch(self, driver: Driver) -> None:
        self._wake.clear()
        self._set(driver, driver.fault)
        interval_s = REDUNDANT_KEEP_ALIVE_S if self._is_redundant else KEEP_ALIVE_S
        while self.driver is driver and not self._closing:
            with contextlib.suppress(TimeoutError):
                # In lock-step a keep-alive would queue behind the plant's paced step.
                async with asyncio.timeout(None if self._settings.lock_step else interval_s):
                    await self._wake.wait()
            self._wake.clear()
            with contextlib.suppress(LinkDown), self.using():
                if self._is_redundant:
                    await self._prepare(self, driver)
                    self.judge(driver)
                await driver.keep_alive()

    def _set(self, driver: Driver | None, reason: str) -> None:
        self.driver, self.reason, self.tried = driver, reason, True
        if not self._closing:
            self._on_news()

    def _explain(self, driver: Driver, error: Exception) -> str:
        if isinstance(error, TimeoutError):
            return f"no answer within {self._timeout_s:g} s"
        if isinstance(error, ConnectionRefusedError):
            return "the connection was refused; is the server running?"
        if isinstance(error, socket.gaierror):
            return "its host name is unknown"
        if isinstance(error, OSError):
            return os.strerror(error.errno).lower() if error.errno else "the connection was lost"
        if isinstance(error, SteadyloopError):
            return str(error)
        return driver.explain(error) or repr(error)
