"""Scans one plant's loops. Each plant has its own task and link, so none can delay another."""

import asyncio
import random
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import structlog

from controller.config.settings import PlantSettings
from controller.ipc.messages import LinkState
from controller.link.link import Link
from controller.link.ports import Leave
from controller.scan.clocks import Clock, PlantClock, WallClock
from controller.scan.exchange import Exchange
from controller.scan.gate import Gate
from controller.scan.heartbeat import Heartbeat, Roll
from controller.scan.outbox import Outbox
from controller.scan.runner import Runner
from controller.scan.schedule import Beat, Schedule
from controller.scan.tick import Batch, Ticker

if TYPE_CHECKING:
    from controller.scan.duty import Duty

CONNECT_GRACE_S = 5.0  # how long the first scan waits for a server that is slow to answer
SLOW_S = 1.0  # a longer period is too long to leave the handshake unwatched
GLANCE_S = 0.25
FIRST_POLLS = 5
_BLIND, _DENIED, _CLEAR = range(3)

log = structlog.get_logger()


class PlantScanner:
    def __init__(
        self,
        settings: PlantSettings,
        outbox: Outbox,
        roll: Roll,
        runners: Mapping[str, Runner],
        duty: "Duty | None" = None,
    ) -> None:
        """`runners` are all of the worker's, since a cascade may span plants."""
        self._settings = settings
        self._outbox = outbox
        self._roll = roll
        self._duty = duty
        self._all_runners = runners
        self._runners: Sequence[Runner] = ()
        self._assigned: Sequence[Runner] = ()
        self._batches: dict[tuple[float, ...], Batch] = {}
        self._schedule = Schedule()
        self._gate = Gate(settings)
        self._clock: Clock = WallClock(settings.timeout_s)
        self._wake = asyncio.Event()
        self._progress: dict[float, int] = {}  # by period: the best that any of its scans has seen
        self._link_state = LinkState(settings.name, False, "connecting")
        self._gaps = outbox.gaps
        self._stopping = self._ticking = False
        self.task = asyncio.create_task(self._run())

    def assign(self, settings: PlantSettings, runners: Sequence[Runner]) -> None:
        """Takes effect between ticks. `runners` are in scan order."""
        self._settings, self._assigned = settings, runners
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
            async with link:
                try:
                    await self._scan_over(link)
                finally:
                    if self._stopping:
                        for runner in self._live_runners():
                            runner.checkpoint(self._clock.stamp())
            was, now = link.settings, self._settings
            if (was.endpoint, was.namespace) != (now.endpoint, now.namespace):
                for runner in self._live_runners():
                    runner.change_server(self._clock.stamp())

    async def _scan_over(self, link: Link) -> None:
        """Runs until the settings call for another connection."""
        attempt = asyncio.create_task(link.first_attempt())
        await asyncio.wait([attempt], timeout=CONNECT_GRACE_S)
        attempt.cancel()
        self._set_clock(link)
        clock, heartbeat = self._clock, Heartbeat(self._roll)
        ticker = Ticker(
            Exchange(link),
            clock,
            self._gate,
            heartbeat,
            self._outbox,
            self._all_runners,
            self._duty,
        )
        await clock.wait(clock.now(), self._wake)  # in lock-step, finds out if the plant follows
        await self._await_heartbeat(ticker)
        while not self._stopping and _connection(self._settings) == _connection(link.settings):
            self._wake.clear()
            self._catch_up(link)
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
                readings, leave = await ticker.look(self._gate.tags, GLANCE_S)
                if not (readings and leave.fault):
                    return
                await asyncio.sleep(GLANCE_S * random.uniform(0.2, 0.5))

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
            self._schedule, self._gate, self._runners = Schedule(), Gate(self._settings), ()

    def _catch_up(self, link: Link) -> None:
        """Between ticks: take on what was assigned, and mend a gap in the records."""
        clock = self._clock
        if self._runners is not self._assigned:
            self._runners, self._batches = self._assigned, {}
            link.settings, link.write_tags = self._settings, self._write_tags()
            self._gate.reconfigure(self._settings, clock.now())
            for runner in self._runners:
                if not runner.started:
                    runner.start(clock.stamp(), clock.downtime_s(runner.placement.scanned_at))
            self._schedule.set_periods({r.spec.period_s for r in self._runners}, clock.now())
        if self._gaps != self._outbox.gaps:
            self._gaps = self._outbox.gaps
            for runner in self._live_runners():
                runner.mend_gap(clock.stamp())

    async def _tick(self, ticker: Ticker, due: list[Beat], lateness_s: float) -> None:
        periods = tuple(beat.period_s for beat in due)
        self._ticking = True
        leave = await ticker.tick(self._batch(periods), due, min(self._schedule.beats), lateness_s)
        self._ticking = False
        progress = _progress(leave) if leave else _BLIND
        for period in periods:
            self._progress[period] = max(self._progress.get(period, _BLIND), progress)
        if leave and not self._settings.lock_step:
            self._hasten(leave)

    async def _wait(self, ticker: Ticker) -> None:
        """Until the next tick, or until a glance at the handshake between the ticks of slow loops.

        Glances catch the changes of the plant's heartbeat. They also bring forward the scan of
        loops that have been waiting for the plant since their start.
        """
        clock, deadline = self._clock, self._schedule.deadline
        slow = [beat for beat in self._schedule.beats.values() if beat.period_s > SLOW_S]
        waiting = [beat for beat in slow if self._progress.get(beat.period_s, _BLIND) < _CLEAR]
        wanted = waiting or (slow and self._settings.plant_heartbeat)
        if self._settings.lock_step or not wanted or deadline - clock.now() < 2 * GLANCE_S:
            await clock.wait(deadline, self._wake)
            return
        # At uneven times, which cannot fall in step with a toggling Boolean.
        await clock.wait(clock.now() + GLANCE_S * random.uniform(0.5, 1), self._wake)
        _, leave = await ticker.look(self._gate.tags, deadline - clock.now())
        self._hasten(leave)

    def _hasten(self, leave: Leave) -> None:
        """Start a slow period afresh when its loops can get further than they ever have."""
        for period, beat in self._schedule.beats.items():
            if period > SLOW_S and _progress(leave) > self._progress.get(period, _CLEAR):
                beat.restart(self._clock.now())

    def _note_link(self, link: Link, ticker: Ticker) -> None:
        reason = link.reason or self._clock.trouble or ticker.heartbeat_trouble
        driver = link.session
        state = LinkState(
            link.settings.name, not reason, reason, driver.certificate if driver else b""
        )
        if state != self._link_state:
            self._link_state = state
            self._outbox.put(state)
            if state.up:
                log.info("link up", plant=state.plant, endpoint=link.settings.endpoint)
                if driver and driver.warning:
                    log.warning("link not secure", plant=state.plant, reason=driver.warning)
            else:
                log.warning("link down", plant=state.plant, reason=reason)

    def _batch(self, periods: tuple[float, ...]) -> Batch:
        if periods not in self._batches:
            if len(self._batches) > 64:  # many unrelated periods coincide in many ways
                self._batches.clear()
            runners = [runner for runner in self._runners if runner.spec.period_s in periods]
            tags = [*self._gate.tags, *(tag for r in runners for tag in r.port.read_tags)]
            tags += filter(None, [self._gate.settings.heartbeat])
            tags += self._duty.tags(runners) if self._duty else ()
            self._batches[periods] = Batch(runners, list(dict.fromkeys(tags)))
        return self._batches[periods]

    def _write_tags(self) -> list[str]:
        tags = [tag for runner in self._assigned for tag in runner.port.write_tags]
        return [*tags, *filter(None, [self._settings.heartbeat])]

    def _live_runners(self) -> list[Runner]:
        return [runner for runner in self._runners if not runner.retired]


def _progress(leave: Leave) -> int:
    return _BLIND if leave.fault else _DENIED if leave.denied else _CLEAR


def _connection(settings: PlantSettings) -> PlantSettings:
    """The settings whose change needs a new connection."""
    return replace(
        settings, heartbeat=None, permissive=None, plant_heartbeat=None, plant_heartbeat_timeout_s=0
    )
