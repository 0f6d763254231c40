"""One loop in service: its state, its waiting orders and its checkpoints."""

import time
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import structlog

from controller.ipc.marks import Mark
from controller.ipc.messages import (
    CHECKPOINT_EVERY_S,
    CHECKPOINT_EVERY_SCANS,
    Checkpoint,
    Order,
    Placement,
    Record,
)
from controller.link.ports import Interlock, Port, Readings
from controller.loop import reasons
from controller.loop.handover import on_another_server, reconfigured, resumed, with_other_sensors
from controller.loop.inputs import Command, ScanInputs, Written
from controller.loop.outlook import basis_of
from controller.loop.result import ScanResult
from controller.loop.snapshot import snapshot
from controller.loop.spec import AUTO, Mode
from controller.loop.stages import Stages
from controller.loop.tracking import Tracking
from controller.loop.units import wired
from controller.scan.outbox import Outbox
from controller.scan.rates import RateLimiter

log = structlog.get_logger()


class Hold(NamedTuple):
    """Keeps a loop from writing for one scan, in which it only tracks. See `ScanInputs`."""

    hold: str
    remote: tuple[tuple[int, float], ...]
    detached: bool
    mirrored: bool


class Runner:
    """Runs one configuration. A changed one gets a new runner, which takes over in `start`."""

    def __init__(self, placement: Placement, outbox: Outbox, previous: "Runner | None") -> None:
        if previous and not previous.started:
            placement = previous.placement._replace(config=placement.config)
        self.placement: Placement = placement
        self.config = config = placement.config
        self.name, self.loop, self.spec = config.name, config.loop, config.loop.spec
        self.loop.unpack()
        self.port = Port(config)
        self.rates = RateLimiter(self.spec, placement.idle_since)
        self.state = self.loop.initial_state()
        self.unit: tuple[str, ...] = ()  # the loops that it is wired to, itself included
        self.orders: dict[int, Order] = {}
        if previous and previous.orders:
            # It may be in mid-tick. It must neither judge them by its old limits nor write past
            # them, so it sits that scan out.
            self.orders, previous.orders = previous.orders, {}
            previous.in_service.retired = True
        self.written: tuple[Written | None, ...] = ()
        self.started: bool = False
        self.retired: bool = False
        self.sat_out = 0  # ticks since it retired, which its successor must take as lost
        self.scanned_at = 0.0
        self._outbox = outbox
        self._on_demand = config.optimises and not self.loop.outlook.has_targets
        self._previous = previous
        self._data: Path | None = previous._data if previous else placement.data
        self._mark: Mark | None = None  # only a loop that may resume auto needs one
        if self._data and self.spec.resume_within_s:
            self._mark = (previous and previous._mark) or Mark(self._data, self.name)
        self._gaps = outbox.gaps
        self._failure = ""
        self._checkpoint_at = 0.0
        self._scans_to_checkpoint = 0

    @property
    def in_service(self) -> "Runner":
        """Itself, or the one that it has yet to take over from."""
        return self._previous.in_service if self._previous else self

    def start(self, now: float, downtime_s: float) -> None:
        """Take over from the previous runner, or else from the stored state."""
        previous, self._previous = self._previous, None
        if previous:
            self._succeed(previous, now, downtime_s)
        earlier = previous.state if previous else self.placement.state
        try:
            if previous:
                self.state = reconfigured(self.loop, previous.loop, previous.state)
                if self.config.swaps_a_sensor_of(previous.config):
                    self.state = with_other_sensors(self.loop, self.state)
            elif earlier:
                self.state = resumed(self.loop, earlier, downtime_s)
        except Exception:
            log.exception("state not taken over", loop=self.name)
            requests = self.state.requests.tripped(reasons.STATE_LOST("; see the log"), Mode.OFF)
            seen = earlier.requests.last_command if earlier else 0
            self.state = self.state._replace(requests=requests._replace(last_command=seen))
        self.started = True
        self._keep_mark()
        self.checkpoint(now)

    def _succeed(self, previous: "Runner", now: float, downtime_s: float) -> None:
        if not previous.started:
            previous.start(now, downtime_s)
        previous.retired = True
        self._gaps = previous._gaps
        was, tags = previous.config.tags, self.config.tags
        if was.plant != tags.plant:
            # The old plant may be in mid-tick, and its record must precede the new checkpoint.
            self._outbox.collect()
        elif previous.written:
            outcomes = dict(zip((mv.tag for mv in was.mv), previous.written, strict=True))
            self.written = tuple(outcomes.get(mv.tag) for mv in tags.mv)
        if previous.spec.period_s == self.spec.period_s:
            self.scanned_at, self.sat_out = previous.scanned_at, previous.sat_out

    def change_server(self, now: float) -> None:
        self.state, self.written = on_another_server(self.loop, self.state), ()
        self.checkpoint(now)

    def checkpoint(self, now: float) -> None:
        after_gap, self._gaps = self._gaps != self._outbox.gaps, self._outbox.gaps
        # The first interval differs from loop to loop, so that checkpoints never come all at once.
        share = 1.0 if self._checkpoint_at and not after_gap else _stagger(self.name)
        self._checkpoint_at = time.monotonic() + share * CHECKPOINT_EVERY_S
        self._scans_to_checkpoint = round(share * CHECKPOINT_EVERY_SCANS)
        definition = self.config.definition
        self._outbox.put(Checkpoint(self.name, now, definition, snapshot(self.state), after_gap))

    def checkpoint_after_gap(self, now: float) -> None:
        if self._gaps != self._outbox.gaps:
            self.checkpoint(now)

    def take_orders(self, expired: list[int]) -> tuple[Command, ...]:
        """Those still in time, oldest first. The ids of the others go to `expired`."""
        now, seen = time.time(), self.state.requests.last_command
        new = [order for number, order in sorted(self.orders.items()) if number > seen]
        self.orders.clear()
        expired += [order.command.id for order in new if order.expires_at < now]
        return tuple(order.command for order in new if order.expires_at >= now)

    def scan(
        self,
        now: float,
        readings: Readings,
        interlock: Interlock,
        missed: int,
        commands: tuple[Command, ...],
        runners: Mapping[str, "Runner"],
        due_at: float | None = None,
        hold: Hold | None = None,
    ) -> Stages[Record]:
        """`due_at` is the monotonic time for which the scan was scheduled; None in lock-step."""
        self._scans_to_checkpoint -= 1
        if self._scans_to_checkpoint < 0 or time.monotonic() > self._checkpoint_at:
            self.checkpoint(now)
        missed, self.sat_out = missed + self.sat_out if self.scanned_at else 0, 0
        inputs = self.port.inputs(readings, self.written, missed, commands, interlock)
        self.written, self.scanned_at = (), now
        due_at = due_at if self.rates.budgets else None
        if hold:
            self.rates.forget()
        elif due_at is not None and (shares := self.rates.shares(due_at)):
            inputs = inputs._replace(rate_share=shares)
        try:
            if self.unit:
                unit = (runners[name].in_service for name in self.unit if name in runners)
                inputs = wired(self.spec, inputs, {r.name: (r.spec, r.state) for r in unit})
            if hold:
                inputs = inputs._replace(**hold._asdict())
            yield
            self.state, result = yield from self.loop.stages(self.state, inputs)
            yield
        except Exception as error:
            inputs, result = self._fail(now, inputs, error)
        if due_at is not None:
            self.rates.record(due_at, result)
        self._keep_mark()
        return Record(self.name, inputs, result, basis_of(self.state) if self._on_demand else None)

    def _keep_mark(self) -> None:
        if self._mark:
            self._mark.follow(self.state.requests.target is AUTO)

    def _fail(
        self, now: float, inputs: ScanInputs, error: Exception
    ) -> tuple[ScanInputs, ScanResult]:
        """Scan again without the law, as a fault that forbids writing: it trips and alarms."""
        reason = reasons.LOOP_FAILED(type(error).__name__)
        if reason != self._failure:
            self._failure = reason
            log.exception("loop failed", loop=self.name)
        if self.state.tracking.state is not None or self.state.wait_ticks > 0:
            self.state = self.state._replace(tracking=Tracking(), wait_ticks=0)
            self.checkpoint(now)
        inputs = inputs._replace(fault=reason, denied=reason, hold="")
        self.state, result = self.loop.step(self.state, inputs)
        return inputs, result


def _stagger(name: str) -> float:
    return 0.1 + 0.9 * zlib.crc32(name.encode()) / 2**32
