"""Polls and writes the faceplates of one plant's loops, on a connection of their own.

So no tag of theirs, however slow or wrong, is ever in a request that a scan waits for.
"""

import asyncio
import math
import random
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace

import structlog

from controller.config.settings import PlantSettings
from controller.ipc.messages import Display
from controller.link.driver import NOT_SENT, Driver
from controller.link.link import Link, LinkDown
from controller.link.mapped import Raw, raw_of
from controller.link.ports import Readings
from controller.scan.faceplate import Faceplate, were_reset
from controller.scan.faceplate_tag import RETRY_S, FaceplateTag
from controller.scan.handshake import Handshake
from controller.scan.outbox import Outbox
from controller.scan.redundancy import Redundancy
from controller.scan.runner import Runner

POLL_S = 0.25
TAGS_PER_REQUEST = 100  # as far as whole loops allow; scans get a turn between requests
MAX_BUSY = 0.1  # the share of the worker's time that polls may take
WAIT_S = 1.0  # for the first poll at a start, and for the last one at a stop
SEND_WITHIN_S = 0.5  # or the process was paused, and another host may be the owner by now
CROWDED_S, LONGEST_PAUSE_S = 3.0, 600.0
_NO_NUMBER = "BadTypeMismatch"  # so it is tried as text

log = structlog.get_logger()


class Dcs:
    def __init__(self, outbox: Outbox, redundancy: Redundancy) -> None:
        self._outbox, self._redundancy = outbox, redundancy
        self._faceplates: dict[str, Faceplate] = {}
        self._groups: list[list[Faceplate]] = []
        self._wake, self._polled = asyncio.Event(), asyncio.Event()
        self._closing = False
        self._driver: Driver | None = None
        self._lacking: dict[str, str] = {}  # by tag, why it has no number type
        self._learned_at = -math.inf
        self._failure = ""
        self._busy_s = 0.0  # of the last poll

    def assign(self, runners: Sequence[Runner]) -> None:
        was, self._faceplates, self._groups, size = self._faceplates, {}, [], math.inf
        for runner in (runner for runner in runners if runner.config.tags.mapped):
            faceplate = was.get(runner.name) or Faceplate(runner, self._outbox)
            faceplate.reconfigure(runner)
            self._faceplates[runner.name] = faceplate
            if size >= TAGS_PER_REQUEST:
                self._groups.append([])
                size = 0
            self._groups[-1].append(faceplate)
            size += len(faceplate.tags)
        self._wake.set()

    def show(self, display: Display) -> None:
        if faceplate := self._faceplates.get(display.loop):
            faceplate.display = display

    async def first_poll(self, control: Link) -> None:
        """A loop must not resume auto if the plant has asked for less while it was stopped."""
        if control.driver and any(tag.taken for f in self._faceplates.values() for tag in f.tags):
            self._wake.set()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._polled.wait(), WAIT_S)

    @asynccontextmanager
    async def beside(self, control: Link) -> AsyncIterator[None]:
        """Serves the faceplates for the length of the block. `control` is the scans' own link."""
        self._closing = False
        self._polled.clear()
        task = asyncio.create_task(self._run(control))
        task.add_done_callback(_log_failure)
        try:
            yield
        finally:
            self._closing = True
            self._wake.set()
            await asyncio.wait([task], timeout=WAIT_S)
            task.cancel()

    async def _run(self, control: Link) -> None:
        """Connected only while the scans are, so that a device's last free socket goes to them."""
        link: Link | None = None
        beside: Driver | None = None  # the scans' connection when `link` was opened
        opened_at, pause_s, retry_at = 0.0, 0.0, 0.0
        handshake = Handshake(replace(control.settings, plant_heartbeat=None))
        async with AsyncExitStack() as connection:
            while True:
                now, closing, wanted = time.monotonic(), self._closing, bool(self._faceplates)
                self._wake.clear()
                if link and not (wanted and control.driver is beside):
                    # Some devices make room for a new connection by closing an old one.
                    crowded = wanted and now - opened_at < CROWDED_S
                    pause_s = min(max(4 * pause_s, 0.5), LONGEST_PAUSE_S) if crowded else 0.0
                    link, retry_at = None, now + pause_s
                    await connection.aclose()
                if not link and wanted and control.driver and now >= retry_at and not closing:
                    link = await connection.enter_async_context(Link(control.settings))
                    opened_at, beside = now, control.driver
                    await link.first_attempt()
                    continue
                await self._poll(link, control, handshake, closing)
                if closing:
                    return
                # At uneven times, which cannot fall in step with a toggling heartbeat.
                wait_s = max(POLL_S * random.uniform(0.8, 1.2), self._busy_s / MAX_BUSY)
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), wait_s if wanted else None)

    async def _poll(
        self, link: Link | None, control: Link, handshake: Handshake, closing: bool
    ) -> None:
        self._busy_s = 0.0
        settings = control.settings
        handshake.reconfigure(_watched(settings), time.monotonic())
        for group in self._groups:
            readings: Readings = {}
            try:
                if link is None:
                    raise LinkDown("the scans' connection was lost as soon as it was opened")
                readings = await self._serve(group, link, handshake, closing)
            except Exception as error:  # nothing here may end the worker
                if not isinstance(error, LinkDown) and repr(error) != self._failure:
                    self._failure = repr(error)
                    log.exception("faceplates not served", plant=settings.name)
                for tag in (tag for faceplate in group for tag in faceplate.tags):
                    tag.observe(None, time.monotonic())
                if group is self._groups[0] and not control.reason and not closing:
                    message = f"from_plant and to_plant have no connection to plant {settings.name}"
                    group[0].trouble("link", f"{message}: {error}", time.monotonic())
            for faceplate in group:
                faceplate.pass_on(time.monotonic(), self._redundancy.owns(faceplate.name, readings))
            await asyncio.sleep(0)
        if link:
            self._polled.set()

    async def _serve(
        self, group: list[Faceplate], link: Link, handshake: Handshake, closing: bool
    ) -> Readings:
        nodes = list({tag.entry.tag: None for each in group for tag in each.tags})
        echoes = self._redundancy.tags([faceplate.runner for faceplate in group])
        for _ in link.settings.endpoints:  # a read may change over to a redundant server
            with link.using() as driver:
                await self._learn_types(driver, nodes)
            readings = await link.read([*nodes, *handshake.tags, *echoes])
            if link.driver is driver:
                break
        else:
            raise LinkDown("the connection has just changed")
        now, began = time.monotonic(), time.thread_time()
        frozen = bool(handshake.judge(readings, now).fault)
        # Another owner's displays fall to zero as a matter of course.
        mine = [each for each in group if self._redundancy.owns(each.name, readings)]
        reset = were_reset((tag for each in mine for tag in each.tags), readings)
        writes: list[tuple[Faceplate, FaceplateTag, Raw]] = []
        for faceplate in group:
            owned = faceplate in mine
            faceplate.read(readings, driver.types, now, owned, frozen, reset)
            if owned:
                writes += [(faceplate, *write) for write in faceplate.to_write(now, closing)]
        self._busy_s += time.thread_time() - began
        if writes:
            await self._write(link, driver, writes, now + SEND_WITHIN_S)
        return readings

    async def _write(
        self,
        link: Link,
        driver: Driver,
        writes: list[tuple[Faceplate, FaceplateTag, Raw]],
        send_by: float,
    ) -> None:
        statuses = {node: why for node, why in self._lacking.items() if why != _NO_NUMBER}
        values = {
            tag.entry.tag: int(raw) if tag.kind and tag.kind.whole else raw
            for _, tag, raw in writes
            if tag.entry.tag not in statuses
        }
        with link.using():
            await driver.write(values, statuses, send_by, link.timeout_s)
        for _, tag, _ in writes:
            tag.wrote(statuses.get(tag.entry.tag, NOT_SENT))
        # What a tag holds straight after our write is the plant's doing, such as a clamp.
        if two_way := [(faceplate, tag) for faceplate, tag, _ in writes if tag.taken]:
            readings = await link.read([tag.entry.tag for _, tag in two_way])
            for faceplate, tag in two_way:
                was_blind, tag.blind = tag.blind, True
                faceplate.observe(tag, raw_of(readings[tag.entry.tag]), time.monotonic())
                tag.blind |= was_blind

    async def _learn_types(self, driver: Driver, tags: Sequence[str]) -> None:
        if driver is not self._driver:
            self._driver, self._lacking = driver, {}
            for tag in (tag for each in self._faceplates.values() for tag in each.tags):
                tag.blind = True
        elif time.monotonic() - self._learned_at > RETRY_S:  # a tag may be added to the server
            self._lacking = {t: why for t, why in self._lacking.items() if why == _NO_NUMBER}
        if unknown := [tag for tag in tags if tag not in driver.types and tag not in self._lacking]:
            self._lacking |= await driver.learn_types(unknown)
            self._learned_at = time.monotonic()


def _log_failure(task: asyncio.Task[None]) -> None:
    if not task.cancelled() and (error := task.exception()):
        log.error("faceplates stopped", exc_info=error)


def _watched(settings: PlantSettings) -> PlantSettings:
    """Of the handshake, only a heartbeat that has stopped makes the plant's values doubtful."""
    heartbeat = None if settings.lock_step else settings.plant_heartbeat
    return replace(settings, permissive=None, plant_heartbeat=heartbeat)
