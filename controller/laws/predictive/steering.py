"""Takes the plant to its steady-state targets: at once where zones and setpoints need it, and on
to the optimum at its own pace."""

from functools import cached_property

import numpy as np

from controller.laws.defaults import pole_of
from controller.laws.interface import Limits
from controller.laws.predictive.cost import Cost, compact
from controller.laws.predictive.goals import Goals, Optimum, Ranked
from controller.laws.predictive.least_squares import LeastSquares
from controller.laws.predictive.priorities import RankedSearch
from controller.laws.predictive.zones import Zones
from controller.laws.qp import Polytope
from controller.models.recursion import Operator
from controller.models.transfer import Array, Flags

# A CV may drift toward the optimum by this many times what the MVs have yet to ask of it.
_DRIFT_PER_WAY = 2.0
# The move to the optimum slows, to no less than this share of its pace, while the limits in its way
# hold a CV further than this share of its span from its setpoint.
_LEAST_PACE, _UPSET = 0.05, 0.0025


class Steering:
    def __init__(self, cost: Cost, fit: LeastSquares, limited: Flags) -> None:
        """`limited` marks the CVs whose zones count."""
        self._cost, self._fit, prediction = cost, fit, cost.prediction
        self._aimed_cv = prediction.cv[fit.aimed]
        self._zones = Zones(cost, limited)
        on_zones = prediction.forced[self._zones.watched] @ fit.spread
        # A row for each bound on an MV, then one for each check of a zone.
        self.polytope = Polytope(np.vstack((fit.per_move @ fit.spread, on_zones)))
        # The share of the way to the optimum that is covered by the end of each block.
        pole = pole_of(cost.optimise_time_s, cost.problem.period_s)
        self._progress = 1 - pole ** prediction.edges[1:].astype(float)

    def shift(self, state: Array, limits: Limits, ranked: Ranked) -> Array:
        """From the reference to what can be attained, at the points of CVs with setpoints."""
        reference = state[self._cost.layout.reference][self._aimed_cv]
        return np.asarray(self._path(state, limits, ranked)[self._fit.aimed] - reference)

    def moves(
        self,
        state: Array,
        limits: Limits,
        goals: Goals,
        needed: Ranked,
        optimum: Optimum,
        plan: Array,
        shift: Array,
        mv_bounds: tuple[Array, Array],
    ) -> Array | None:
        """`plan` is the unconstrained one. None if the solver fails."""
        fit, paths = self._fit, [self._path(state, limits, needed)]
        # At the optimiser's pace, little of a dither would arrive before its next switch.
        progress = np.ones_like(self._progress) if limits.dither else self._progress
        targets = needed.move[:, None] + np.outer(optimum.move - needed.move, progress)
        if goals.is_ideal.any():
            # A setpoint that gives way follows the MVs, or they would rush to its new value.
            paths.append(self._path(state, limits, optimum.ranked))
            yields = (needed.lost | optimum.ranked.lost)[self._aimed_cv]
            shift = np.where(yields, self._following(state, targets), shift)
        if limits.has_aims and len(fit.drifting):
            plan = plan + fit.per_move @ self._wanted_drift(state, optimum.move - needed.move)

        funnel = self._zones.funnel(state, limits, paths)
        search = RankedSearch(self._zones, self.polytope, fit.spread, state, mv_bounds, funnel)
        wanted = fit.shifted(plan, shift, targets)
        if search.is_clear(wanted):
            return wanted[: len(fit.spread)]
        # The zones of each priority are planned for with only what outranks them.
        unmoved = self._unmoved(state)
        for priority in np.unique(self._zones.priority).tolist():
            last = goals.rank_of_zones(priority)
            move = needed.moves[max(rank for rank in needed.moves if rank <= last)]
            so_far = fit.shifted(
                plan,
                np.where(self._cost.priority[self._aimed_cv] < priority, shift, unmoved),
                np.repeat(move, len(self._progress)),
            )
            if not search.secure(priority, so_far, strictly=priority == goals.first_priority):
                return None
        moves = search.finish(wanted)
        if moves is None or not limits.has_aims or goals.is_ideal.any():
            return moves
        upset = self._upset(limits, unmoved - shift, moves - wanted[: len(moves)])
        if upset <= _UPSET:
            return moves
        way = (targets - needed.move[:, None]) * max(_UPSET / upset, _LEAST_PACE)
        return search.finish(fit.shifted(plan, shift, needed.move[:, None] + way))

    def _upset(self, limits: Limits, error: Array, detour: Array) -> float:
        """The most that a CV is off its setpoint and is also put off it by the `detour` around the
        limits, as a share of its span. What is only planned for later mostly never happens."""
        cv, soonest = self._aimed_cv, self._cost.prediction.step[self._fit.aimed] == 0
        now = np.bincount(cv, np.abs(error) * soonest)[cv]
        upset = np.minimum(now, np.abs(self._aimed_forced @ detour)) * limits.cv_in_service[cv]
        return float((upset / np.array(self._cost.problem.cv_span)[cv]).max(initial=0.0))

    def _wanted_drift(self, state: Array, to_optimum: Array) -> Array:
        """The moves that leave alone the drift of CVs that are on their way to the optimum.
        Resisting it would slow the optimiser to a fraction of its pace."""
        cv, drift = self._cost.prediction.cv[self._fit.drifting], self._fit.drift @ state
        ends = np.flatnonzero(np.diff(cv, append=-1))
        whole, share = np.zeros((2, len(self._cost.gains)))
        whole[cv[ends]] = drift[ends]
        np.divide(
            _DRIFT_PER_WAY * self._cost.gains @ to_optimum, whole, out=share, where=whole != 0
        )
        return np.asarray(self._fit.per_drift @ (share.clip(0, 1)[cv] * drift))

    def _unmoved(self, state: Array) -> Array:
        """The shift of the reference that leaves no error, so that setpoints ask for nothing."""
        reference = state[self._cost.layout.reference][self._aimed_cv]
        return np.asarray(self._aimed_free @ state - reference)

    def _following(self, state: Array, targets: Array) -> Array:
        """The shift of the reference to where the CVs go if the MVs keep to their `targets`."""
        prediction = self._cost.prediction
        moves = np.diff(targets, prepend=0.0) / np.diff(prediction.edges)
        return np.asarray(
            self._unmoved(state) + (prediction.forced @ moves.ravel())[self._fit.aimed]
        )

    @cached_property
    def _aimed_free(self) -> Operator:
        free, aimed = self._cost.prediction.free, self._fit.aimed
        return free if len(aimed) == len(free) else compact(free[aimed])

    @cached_property
    def _aimed_forced(self) -> Array:
        return np.asarray(self._cost.prediction.forced[self._fit.aimed])

    def _path(self, state: Array, limits: Limits, ranked: Ranked) -> Array:
        """At each point, where the CV can be held or, if it cannot be stopped, where it drifts."""
        cost, at, prediction = self._cost, self._cost.layout, self._cost.prediction
        cvs = len(cost.gains)
        change, miss = ranked.change[:cvs], ranked.miss[:cvs]
        drifting = cost.integrating & ranked.lost[:cvs]
        resting = cost.within_zones(state[at.reference], limits)
        start = np.where(cost.integrating, resting, cost.final @ state + change)
        start = np.where(drifting, state[at.level], start)
        return np.asarray(start[prediction.cv] + (miss * drifting)[prediction.cv] * prediction.time)
