"""What a loop did over some time, whether the journal or a historian recorded it."""

from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from controller.journal.series import stretches_of
from controller.models.transfer import Array, Flags


@dataclass(frozen=True, kw_only=True)
class Cv:
    name: str
    unit: str = ""
    value: Array  # NaN where it was bad
    setpoint: Array | None  # None if it has only a zone
    in_spec: Flags | None = None
    dead_time_s: float | None = None
    every: int = 1  # rows to a sample, for an analyser
    span: float = 0.0  # of its range, if that is known
    is_interpolated: bool = False


@dataclass(frozen=True, kw_only=True)
class Mv:
    name: str
    unit: str = ""
    request: Array
    position: Array | None = None  # where a read-back shows it
    at_low: Flags
    at_high: Flags
    at_rate: Flags | None = None


@dataclass(frozen=True)
class Limit:
    """One that held an optimiser back."""

    signal: str
    limit: str  # "low limit" or "high limit"
    share: float  # of the time
    shadow_price: float  # the mean while it did
    cost_per_unit: float  # what one more unit of room would have saved, in all


@dataclass(frozen=True, kw_only=True)
class Operation:
    """Every array has a row for each sample."""

    name: str
    period_s: float
    time_s: Array
    start: datetime | None  # the first row's, if the record has dates
    auto: Flags | None  # None if the record does not say
    testing: Flags | None = None
    cvs: list[Cv]
    mvs: list[Mv]
    optimises: bool = False  # so its MVs are meant to rest at limits
    cost_rate: Array | None = None
    limits: list[Limit] = field(default_factory=list)

    @property
    def in_control(self) -> Flags:
        """In auto, with no plant test to upset it on purpose."""
        auto = np.ones(len(self.time_s), dtype=bool) if self.auto is None else self.auto
        return auto if self.testing is None else auto & ~self.testing

    def stretches(self, where: Flags) -> list[slice]:
        return stretches_of(self.time_s, self.period_s, where)
