"""The link to one plant, through the fittest of its servers."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

from controller.config.settings import PlantSettings
from controller.link.driver import Driver
from controller.link.modbus.driver import ModbusDriver
from controller.link.numbers import fitted
from controller.link.opcua.driver import OpcUaDriver
from controller.link.ports import Move
from controller.link.server import LinkDown, Server
from controller.loop.inputs import Reading, Written

__all__ = ["DRIVERS", "Link", "LinkDown"]

# By the scheme of a plant's endpoint. Each is given the plant's settings and a request's timeout.
DRIVERS: dict[str, Callable[[PlantSettings, float], Driver]] = {
    "opc.tcp": OpcUaDriver,
    "modbus": ModbusDriver,
}

FIRST_CHOICE_S = 1.0  # how long one redundant server waits for the others, at the start
LOCK_STEP_TIMEOUT_S = 30.0  # the plant waits for its controller, so a slow reply is no fault
UNKNOWN_OUTCOME = "BadCommunicationError"


class Link:
    def __init__(
        self, settings: PlantSettings, on_change: Callable[[], None] = lambda: None
    ) -> None:
        self.settings = settings
        self.timeout_s = max(settings.timeout_s, LOCK_STEP_TIMEOUT_S * settings.lock_step)
        self.driver: Driver | None = None  # while it is connected
        self.reason = "connecting"  # why it is down, or its plant is not to be trusted
        self.spare_trouble = ""  # while it is up: why a redundant server could not take over
        self.write_tags: Sequence[str] = ()  # their types are learned on connecting
        self._on_change = on_change
        self._tried = asyncio.Event()
        self._servers = [
            Server(
                settings.alone(endpoint),
                DRIVERS[endpoint.partition(":")[0]],
                self.timeout_s,
                self._prepare,
                self._choose,
                is_redundant=bool(settings.backups),
            )
            for endpoint in settings.endpoints
        ]
        self._server = self._asked = self._servers[0]  # the one in use, and the one last asked
        self._settled = False  # whether the first choice among the servers can be made
        self._grace: asyncio.TimerHandle | None = None
        self._most_read: Sequence[str] = ()

    async def __aenter__(self) -> Self:
        for server in self._servers:
            server.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._grace:
            self._grace.cancel()
        await asyncio.gather(*(server.stop() for server in self._servers))
        self.driver = None

    @property
    def endpoint(self) -> str:
        """Of the server in use."""
        return self._server.endpoint

    async def first_attempt(self) -> None:
        """Wait until the first attempt to connect has succeeded or failed."""
        await self._tried.wait()

    async def read(self, tags: Sequence[str]) -> dict[str, Reading]:
        """Raises LinkDown, also if the plant says that its values are not to be trusted."""
        if len(tags) >= len(self._most_read):
            self._most_read = tags
        fault = ""
        for _ in self._servers:  # if one fails, the next may still serve this scan
            server = self._server
            with contextlib.suppress(LinkDown):
                with self.using() as driver:
                    readings = await driver.read(tags)
                server.judge(driver)
                if self.settings.backups and not server.is_healthy:
                    for spare in (each for each in self._servers if each is not server):
                        spare.ask_now()
                if not (fault := driver.fault):
                    return dict(zip(tags, readings, strict=True))
            if self.reason or server is self._server:
                break
        raise LinkDown(self.reason or fault or "the connection was lost")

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
            for move in moves:
                tag = move.tag
                if move.array:
                    values[tag] = move.array
                elif (kind := driver.types.get(tag)) is None:
                    statuses[tag] = lacking.get(tag, "BadNodeIdUnknown")
                elif (number := fitted(kind, move.value, move.limits, move.reach)) is None:
                    statuses[tag] = "BadOutOfRange"
                else:
                    values[tag] = numbers[tag] = number
            await driver.write(values, statuses, send_by, self.timeout_s + extra_s)
        return {
            move.tag: Written(float(numbers.get(move.tag, move.value)), statuses[move.tag])
            if move.tag in statuses
            else Written(move.value, UNKNOWN_OUTCOME)
            for move in moves
        }

    @contextlib.contextmanager
    def using(self) -> Iterator[Driver]:
        """Raises LinkDown if there is no connection, or if it fails inside the block."""
        server = self._asked = self._server
        if self.driver is None:
            raise LinkDown(self.reason)
        with server.using() as driver:
            yield driver

    def give_up(self) -> bool:
        """The last request is overdue. Drop its server now, if another can take over."""
        asked = self._asked
        if not (asked.driver and any(s.is_fit for s in self._servers if s is not asked)):
            return False
        asked.lose(asked.driver, "it did not answer within the period")
        return True

    async def _prepare(self, server: Server, driver: Driver) -> None:
        """Let a spare learn the tags beforehand, so that it can take over within a scan."""
        await driver.learn_types([tag for tag in self.write_tags if tag not in driver.types])
        if len(self._servers) > 1:
            tags = () if server.prepared_for == self._most_read else self._most_read
            await driver.read(tags)
            server.prepared_for = self._most_read

    def _choose(self) -> None:
        """Stay with a healthy server. Otherwise take the one with the highest ServiceLevel."""
        servers, was = self._servers, (self._server, self.reason, self.spare_trouble)
        self._settled = self._settled or all(server.tried for server in servers)
        if not self._settled:
            if not any(server.is_fit for server in servers):
                return
            # The first to answer may be the degraded one.
            self._grace = self._grace or asyncio.get_running_loop().call_later(
                FIRST_CHOICE_S, self._settle
            )
            return
        if len(servers) > 1 and not (self.driver and self._server.is_healthy):
            self._server = max(servers, key=lambda s: (s.rank, s is self._server))
        self.driver, self.reason = self._server.driver, self._server.reason
        if len(servers) > 1:
            lost = [s for s in servers if self.reason or (s.tried and not s.driver)]
            trouble = "; ".join(f"{server.endpoint}: {server.reason}" for server in lost)
            self.reason, self.spare_trouble = (trouble, "") if self.reason else ("", trouble)
        self._tried.set()
        if was != (self._server, self.reason, self.spare_trouble):
            self._on_change()

    def _settle(self) -> None:
        self._settled = True
        self._choose()
