"""What a plan is judged by."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from controller.laws.interface import Limits, Problem
from controller.laws.predictive.estimator import Indices, Predictor, StateSlices
from controller.laws.predictive.horizon import Prediction
from controller.models.recursion import Operator
from controller.models.transfer import Array, Flags

# A matrix with more entries than this, mostly zeros, is quicker to apply as a sparse one.
_DENSE_ENTRIES = 100_000


@dataclass(frozen=True, eq=False)
class Cost:
    """|on_error (reference - CVs)|^2 + |on_move plan|^2 + |on_position (MVs - where they rest)|^2
    + |on_spare (the MVs' distance from their targets, in directions that no setpoint fixes)|^2

    `on_error` has an entry per point; the others have a row of blocks per MV.
    """

    problem: Problem
    layout: StateSlices
    prediction: Prediction
    final: Array  # see Predictor.final
    gains: Array
    integrating: Flags
    filter_time_s: tuple[float, ...]
    on_error: Array
    on_move: Array
    on_position: Array
    # Added to the reference, per unit of the error that would remain if no MV moved.
    compensation: Array | None = None
    on_spare: Array | None = None  # None for a law that has no MV targets
    optimise_time_s: float = 0.0

    @cached_property
    def zoned(self) -> Flags:
        """Per CV, whether it has no setpoint."""
        return np.array(self.problem.zoned or (False,) * len(self.gains))

    @cached_property
    def priority(self) -> Indices:
        return np.array(self.problem.priority or (1,) * len(self.gains))

    @cached_property
    def zone_priority(self) -> Indices:
        """Per CV, or 0 if it has no limits."""
        return np.array(self.problem.zone_priority or self.priority * self.zoned)

    def within_zones(self, values: Array, limits: Limits) -> Array:
        """Each CV's value, brought inside its zone unless its setpoint outranks that."""
        inside = np.clip(values, limits.zone_low, limits.zone_high)
        return np.where(self.zoned | (self.zone_priority <= self.priority), inside, values)

    @classmethod
    def of(
        cls,
        problem: Problem,
        predictor: Predictor,
        prediction: Prediction,
        filter_time_s: tuple[float, ...],
        *,
        on_error: Array,
        on_move: Array,
        on_position: Array,
    ) -> "Cost":
        dynamics = predictor.dynamics
        model = (
            predictor.layout,
            prediction,
            predictor.final(),
            dynamics.gains,
            dynamics.integrating,
        )
        return cls(problem, *model, filter_time_s, on_error, on_move, on_position)


def compact(matrix: Array) -> Operator:
    """In the form that is quickest to multiply by a vector."""
    if matrix.size > _DENSE_ENTRIES and np.count_nonzero(matrix) < matrix.size / 4:
        return sparse.csr_array(matrix)
    return matrix
