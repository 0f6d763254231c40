"""The station's parts, joined. The OPC UA server and the console both work through this."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

import structlog

from controller.config.settings import Config, StationSettings
from controller.errors import InputError
from controller.ipc.messages import (
    Checkpoint,
    FaceplateState,
    LinkState,
    PlantWrites,
    Scanned,
    StandbyStatus,
    ToStation,
)
from controller.journal.capacity import shortfall
from controller.journal.codec import to_json
from controller.journal.database import StorageError
from controller.journal.ledger import Event, Ledger
from controller.journal.writer import Journal
from controller.loop.requests import Refusal
from controller.security.users import Role, User, Users
from controller.station.alarm_tags import alarm_tags
from controller.station.alarms import STATION, Alarms
from controller.station.change_audit import Edit
from controller.station.changes import Changes, Source, file_key
from controller.station.commands import Commands
from controller.station.configuration import Configuration
from controller.station.deadline import DeadlineExceeded, before_deadline
from controller.station.faceplates import Faceplates
from controller.station.fleet import Fleet
from controller.station.loop_tags import all_loop_tags
from controller.station.orders import OrderBook
from controller.station.placement import require_no_move
from controller.station.precondition import unmet_precondition
from controller.station.starts import Starts
from controller.station.tags import STATION_FOLDER, Change, Do, Tag, Tags, Value, folder_of
from controller.station.view import LoopView
from controller.station.watch import Watch

if TYPE_CHECKING:
    from controller.station.standby.standby import Standby

FLUSH_S = 0.25  # the most history that a killed station loses
PRUNE_S = 60.0

log = structlog.get_logger()


class Station:
    def __init__(
        self, configuration: Configuration, ledger: Ledger, run: str, workers: int, restarted: bool
    ) -> None:
        """`run` names this run of the service; `restarted` if it has had a station before."""
        settings = configuration.config.station
        self.ledger = ledger
        self.users = Users(settings.users) if settings.secure and settings.users else None
        self.loops: dict[str, LoopView] = {}
        self.alarms = Alarms(ledger)
        self.journal = Journal(settings, lambda loop: self.fleet.definitions[loop])
        self.tags = Tags(self.loops, self._loop_tags, self._station_tags)
        self.scan_listeners: list[Callable[[Scanned], None]] = []
        # Told the folder of tags whose values, or whose very tags, may have changed.
        self.value_listeners: list[Callable[[str], None]] = []
        self.layout_listeners: list[Callable[[str], None]] = []

        self._configuration, self._run = configuration, run
        ledger.plant_time = self.plant_time
        self.reconfiguring = asyncio.Lock()
        self._orders = OrderBook(ledger, self.alarms, self.loops)
        self.starts = Starts(self.journal, ledger, self.alarms, restarted)
        self._watch = Watch(self.alarms, self._orders, self.loops)
        self.fleet = Fleet(
            workers, configuration.config, self.loops, self._orders, self.starts, self.alarms
        )
        self.fleet.on_message = self._receive
        self.commands = Commands(
            self.tags, self.loops, ledger, self._orders, self.fleet.deliver, self._change
        )
        self._faceplates = Faceplates(
            self.loops, self.tags, self.fleet, self.alarms, ledger, self.commands, self.write_all
        )
        self.standby: Standby | None = None
        if configuration.config.standby:
            from controller.station.standby import standby

            self.standby = standby.Standby(self, configuration.config.standby)
            self.commands.shared = self.standby.writes
        self.alarms.listeners.append(lambda alarm: self.touch(alarm.loop or STATION_FOLDER))

        ledger.remember(configuration.as_facts(ledger, run))
        self._adopt(configuration)
        self._orders.inherit()
        self._warn_of_short_history()

    @property
    def config(self) -> Config:
        return self._configuration.config

    @property
    def settings(self) -> StationSettings:
        return self._configuration.config.station

    @property
    def links(self) -> dict[str, LinkState]:
        return self.fleet.links

    @property
    def sources(self) -> Mapping[str, Source]:
        return self._configuration.sources

    def plant_time(self, loop: str) -> float | None:
        """In lock-step, the time of the loop's last scan. With one plant, that of any event."""
        view = self.loops.get(loop)
        if view is None and len(self.config.plants) == 1:
            view = next(iter(self.loops.values()), None)
        plant = view and self.config.plants.get(view.config.tags.plant)
        return view.time if view and view.time and plant and plant.lock_step else None

    async def write(self, user: User, name: str, value: object) -> Refusal | None:
        """None once the write is accepted and safe on disk."""
        return (await self.write_all(user, [(name, value)]))[0]

    async def write_all(self, user: User, writes: list[tuple[str, object]]) -> list[Refusal | None]:
        # A client that hangs up must not leave a command stored but not passed on.
        outcomes = await asyncio.shield(self.commands.write(user, writes))
        for folder in {folder_of(name) for name, _ in writes} | {STATION_FOLDER}:
            self.touch(folder)
        return outcomes

    async def draft(self, loop: str, changes: Changes | None) -> Edit:
        """What these online changes would come to. Nothing is changed. Raises InputError."""
        configuration = await self._configuration.changed(loop, changes)
        if loop not in self.loops:
            raise InputError("the loop has just been removed")
        return self._edit(loop, configuration)

    async def replace_changes(self, loop: str, changes: Changes, events: list[Event]) -> None:
        """Put these online changes in place of the loop's own. Hold `reconfiguring`."""
        await self._commit(await self._configuration.replaced(loop, changes), events)

    async def keep_books(self) -> None:
        """Run as a task."""
        pruned_at = 0.0
        while True:
            await asyncio.sleep(FLUSH_S)
            await self.flush()
            now = time.monotonic()
            if now - pruned_at > PRUNE_S:
                with suppress(StorageError):
                    if await self.ledger.prune(self.settings):
                        continue  # the next step follows the next flush
                pruned_at = now

    async def keep_watch(self) -> None:
        """Run as a task."""
        await asyncio.gather(self._patrol(), self._faceplates.serve())

    async def _patrol(self) -> None:
        """It waits for no disk."""
        while True:
            self._watch.patrol(self.fleet, self.journal, self.ledger)
            self.touch(STATION_FOLDER)
            for view in self.loops.values():
                if not view.scanning:
                    self.touch(view.name)
            await asyncio.sleep(1)

    async def flush(self, seal: bool = False) -> None:
        """A failure is left with its database, and becomes an alarm."""
        with suppress(StorageError):
            await self.ledger.commit()
        await self.journal.flush(seal)
        with suppress(StorageError):
            await self.ledger.commit()  # facts that waited for the journal

    def _receive(self, message: ToStation) -> None:
        if isinstance(message, Scanned):
            self._scanned(message)
        elif isinstance(message, Checkpoint):
            self.fleet.definitions[message.loop] = message.definition
            self.journal.add(message)
            if view := self.fleet.view_of(message.loop):
                view.checkpointed(message)
                self.starts.has_run(view)
                self._watch.checkpointed(view, message)
                self.touch(view.name)
        elif isinstance(message, StandbyStatus) and self.standby:
            self.standby.peers.receive(message)
            self._orders.stay_above(max((unit.last_command for unit in message.units), default=0))
        elif isinstance(message, PlantWrites | FaceplateState):
            self._faceplates.receive(message)
        elif isinstance(message, LinkState):
            self._watch.links(self.fleet)
            self.touch(STATION_FOLDER)

    def _scanned(self, scanned: Scanned) -> None:
        self.journal.add(scanned)
        now = time.monotonic()
        for record in scanned.records:
            if view := self.fleet.view_of(record.loop):
                view.scanned(scanned.time, record, now)
                self._watch.scanned(view, record)
                self.touch(record.loop)
        if scanned.expired:
            self._orders.expired(scanned.expired)
        for listener in self.scan_listeners:
            listener(scanned)

    def touch(self, folder: str) -> None:
        for listener in self.value_listeners:
            listener(folder)

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        async with before_deadline():
            await self.reconfiguring.acquire()
        try:
            yield
        finally:
            self.reconfiguring.release()

    async def _change(self, event: Event, value: Value) -> None:
        """A write of the tag `event.subject`, judged once the changes before it have been made."""
        loop = event.loop
        async with self._turn():
            tag = self.tags.find(event.subject)
            if not (tag and isinstance(tag.effect, Change)):
                raise InputError("the loop has just been reconfigured; look at it again")
            if refusal := unmet_precondition():
                raise InputError(refusal.reason)
            changes = tag.effect.edit(value)
            events = [event if tag.button else event._replace(old=str(tag.read()))]
            if changes == {}:
                self.ledger.note(*events)
                return
            async with before_deadline():
                configuration = await self._configuration.changed(loop, changes)
            if self.standby:
                await self.standby.tuning.share({loop: configuration.sources[loop]})
            # Revert changes many keys, and a few tuning keys redefine another.
            written = [f"{loop}.{'.'.join(file_key(place))}" for place in changes or ()]
            others = self._edit(loop, configuration).events(
                event._replace(message=f"by {tag.name}")
            )
            events += [row for row in others if row.subject not in written]
            await self._commit(configuration, events)

    async def _reload(self, user: User, wanted: bool) -> None:
        if not wanted:
            return
        async with self._turn():
            try:
                async with before_deadline():
                    configuration = await self._configuration.reloaded()
                require_no_move(configuration.config, self.fleet.owners)
                if self.standby:
                    self.standby.peers.require_same_units(configuration.config)
                    await self.standby.tuning.share_reloaded(configuration.sources)
                async with self.commands.in_order:
                    await self._commit_reloaded(user, configuration)
            except (InputError, StorageError, DeadlineExceeded) as error:
                message = f"the configuration was not reloaded, and the old one stays: {error}"
                self.alarms.condition(STATION, "reload", "", message)
                raise
            self.alarms.condition(STATION, "reload", "", "")
            self._warn_of_short_history()

    def _warn_of_short_history(self) -> None:
        if warning := shortfall(self.config):
            log.warning("history will be cut short", reason=warning)

    async def _commit_reloaded(self, user: User, new: Configuration) -> None:
        was, now = self._configuration.sources, new.sources
        row = Event(time.time(), "write", user=user.name, message="reload")
        edits = [self._edit(name, new) for name in now if was.get(name, now[name]) != now[name]]
        events = [event for edit in edits for event in edit.events(row)]
        for name in sorted(was.keys() ^ now.keys()):
            message = f"{'added' if name in now else 'removed'} by reload"
            events.append(row._replace(loop=name, subject=name, message=message))
        await self._commit(new, events)
        for edit in edits:
            edit.announce(self.alarms)
        await self.commands.give_setpoints(
            {(e.now.name, cv): value for e in edits for cv, (_, value) in e.moved().items()}
        )

    def _edit(self, loop: str, new: Configuration) -> Edit:
        view = self.loops[loop]
        setpoints = {cv.name: view.setpoint(i) for i, cv in enumerate(view.spec.cvs)}
        sources = self.sources[loop], new.sources[loop]
        return Edit(view.config, new.config.loops[loop], *sources, setpoints)

    async def _commit(self, configuration: Configuration, events: list[Event]) -> None:
        await self.ledger.commit(configuration.as_facts(self.ledger, self._run), events)
        self._adopt(configuration)

    def _adopt(self, configuration: Configuration) -> None:
        self._configuration, config = configuration, configuration.config
        self.journal.settings = config.station
        was = dict(self.loops)
        changed = [name for name in was if name not in config.loops]
        self.loops.clear()
        for name, loop in config.loops.items():
            view = self.loops[name] = was.get(name) or LoopView(loop)
            if name not in was or view.config is not loop:
                view.reconfigure(loop)
                changed.append(name)
            view.masters = {}
        for view in self.loops.values():
            for slave, cv in (mv.cascade for mv in view.spec.mvs if mv.cascade):
                self.loops[slave].masters.setdefault(cv, []).append(view.name)
        self.alarms.forget_all_but(self.loops)
        self.starts.forget_all_but(list(self.loops))
        self._orders.forget_overruled()
        self.fleet.reconfigure(config)
        self._faceplates.reconfigure()
        if self.standby:
            self.standby.peers.reconfigure(config)
        for folder in (*changed, STATION_FOLDER):
            self._watch.forget(folder)
            self.tags.forget(folder)
            for listener in self.layout_listeners:
                listener(folder)

    def _loop_tags(self, view: LoopView) -> Iterator[Tag]:
        yield from all_loop_tags(view, self.alarms, lambda: self.sources[view.name].changes)
        yield from self.standby.tags(view.name) if self.standby else ()

    def _station_tags(self) -> Iterator[Tag]:
        yield from alarm_tags(self.alarms, None)
        yield from self.standby.tags(None) if self.standby else ()
        yield Tag(
            "Reload",
            bool,
            lambda: False,
            "Write true to read the configuration file again",
            role=Role.ENGINEER,
            effect=Do(self._reload),
            button=True,
        )
        yield Tag("LastRefusal", str, lambda: self.commands.last_refusal, "Of any tag")
        yield Tag("Workers", int, lambda: len(self.fleet.workers), "Scan workers connected")
        yield Tag("Signals", str, self._signals, "JSON: each loop's signals, with their units")
        for plant in self.links:
            link = partial(lambda name: self.links[name], plant)
            yield from _link_tags(plant, link)

    def _signals(self) -> str:
        return to_json(
            {
                name: {
                    group: {signal.name: signal.unit for signal in getattr(view.spec, f"{group}s")}
                    for group in ("cv", "mv", "dv")
                }
                for name, view in self.loops.items()
            }
        )


def _link_tags(plant: str, link: Callable[[], LinkState]) -> Iterator[Tag]:
    yield Tag(f"Plants.{plant}.Connected", bool, lambda: link().up, "Whether the link is up")
    yield Tag(f"Plants.{plant}.Reason", str, lambda: link().reason, "Why the link is down")
