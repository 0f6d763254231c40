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

from controller.config.settings import PlantSettings
from controller.errors import SteadyloopError
from controller.link.driver import Driver
from controller.link.modbus.driver import ModbusDriver
from controller.link.numbers import fitted
from controller.link.opcua.driver import OpcUaDriver
from controller.link.ports import Move
from controller.loop.inputs import Reading, Written

# By the scheme of a plant's endpoint. Each is given the plant's settings and a request's timeout.
DRIVERS: dict[str, Callable[[PlantSettings, float], Driver]] = {
    "opc.tcp": OpcUaDriver,
    "modbus": ModbusDriver,
}

FIRST_RETRY_S = 0.2
LONGEST_RETRY_S = 5.0
STEADY_S = 2.0  # a connection that lasted this long resets the back-off
KEEP_ALIVE_S = 2.0
CLOSE_WITHIN_S = 1.0
LOCK_STEP_TIMEOUT_S = 30.0  # the plant waits for its controller, so a slow reply is no fault
UNKNOWN_OUTCOME = "BadCommunicationError"


class LinkDown(SteadyloopError):
    """Its message is the reason, in words for the operator."""


class Link:
    def __init__(
        self, settings: PlantSettings, on_change: Callable[[], None] = lambda: None
    ) -> None:
        self.settings = settings
        self.timeout_s = max(settings.timeout_s, LOCK_STEP_TIMEOUT_S * settings.lock_step)
        self.driver: Driver | None = None  # while it is connected
        self.reason = "connecting"  # why it is down, or its plant is not to be trusted
        self.write_tags: Sequence[str] = ()  # their types are learned on connecting
        self._on_change = on_change
        self._tried = asyncio.Event()
        self._lost = asyncio.Event()
        self._closing = False

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._stay_connected())
        return self

    async def __aexit__(self, *_: object) -> None:
        # A driver's library may swallow a cancellation, so the task is also told by a flag.
        self._closing = True
        while not self._task.done():
            self._task.cancel()
            await asyncio.wait([self._task], timeout=CLOSE_WITHIN_S)

    async def first_attempt(self) -> None:
        """Wait until the first attempt to connect has succeeded or failed."""
        await self._tried.wait()

    async def read(self, tags: Sequence[str]) -> dict[str, Reading]:
        """Raises LinkDown, also if the plant says that its values are not to be trusted."""
        with self.using() as driver:
            readings = await driver.read(tags)
        if self.driver is driver:
            self._set(driver, driver.fault)
        if driver.fault:
            raise LinkDown(driver.fault)
        return dict(zip(tags, readings, strict=True))

    async def write(
        self, moves: Sequence[Move], send_by: float = math.inf, extra_s: float = 0.0
    ) -> dict[str, Written]:
        """The outcome for each tag. A write that got no answer may yet have been applied.

        Nothing leaves after the monotonic time `send_by`. `extra_s` adds to the timeout.
        """
        statuses: dict[str, str] = {}
        numbers: dict[str, float] = {}
        with contextlib.suppress(LinkDown), self.using() as driver:
            unknown = [move.tag for move in moves if move.tag not in driver.types]
            lacking = await driver.learn_types(unknown) if unknown else {}
            values: dict[str, float | tuple[float, ...]] = {}
            for tag, value, limits, reach, array in moves:
                if array:
                    values[tag] = array
                elif (kind := driver.types.get(tag)) is None:
                    statuses[tag] = lacking.get(tag, "BadNodeIdUnknown")
                elif (number := fitted(kind, value, limits, reach)) is None:
                    statuses[tag] = "BadOutOfRange"
                else:
                    values[tag] = numbers[tag] = number
            await driver.write(values, statuses, send_by, self.timeout_s + extra_s)
        return {
            tag: Written(float(numbers.get(tag, value)), statuses[tag])
            if tag in statuses
            else Written(value, UNKNOWN_OUTCOME)
            for tag, value, _, _, _ in moves
        }

    @contextlib.contextmanager
    def using(self) -> Iterator[Driver]:
        """Raises LinkDown if there is no connection, or if it fails inside the block."""
        driver = self.driver
        if driver is None:
            raise LinkDown(self.reason)
        try:
            yield driver
        except Exception as error:  # a garbled reply can raise anything
            self._lose(driver, self._explain(driver, error))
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
        driver = DRIVERS[self.settings.endpoint.partition(":")[0]](self.settings, self.timeout_s)
        try:
            await driver.open(lambda: self._lose(driver, "the server closed the connection"))
            await driver.learn_types(self.write_tags)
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
        self._lost.clear()
        self._set(driver, driver.fault)
        # In lock-step a keep-alive would queue behind the plant's paced step.
        interval_s = None if self.settings.lock_step else KEEP_ALIVE_S
        while self.driver is driver and not self._closing:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(interval_s):
                    await self._lost.wait()
            with contextlib.suppress(LinkDown), self.using():
                await driver.keep_alive()

    def _lose(self, driver: Driver, reason: str) -> None:
        if self.driver is driver:
            driver.abort()
            self._set(None, reason)
            self._lost.set()

    def _set(self, driver: Driver | None, reason: str) -> None:
        changed = reason != self.reason
        self.driver, self.reason = driver, reason
        self._tried.set()
        if changed:
            self._on_change()

    def _explain(self, driver: Driver, error: Exception) -> str:
        if isinstance(error, TimeoutError):
            return f"no answer within {self.timeout_s:g} s"
        if isinstance(error, ConnectionRefusedError):
            return "the connection was refused; is the server running?"
        if isinstance(error, socket.gaierror):
            return "its host name is unknown"
        if isinstance(error, OSError):
            return os.strerror(error.errno).lower() if error.errno else "the connection was lost"
        if isinstance(error, SteadyloopError):
            return str(error)
        return driver.explain(error) or repr(error)
