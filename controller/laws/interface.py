"""The one interface behind which every law runs.

Signals are absolute and in the model's units and order; `loop/transformed.py` converts those that
have a transform. Every number that a law is handed is finite, except limits, which may be infinite.
No call changes its arguments.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from controller.frozen import Frozen
from controller.laws.steady_state import SteadyState
from controller.models.transfer import Array, Flags, Model
from controller.pickling import Picklable

# Named arrays, so that a state is its own snapshot.
State: TypeAlias = Mapping[str, Array]
# From the CVs and then the MVs in the model's units, to engineering values, and their slopes.
Units: TypeAlias = Callable[[Array], tuple[Array, Array]]


class DesignError(Exception):
    """No law can be built. The message says why and what to change.

    `key` is the law key at fault, or empty when it is the model or the choice of law. A signal's
    key is given in full, such as "mv.Duty.cost".
    """

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


@dataclass(frozen=True)
class Problem:
    """What a law is designed for. Spans are positive and scale the default weights."""

    model: Model
    period_s: float
    cv_span: tuple[float, ...]
    mv_span: tuple[float, ...]
    # Per CV: whether it has a zone in place of a setpoint, and its setpoint's priority (1 is given
    # up last). Empty means setpoints on all, and equal priorities.
    zoned: tuple[bool, ...] = ()
    priority: tuple[int, ...] = ()
    # Per CV, the time between an analyser's samples; 0, or empty, means every period.
    update_every_s: tuple[float, ...] = ()
    # Per CV, the priority of its zone, or 0 if it has no finite limit. A CV with a setpoint may
    # have a zone too, and a `zoned` one with no limit is only measured. Empty means that just the
    # `zoned` CVs have limits, at their `priority`.
    zone_priority: tuple[int, ...] = ()
    # Per DV: whether it is read from the plant rather than inferred (empty means all are read),
    # and its span, which is infinite if it has no range.
    dv_measured: tuple[bool, ...] = ()
    dv_span: tuple[float, ...] = ()

    def only_measures(self, cv: int) -> bool:
        """Whether this CV has neither a setpoint nor a limit."""
        return bool(self.zone_priority and self.zoned[cv] and not self.zone_priority[cv])


class Sample(Frozen, frozen=True):
    """One period's data. A CV that is not fresh, and a bad DV, hold their last good value."""

    cv: Array
    cv_fresh: Flags
    setpoint: Array
    mv: Array  # applied by the plant over the period just ended, whatever was requested
    dv: Array
    # False outside auto, where no move of the law's was made.
    closed: bool = True
    # The plant is holding every MV back, for a reason that may pass at any time; or a limit that
    # held an MV has just lifted.
    inhibited: bool = False
    idle: tuple[int, ...] = ()  # the CVs that are out of service
    clamped: tuple[int, ...] = ()  # the MVs that have stood still for a while, whatever was written
    # A schedule's signal, in engineering units. None while it is bad, and without a schedule.
    operating_point: float | None = None


class Economics(NamedTuple):
    """What to do with the freedom that zones and setpoints leave. It is no part of the design, so
    that a new price neither rebuilds the law nor changes its tuning."""

    cv_cost: Array  # per hour and unit; below zero it earns
    mv_cost: Array
    ideal: Array  # per MV, where it rests when it is not needed; NaN for none
    ideal_priority: tuple[int, ...]  # per MV; 0 ranks the ideal value after the costs
    units: Units | None = None  # in which the costs are given, if they are not the model's
    # Per MV, the low and high end of where the model holds. Only zones and setpoints go beyond.
    model_range: tuple[Array, Array] | None = None


class MvDither(NamedTuple):
    """A plant test's targets for the MVs, which take the place of the economics. They rank below
    every zone and setpoint, so an MV gets only as much of its dither as those leave room for."""

    centre: Array  # where the MVs stood when the test began
    target: Array  # that, with the dither


class Limits(Frozen, frozen=True):
    """What a decision must respect.

    The move made now lies in [next_low, next_high], which is never empty and already allows for
    the rate limit, wind-up flags and an MV that is ramping back from outside its limits. Later
    moves of a plan obey `low`, `high` and `max_step`. An MV out of service has low == high.
    """

    next_low: Array
    next_high: Array
    low: Array
    high: Array
    max_step: Array  # per period
    zone_low: Array  # per CV; infinite where there is no zone
    zone_high: Array
    cv_in_service: Flags
    economics: Economics | None = None
    # The CVs that are out of service for a fault, not by an operator's choice. Their limits still
    # matter, so economics respects them as the model predicts them.
    cv_failed: tuple[int, ...] = ()
    # With economics: the MVs that stand still just now, though the writes have moved on.
    mv_stalled: tuple[int, ...] = ()
    dither: MvDither | None = None  # for a law that `has_mv_targets`

    @property
    def has_aims(self) -> bool:
        """Whether anything asks for the freedom that zones and setpoints leave."""
        return bool(self.economics or self.dither)


class Decision(Frozen, frozen=True):
    mv: Array
    given_up: tuple[str, ...] = ()  # soft limits that the plan breaks, such as "xD high"
    # Only if the law worked it out anyway. `Law.steady_state` gives it on demand.
    steady_state: SteadyState | None = None


class Forecast(NamedTuple):
    """Row j holds the CVs j + 1 periods from now, and the MVs written j periods from now."""

    cv: Array
    mv: Array


class Law(Picklable, ABC):
    """An immutable, picklable design. Equal arguments give bit-equal results."""

    problem: Problem
    # The law's own frozen dataclass of keys (see `keys.py`), with every default worked out.
    tuning: Any
    # It moves by the change in the error, and keeps no other memory of the setpoint.
    incremental = False
    # It makes up at once for a move that was not applied, so it is told of a write that is merely
    # late as if it had been. Otherwise it would make that move twice, and oscillate.
    repeats_missed_moves = False
    # It can rest with an error, so that a change of its gain would move the MVs. A schedule
    # prevents that through `wanted` and `wanting`.
    has_bias = False
    # Its setpoints leave the MVs some freedom, in which it steers them to targets.
    has_mv_targets = False

    @abstractmethod
    def start(self, sample: Sample, earlier: State | None = None) -> State:
        """Take the plant to be at rest at this sample, ignoring its setpoints.

        The same scan then runs `observe` and `decide`. An adaptive law keeps what it had learned
        in `earlier`, a state of this same law from before an outage.
        """

    @abstractmethod
    def observe(self, state: State, sample: Sample) -> State:
        """Advance one period. Runs in every mode, and once for each lost tick."""

    def observe_numbers(self, state: State, numbers: tuple[float, ...]) -> State | None:
        """`observe` to the bit, without the cost of a sample's arrays; None if it has no such way.

        Only for a closed loop with every CV fresh, and nothing inhibited, idle or clamped.
        `numbers` are the CVs, the setpoints, the MVs and the DVs.
        """
        return None

    @abstractmethod
    def decide(self, state: State, limits: Limits) -> Decision:
        """Choose the MVs to write now. A failed solve returns NaN."""

    def adopt(self, previous: "Law", state: State) -> State | None:
        """Carry on from another design's state without a bump, or None if it does not fit."""
        return None

    def carry(self, previous: "Law", state: State) -> State:
        """Carry on from a design of the same type for another operating point. A loop that was at
        rest stays at rest, and what its model had yet to do goes on at this model's pace."""
        raise NotImplementedError

    def wanted(self, state: State) -> Array:
        """The MVs that it asks for, before any limit, if it is of a type that may have a bias."""
        raise NotImplementedError

    def wanting(self, state: State, mv: Array) -> State:
        """The state with the bias that makes it ask for `mv`, or as it is if it has no bias."""
        return state

    def forecast(self, state: State, limits: Limits) -> Forecast | None:
        """The plan behind `decide`, for display. None for a law that makes no plan."""
        return None

    def steady_state(self, state: State, limits: Limits) -> SteadyState | None:
        """Where `decide` is heading, and why. None for a law that has no targets."""
        return None

    def inferred(self, state: State) -> Array:
        """For each DV that is not measured, in order, how far it has moved since the law began."""
        return np.zeros(0)

    def linearised(self) -> "Law":
        """The law to analyse: one that is affine while no limit is met and every CV is fresh."""
        return self
