"""One tick of one plant: one read, a step of each loop that is due, one write."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import structlog

from controller.ipc.messages import Record, Scanned
from controller.link.driver import NOT_SENT
from controller.link.link import LinkDown
from controller.link.ports import Interlock, Move, Readings
from controller.loop.inputs import Written, is_good
from controller.scan.clocks import Clock
from controller.scan.exchange import NO_ANSWER, Exchange
from controller.scan.handshake import Handshake
from controller.scan.heartbeat import Heartbeat
from controller.scan.outbox import Outbox
from controller.scan.runner import Runner
from controller.scan.schedule import ScanClass

if TYPE_CHECKING:
    from controller.scan.duty import Duty

YIELD_EVERY_S = 0.002  # lets the scans of other plants run between this one's loops

log = structlog.get_logger()


class Batch(NamedTuple):
    """The loops of some periods, in scan order, and the tags that they read."""

    runners: Sequence[Runner]
    tags: Sequence[str]


class Ticker:
    def __init__(
        self,
        exchange: Exchange,
        clock: Clock,
        handshake: Handshake,
        heartbeat: Heartbeat,
        outbox: Outbox,
        runners: Mapping[str, Runner],
        duty: "Duty | None" = None,
    ) -> None:
        self._duty = duty
        self._exchange = exchange
        self._clock = clock
        self._handshake = handshake
        self._heartbeat = heartbeat
        self._outbox = outbox
        self._runners = runners
        self._link = exchange.link
        self._plant = exchange.link.settings.name
        self.heartbeat_trouble = ""
        self.has_written = False  # whether any tick has got as far as its write

    async def read(self, tags: Sequence[str], period_s: float) -> tuple[Readings, Interlock]:
        """`period_s` is the plant's shortest, which a slow reply must not hold up."""
        try:
            if self._clock.trouble:
                raise LinkDown(self._clock.trouble)
            wait_s = self._clock.time_limits(period_s).reply_s
            readings = await self._exchange.read(tags, wait_s, period_s)
        except LinkDown as down:
            return {}, Interlock(fault=f"no link to plant {self._plant}: {down}")
        return readings, self._handshake.judge(readings, self._clock.now())

    async def tick(
        self, batch: Batch, due: list[ScanClass], period_s: float, lateness_s: float
    ) -> Interlock | None:
        """Returns the plant's interlock, or None if the tick was given up."""
        started, stamp = time.monotonic(), self._clock.stamp()
        send_by = started + self._clock.time_limits(due[0].period_s).max_age_s
        readings, interlock = await self.read(batch.tags, period_s)
        if readings and time.monotonic() > send_by:  # this process was paused
            for scan_class in due:
                scan_class.missed += 1
            return None

        for runner in batch.runners:
            runner.mend_gap(stamp)
        gaps, expired, handed_in = self._outbox.gaps, list[int](), 0
        stepped: list[tuple[Runner, Record]] = []

        def hand_in(finished: bool = False) -> None:
            nonlocal handed_in
            records, handed_in = tuple([r for _, r in stepped[handed_in:]]), len(stepped)
            # Records from before a gap would reach the station without their checkpoints.
            if gaps == self._outbox.gaps and (records or finished):
                duration_s = time.monotonic() - started
                self._outbox.put(
                    Scanned(self._plant, stamp, records, lateness_s, duration_s, tuple(expired))
                )

        if self._duty:
            self._duty.begin(batch.runners, readings, interlock, stamp, expired)
        self._outbox.unfinished.add(hand_in)
        try:
            await self._step(batch, due, stamp, readings, interlock, stepped, expired)
            if readings:
                wait_s = self._clock.time_limits(period_s).reply_s
                await self._write(stepped, readings, period_s, send_by, started + wait_s)
                self.has_written = True
        finally:
            self._outbox.unfinished.remove(hand_in)
        if self._duty:
            self._duty.end(batch.runners)
        hand_in(finished=True)
        return interlock

    async def _step(
        self,
        batch: Batch,
        due: list[ScanClass],
        stamp: float,
        readings: Readings,
        interlock: Interlock,
        stepped: list[tuple[Runner, Record]],
        expired: list[int],
    ) -> None:
        missed = {scan_class.period_s: scan_class.missed for scan_class in due}
        timed = () if self._link.settings.lock_step else due
        due_at = {each.period_s: each.deadline - each.period_s for each in timed}
        for scan_class in due:
            scan_class.missed = 0
        yield_at = time.monotonic() + YIELD_EVERY_S
        for runner in batch.runners:
            if runner.retired:
                continue
            commands = runner.take_orders(expired) if runner.orders and not runner.hold else ()
            lost, at = missed[runner.spec.period_s], due_at.get(runner.spec.period_s)
            try:
                record = runner.scan(stamp, readings, interlock, lost, commands, self._runners, at)
            except Exception:
                # The station alarms for a loop that is no longer scanned.
                log.exception("loop stopped until it is reconfigured", loop=runner.name)
                runner.retired = True
            else:
                stepped.append((runner, record))
            if time.monotonic() > yield_at:
                await asyncio.sleep(0)
                yield_at = time.monotonic() + YIELD_EVERY_S

    async def _write(
        self,
        stepped: list[tuple[Runner, Record]],
        readings: Readings,
        period_s: float,
        send_by: float,
        wait_until: float,
    ) -> None:
        moves: list[Move] = []
        writers = []
        for runner, record in stepped:
            if own := runner.port.moves(record.result, record.inputs.rate_share):
                moves += own
                writers.append(runner)
        duty, sent = self._duty, moves
        if duty:
            sent, leased_until = duty.route([runner for runner, _ in stepped], writers, moves)
            send_by = min(send_by, leased_until)
        # Last, so that in a split request it arrives only if the moves before it did.
        vote = duty.heartbeat_vote(self._plant) if duty else True
        heartbeat = self._heartbeat.moves(self._link, readings, period_s, vote)

        def report(outcomes: dict[str, Written]) -> None:
            if duty:
                outcomes = duty.outcomes(writers, moves, outcomes)
            for runner in writers:
                runner.written = runner.port.written(outcomes)
            for tag, *_ in heartbeat:
                status = outcomes[tag].status
                if status in (NO_ANSWER, NOT_SENT):
                    continue  # only late: a link that stays mute goes down by itself
                trouble = f"the write of the heartbeat {tag} failed with {status}"
                self.heartbeat_trouble = "" if is_good(status) else trouble

        if sent or heartbeat:
            wait_s = wait_until - time.monotonic()
            await self._exchange.write(sent + heartbeat, send_by, wait_s, report)
        elif moves:  # none could be sent
            report({})
