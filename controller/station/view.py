"""What the station knows of one loop just now."""

import math
import time
from collections.abc import Mapping
from typing import Any

from controller.config.settings import LoopConfig
from controller.ipc.messages import Checkpoint, Order, Record
from controller.laws.steady_state import SteadyState
from controller.loop import reasons
from controller.loop.explanation import Target, targets_of
from controller.loop.inputs import Action
from controller.loop.requests import Requests, after_command, initial_requests
from controller.loop.result import AlarmKind, Counters, Progress
from controller.loop.snapshot import restore
from controller.loop.spec import LoopSpec, Mode, SignalNames
from controller.loop.state import LoopState
from controller.station.deviations import Deviations

SILENT_PERIODS = 3  # with SILENT_S added: how long a loop may go unheard and count as scanning
SILENT_S = 5.0


class LoopView:
    def __init__(self, config: LoopConfig) -> None:
        self.config = config
        self.record: Record | None = None  # the last scan; it always fits `config`
        self.time = 0.0  # of the last scan
        self.worker: int | None = None  # while a connected worker runs the loop
        self.pending: list[Order] = []  # acknowledged, and not yet seen in a scan
        self.last_refusal = ""
        self.masters: dict[str, list[str]] = {}  # by CV: the loops that cascade to its setpoint
        self.deviations = Deviations()
        self._heard_at = -math.inf
        # Stands in for a scan until the first one arrives, which can take a whole period.
        self._state: LoopState | None = None
        self._fits = True  # whether the worker's version of the loop has the same signals
        self._in_step = True  # and whether it is the same in every way
        self._explained: tuple[Record, SteadyState | None, Mapping[str, Target]] | None = None

    @property
    def name(self) -> str:
        return self.config.name

    @property
    def spec(self) -> LoopSpec:
        return self.config.loop.spec

    @property
    def known(self) -> bool:
        """Whether this station has yet seen the loop's state."""
        return self.record is not None or self._state is not None

    @property
    def scanning(self) -> bool:
        allowed_s = SILENT_PERIODS * self.spec.period_s + SILENT_S
        return self.worker is not None and time.monotonic() - self._heard_at < allowed_s

    @property
    def mode(self) -> Mode:
        latest = self._state or (self.record and self.record.result)
        return latest.mode if latest and self.scanning else Mode.OFF

    @property
    def reason(self) -> str:
        if not self.scanning:
            return reasons.NOT_SCANNED()
        if self.mode is not self.requested and any(
            order.command.action is Action.MODE for order in self.pending
        ):
            return reasons.NEXT_SCAN()
        if self.record and not self._state:
            return self.record.result.reason
        return self.requests.trip or ("" if self.mode is self.requested else reasons.FIRST_SCAN())

    @property
    def counters(self) -> Counters:
        latest = self._state or (self.record and self.record.result)
        return latest.counters if latest else Counters()

    @property
    def test(self) -> Progress:
        """Of the latest plant test."""
        if self._state:
            return self._state.test.progress if self._state.test else Progress()
        return (self.record and self.record.result.test) or Progress()

    @property
    def testing(self) -> bool:
        asked = any(order.command.action is Action.START_TEST for order in self.pending)
        return asked or self.test.phase.active

    @property
    def requests(self) -> Requests:
        """As they will be once the pending commands have been taken."""
        requests = self._taken_requests()
        for order in self.pending:
            if not self.config.loop.objection(order.command, requests.target):
                requests = after_command(self.spec, requests, order.command)
        return requests

    @property
    def requested(self) -> Mode:
        return self.requests.requested

    def setpoint(self, i: int) -> float:
        return self.spec.cvs[i].shown(self.requests.setpoint[i])

    def manual(self, j: int) -> float:
        value = self.requests.manual[j]
        return self.record.result.applied[j] if self.record and math.isnan(value) else value

    def target(self, signal: str) -> Target:
        """Where a CV or an MV is heading, and why."""
        if self.record is None or self._state or not self.scanning:
            return Target(why="unknown, because the loop is not being scanned")
        return self._explanation(self.record)[1][signal]

    @property
    def yielding(self) -> tuple[str, ...]:
        """The CVs whose setpoints cannot be held."""
        return steady.yielding if (steady := self.steady_state) else ()

    @property
    def steady_state(self) -> SteadyState | None:
        live = self.record and not self._state and self.scanning
        return self._explanation(self.record)[0] if self.record and live else None

    def _explanation(self, record: Record) -> tuple[SteadyState | None, Mapping[str, Target]]:
        """Worked out at most once for each scan, and only if somebody asks."""
        if self._explained is None or self._explained[0].inputs is not record.inputs:
            result = record.result
            steady = result.steady_state or self.config.loop.outlook.steady_state(
                record.basis, record.inputs, result
            )
            cvs, mvs, _ = self.spec.names
            self._explained = record, steady, targets_of(cvs, mvs, result, steady)
        return self._explained[1:]

    def reconfigure(self, config: LoopConfig) -> None:
        if config.definition != self.config.definition:
            self._in_step = False
            if self.record and self.record.basis:
                self._explanation(self.record)  # while the law that made it is at hand
        if config.loop.spec.names != self.spec.names:
            self.record, self._state, self._fits = None, None, False
            self.deviations.keep_only(config.loop.spec.names.cv)
        self.config = config

    def running_on(self, worker: int, definition: Mapping[str, Any]) -> None:
        self.worker, self._heard_at = worker, time.monotonic()
        self._in_step = definition == self.config.definition
        self._fits = SignalNames.of(definition) == self.spec.names

    def starting_from(self, state: LoopState) -> None:
        self._state = state._replace(mode=Mode.OFF)

    def checkpointed(self, checkpoint: Checkpoint) -> None:
        self._in_step = checkpoint.definition == self.config.definition
        self._fits = SignalNames.of(checkpoint.definition) == self.spec.names
        if self._fits and (self.record is None or self._state or checkpoint.after_gap):
            self._state = restore(checkpoint.snapshot)
        elif self._fits and self.record:
            # A reload may have moved a setpoint, and the next scan can be a long way off.
            setpoint = tuple(checkpoint.snapshot["requests"]["setpoint"])
            result = self.record.result._replace(setpoint=setpoint)
            self.record = self.record._replace(result=result)

    def scanned(self, at: float, record: Record, heard_at: float) -> None:
        self.time, self._heard_at = at, heard_at
        if self._fits:
            # One design's state means nothing to another.
            self.record = record if self._in_step else record._replace(basis=None)
            self._state = None
            self.deviations.follow(self.spec, record.result, lambda: self.steady_state)

    def _taken_requests(self) -> Requests:
        if self._state:
            return self._state.requests
        if self.record is None:
            return initial_requests(self.spec)
        result = self.record.result
        requests = Requests(result.requested, result.setpoint, result.manual, result.withdrawn)
        for kind, _, message in result.alarms:
            if kind is AlarmKind.TRIP:  # the scan's own reason may be a later hold
                return requests.tripped(message.partition(": ")[2], result.mode)
        return requests
