"""Works out what each MV is being used for, and what stops it."""

from functools import cached_property

import numpy as np
import scipy  # loads its slow `optimize` only on use

from controller.laws.interface import Economics
from controller.laws.predictive.bounds import ARRIVED, Bounds
from controller.laws.predictive.goals import Goals, Optimum
from controller.laws.steady_state import Constraint, Purpose, Reason
from controller.models.transfer import Array, Flags

_Use = tuple[Purpose, str]  # and the signal that it serves
_NEGLIGIBLE = 1e-6


class Reasons:
    def __init__(
        self,
        goals: Goals,
        optimum: Optimum,
        bounds: Bounds,
        economics: Economics | None,
        at_ideal: Flags,
    ) -> None:
        self._goals, self._optimum, self._bounds = goals, optimum, bounds
        self._economics, self._at_ideal = economics, at_ideal
        model, ranked = goals.cost.problem.model, optimum.ranked
        self._names, self._mvs = model.cvs + model.mvs, model.mvs
        self._shares = bounds.shares[: len(goals.signal)]
        self._miss = ranked.miss * (ranked.lost & goals.used)
        direction = np.sign(optimum.move) * (np.abs(optimum.move) > ARRIVED * goals.mv_span)
        self._direction: list[int] = direction.astype(int).tolist()
        # Per MV, which adds the most to its move: one of the ranks, the costs, or the ideal values.
        steps = np.diff([*ranked.moves.values(), optimum.cheapest, optimum.move], axis=0, prepend=0)
        self._step: list[int] = (direction * steps).argmax(axis=0).tolist()
        self._ranks = list(ranked.moves)
        self._helped_by_rank: dict[int, tuple[list[int], Array]] = {}

    def of(self, j: int, held: Constraint, target: float) -> Reason:
        """`held` is what holds MV j itself at its `target`."""
        bounds, direction = self._bounds, self._direction[j]
        if held is Constraint.HELD:
            return Reason(0, Purpose.NONE, "", self._mvs[j], held, target)
        purpose, serves = self._moving_for(j) if direction else self._resting_for(j, held)
        if held:
            return Reason(direction, purpose, serves, self._mvs[j], held, target)
        economic = purpose in (Purpose.COST, Purpose.IDEAL)
        unmet = serves and serves not in self._active_on
        stop = self._stopping_limit[j] if economic or unmet else None
        stop = self._active_on.get(serves) if stop is None else stop
        if stop is None:
            return Reason(direction, purpose, serves)
        until = self._names[bounds.signal[stop]]
        return Reason(direction, purpose, serves, until, bounds.kind[stop], bounds.value(stop))

    def _moving_for(self, j: int) -> _Use:
        step = self._step[j]
        if step == len(self._ranks):
            return Purpose.COST, ""
        if step > len(self._ranks):
            return Purpose.IDEAL, self._seeking_ideal(j)
        if not step:  # it is outside its own limits
            return Purpose.LOW if self._direction[j] > 0 else Purpose.HIGH, self._mvs[j]
        if step not in self._helped_by_rank:
            self._helped_by_rank[step] = self._helped(step)
        goals, need = self._helped_by_rank[step]
        return self._serving(goals[j], need[goals[j]] > 0)

    def _helped(self, step: int) -> tuple[list[int], Array]:
        """Per MV, the goal of this rank that its move helps most, or else the rank's neediest; and
        what each goal needed."""
        goals, ranked = self._goals, self._optimum.ranked
        before = goals.gains @ ranked.moves[self._ranks[step - 1]]
        need = np.clip(before, ranked.least, ranked.most) - before
        need *= (goals.used & (goals.rank == self._ranks[step])) / self._bounds.reach[: len(need)]
        helped = self._shares * need[:, None] * self._direction
        most = np.where(helped.max(axis=0) > 0, helped.argmax(axis=0), np.abs(need).argmax())
        return most.tolist(), need

    def _resting_for(self, j: int, held: Constraint) -> _Use:
        bounds, miss = self._bounds, self._miss
        # Above zero for a goal that was given up, and that raising this MV would help.
        helps = -np.sign(miss) * self._shares[:, j]
        outward = {Constraint.HIGH: 1, Constraint.LOW: -1}.get(held, 0)
        if outward:
            return self._at_limit_for(j, outward, outward * helps)
        if self._at_ideal[j]:
            return Purpose.IDEAL, self._mvs[j]
        priced = self._economics is not None and self._economics.mv_cost[j] != 0
        if priced and not helps.any() and self._stopping_limit[j] is not None:
            return Purpose.COST, ""
        if not helps.any() and self._is_kept_from_ideal(j):
            return Purpose.IDEAL, self._mvs[j]
        if (paired := self._paired_goal[j]) is not None:
            level = bounds.target[bounds.signal[paired]]
            return self._serving(paired, level - bounds.low[paired] < bounds.high[paired] - level)
        if helps.any():
            goal = int(np.argmax(np.abs(helps)))
            return self._serving(goal, miss[goal] < 0)
        return Purpose.NONE, ""

    def _is_kept_from_ideal(self, j: int) -> bool:
        """Whether it would go toward its ideal value, but for a limit that another MV holds."""
        bounds = self._bounds
        if not self._economics or np.isnan(ideal := self._economics.ideal[j]):
            return False
        stop = self._stopping_limit[j]
        if stop is None or stop >= len(self._miss) or stop == self._paired_goal[j]:
            return False
        outward = 1 if bounds.kind[stop] is Constraint.HIGH else -1
        way = ideal - bounds.target[j - len(self._mvs)]
        return bool(way * outward * self._leverage[j] @ (bounds.active == stop) > 0)

    def _at_limit_for(self, j: int, outward: int, helps_alone: Array) -> _Use:
        """What more room at this limit would be used for. The other MVs would move too, to keep
        the other bounds, so it may serve a CV that this MV does not touch."""
        bounds, miss = self._bounds, self._miss
        own = len(miss) + j
        moves = outward * self._leverage @ (bounds.active == own)
        for helps in (-np.sign(miss) * (self._shares @ moves), helps_alone):
            if helps[goal := int(helps.argmax())] > _NEGLIGIBLE:
                return self._serving(goal, miss[goal] < 0)
        if self._at_ideal[j]:
            return Purpose.IDEAL, self._mvs[j]
        if outward * bounds.savings.get(own, 0.0) > 0:
            return Purpose.COST, ""
        if self._economics:
            way = self._economics.ideal - bounds.target[-len(moves) :]
            nearer = np.nan_to_num(np.sign(way)) * moves * ~self._at_ideal
            if nearer.max() > _NEGLIGIBLE:
                return Purpose.IDEAL, self._mvs[nearer.argmax()]
        return Purpose.NONE, ""

    def _serving(self, goal: int, raising: bool) -> _Use:
        goals, name = self._goals, self._names[self._bounds.signal[goal]]
        if goals.is_zone[goal]:
            return Purpose.LOW if raising else Purpose.HIGH, name
        return Purpose.IDEAL if goals.is_ideal[goal] else Purpose.SETPOINT, name

    def _seeking_ideal(self, j: int) -> str:
        """This MV if it has an ideal value, or else the one that moves furthest toward its own."""
        assert self._economics
        seeking = np.isfinite(self._economics.ideal)
        way = np.abs(self._optimum.move - self._optimum.cheapest) / self._goals.mv_span
        return self._mvs[j if seeking[j] else int(np.argmax(way * seeking))]

    @cached_property
    def _active_on(self) -> dict[str, int]:
        """By signal, the first bound that holds it."""
        held = [bound for bound, kind in self._bounds.kind.items() if kind]
        return {self._names[self._bounds.signal[bound]]: bound for bound in reversed(held)}

    @cached_property
    def _leverage(self) -> Array:
        """How far each MV's target goes when an active bound does."""
        return np.linalg.pinv(self._bounds.shares[self._bounds.active], 1e-9)

    @cached_property
    def _stopping_limit(self) -> list[int | None]:
        """Per MV, the limit that does most to fix its target."""
        limits = [self._bounds.is_limit(bound) for bound in self._bounds.kind]
        return self._largest(np.abs(self._leverage) * limits)

    @cached_property
    def _paired_goal(self) -> list[int | None]:
        """Per MV, a goal to pair it with, by Bristol's relative gains: one of its own, with a
        gain near 1, where that is possible."""
        active = self._bounds.active
        relative_gains = self._leverage * self._bounds.shares[active].T
        positive = np.maximum(relative_gains * (active < len(self._shares)), 0)
        nearness = np.minimum(positive, 1 / np.maximum(positive, 1))
        pairs = scipy.optimize.linear_sum_assignment(nearness, maximize=True)
        nearness[pairs] += nearness[pairs] > _NEGLIGIBLE
        return self._largest(nearness)

    def _largest(self, scores: Array) -> list[int | None]:
        """Per MV, the active bound with the largest score, if any has one."""
        active: list[int | None] = [None, *self._bounds.kind]
        scores = np.column_stack((np.full(len(scores), _NEGLIGIBLE), scores))
        return [active[k] for k in scores.argmax(axis=1).tolist()]
