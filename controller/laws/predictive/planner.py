"""Finds the best plan of moves within the limits, for one set of CVs in service."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from controller.laws.defaults import pole_of
from controller.laws.interface import Limits
from controller.laws.predictive.cost import Cost, compact
from controller.laws.predictive.explanation import explained
from controller.laws.predictive.goals import Goals, Optimum, Ranked
from controller.laws.predictive.priorities import RankedSearch
from controller.laws.predictive.spare import spare_part
from controller.laws.predictive.zones import Zones
from controller.laws.qp import LARGE, Polytope
from controller.laws.steady_state import SteadyState
from controller.models.transfer import Array, Flags

# Moves that the cost barely determines are made as small as possible, by this relative weight.
_RIDGE = 1e-3
_BARELY_DETERMINED, _UNDETERMINED = 1e-5, 1e-11
# The weight on what the MVs have yet to do to a CV in a zone, beside that on a setpoint's error.
# Without it, the move that hurried a CV back into its zone would carry it to the opposite limit.
_DRIFT_WEIGHT = 0.15
# A CV may drift toward the optimum by this many times what the MVs have yet to ask of it.
_DRIFT_PER_WAY = 2.0


class Plan(NamedTuple):
    moves: Array  # one row of blocks per MV
    given_up: tuple[str, ...] = ()
    steady_state: SteadyState | None = None


class _Aim(NamedTuple):
    shift: Array  # of the reference, at each point of a CV with a setpoint
    targets: Array  # per MV and block, from where the MV is now


class Planner:
    """The cost is factorised once. A constrained solve is then a search for the feasible point
    nearest the unconstrained plan, in coordinates where the cost is distance squared."""

    def __init__(
        self, cost: Cost, in_service: Flags | None = None, optimises: bool = False
    ) -> None:
        """`optimises` says that the limits will come with economics."""
        if in_service is None:
            in_service = np.ones(len(cost.gains), dtype=bool)
        self.cost, self._in_service = cost, in_service
        at, prediction = cost.layout, cost.prediction
        mvs, self._blocks = cost.on_move.shape
        limited = in_service & (cost.zone_priority > 0)
        self._tracked = in_service & ~cost.zoned
        self._floating = limited & cost.zoned & ~cost.integrating
        self._ends = prediction.edges[1:] - 1.0
        widths = np.diff(prediction.edges)
        positions = np.kron(np.eye(mvs), np.tri(self._blocks) * widths).astype(np.float64)

        self._goals = goals = Goals(cost, in_service)
        self._other_goals: dict[tuple[tuple[int, ...], ...], Goals] = {}
        held = goals.used & (goals.is_setpoint | goals.integrating)
        spare = spare_part(goals.gains[held], goals.targets.effect)
        self._spare = spare
        square = len(in_service) == mvs and not (cost.zoned | (cost.zone_priority > 0)).any()
        self._steers = bool(spare.any() and cost.on_spare is not None and (optimises or not square))
        # Whether economics would need a planner of their own.
        self.ignores_spare = bool(spare.any()) and not self._steers
        # Whether there are targets to work out even when the plan meets no limit.
        self.ranked = bool(limited.any() or len(set(cost.priority[self._tracked].tolist())) > 1)
        self._square = square

        factors = self._factorise(positions, spare)
        self._spread, per_point, per_position, self._per_target, self.determined = factors
        self._per_error = per_point * self._tracked[prediction.cv]
        # The first moves per unit of each CV's reference, compensation aside, and of each MV's
        # distance from rest.
        points = np.eye(len(in_service))[prediction.cv]
        self.per_reference = self._per_error[:: self._blocks] @ points
        self.per_travel = per_position[:: self._blocks]

        gain = -self._per_error @ prediction.free
        self._drifting = np.flatnonzero(self._floating[prediction.cv])
        self._per_drift = per_point[:, self._drifting]
        self._drift = compact(
            prediction.drift(self._drifting, prediction.free[prediction.step == 0])
        )
        if len(self._drifting):
            gain -= self._per_drift @ self._drift
        gain[:, at.reference] += self._per_error @ points
        gain[:, at.travel] -= per_position
        if cost.compensation is not None:
            remaining = -cost.final
            remaining[:, at.reference] += np.eye(len(in_service))
            gain += self._per_error @ points @ (cost.compensation * self._tracked) @ remaining
        reached = positions @ gain
        reached[:, at.mv] += np.repeat(np.eye(mvs), self._blocks, axis=0)
        # The unconstrained plan: each block's move, then where the MV is at each block's end.
        self.unconstrained = np.vstack((gain, reached))
        self._bounded = np.vstack((np.eye(len(gain)), positions))

        # Only the points of CVs with setpoints have an error.
        self._aimed = np.flatnonzero(~cost.zoned[prediction.cv])
        self._per_error = np.ascontiguousarray(self._per_error[:, self._aimed])
        self._aimed_free = compact(prediction.free[self._aimed]) if not square else None
        self._zones = zones = Zones(cost, limited)
        soft = prediction.forced[zones.watched] @ self._spread
        self._polytope = Polytope(np.vstack((self._bounded @ self._spread, soft)))
        pole = pole_of(cost.optimise_time_s, cost.problem.period_s)
        # The share of the way to the optimum that is covered by the end of each block.
        self._progress = 1 - pole ** (self._ends + 1)

    def away_from_limits(self) -> "Planner":
        """The same plans while no limit is near, without targets if they cannot then matter."""
        goals, planner = self._goals, copy(self)
        gains = goals.gains[goals.used & goals.is_setpoint]
        fixed = len(self.unconstrained) // (2 * self._blocks) - round(self._spare.trace())
        planner.ranked = self.ranked and fixed < len(gains)
        return planner

    def unconstrained_mv(self, state: Array) -> Array:
        return np.asarray(self.unconstrained[len(self._spread) :: self._blocks] @ state)

    def mv_per_reference(self) -> Array:
        """Of `unconstrained_mv`, with the offset compensator's share."""
        return self.unconstrained[len(self._spread) :: self._blocks, self.cost.layout.reference]

    def easy_mv(self, plan: Array, limits: Limits) -> Array | None:
        """The MVs to write, if no limit touches the unconstrained `plan`. Lists beat arrays at
        this size."""
        if self.ranked or limits.economics:
            return None
        values, blocks, half = plan.tolist(), self._blocks, len(plan) // 2
        next_low, next_high = limits.next_low.tolist(), limits.next_high.tolist()
        low, high, max_step = limits.low.tolist(), limits.high.tolist(), limits.max_step.tolist()
        for j, step in enumerate(max_step):
            start = j * blocks
            moves = sorted(values[start : start + blocks])
            reached = sorted(values[half + start : half + start + blocks])
            if not (
                next_low[j] <= values[half + start] <= next_high[j]
                and low[j] <= reached[0]
                and reached[-1] <= high[j]
                and -step <= moves[0]
                and moves[-1] <= step
            ):
                return None
        first: Array = plan[half::blocks]
        return first

    def plan(
        self, state: Array, limits: Limits, values: Array, offset: Array | None = None
    ) -> Plan | None:
        """None if the solver fails. `values` is the unconstrained plan for this state, and
        `offset` is added to the reference at each point."""
        lower, upper = self._mv_bounds(*limits[:5])
        if offset is not None:
            offset = offset[self._aimed]
        if self.ranked or self._steers or limits.economics:
            return self._to_targets(state, limits, values, (lower.ravel(), upper.ravel()), offset)
        if offset is not None:
            values = values + self._bounded @ (self._per_error @ offset)
        moves = self._within(values, lower.ravel(), upper.ravel())
        return None if moves is None else Plan(moves.reshape(len(limits.low), -1))

    def steady_state(self, state: Array, limits: Limits) -> SteadyState:
        goals = self._goals_for(limits)
        return explained(goals, goals.optimum(state, limits), state, limits)

    def _within(self, values: Array, lower: Array, upper: Array) -> Array | None:
        """The moves nearest to the unconstrained plan `values` that keep the MVs' bounds."""
        point = self._polytope.nearest(lower - values, upper - values)
        return None if point is None else values[: len(point)] + self._spread @ point

    def _to_targets(
        self,
        state: Array,
        limits: Limits,
        values: Array,
        bounds: tuple[Array, Array],
        offset: Array | None,
    ) -> Plan | None:
        """Does at once what zones and setpoints need, and goes on to the optimum at its pace."""
        goals, prediction = self._goals_for(limits), self.cost.prediction
        if not np.isfinite(values).all():
            return None
        needed = goals.needed(state, limits)
        paths = [self._path(state, needed)]
        shift = (paths[0] - state[self.cost.layout.reference][prediction.cv])[self._aimed]
        shift = shift if offset is None else offset + shift
        if self._square and not limits.economics:
            moves = self._within(values + self._bounded @ (self._per_error @ shift), *bounds)
            return None if moves is None else Plan(moves.reshape(len(limits.low), -1))

        optimum = goals.optimum(state, limits, needed)
        targets = needed.move[:, None] + np.outer(optimum.move - needed.move, self._progress)
        if goals.is_ideal.any():
            paths.append(self._path(state, optimum.ranked))
            shift = self._yielding_to_ideals(state, needed, optimum, targets, shift)
        if limits.economics and len(self._drifting):
            values = values + self._bounded @ self._wanted_drift(state, optimum.move - needed.move)
        funnel = self._zones.funnel(state, limits, paths)
        search = RankedSearch(self._zones, self._polytope, self._spread, state, bounds, funnel)
        moves = self._by_priority(state, search, needed, values, _Aim(shift, targets))
        if moves is None:
            return None
        steady_state = explained(goals, optimum, state, limits)
        given_up = goals.given_up(optimum.ranked if goals.is_ideal.any() else needed)
        return Plan(moves.reshape(len(limits.low), -1), given_up, steady_state)

    def _by_priority(
        self, state: Array, search: RankedSearch, needed: Ranked, values: Array, aim: _Aim
    ) -> Array | None:
        """Plans for the zones of each priority with whatever outranks them, and then for all."""
        plan = self._aimed_at(values, aim)
        if search.is_clear(plan):
            return plan[: len(self._spread)]
        of_setpoints = self.cost.priority[self.cost.prediction.cv[self._aimed]]
        unmoved = self._unmoved(state)
        for priority in np.unique(self._zones.priority).tolist():
            last = self._goals.rank_of_zones(priority)
            move = needed.moves[max(rank for rank in needed.moves if rank <= last)]
            shift = np.where(of_setpoints < priority, aim.shift, unmoved)
            so_far = self._aimed_at(values, _Aim(shift, np.outer(move, np.ones(self._blocks))))
            if not search.secure(priority, so_far, priority == self._goals.first_priority):
                return None
        return search.finish(plan)

    def _aimed_at(self, values: Array, aim: _Aim) -> Array:
        """The unconstrained plan `values`, changed to follow this aim."""
        moves = self._per_error @ aim.shift
        if self._per_target is not None:
            moves += self._per_target @ aim.targets.ravel()
        return np.asarray(values + self._bounded @ moves)

    def _wanted_drift(self, state: Array, to_optimum: Array) -> Array:
        """The moves that leave alone the drift of CVs that are on their way to the optimum.
        Resisting it would slow the optimiser to a fraction of its pace."""
        cv, drift = self.cost.prediction.cv[self._drifting], self._drift @ state
        ends = np.flatnonzero(np.diff(cv, append=-1))
        whole, share = np.zeros((2, len(self.cost.gains)))
        whole[cv[ends]] = drift[ends]
        np.divide(_DRIFT_PER_WAY * self.cost.gains @ to_optimum, whole, out=share, where=whole != 0)
        return np.asarray(self._per_drift @ (share.clip(0, 1)[cv] * drift))

    def _unmoved(self, state: Array) -> Array:
        """The shift of the reference that leaves no error, so that setpoints ask for nothing."""
        prediction = self.cost.prediction
        free = prediction.free if self._aimed_free is None else self._aimed_free
        reference = state[self.cost.layout.reference][prediction.cv[self._aimed]]
        return np.asarray(free @ state - reference)

    def _yielding_to_ideals(
        self, state: Array, needed: Ranked, optimum: Optimum, targets: Array, shift: Array
    ) -> Array:
        """A setpoint that gives way follows the MVs, or they would rush to its new value."""
        prediction = self.cost.prediction
        yields = (needed.lost | optimum.ranked.lost)[prediction.cv[self._aimed]]
        moves = np.diff(targets, prepend=0.0) / np.diff(prediction.edges)
        following = self._unmoved(state) + (prediction.forced @ moves.ravel())[self._aimed]
        return np.where(yields, following, shift)

    def _path(self, state: Array, ranked: Ranked) -> Array:
        """At each point, where the CV can be held or, if it cannot be stopped, where it drifts."""
        cost, at, prediction = self.cost, self.cost.layout, self.cost.prediction
        cvs = len(cost.gains)
        low, high = ranked.low[:cvs], ranked.high[:cvs]
        change, miss = ranked.change[:cvs], ranked.miss[:cvs]
        drifting = cost.integrating & ranked.lost[:cvs]
        start = np.where(
            cost.integrating, np.clip(state[at.reference], low, high), cost.final @ state + change
        )
        start = np.where(drifting, state[at.level], start)
        return np.asarray(start[prediction.cv] + (miss * drifting)[prediction.cv] * prediction.time)

    def _goals_for(self, limits: Limits) -> Goals:
        economics = limits.economics
        if not (economics and (limits.cv_failed or any(economics.ideal_priority))):
            return self._goals
        ranked = np.where(np.isfinite(economics.ideal), economics.ideal_priority, 0)
        key = tuple(ranked.tolist()), limits.cv_failed
        goals = self._other_goals.get(key) or Goals(self.cost, self._in_service, *key)
        self._other_goals = {key: goals}
        return goals

    def _mv_bounds(
        self, next_low: Array, next_high: Array, low: Array, high: Array, max_step: Array
    ) -> tuple[Array, Array]:
        """On the moves and then the positions, per MV and block. They can always be met: an MV
        outside its limits has only to return as fast as it may."""
        step = np.minimum(max_step, 1e100)[:, None]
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

    def _factorise(
        self, positions: Array, spare: Array
    ) -> tuple[Array, Array, Array, Array | None, bool]:
        """R^-1 of the stacked least-squares problem; the plan per unit of error at each point, of
        travel of each MV, and of each MV's target at each block; and whether the cost alone
        determines the plan."""
        cost = self.cost
        on_error = (
            cost.on_error * (self._tracked + _DRIFT_WEIGHT * self._floating)[cost.prediction.cv]
        )
        on_position = cost.on_position.reshape(-1, 1)
        on_target = np.zeros((0, len(positions)))
        if self._steers and cost.on_spare is not None:
            on_target = cost.on_spare.reshape(-1, 1) * np.kron(spare, np.eye(self._blocks))
        stacked = np.vstack(
            (
                cost.prediction.forced * on_error[:, None],
                positions * on_position,
                on_target @ positions,
                np.diag(cost.on_move.ravel()),
            )
        )
        q, r = np.linalg.qr(stacked)
        # The share of each move's effect that earlier moves could not have had.
        own = (np.abs(np.diag(r)) / np.maximum(np.linalg.norm(stacked, axis=0), 1e-300)).min()
        spare_mvs = self._tracked.sum() < len(cost.on_move) and not cost.on_move.all()
        if own < _BARELY_DETERMINED or spare_mvs:
            effect = np.linalg.norm(cost.prediction.forced * cost.on_error[:, None], axis=0)
            effect = effect.reshape(cost.on_move.shape)[:, :1] * np.diff(cost.prediction.edges)
            ridge = np.where(effect > 0, _RIDGE * effect, 1.0).ravel()
            q, r = np.linalg.qr(np.vstack((stacked, np.diag(ridge))))
        spread = solve_triangular(r, np.eye(len(r)), check_finite=False)
        points = len(on_error)
        per_position = spread @ (q[points : points + len(positions)] * on_position).T
        per_travel = per_position.reshape(len(r), *cost.on_move.shape).sum(axis=2)
        per_point, per_target = spread @ q[:points].T * on_error, None
        if self._steers:
            per_target = spread @ q[points + len(positions) :][: len(on_target)].T @ on_target
            # What the targets ask of a CV in a zone is not drift, or it would never get there.
            floating = self._floating[cost.prediction.cv]
            asked = np.linalg.solve(positions, np.kron(spare, np.eye(self._blocks)))
            per_target += per_point[:, floating] @ cost.prediction.forced[floating] @ asked
        return spread, per_point, per_travel, per_target, bool(own > _UNDETERMINED)
