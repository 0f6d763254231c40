"""Which bounds an optimum rests on, and what each of them costs."""

from functools import cached_property

import numpy as np
import scipy  # loads its slow `optimize` only on use

from controller.laws.interface import Limits
from controller.laws.predictive.goals import Goals, Optimum, optimising_limits
from controller.laws.steady_state import Constraint
from controller.models.transfer import Array

# In spans: a target this near a bound is on it, and a signal this near its target has arrived.
_ON_BOUND, ARRIVED = 1e-5, 1e-3


class Bounds:
    """There is a bound for each goal, and after those one for each MV's limits. Signals are
    numbered with the CVs first, and then the MVs."""

    def __init__(self, goals: Goals, optimum: Optimum, state: Array, limits: Limits) -> None:
        self._goals, self._cost = goals, optimum.cost
        cost, ranked, move = goals.cost, optimum.ranked, optimum.move
        at, mv = cost.layout, state[cost.layout.mv]
        none = np.zeros(len(mv), dtype=bool)
        self.signal: list[int] = np.append(
            goals.signal, len(cost.gains) + np.arange(len(mv))
        ).tolist()
        # The model's range does not hold an MV that a zone or a setpoint has taken beyond it.
        low, high = optimising_limits(limits)
        beyond = np.maximum(low - mv - move, mv + move - high) > ARRIVED * goals.mv_span
        low, high = np.where(beyond, (limits.low, limits.high), (low, high))
        self.low: list[float] = np.concatenate((ranked.low, low)).tolist()
        self.high: list[float] = np.concatenate((ranked.high, high)).tolist()
        self.is_slope = np.append(goals.integrating, none)

        rows = np.vstack((goals.gains, np.eye(len(mv))))
        reach, change = np.abs(rows) @ goals.mv_span, rows @ move
        counts = np.append(goals.used, ~none)
        least = np.concatenate((ranked.least, low - mv))
        most = np.concatenate((ranked.most, high - mv))
        self._at_low = counts & (change <= least + _ON_BOUND * reach)
        self._at_high = counts & (change >= most - _ON_BOUND * reach)
        self._lost = np.append(ranked.lost & goals.used, none)
        # How far all the MVs together can move each bound's signal, and each MV's share of that.
        self.reach = np.where(reach > 0, reach, 1.0)
        self.shares = rows * goals.mv_span / self.reach[:, None]
        self.active = np.flatnonzero((self._at_low | self._at_high) & ~self._lost & (reach > 0))

        # An integrating CV ends at its setpoint, or floats where it is within its zone.
        resting = np.where(cost.zoned, state[at.level], state[at.setpoint])
        resting = cost.within_zones(resting, limits)
        cv = np.where(cost.integrating, resting, cost.final @ state + cost.gains @ move)
        self.target: list[float] = [
            *cv.tolist(),
            *(mv + move).clip(limits.low, limits.high).tolist(),
        ]
        self.kind = {bound: self._kind_of(bound) for bound in self.active.tolist()}

    def value(self, bound: int) -> float:
        """Of an active bound."""
        return (self.high if self.kind[bound] is Constraint.HIGH else self.low)[bound]

    def is_limit(self, bound: int) -> bool:
        """An integrating CV stops the MVs by its balance, wherever it lies in its zone."""
        return self.kind[bound] in (Constraint.LOW, Constraint.HIGH) and not self.is_slope[bound]

    @cached_property
    def savings(self) -> dict[int, float]:
        """The cost saved by raising each active bound by one unit: the linear program's duals."""
        active, slope = self.active, self._cost * self._goals.mv_span
        if not (len(active) and slope.any()):
            return dict.fromkeys(self.kind, 0.0)
        # More room may cost money, if a goal that was given up would take it.
        either = self._lost.any()
        signs = np.append(self._at_high[active] | either, -1.0 * (self._at_low[active] | either))
        normals, size = np.tile(self.shares[active].T, 2) * signs, np.abs(slope).max()
        duals = scipy.optimize.nnls(normals, -slope / size, maxiter=50 * len(signs))[0] * signs
        savings = duals.reshape(2, -1).sum(axis=0) * size / self.reach[active]
        return dict(zip(self.kind, (savings * ~self.is_slope[active]).tolist(), strict=True))

    def _kind_of(self, bound: int) -> Constraint:
        goals, low, high = self._goals, self.low[bound], self.high[bound]
        if bound >= len(goals.signal):
            if low == high:
                return Constraint.HELD
        elif goals.is_setpoint[bound] and goals.integrating[bound]:
            # Its zone, which has a bound of its own, may keep it from its setpoint.
            return Constraint.SETPOINT if self.target[bound] == low else Constraint.NONE
        elif not goals.is_zone[bound]:
            return Constraint.IDEAL if goals.is_ideal[bound] else Constraint.SETPOINT
        elif goals.integrating[bound]:
            level = self.target[self.signal[bound]]
            if min(level - low, high - level) > ARRIVED * goals.span[bound]:
                return Constraint.NONE
            return Constraint.LOW if level - low < high - level else Constraint.HIGH
        return Constraint.LOW if self._at_low[bound] else Constraint.HIGH
