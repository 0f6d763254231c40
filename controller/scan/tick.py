"""One tick of one plant: one read, a step of each loop that is due, one write."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import structlog

from controller.ipc.messages import Record, Scanned
from controller.link.driver import NOT_SENT
from controller.link.link import LinkDown
from controller.link.ports import Leave, Move, Readings
from controller.loop.inputs import Written, is_good
from controller.scan.clocks import Clock
from controller.scan.exchange import NO_ANSWER, Exchange
from controller.scan.gate import Gate
from controller.scan.heartbeat import Heartbeat
from controller.scan.outbox import Outbox
from controller.scan.runner import Runner
from controller.scan.schedule import Beat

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
        gate: Gate,
        heartbeat: Heartbeat,
        outbox: Outbox,
        runners: Mapping[str, Runner],
        duty: "Duty | None" = None,
    ) -> None:
        self._duty = duty
        self._exchange = exchange
        self._clock = clock
        self._gate = gate
        self._heartbeat = heartbeat
        self._outbox = outbox
        self._runners = runners
        self._link = exchange.link
        self._plant = exchange.link.settings.name
        self.heartbeat_trouble = ""

    async def look(self, tags: Sequence[str], period_s: float) -> tuple[Readings, Leave]:
        """`period_s` is the plant's shortest, which a slow reply must not hold up."""
        try:
            if self._clock.trouble:
                raise LinkDown(self._clock.trouble)
            patience_s = self._clock.allowance(period_s).reply_s
            readings = await self._exchange.read(tags, patience_s, period_s)
        except LinkDown as down:
            return {}, Leave(fault=f"no link to plant {self._plant}: {down}")
        return readings, self._gate.judge(readings, self._clock.now())

    async def tick(
        self, batch: Batch, due: list[Beat], period_s: float, lateness_s: float
    ) -> Leave | None:
        """Returns the plant's leave to write, or None if the tick was given up."""
        started, stamp = time.monotonic(), self._clock.stamp()
        send_by = started + self._clock.allowance(due[0].period_s).shelf_life_s
        readings, leave = await self.look(batch.tags, period_s)
        if readings and time.monotonic() > send_by:  # this process was paused
            for beat in due:
                beat.missed += 1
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
            self._duty.begin(batch.runners, readings, leave, stamp, expired)
        self._outbox.unfinished.add(hand_in)
        try:
            await self._step(batch, due, stamp, readings, leave, stepped, expired)
            if readings:
                patience_s = self._clock.allowance(period_s).reply_s
                await self._write(stepped, readings, period_s, send_by, started + patience_s)
        finally:
            self._outbox.unfinished.remove(hand_in)
        if self._duty:
            self._duty.end(batch.runners)
        hand_in(finished=True)
        return leave

    async def _step(
        self,
        batch: Batch,
        due: list[Beat],
        stamp: float,
        readings: Readings,
        leave: Leave,
        stepped: list[tuple[Runner, Record]],
        expired: list[int],
    ) -> None:
        missed = {beat.period_s: beat.missed for beat in due}
        timed = () if self._link.settings.lock_step else due
        due_at = {beat.period_s: beat.deadline - beat.period_s for beat in timed}
        for beat in due:
            beat.missed = 0
        yield_at = time.monotonic() + YIELD_EVERY_S
        for runner in batch.runners:
            if runner.retired:
                continue
            commands = runner.take_orders(expired) if runner.orders and not runner.hold else ()
            lost, at = missed[runner.spec.period_s], due_at.get(runner.spec.period_s)
            try:
                record = runner.scan(stamp, readings, leave, lost, commands, self._runners, at)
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
        # Last, so that in a split request it vouches for the moves before it.
        vouches = duty.vouches(self._plant) if duty else True
        beats = self._heartbeat.moves(self._link, readings, period_s, vouches)

        def report(outcomes: dict[str, Written]) -> None:
            if duty:
                outcomes = duty.outcomes(writers, moves, outcomes)
            for runner in writers:
                runner.written = runner.port.written(outcomes)
            for tag, *_ in beats:
                status = outcomes[tag].status
                if status in (NO_ANSWER, NOT_SENT):
                    continue  # only late: a link that stays mute goes down by itself
                trouble = f"the write of the heartbeat {tag} failed with {status}"
                self.heartbeat_trouble = "" if is_good(status) else trouble

        if sent or beats:
            await self._exchange.write(sent + beats, send_by, wait_until - time.monotonic(), report)
        elif moves:  # none could be sent
            report({})
