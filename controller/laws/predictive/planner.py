"""Finds the best plan of moves within the limits, for one set of CVs in service."""

import math
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.laws.interface import Limits
from controller.laws.predictive.cost import Cost
from controller.laws.predictive.explanation import explained
from controller.laws.predictive.goals import Goals
from controller.laws.predictive.least_squares import LeastSquares
from controller.laws.predictive.spare import spare_part
from controller.laws.predictive.steering import Steering
from controller.laws.qp import LARGE
from controller.laws.steady_state import SteadyState
from controller.models.transfer import Array, Flags
from controller.pickling import Picklable


class Plan(NamedTuple):
    moves: Array  # one row of blocks per MV
    given_up: tuple[str, ...] = ()
    steady_state: SteadyState | None = None


class Planner(Picklable):
    """The cost is factorised once. A constrained solve is then a search for the feasible point
    nearest the unconstrained plan, in coordinates where the cost is distance squared."""

    def __init__(
        self, cost: Cost, in_service: Flags | None = None, optimises: bool = False
    ) -> None:
        """`optimises` says that the limits will come with economics."""
        if in_service is None:
            in_service = np.ones(len(cost.gains), dtype=bool)
        self.cost, self._in_service = cost, in_service
        mvs, self._blocks = cost.on_move.shape
        self._ends = cost.prediction.edges[1:] - 1.0
        self._other_goals: dict[tuple[tuple[int, ...], ...], Goals] = {}

        # A square loop with setpoints alone has no MV targets, even with a CV out of service.
        self._square = len(in_service) == mvs and not (cost.zoned | (cost.zone_priority > 0)).any()
        spare, self._setpoints_conflict = self._spare()
        wants_targets = cost.on_spare is not None and (optimises or not self._square)
        self.steers = wants_targets and bool(spare.any())
        # Whether economics would need a planner of their own.
        self.ignores_spare = bool(spare.any()) and not self.steers

        limited = in_service & (cost.zone_priority > 0)
        priorities = set(cost.priority[in_service & ~cost.zoned].tolist())
        # Whether there are targets to work out even when the plan meets no limit.
        self._ranked = bool(limited.any() or len(priorities) > 1)
        self.fit = LeastSquares(cost, in_service, spare if self.steers else None)
        self._limited = limited
        if self._ranked or mvs > 1:  # a single loop's is quick to make, and many never need it
            _ = self._steering

    @cached_property
    def _steering(self) -> Steering:
        return Steering(self.cost, self.fit, self._limited)

    @cached_property
    def _goals(self) -> Goals:
        return Goals(self.cost, self._in_service)

    def _spare(self) -> tuple[Array, bool]:
        """As `spare_part`, and whether the setpoints are too many for the MVs."""
        cost, mvs = self.cost, len(self.cost.on_move)
        if self._square and mvs == 1:
            served = self._in_service[0] and cost.priority[0] > 0 and (cost.on_error**2).any()
            if served and cost.gains[0, 0]:
                # The commonest loop. It needs no goals until someone asks where it is heading.
                return np.zeros((1, 1)), False
        goals = self._goals
        held = goals.used & (goals.is_setpoint | goals.integrating)
        spare = spare_part(goals.gains[held], goals.targets.effect)
        return spare, bool(mvs - round(spare.trace()) < (held & goals.is_setpoint).sum())

    def away_from_limits(self) -> "Planner":
        """The same plans while no limit is near, without targets if they cannot then matter."""
        planner = copy(self)
        planner._ranked = self._ranked and bool(self._setpoints_conflict)
        return planner

    def unconstrained_mv(self, state: Array) -> Array:
        return np.asarray(self.fit.per_state[len(self.fit.spread) :: self._blocks] @ state)

    def mv_per_reference(self) -> Array:
        """Of `unconstrained_mv`, with the offset compensator's share."""
        return self.fit.per_state[len(self.fit.spread) :: self._blocks, self.cost.layout.reference]

    def easy_mv(self, plan: Array, limits: Limits) -> Array | None:
        """The MVs to write, if no limit touches the unconstrained `plan`. Lists beat arrays at
        this size."""
        if self._ranked or limits.has_aims:
            return None
        values, blocks, half = plan.tolist(), self._blocks, len(plan) // 2
        next_low, next_high = limits.next_low.tolist(), limits.next_high.tolist()
        low, high, max_step = limits.low.tolist(), limits.high.tolist(), limits.max_step.tolist()
        for j, step in enumerate(max_step):
            start = j * blocks
            reached = values[half + start : half + start + blocks]
            if not next_low[j] <= reached[0] <= next_high[j]:
                return None
            reached.sort()
            if not (low[j] <= reached[0] and reached[-1] <= high[j]):
                return None
            if step < math.inf and not max(map(abs, values[start : start + blocks])) <= step:
                return None
        first: Array = plan[half::blocks]
        return first

    def plan(
        self, state: Array, limits: Limits, unconstrained: Array, offset: Array | None = None
    ) -> Plan | None:
        """None if the solver fails. `offset` is added to the reference at each point."""
        lower, upper = self._mv_bounds(limits)
        bounds, shift = (lower.ravel(), upper.ravel()), offset
        if shift is not None:
            shift = shift[self.fit.aimed]
        if not (self._ranked or self.steers or limits.economics):
            return self._within(unconstrained, shift, *bounds)
        if not np.isfinite(unconstrained).all():
            return None

        goals, steering = self._goals_for(limits), self._steering
        needed = goals.needed(state, limits)
        shift = steering.shift(state, limits, needed) + (0.0 if shift is None else shift)
        if self._square and not limits.economics:
            return self._within(unconstrained, shift, *bounds)
        optimum = goals.optimum(state, limits, needed)
        moves = steering.moves(state, limits, goals, needed, optimum, unconstrained, shift, bounds)
        if moves is None:
            return None
        return Plan(
            moves.reshape(-1, self._blocks),
            goals.given_up(optimum.ranked if goals.is_ideal.any() else needed),
            explained(goals, optimum, state, limits),
        )

    def steady_state(self, state: Array, limits: Limits) -> SteadyState:
        goals = self._goals_for(limits)
        return explained(goals, goals.optimum(state, limits), state, limits)

    def _within(self, plan: Array, shift: Array | None, lower: Array, upper: Array) -> Plan | None:
        """The nearest to the unconstrained `plan` that keeps the MVs' bounds."""
        if shift is not None:
            plan = self.fit.shifted(plan, shift)
        if (point := self._steering.polytope.nearest(lower - plan, upper - plan)) is None:
            return None
        return Plan((plan[: len(point)] + self.fit.spread @ point).reshape(-1, self._blocks))

    def _goals_for(self, limits: Limits) -> Goals:
        economics = limits.economics
        if not (economics and (limits.cv_failed or any(economics.ideal_priority))):
            return self._goals
        ranked = np.where(np.isfinite(economics.ideal), economics.ideal_priority, 0)
        key = tuple(ranked.tolist()), limits.cv_failed
        goals = self._other_goals.get(key) or Goals(self.cost, self._in_service, *key)
        self._other_goals = {key: goals}
        return goals

    def _mv_bounds(self, limits: Limits) -> tuple[Array, Array]:
        """On the moves and then the positions, per MV and block. They can always be met: an MV
        outside its limits has only to return as fast as it may."""
        next_low, next_high, low, high = limits.next_low, limits.next_high, limits.low, limits.high
        step = np.minimum(limits.max_step, 1e100)[:, None]
        reach = step * self._ends
        lower, upper = np.empty((2, 2, len(low), self._blocks))
        lower[0], upper[0] = -step, step
        np.minimum(low[:, None], next_high[:, None] + reach, out=lower[1])
        np.maximum(high[:, None], next_low[:, None] - reach, out=upper[1])
        if lower.size > LARGE:  # leave out the limits that the rates keep out of reach
            lower[1][lower[1] <= next_low[:, None] - reach] = -np.inf
            upper[1][upper[1] >= next_high[:, None] + reach] = np.inf
        lower[0, :, 0], upper[0, :, 0] = -np.inf, np.inf
        lower[1, :, 0], upper[1, :, 0] = next_low, next_high
        return lower, upper
