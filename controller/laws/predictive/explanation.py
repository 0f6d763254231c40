"""Reads an optimum for the operator: what holds each signal, its price, and why each MV moves."""

import numpy as np
from scipy.optimize import nnls

from controller.laws.interface import Limits
from controller.laws.predictive.goals import Goals, Optimum
from controller.laws.steady_state import Constraint, Purpose, Reason, SteadyState
from controller.models.transfer import Array

# In spans: a target this near a bound is on it, and an MV this near its target has arrived.
_ON_BOUND, _ARRIVED = 1e-5, 1e-3
_PURPOSE_OF = {
    Constraint.SETPOINT: Purpose.SETPOINT,
    Constraint.LOW: Purpose.LOW,
    Constraint.HIGH: Purpose.HIGH,
    Constraint.IDEAL: Purpose.IDEAL,
}


class Explanation:
    """A bound is a goal or, after those, an MV's range."""

    def __init__(self, goals: Goals, optimum: Optimum, state: Array, limits: Limits) -> None:
        self._goals, self._optimum, self._state, self._limits = goals, optimum, state, limits
        cost, ranked, move = goals.cost, optimum.ranked, optimum.move
        at, model = cost.layout, cost.problem.model
        self._names, self._cvs = model.cvs + model.mvs, len(model.cvs)
        mv, level, span = state[at.mv], state[at.level], goals.mv_span
        self._signal = np.concatenate((goals.signal, self._cvs + np.arange(len(mv))))
        self._low = np.concatenate((ranked.low, limits.low))
        self._high = np.concatenate((ranked.high, limits.high))

        rows = np.vstack((goals.gains, np.eye(len(mv))))
        reach, change = np.abs(rows) @ span, rows @ move
        counts = np.append(goals.used, np.ones(len(mv), dtype=bool))
        least = np.concatenate((ranked.least, limits.low - mv))
        most = np.concatenate((ranked.most, limits.high - mv))
        self._at_low = counts & (change <= least + _ON_BOUND * reach)
        self._at_high = counts & (change >= most - _ON_BOUND * reach)
        self._lost = np.append(ranked.lost & goals.used, np.zeros(len(mv), dtype=bool))
        self._slopes = np.append(goals.integrating, np.zeros(len(mv), dtype=bool))
        self._reach = np.where(reach > 0, reach, 1.0)
        self._normals = rows * span / self._reach[:, None]
        self._active = np.flatnonzero((self._at_low | self._at_high) & ~self._lost & (reach > 0))
        # How far each MV's target goes when an active bound does.
        self._leverage = np.abs(np.linalg.pinv(self._normals[self._active], 1e-9))

        # An integrating CV ends at its setpoint, or floats where it is within its zone.
        resting = np.where(cost.zoned, level, state[at.setpoint])
        resting = np.clip(resting, limits.zone_low, limits.zone_high)
        cv = np.where(cost.integrating, resting, cost.final @ state + cost.gains @ move)
        self._target = np.concatenate((cv, np.clip(mv + move, limits.low, limits.high)))
        self._kind = [self._kind_of(bound) for bound in range(len(rows))]

    def steady_state(self) -> SteadyState:
        goals, limits, cvs, target = self._goals, self._limits, self._cvs, self._target.tolist()
        constraint, price = [Constraint.NONE] * len(target), [0.0] * len(target)
        for bound, saving in zip(self._active.tolist(), self._savings(), strict=True):
            signal, kind = self._signal[bound], self._kind[bound]
            if kind and not constraint[signal]:
                constraint[signal] = kind
                if kind is not Constraint.HELD:
                    price[signal] = -saving if kind is Constraint.LOW else saving
                    target[signal] = self._value(bound)
        for j in range(len(target) - cvs):
            if not constraint[cvs + j] and self._at_ideal(j):
                constraint[cvs + j], target[cvs + j] = Constraint.IDEAL, self._ideal(j)
        for i in np.flatnonzero(~limits.cv_in_service):
            constraint[i] = Constraint.HELD
        yielding = self._optimum.ranked.lost & goals.is_setpoint & goals.served
        return SteadyState(
            tuple(target),
            tuple(constraint),
            tuple(saving + 0.0 for saving in price),  # which turns -0 into 0
            tuple(self._reason(j, held) for j, held in enumerate(constraint[cvs:])),
            tuple(self._names[i] for i in np.flatnonzero(yielding)),
            *self._cost_rates(np.array(target)),
        )

    def _cost_rates(self, target: Array) -> tuple[float, float]:
        if (economics := self._limits.economics) is None:
            return 0.0, 0.0
        at, state = self._goals.cost.layout, self._state
        costs = np.concatenate((self._goals.cv_cost(economics, self._limits), economics.mv_cost))
        now = np.concatenate((state[at.level] + state[at.residual], state[at.mv]))
        if economics.units:
            now, target = economics.units(now)[0], economics.units(target)[0]
        return float(costs @ now), float(costs @ target)

    def _savings(self) -> list[float]:
        """The cost saved by raising each active bound by one unit: the linear program's duals."""
        active, slope = self._active, self._optimum.cost * self._goals.mv_span
        if not (len(active) and slope.any()):
            return [0.0] * len(active)
        # More room may cost money if a goal that was given up would take it.
        either = self._lost.any()
        signs = np.concatenate(
            (self._at_high[active] | either, -1.0 * (self._at_low[active] | either))
        )
        normals, size = np.tile(self._normals[active].T, 2) * signs, np.abs(slope).max()
        duals = nnls(normals, -slope / size, maxiter=50 * len(signs))[0] * signs
        savings = duals.reshape(2, -1).sum(axis=0) * size / self._reach[active]
        return list(np.where(self._slopes[active], 0.0, savings).tolist())

    def _kind_of(self, bound: int) -> Constraint:
        goals, low, high = self._goals, self._low[bound], self._high[bound]
        if bound >= len(goals.signal):
            if low == high:
                return Constraint.HELD
        elif not goals.is_zone[bound]:
            return Constraint.IDEAL if goals.is_ideal[bound] else Constraint.SETPOINT
        elif goals.integrating[bound]:
            level, near = self._target[self._signal[bound]], _ARRIVED * goals.span[bound]
            if min(level - low, high - level) > near:
                return Constraint.NONE
            return Constraint.LOW if level - low < high - level else Constraint.HIGH
        if self._at_low[bound]:
            return Constraint.LOW
        return Constraint.HIGH if self._at_high[bound] else Constraint.NONE

    def _is_limit(self, bound: int) -> bool:
        """An integrating CV stops the MVs by its balance, wherever it lies in its zone."""
        return self._kind[bound] in (Constraint.LOW, Constraint.HIGH) and not self._slopes[bound]

    def _value(self, bound: int) -> float:
        return float((self._high if self._kind[bound] is Constraint.HIGH else self._low)[bound])

    def _ideal(self, j: int) -> float:
        return float(self._limits.economics.ideal[j]) if self._limits.economics else np.nan

    def _at_ideal(self, j: int) -> bool:
        gap = abs(self._target[self._cvs + j] - self._ideal(j))
        return bool(gap <= _ARRIVED * self._goals.mv_span[j])

    def _reason(self, j: int, held: Constraint) -> Reason:
        name, move = self._names[self._cvs + j], float(self._optimum.move[j])
        if held is Constraint.HELD:
            return Reason(0, Purpose.NONE, "", name, held, float(self._target[self._cvs + j]))
        direction = int(np.sign(move)) if abs(move) > _ARRIVED * self._goals.mv_span[j] else 0
        purpose, serves = (
            self._moving_for(j, direction) if direction else self._resting_for(j, held)
        )
        if held:
            value = self._ideal(j) if held is Constraint.IDEAL else self._target[self._cvs + j]
            return Reason(direction, purpose, serves, name, held, float(value))
        stop = self._leaned_on(j, limits_first=purpose in (Purpose.COST, Purpose.IDEAL), on=serves)
        if stop is None or not purpose or not self._kind[stop]:
            return Reason(direction, purpose, serves)
        until = self._names[self._signal[stop]]
        return Reason(direction, purpose, serves, until, self._kind[stop], self._value(stop))

    def _moving_for(self, j: int, direction: int) -> tuple[Purpose, str]:
        """By the rank that adds the most to this MV's move."""
        goals, optimum = self._goals, self._optimum
        ranks = list(optimum.ranked.moves)
        moves = [
            move[j] for move in (*optimum.ranked.moves.values(), optimum.cheapest, optimum.move)
        ]
        step = int(np.argmax(direction * np.diff(moves, prepend=0.0)))
        if step == len(ranks):
            return Purpose.COST, ""
        if step > len(ranks):
            return Purpose.IDEAL, self._seeking_ideal(j)
        if not step:  # it is outside its own limits
            return Purpose.LOW if direction > 0 else Purpose.HIGH, self._names[self._cvs + j]
        before = goals.gains @ optimum.ranked.moves[ranks[step - 1]]
        need = np.clip(before, optimum.ranked.least, optimum.ranked.most) - before
        need *= goals.used & (goals.rank == ranks[step])
        share = need / self._reach[: len(need)]
        helped = direction * self._normals[: len(need), j] * share
        goal = int(np.argmax(helped if helped.max() > 0 else np.abs(share)))
        return self._serving(goal, need[goal] > 0)

    def _resting_for(self, j: int, held: Constraint) -> tuple[Purpose, str]:
        optimum, name = self._optimum, self._names[self._cvs + j]
        miss = optimum.ranked.miss * (optimum.ranked.lost & self._goals.used)
        if held in (Constraint.LOW, Constraint.HIGH):
            outward = 1 if held is Constraint.HIGH else -1
            helped = -outward * np.sign(miss) * self._normals[: len(miss), j]
            if helped.max() > 0:
                goal = int(np.argmax(helped))
                return self._serving(goal, miss[goal] < 0)
            if self._at_ideal(j):
                return Purpose.IDEAL, name
            own = self._active == len(miss) + j
            if outward * (own @ self._savings()) > 0:
                return Purpose.COST, ""
        if held is Constraint.IDEAL:
            return Purpose.IDEAL, name
        stop, economics = self._leaned_on(j, limits_first=False), self._limits.economics
        compromised = np.abs(self._normals[: len(miss), j]) * (miss != 0)
        if economics and economics.mv_cost[j] and not (held or compromised.any()):
            limit = self._leaned_on(j, limits_first=True)
            if limit is not None and self._is_limit(limit):
                return Purpose.COST, ""
        if stop is not None and stop < len(miss) and not held:
            level = self._target[self._signal[stop]]
            return self._serving(stop, level - self._low[stop] < self._high[stop] - level)
        if compromised.any():
            goal = int(np.argmax(compromised))
            return self._serving(goal, miss[goal] < 0)
        return Purpose.NONE, ""

    def _serving(self, goal: int, raising: bool) -> tuple[Purpose, str]:
        name = self._names[self._signal[goal]]
        if self._goals.is_zone[goal]:
            return Purpose.LOW if raising else Purpose.HIGH, name
        return _PURPOSE_OF[self._kind[goal]], name

    def _seeking_ideal(self, j: int) -> str:
        """This MV if it has an ideal value, or else the one that moves furthest toward its own."""
        assert self._limits.economics
        seeking = np.isfinite(self._limits.economics.ideal)
        gain = np.abs(self._optimum.move - self._optimum.cheapest) / self._goals.mv_span * seeking
        return self._names[self._cvs + (j if seeking[j] else int(np.argmax(gain)))]

    def _leaned_on(self, j: int, limits_first: bool, on: str = "") -> int | None:
        """The active bound that does most to fix this MV's target. A goal on the signal `on` comes
        first, and then limits or else goals."""
        best, found = (False, False, 0.0), None
        for bound, leverage in zip(self._active.tolist(), self._leverage[j].tolist(), strict=True):
            if leverage > 1e-6:
                is_goal = bound < len(self._goals.signal)
                preferred = self._is_limit(bound) if limits_first else is_goal
                score = (self._names[self._signal[bound]] == on, preferred, leverage)
                if score > best:
                    best, found = score, bound
        return found
