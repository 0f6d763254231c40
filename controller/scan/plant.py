"""Scans one plant's loops. Each plant has its own task and link, so none can delay another."""

import asyncio
import random
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import structlog

from controller.config.settings import PlantSettings
from controller.ipc.messages import LinkState
from controller.link.link import Link
from controller.link.ports import Interlock
from controller.scan.batch import Batch
from controller.scan.clocks import Clock, PlantClock, WallClock
from controller.scan.dcs import Dcs
from controller.scan.exchange import Exchange
from controller.scan.handshake import Handshake
from controller.scan.heartbeat import Heartbeat, Liveness
from controller.scan.outbox import Outbox
from controller.scan.redundancy import Redundancy
from controller.scan.runner import Runner
from controller.scan.schedule import ScanClass, Schedule
from controller.scan.tick import Ticker

CONNECT_GRACE_S = 5.0  # how long the first scan waits for a server that is slow to answer
SLOW_S = 1.0  # a longer period is too long to leave the handshake unwatched
POLL_S = 0.25
FIRST_POLLS = 5
_FAULTY, _DENIED, _CLEAR = range(3)  # how near the plant is to letting loops write

log = structlog.get_logger()


class PlantScanner:
    def __init__(
        self,
        settings: PlantSettings,
        outbox: Outbox,
        liveness: Liveness,
        runners: Mapping[str, Runner],
        redundancy: Redundancy,
    ) -> None:
        """`runners` are all of the worker's, since a cascade may span plants."""
        self._settings = settings
        self._outbox = outbox
        self._liveness = liveness
        self._redundancy = redundancy
        self._all_runners = runners
        self._runners: Sequence[Runner] = ()
        self._assigned: Sequence[Runner] = ()
        self._batches: dict[tuple[float, ...], Batch] = {}
        self._schedule = Schedule()
        self._handshake = Handshake(settings)
        self._clock: Clock = WallClock(settings.timeout_s)
        self._wake = asyncio.Event()
        self._progress: dict[float, int] = {}  # by period: the best at any of its scans
        self._link_state = LinkState(settings.name, False, "connecting")
        self._gaps = outbox.gaps
        self._stopping = self._ticking = False
        self.dcs = Dcs(outbox, redundancy)
        self.task = asyncio.create_task(self._run())

    def assign(self, settings: PlantSettings, runners: Sequence[Runner]) -> None:
        """Takes effect between ticks. `runners` are in scan order."""
        self._settings, self._assigned = settings, runners
        self.dcs.assign(runners)
        self._wake.set()

    def report(self) -> None:
        """Say again all that the station may have missed."""
        if self._link_state.reason != "connecting":
            self._outbox.put(self._link_state)
        self._wake.set()

    def stop(self) -> None:
        """A tick that has begun is finished; then each loop leaves a checkpoint."""
        if not self._stopping and not self._ticking:
            self.task.cancel()
        self._stopping = True

    async def _run(self) -> None:
        while not self._stopping:
            link = Link(self._settings, on_change=self._wake.set)
            link.write_tags = self._write_tags()
            async with link, self.dcs.beside(link):
                try:
                    await self._scan_over(link)
                finally:
                    if self._stopping:
                        for runner in self._live_runners():
                            runner.checkpoint(self._clock.stamp())
            was, now = link.settings, self._settings
            if _server(was) != _server(now) or set(was.endpoints).isdisjoint(now.endpoints):
                for runner in self._live_runners():
                    runner.change_server(self._clock.stamp())

    async def _scan_over(self, link: Link) -> None:
        """Runs until the settings call for another connection."""
        attempt = asyncio.create_task(link.first_attempt())
        await asyncio.wait([attempt], timeout=CONNECT_GRACE_S)
        attempt.cancel()
        self._set_clock(link)
        clock, heartbeat = self._clock, Heartbeat(self._liveness)
        ticker = Ticker(
            Exchange(link),
            clock,
            self._handshake,
            heartbeat,
            self._outbox,
            self._all_runners,
            self._redundancy,
        )
        await clock.wait(clock.now(), self._wake)  # in lock-step, finds out if the plant follows
        await self._await_heartbeat(ticker)
        await self.dcs.first_poll(link)
        while not self._stopping and _connection(self._settings) == _connection(link.settings):
            self._wake.clear()
            self._take_assignment(link)
            due, lateness_s = self._schedule.take_due(clock.now())
            if due:
                await self._tick(ticker, due, lateness_s)
            self._note_link(link, ticker)
            if self._stopping or self._wake.is_set():
                await asyncio.sleep(0)
            else:
                await self._wait(ticker)

    async def _await_heartbeat(self, ticker: Ticker) -> None:
        """Give the plant's heartbeat a moment to change, or every start would raise an alarm."""
        if self._settings.plant_heartbeat and not self._settings.lock_step:
            for _ in range(FIRST_POLLS):
                readings, interlock = await ticker.read(self._handshake.tags, POLL_S)
                if not (readings and interlock.fault):
                    return
                await asyncio.sleep(POLL_S * random.uniform(0.2, 0.5))

    def _set_clock(self, link: Link) -> None:
        settings, was = link.settings, self._clock
        if settings.lock_step:
            # Plant time runs ahead of the wall, and a loop's records must stay in order.
            stored = [
                r.placement.scanned_at + r.spec.period_s
                for r in self._assigned
                if r.placement.state
            ]
            self._clock = PlantClock(link, self._outbox, max(time.time(), was.stamp(), *stored))
        else:
            self._clock = WallClock(settings.timeout_s)
        if isinstance(was, PlantClock) or settings.lock_step:
            self._schedule, self._runners = Schedule(), ()
            self._handshake = Handshake(self._settings)

    def _take_assignment(self, link: Link) -> None:
        """Between ticks: take on what was assigned, and checkpoint after a gap in the records."""
        clock = self._clock
        if self._runners is not self._assigned:
            self._runners, self._batches = self._assigned, {}
            link.settings, link.write_tags = self._settings, self._write_tags()
            self._handshake.reconfigure(self._settings, clock.now())
            for runner in self._runners:
                if not runner.started:
                    runner.start(clock.stamp(), clock.downtime_s(runner.placement.scanned_at))
            self._schedule.set_periods({r.spec.period_s for r in self._runners}, clock.now())
        if self._gaps != self._outbox.gaps:
            self._gaps = self._outbox.gaps
            for runner in self._live_runners():
                runner.checkpoint_after_gap(clock.stamp())

    async def _tick(self, ticker: Ticker, due: list[ScanClass], lateness_s: float) -> None:
        periods = tuple(scan_class.period_s for scan_class in due)
        batch, self._ticking = self._batch(periods), True
        interlock = await ticker.tick(batch, due, min(self._schedule.classes), lateness_s)
        self._ticking = False
        progress = _progress(interlock) if interlock else _FAULTY
        for period in periods:
            self._progress[period] = max(self._progress.get(period, _FAULTY), progress)
        if interlock and not self._settings.lock_step:
            self._scan_early(interlock)

    async def _wait(self, ticker: Ticker) -> None:
        """Until the next tick. Between the ticks of slow loops, poll the handshake.

        Polls catch the changes of the plant's heartbeat, and show when loops that have been
        waiting for the plant since their start can be scanned early.
        """
        clock, deadline = self._clock, self._schedule.deadline
        slow = [period for period in self._schedule.classes if period > SLOW_S]
        waiting = any(self._progress.get(period, _FAULTY) < _CLEAR for period in slow)
        wanted = waiting or (slow and self._settings.plant_heartbeat)
        if self._settings.lock_step or not wanted or deadline - clock.now() < 2 * POLL_S:
            await clock.wait(deadline, self._wake)
            return
        # At uneven times, which cannot fall in step with a toggling Boolean.
        await clock.wait(clock.now() + POLL_S * random.uniform(0.5, 1), self._wake)
        _, interlock = await ticker.read(self._handshake.tags, deadline - clock.now())
        self._scan_early(interlock)

    def _scan_early(self, interlock: Interlock) -> None:
        """Scan slow loops now if the interlock is nearer to clear than at any scan so far."""
        for period, scan_class in self._schedule.classes.items():
            if period > SLOW_S and _progress(interlock) > self._progress.get(period, _CLEAR):
                scan_class.restart(self._clock.now())

    def _note_link(self, link: Link, ticker: Ticker) -> None:
        reason = link.reason or self._clock.trouble or ticker.heartbeat_trouble
        if not reason and self._settings.heartbeat and not ticker.has_written:
            return  # the heartbeat may yet be refused, and its alarm must not clear meanwhile
        driver = link.driver
        certificate = driver.certificate if driver else b""
        pair = (link.endpoint, link.spare_trouble) if link.settings.backups else ("", "")
        state = LinkState(link.settings.name, not reason, reason, certificate, *pair)
        if state != self._link_state:
            self._link_state = state
            self._outbox.put(state)
            if state.up:
                log.info("link up", plant=state.plant, endpoint=link.endpoint)
                if state.spare_trouble:
                    log.warning("spare server down", plant=state.plant, reason=state.spare_trouble)
                if driver and driver.warning:
                    log.warning("link not secure", plant=state.plant, reason=driver.warning)
            else:
                log.warning("link down", plant=state.plant, reason=reason)

    def _batch(self, periods: tuple[float, ...]) -> Batch:
        if periods not in self._batches:
            if len(self._batches) > 64:  # many unrelated periods coincide in many ways
                self._batches.clear()
            runners = [runner for runner in self._runners if runner.spec.period_s in periods]
            tags = [*self._handshake.tags, *(tag for r in runners for tag in r.port.read_tags)]
            tags += filter(None, [self._handshake.settings.heartbeat])
            tags += self._redundancy.tags(runners)
            self._batches[periods] = Batch(runners, tags, len(runners) == len(self._all_runners))
        return self._batches[periods]

    def _write_tags(self) -> list[str]:
        tags = [tag for runner in self._assigned for tag in runner.port.write_tags]
        return [*tags, *filter(None, [self._settings.heartbeat])]

    def _live_runners(self) -> list[Runner]:
        return [runner for runner in self._runners if not runner.retired]


def _progress(interlock: Interlock) -> int:
    return _FAULTY if interlock.fault else _DENIED if interlock.denied else _CLEAR


def _server(settings: PlantSettings) -> tuple[object, ...]:
    """Beside the endpoints, the settings whose change gives the same tags other values."""
    return settings.namespace, settings.unit_id, settings.word_order


def _connection(settings: PlantSettings) -> PlantSettings:
    """The settings whose change needs a new connection."""
    return replace(
        settings, heartbeat=None, permissive=None, plant_heartbeat=None, plant_heartbeat_timeout_s=0
    )
