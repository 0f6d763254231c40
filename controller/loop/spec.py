"""What a loop is configured to do, apart from its law. Times are whole ticks of its period."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from controller.loop.scale import Scale
from controller.models.expression import Expression
from controller.models.transfer import Array
from controller.models.transforms import Transform


class Mode(StrEnum):
    OFF = "off"
    MANUAL = "manual"
    SHADOW = "shadow"
    AUTO = "auto"

    @property
    def writes(self) -> bool:
        return self is AUTO or self is MANUAL


OFF, MANUAL, SHADOW, AUTO = Mode  # for the scan: looking up an enum's member is slow


class Calculation(NamedTuple):
    expression: Expression
    inputs: "tuple[SignalSpec, ...]"  # their checks, in the expression's order


@dataclass(frozen=True, slots=True, kw_only=True)
class SignalSpec:
    """A signal and the checks that its readings must pass. A count of 0 turns a check off."""

    name: str
    unit: str = ""
    range: tuple[float, float] = (-math.inf, math.inf)  # a reading outside is bad
    stale_ticks: int = 0  # bad once the source timestamp has stood this long
    frozen_ticks: int = 0  # bad once the value has stood this long
    max_jump: float = math.inf  # a larger change from one sample to the next is a spike
    update_ticks: int = 0  # an analyser's time between samples
    # A bad CV or MV drops out of service, and returns by itself, instead of tripping the loop.
    optional: bool = False
    measured: bool = True  # a DV that is not has no tag, and is inferred from the CVs
    accept_override: bool = False  # a forced or constant value is used like any other
    transform: Transform | None = None  # gives the value that the model and the law use
    calculation: Calculation | None = None  # for a CV or DV that has no tag of its own
    constant: bool = False  # an input of a calculation that is set by hand
    scale: Scale | None = None  # of its tag. A loop sees only engineering units

    def linear(self, value: float) -> float:
        return self.transform.forward(value) if self.transform else value

    def from_linear(self, linear: float) -> float:
        return self.transform.inverse(linear) if self.transform else linear

    def linear_change(self, start: float, changes: Array) -> Array:
        """What changes from `start`, in engineering units, come to in the model's."""
        if not (curve := self.transform):
            return changes
        return curve.forward_all(start + changes) - curve.forward_all(np.array(start))

    def engineering_change(self, start: float, linear_changes: Array) -> Array:
        if not (curve := self.transform):
            return linear_changes
        linear = np.array(curve.forward(start))
        return curve.inverse_all(linear + linear_changes) - curve.inverse_all(linear)

    def linear_span(self, ends: tuple[float, float]) -> float:
        return abs(self.linear(ends[1]) - self.linear(ends[0]))

    @property
    def refuses_override(self) -> bool:
        return not self.accept_override


@dataclass(frozen=True, slots=True, kw_only=True)
class CvSpec(SignalSpec):
    setpoint: float | None = None  # with no zone, None takes the first good reading
    setpoint_limits: tuple[float, float]
    zone: tuple[float, float] | None = None  # either end may be infinite
    priority: int = 1  # 1 is given up last
    zone_priority: int | None = None  # None means the same as `priority`
    cost: float = 0.0  # per hour and unit; below zero it earns
    # The sign of each MV's effect on this CV: tells a cascade's master which way is blocked.
    gain_signs: tuple[int, ...] = ()

    @property
    def has_setpoint(self) -> bool:
        return self.zone is None or self.setpoint is not None

    @property
    def is_only_measured(self) -> bool:
        return self.zone == (-math.inf, math.inf) and not self.has_setpoint

    def shown(self, setpoint: float) -> float:
        """Without a setpoint a CV shows the middle of its zone, and an open zone has none."""
        is_open = self.zone is not None and not all(map(math.isfinite, self.zone))
        return math.nan if is_open and not self.has_setpoint else setpoint


@dataclass(frozen=True, slots=True, kw_only=True)
class MvSpec(SignalSpec):
    """The checks apply to the read-back. `limits` bound what is written, not what is read."""

    limits: tuple[float, float]
    max_step: float = math.inf  # per period
    readback_scale: Scale | None = None  # of the tag that it is read from
    separate_readback: bool = False
    readback_tolerance: float = math.inf
    # Identifies the actuator, so that loops that share it never write together.
    actuator: str = ""
    cascade: tuple[str, str] | None = None  # the loop and CV whose setpoint this MV is
    cost: float = 0.0  # per hour and unit; below zero it earns
    ideal: float | None = None  # where it rests when it is not needed
    ideal_priority: int | None = None  # None ranks the ideal value after the costs
    model_range: tuple[float, float] | None = None  # costs and ideal values take it no further

    @property
    def refuses_override(self) -> bool:
        """The MV's own tag is true even when forced, and some servers mark all that is written."""
        return self.separate_readback and not self.accept_override

    @property
    def count(self) -> float:
        """No tag's type rounds a write by as much as this."""
        return self.scale.per_count if self.scale else 1.0


class SignalNames(NamedTuple):
    """A loop's signals, in the order of every per-signal tuple."""

    cv: tuple[str, ...]
    mv: tuple[str, ...]
    dv: tuple[str, ...]

    @classmethod
    def of(cls, definition: Mapping[str, Any]) -> "SignalNames":
        """From a loop's table, without building the loop."""
        return cls(*(tuple(definition.get(kind) or ()) for kind in cls._fields))


@dataclass(frozen=True, slots=True, kw_only=True)
class LoopSpec:
    name: str
    period_s: float
    cvs: tuple[CvSpec, ...]
    mvs: tuple[MvSpec, ...]
    dvs: tuple[SignalSpec, ...] = ()
    start_in: Mode = Mode.OFF
    coast_ticks: int = 3  # how long auto rides out a fault
    fallback: Mode = Mode.MANUAL  # where it goes then: manual or off
    track_setpoint: bool = False  # outside auto and shadow, setpoints follow their CVs
    resume_within_s: float = 0.0  # auto survives a restart of the service no longer than this

    @property
    def signals(self) -> tuple[SignalSpec, ...]:
        return self.cvs + self.mvs + self.dvs

    @property
    def transforms(self) -> dict[str, Transform]:
        return {signal.name: signal.transform for signal in self.signals if signal.transform}

    @property
    def names(self) -> SignalNames:
        return SignalNames(*(tuple(s.name for s in of) for of in (self.cvs, self.mvs, self.dvs)))
