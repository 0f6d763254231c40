"""The station's side of its workers: tells each which loops to run, and passes orders on."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from controller.config.settings import Config, LoopConfig, PlantSettings
from controller.ipc.channel import Channel
from controller.ipc.messages import (
    LOOPS_PER_CHUNK,
    Assign,
    Chunk,
    Hello,
    LinkState,
    Order,
    Placement,
    StateReply,
    StateRequest,
    ToStation,
)
from controller.journal.codec import to_json
from controller.loop.state import LoopState
from controller.station.alarms import STATION, Alarms
from controller.station.orders import OrderBook
from controller.station.placement import placed
from controller.station.starts import Starts
from controller.station.view import LoopView

STATE_TIMEOUT_S = 2.0
# How long a worker may be away without an alarm: at a clean stop they go before the station does.
ABSENCE_S = 3.0
FIRST_ABSENCE_S = 60.0


class Live(NamedTuple):
    """A copy of a running loop, as of its last scan."""

    config: LoopConfig
    state: LoopState
    time: float


@dataclass
class Worker:
    """One connection."""

    id: int
    channel: Channel
    running: dict[str, Mapping[str, Any]]  # each loop's definition, as last assigned
    links: dict[str, LinkState] = field(default_factory=dict)
    plants: Mapping[str, PlantSettings] | None = None  # as last assigned
    # Loops whose orders wait, since the version that the worker has would misjudge them.
    behind: set[str] = field(default_factory=set)


class Fleet:
    def __init__(
        self,
        size: int,
        config: Config,
        loops: Mapping[str, LoopView],
        orders: OrderBook,
        starts: Starts,
        alarms: Alarms,
    ) -> None:
        self.size = size
        self.workers: dict[int, Worker] = {}
        # A removed loop keeps its entry, so that it can never come back beside its old self.
        self.owners: dict[str, int] = {}
        self.definitions: dict[str, Mapping[str, Any]] = {}  # as the workers last reported them
        self.on_message: Callable[[ToStation], None] = lambda message: None
        self._config = config
        self._loops = loops
        self._orders = orders
        self._starts = starts
        self._alarms = alarms
        self._greeted: set[int] = set()
        # Loops that were removed, and have not been assigned since. A worker may still run one.
        self._removed: set[str] = set()
        self._due = dict.fromkeys(range(size), time.monotonic() + FIRST_ABSENCE_S)
        self._stale = asyncio.Event()
        self._asked: dict[str, tuple[LoopConfig, asyncio.Future[StateReply]]] = {}

    @property
    def links(self) -> dict[str, LinkState]:
        """A plant's link is up when it is up for every worker that has reported on it."""
        links = {name: LinkState(name, False, "not connected yet") for name in self._config.plants}
        reports = [link for worker in self.workers.values() for link in worker.links.values()]
        for link in sorted(reports, key=lambda link: not link.up):
            if link.plant in links:
                links[link.plant] = link
        return links

    def reconfigure(self, config: Config) -> None:
        self._removed |= self._config.loops.keys() - config.loops.keys()
        self._config = config
        self._stale.set()

    def view_of(self, loop: str) -> LoopView | None:
        """For a worker's report. None if that comes from a loop which was removed, even if
        another has been added under its name."""
        return None if loop in self._removed else self._loops.get(loop)

    def absent(self) -> list[int]:
        return [worker for worker, due in self._due.items() if time.monotonic() > due]

    def deliver(self, order: Order) -> None:
        """It waits for the assignment of a loop that is not running, or has just been changed."""
        if worker := self._worker_of(order.loop):
            if order.loop in worker.behind or not _is_current(worker, self._loops[order.loop]):
                worker.behind.add(order.loop)
            else:
                worker.channel.send(order)

    def channel_if_current(self, loop: str) -> Channel | None:
        """To the loop's worker, if that has been sent the loop's present settings."""
        worker = self._worker_of(loop)
        return worker.channel if worker and _is_current(worker, self._loops[loop]) else None

    async def state(self, loop: str) -> Live | None:
        """None while the loop is not running as configured, or if its worker is slow to answer."""
        channel = self.channel_if_current(loop)
        if channel is None:
            return None
        if loop not in self._asked:
            self._asked[loop] = self._loops[loop].config, asyncio.Future()
            channel.send(StateRequest(loop))
        config, answer = self._asked[loop]
        with suppress(TimeoutError):
            _, at, state = await asyncio.wait_for(asyncio.shield(answer), STATE_TIMEOUT_S)
            return Live(config, state, at) if state else None
        self._asked.pop(loop, None)
        return None

    async def serve(self, channel: Channel) -> None:
        worker = self._greet(await channel.receive(), channel)
        try:
            while True:
                message = await channel.receive()
                if isinstance(message, StateReply):
                    if asked := self._asked.pop(message.loop, None):
                        asked[1].set_result(message)
                    continue
                if isinstance(message, LinkState):
                    worker.links[message.plant] = message
                self.on_message(message)
                await asyncio.sleep(0)  # a long backlog must not starve the operators
        finally:
            self._lose(worker)

    async def keep_assigned(self) -> None:
        while True:
            await self._stale.wait()
            self._stale.clear()
            # A worker that has not spoken yet may be running any loop.
            if len(self._greeted) >= self.size and self._loops.keys() - self.owners.keys():
                self.owners = placed(self._config, self.owners, self.size)
            for worker in list(self.workers.values()):
                await self._assign(worker)

    def _worker_of(self, loop: str) -> Worker | None:
        view = self._loops.get(loop)
        return None if view is None or view.worker is None else self.workers.get(view.worker)

    def _greet(self, hello: Hello, channel: Channel) -> Worker:
        if earlier := self.workers.get(hello.worker):
            earlier.channel.close()
            self._lose(earlier)
        worker = self.workers[hello.worker] = Worker(hello.worker, channel, dict(hello.running))
        if worker.id in self._greeted and not worker.running:
            message = f"worker {worker.id} died and was restarted"
            self._alarms.happened(STATION, "worker", f"{worker.id} restarted", message)
        self._due.pop(worker.id, None)
        self._greeted.add(worker.id)
        self.definitions |= worker.running
        self._removed |= worker.running.keys() - self._loops.keys()
        for name, definition in worker.running.items():
            view = self.view_of(name)
            if self.owners.setdefault(name, worker.id) == worker.id and view:
                self._running(view, worker, definition)
        self._stale.set()
        return worker

    def _lose(self, worker: Worker) -> None:
        if self.workers.get(worker.id) is not worker:
            return
        del self.workers[worker.id]
        for view in self._loops.values():
            if view.worker == worker.id:
                view.worker = None
                self._orders.stopped(view)
        self._due[worker.id] = time.monotonic() + ABSENCE_S

    def _running(self, view: LoopView, worker: Worker, definition: Mapping[str, Any]) -> None:
        view.running_on(worker.id, definition)
        for order in view.pending:
            self.deliver(order)

    async def _assign(self, worker: Worker) -> None:
        config = self._config
        mine = {name: v for name, v in self._loops.items() if self.owners.get(name) == worker.id}
        kept = (worker.running.keys() & mine.keys()) - self._removed
        swapped = [
            Placement(view.config)
            for name, view in mine.items()
            if name in kept and not _is_current(worker, view)
        ]
        new = [view for name, view in mine.items() if name not in kept]
        started = await self._starts.placements(new)
        states = [placement.state or placement.config.loop.initial_state() for placement in started]
        for view, placement, state in zip(new, started, states, strict=True):
            may_resume = self._starts.may_resume(placement)
            self._orders.starting(view, state.requests.last_command, may_resume)
        await self._orders.store_drops()
        chunks, rest = await _send_ahead(worker.channel, (*swapped, *started))
        if self.workers.get(worker.id) is not worker or config is not self._config:
            return  # either has already asked for another round

        plants = {p: config.plants[p] for p in (view.config.tags.plant for view in mine.values())}
        removed = tuple(worker.running.keys() - kept)
        self._removed -= mine.keys()
        if swapped or started or removed or plants != worker.plants:
            worker.channel.send(Assign(plants, rest, removed, config.standby, chunks))
        worker.plants = plants
        worker.running = {name: view.config.definition for name, view in mine.items()}
        worker.links = {p: link for p, link in worker.links.items() if p in plants}
        for view, state in zip(new, states, strict=True):
            view.starting_from(state)
        for view in mine.values():
            if view.worker is None:
                self._running(view, worker, view.config.definition)
        behind, worker.behind = worker.behind & mine.keys(), set()
        for order in (order for name in behind for order in mine[name].pending):
            self.deliver(order)


async def _send_ahead(
    channel: Channel, loops: tuple[Placement, ...]
) -> tuple[int, tuple[Placement, ...]]:
    """Returns how many chunks were sent, and the loops that are left for the assignment."""
    chunks = 0
    while len(loops) > LOOPS_PER_CHUNK:
        channel.send(Chunk(loops[:LOOPS_PER_CHUNK]))
        chunks, loops = chunks + 1, loops[LOOPS_PER_CHUNK:]
        with suppress(OSError):  # whoever receives from it reports the loss
            await channel.drain()
    return chunks, loops


def _is_current(worker: Worker, view: LoopView) -> bool:
    """Compared as text, since the order of the signals matters."""
    one, other = worker.running.get(view.name), view.config.definition
    return one is other or to_json(one) == to_json(other)
