"""One tick of one plant: one read, a step of each loop that is due, one write."""

import asyncio
import time
from collections.abc import Mapping, Sequence

import structlog

from controller.ipc.messages import Record, Scanned
from controller.link.driver import NOT_SENT
from controller.link.link import LinkDown
from controller.link.ports import Interlock, Readings
from controller.loop import reasons
from controller.loop.inputs import Written, is_good
from controller.loop.stages import interleaved
from controller.scan.batch import Batch
from controller.scan.clocks import Clock
from controller.scan.exchange import NO_ANSWER, Exchange
from controller.scan.handshake import Handshake
from controller.scan.heartbeat import Heartbeat
from controller.scan.outbox import Outbox
from controller.scan.redundancy import Moves, Redundancy
from controller.scan.runner import Hold, Runner
from controller.scan.schedule import ScanClass

YIELD_EVERY_S = 0.002  # lets the scans of other plants run between this one's loops
YIELD_ALONE_S = 0.02  # when all of the worker's loops are in this tick
_STOPPED = "loop stopped until it is reconfigured"

log = structlog.get_logger()


class Ticker:
    def __init__(
        self,
        exchange: Exchange,
        clock: Clock,
        handshake: Handshake,
        heartbeat: Heartbeat,
        outbox: Outbox,
        runners: Mapping[str, Runner],
        redundancy: Redundancy,
    ) -> None:
        self._redundancy = redundancy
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
            return {}, Interlock(fault=reasons.NO_LINK(self._plant, down))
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
            runner.checkpoint_after_gap(stamp)
        gaps, n_sent = self._outbox.gaps, 0
        holds, expired = self._redundancy.begin(batch.runners, readings, interlock, stamp)
        records: list[Record] = []

        def send_records(finished: bool = False) -> None:
            nonlocal n_sent
            new, n_sent = tuple(records[n_sent:]), len(records)
            # Records from before a gap would reach the station without their checkpoints.
            if gaps == self._outbox.gaps and (new or finished):
                duration_s = time.monotonic() - started
                self._outbox.put(
                    Scanned(self._plant, stamp, new, lateness_s, duration_s, tuple(expired))
                )

        self._outbox.unfinished.add(send_records)
        try:
            moves = await self._step(
                batch, due, stamp, readings, interlock, holds, records, expired
            )
            if readings:
                wait_s = self._clock.time_limits(period_s).reply_s
                await self._write(moves, readings, period_s, send_by, started + wait_s)
                self.has_written = True
        finally:
            self._outbox.unfinished.remove(send_records)
        self._redundancy.end(batch.runners)
        send_records(finished=True)
        return interlock

    async def _step(
        self,
        batch: Batch,
        due: list[ScanClass],
        stamp: float,
        readings: Readings,
        interlock: Interlock,
        holds: Mapping[str, Hold],
        records: list[Record],
        expired: list[int],
    ) -> Moves:
        missed = {scan_class.period_s: scan_class.missed for scan_class in due}
        timed = () if self._link.settings.lock_step else due
        due_at = {each.period_s: each.deadline - each.period_s for each in timed}
        for scan_class in due:
            scan_class.missed = 0
        moves = {}
        slice_s = YIELD_ALONE_S if batch.is_alone else YIELD_EVERY_S
        yield_at = time.monotonic() + slice_s
        for group in batch.groups:
            scans = {}
            for runner in group:
                period_s = runner.spec.period_s
                if runner.retired:
                    runner.sat_out += 1 + missed[period_s]
                    continue
                hold = holds.get(runner.name)
                commands = runner.take_orders(expired) if runner.orders and not hold else ()
                lost, at = missed[period_s], due_at.get(period_s)
                scans[runner] = runner.scan(
                    stamp, readings, interlock, lost, commands, self._runners, at, hold
                )
            for runner, record in interleaved(scans).items():
                if isinstance(record, Exception):
                    # The station alarms for a loop that is no longer scanned.
                    log.error(_STOPPED, loop=runner.name, exc_info=record)
                    runner.retired = True
                    continue
                records.append(record)
                inputs, result = record.inputs, record.result
                moves[runner] = runner.port.moves(result, inputs.rate_share, inputs.written)
            if time.monotonic() > yield_at:
                await asyncio.sleep(0)
                yield_at = time.monotonic() + slice_s
        return moves

    async def _write(
        self,
        moves: Moves,
        readings: Readings,
        period_s: float,
        send_by: float,
        wait_until: float,
    ) -> None:
        routing = self._redundancy.route(self._plant, moves)
        heartbeat = self._heartbeat.moves(self._link, readings, period_s, routing.heartbeat)

        def report(sent: dict[str, Written]) -> None:
            outcomes = self._redundancy.outcomes(moves, sent)
            for runner in filter(moves.get, moves):
                runner.written = runner.port.written(outcomes)
            for tag in (move.tag for move in heartbeat):
                status = outcomes[tag].status
                if status in (NO_ANSWER, NOT_SENT):
                    continue  # only late: a link that stays mute goes down by itself
                trouble = f"the write of the heartbeat {tag} failed with {status}"
                self.heartbeat_trouble = "" if is_good(status) else trouble

        # The heartbeat is last, so that in a split request it arrives only if the moves did.
        if request := routing.moves + heartbeat:
            wait_s = wait_until - time.monotonic()
            await self._exchange.write(request, min(send_by, routing.send_by), wait_s, report)
        else:
            report({})
