"""A scan worker: runs the loops that the station assigns, whether or not the station is there."""

import asyncio
import contextlib
import gc
import importlib
import sys
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import structlog

from controller.config.settings import PlantSettings
from controller.ipc.channel import Channel, connect
from controller.ipc.messages import (
    Assign,
    Chunk,
    Display,
    Hello,
    Order,
    Placement,
    StateReply,
    StateRequest,
    ToWorker,
)
from controller.loop.units import units_of
from controller.scan import huge_pages
from controller.scan.heartbeat import Liveness
from controller.scan.outbox import Outbox
from controller.scan.plant import PlantScanner
from controller.scan.rates import share_actuators
from controller.scan.redundancy import Redundancy, Simplex
from controller.scan.runner import Runner

RECONNECT_S = 0.1
SHUTDOWN_S = 3.0  # for the last tick, and again for the station to take the last checkpoints

log = structlog.get_logger()


class Worker:
    def __init__(self, number: int, socket: Path) -> None:
        self._number = number
        self._socket = socket
        self._outbox = Outbox(on_gap=self._report)
        self._liveness = Liveness(socket.parent, number)
        self._channel: Channel | None = None
        self._stopping = False
        self._redundancy: Redundancy = Simplex()
        self._plants: dict[str, PlantSettings] = {}
        self._chunks: list[Chunk] = []
        self._runners: dict[str, Runner] = {}
        self._scanners: dict[str, PlantScanner] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def run(self, stop: asyncio.Event) -> None:
        """Raises whatever ends one of its tasks, so that the supervisor starts it afresh."""
        connection = asyncio.create_task(self._stay_connected())
        connection.add_done_callback(self._finished)
        self._failure.add_done_callback(lambda _: stop.set())
        await stop.wait()
        self._stopping = True
        for scanner in self._scanners.values():
            scanner.stop()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=SHUTDOWN_S)
        await self._redundancy.stop()
        if channel := self._channel:
            self._outbox.flush(channel)
            await channel.finish(SHUTDOWN_S)
        connection.cancel()
        if self._failure.done():
            self._failure.result()

    async def _stay_connected(self) -> None:
        while True:
            try:
                channel = await connect(self._socket)
            except OSError:
                await asyncio.sleep(RECONNECT_S)
                continue
            with contextlib.suppress(ConnectionError):
                await self._serve(channel)
            # There is no telling what the station had stored.
            self._outbox.mark_gap()
            await asyncio.sleep(RECONNECT_S)

    async def _serve(self, channel: Channel) -> None:
        running = {name: runner.config.definition for name, runner in self._runners.items()}
        channel.send(Hello(self._number, running))
        self._channel = channel
        delivery = asyncio.create_task(self._outbox.deliver(channel))
        self._report()
        try:
            while True:
                message = await channel.receive()
                if isinstance(message, Assign | Chunk):
                    await _import_for(message.loops)
                self._handle(message)
        finally:
            self._channel = None
            channel.close()
            delivery.cancel()
            await asyncio.gather(delivery, return_exceptions=True)

    def _handle(self, message: ToWorker) -> None:
        if self._stopping:
            return
        if isinstance(message, Assign):
            self._assign(message)
        elif isinstance(message, Chunk):
            for placement in message.loops:
                placement.config.loop.unpack()
            self._chunks.append(message)
        elif (runner := self._runners.get(message.loop)) is None:
            return
        elif isinstance(message, Order):
            runner.orders[message.command.id] = message
        elif isinstance(message, Display):
            self._scanners[runner.config.tags.plant].dcs.show(message)
        elif isinstance(message, StateRequest):
            state = runner.state if runner.started else None
            self._outbox.put(StateReply(runner.name, runner.scanned_at, state))
        else:
            self._redundancy.receive(message)

    def _assign(self, assignment: Assign) -> None:
        first, before = not self._runners, list(self._runners.values())
        self._plants |= assignment.plants
        for name in assignment.removed:
            if runner := self._runners.pop(name, None):
                runner.retired = True
        chunks, self._chunks = self._chunks[len(self._chunks) - assignment.chunks :], []
        for placement in chain(*(chunk.loops for chunk in chunks), assignment.loops):
            name = placement.config.name
            self._runners[name] = Runner(placement, self._outbox, self._runners.get(name))
        share_actuators(runner.rates for runner in chain(before, self._runners.values()))
        if assignment.standby and isinstance(self._redundancy, Simplex):
            from controller.scan.hot_standby import HotStandby

            standby = HotStandby(assignment.standby, self._number, self._outbox, self._runners)
            standby.task.add_done_callback(self._finished)
            self._redundancy = standby
        self._redundancy.reconfigure()
        self._distribute()
        # A tick makes many objects and no cycles: a collection in each would find nothing.
        gc.set_threshold(max(20_000, 50 * len(self._runners)), 20, 20)
        if first:
            gc.freeze()  # these objects live as long as the process, so never search them
        if len(self._runners) - len(before) >= huge_pages.LEAST_LOOPS:
            huge_pages.ask_soon()
        log.info("loops assigned", loops=len(self._runners), plants=len(self._scanners))

    def _distribute(self) -> None:
        by_plant: dict[str, list[Runner]] = defaultdict(list)
        for unit in units_of(runner.spec for runner in self._runners.values()):
            for runner in filter(None, map(self._runners.get, unit)):
                runner.unit = unit if len(unit) > 1 else ()
                by_plant[runner.config.tags.plant].append(runner)
        for plant in self._scanners.keys() - by_plant.keys():
            self._scanners.pop(plant).stop()
        for plant, runners in by_plant.items():
            settings = self._plants[plant]
            if plant not in self._scanners:
                scanner = PlantScanner(
                    settings, self._outbox, self._liveness, self._runners, self._redundancy
                )
                self._scanners[plant] = scanner
                self._tasks.add(scanner.task)
                scanner.task.add_done_callback(self._finished)
            self._scanners[plant].assign(settings, runners)
        self._liveness.serve_only(by_plant.keys())

    def _report(self) -> None:
        self._redundancy.report()
        for scanner in self._scanners.values():
            scanner.report()

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) and not self._failure.done():
            self._failure.set_exception(error)


async def _import_for(loops: Iterable[Placement]) -> None:
    """Steady-state targets need a module that is too slow to load in a scan."""
    wanted = any(each.config.optimises or each.config.loop.has_targets for each in loops)
    if wanted and "scipy.optimize" not in sys.modules:
        await asyncio.to_thread(importlib.import_module, "scipy.optimize")
