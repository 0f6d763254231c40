"""What one scan of a loop produces."""

import math
from enum import StrEnum
from typing import NamedTuple

from controller.frozen import Frozen
from controller.laws.steady_state import SteadyState
from controller.loop.spec import Mode


class AlarmKind(StrEnum):
    TRIP = "trip"
    PLANT = "plant"
    SIGNAL = "signal"
    WRITE = "write"
    READBACK = "readback"
    SOLVE = "solve"
    MODEL = "model"
    TEST = "test"


class Alarm(NamedTuple):
    """A condition that holds at this scan. Its kind and signal identify it from scan to scan."""

    kind: AlarmKind
    signal: str
    message: str


class Counters(Frozen, frozen=True, array_like=True, forbid_unknown_fields=True):
    scans: int = 0
    overruns: int = 0  # lost ticks
    in_auto: int = 0
    at_limit: int = 0  # scans in auto with some MV at a limit

    def after_scan(self, missed: int, in_auto: bool, limited: bool) -> "Counters":
        at_limit = self.at_limit + (in_auto & limited)
        return Counters(self.scans + 1, self.overruns + missed, self.in_auto + in_auto, at_limit)


class Phase(StrEnum):
    NONE = "none"
    STARTING = "starting"
    RUNNING = "running"
    RETURNING = "returning"
    COMPLETE = "complete"
    ABORTED = "aborted"

    @property
    def active(self) -> bool:
        return self in (Phase.STARTING, Phase.RUNNING, Phase.RETURNING)


class Progress(NamedTuple):
    """Of a plant test."""

    name: str = ""
    phase: Phase = Phase.NONE
    tick: int = 0
    ticks: int = 1
    outcome: str = ""  # why it was aborted, and any MV that it did not put back
    in_auto: bool = False
    # In auto, while it runs: what is added to each CV's setpoint, then to each MV's target.
    dither: tuple[float, ...] = ()

    @property
    def share(self) -> float:
        return min(self.tick / self.ticks, 1.0)


class ScanResult(Frozen, frozen=True, array_like=True, forbid_unknown_fields=True):
    """Per-signal tuples follow the spec's order. NaN means that there is no such value.

    The journal stores it by position: add fields at the end, with a default.
    """

    requested: Mode
    mode: Mode
    reason: str  # why the mode differs from the request, or why the loop is coasting
    setpoint: tuple[float, ...]  # the operator's, without a plant test's dither
    cv: tuple[float, ...]  # the last good values
    cv_fault: tuple[str, ...]  # why a reading was not used; empty when it is sound
    applied: tuple[float, ...]
    manual: tuple[float, ...]
    output: tuple[float, ...]  # in shadow, what auto would write
    write: tuple[bool, ...]  # which outputs go to the plant
    limit: tuple[str, ...]  # per MV: "", "low", "high", "rate", "wind-up" or "out of service"
    given_up: tuple[str, ...]
    out_of_service: tuple[str, ...]  # names of CVs and MVs
    prediction_error: tuple[float, ...]
    alarms: tuple[Alarm, ...]
    refused: tuple[tuple[int, str], ...]  # (command id, reason)
    counters: Counters
    test: Progress | None = None  # the latest plant test
    withdrawn: tuple[str, ...] = ()  # the CVs and MVs that an operator took out of service
    steady_state: SteadyState | None = None  # see `Outlook` for the loops that have it here
    estimate: tuple[float, ...] = ()  # per DV, while any is inferred: its change since the start
    cost_rate: float = 0.0  # per hour, at the readings
    operating_point: float | None = None  # the value for which a schedule's design is in force

    def estimate_of(self, k: int) -> float:
        return self.estimate[k] if self.estimate else math.nan
