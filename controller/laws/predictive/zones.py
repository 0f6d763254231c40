"""The points of the horizon at which a plan must keep each CV in its zone."""

import numpy as np

from controller.laws.defaults import pole_of
from controller.laws.interface import Limits
from controller.laws.predictive.cost import Cost, compact
from controller.laws.predictive.estimator import Indices
from controller.models.transfer import Array, Flags

# A plan that can break a zone between two checks may put off its return for ever. So every point
# is checked while the program stays this small, and beyond that the earliest ones are.
_ZONE_POINTS, _LEAST_POINTS_PER_ZONE = 400, 10
# Leaving a zone weighs this much more than missing a setpoint by as much.
_ZONE_WEIGHT = 5.0


class Zones:
    """Zones are checked at the `watched` points, where an excess weighs `on_excess`."""

    def __init__(self, cost: Cost, limited: Flags) -> None:
        prediction, period_s = cost.prediction, cost.problem.period_s
        self._level = cost.layout.level
        self.watched, self.on_excess = _zone_points(cost, limited)
        self._cv = prediction.cv[self.watched]
        self.priority = cost.zone_priority[self._cv]
        self.free = compact(prediction.free[self.watched])
        self.forced = compact(prediction.forced[self.watched])
        self.drift = compact(prediction.drift(self.watched, prediction.committed))
        alpha = np.array([pole_of(time_s, period_s) for time_s in cost.filter_time_s])
        self._fading = alpha[self._cv] ** np.maximum(prediction.step[self.watched] + 1, 0)
        self._soonest = compact(prediction.free[prediction.step == 0])

    def level(self, state: Array) -> Array:
        """At each watched point, where its CV is now."""
        return np.asarray(state[self._level][self._cv])

    def funnel(self, state: Array, limits: Limits, paths: list[Array]) -> tuple[Array, Array]:
        """The zones, widened to hold the attainable `paths`. A CV that is outside its zone is asked
        back no faster than its filter would bring it to a setpoint."""
        cvs = self._cv
        low, high = limits.zone_low[cvs], limits.zone_high[cvs]
        for path in paths:
            low, high = np.minimum(low, path[self.watched]), np.maximum(high, path[self.watched])
        now, soon = self.level(state), (self._soonest @ state)[cvs]
        below = np.maximum(low - np.maximum(now, soon), 0)
        above = np.maximum(np.minimum(now, soon) - high, 0)
        return low - below * self._fading, high + above * self._fading


def _zone_points(cost: Cost, limited: Flags) -> tuple[Indices, Array]:
    """The points at which zones are checked, and the weight on an excess at each."""
    prediction, chosen, weights = cost.prediction, [], []
    first_moves = prediction.forced[:, :: cost.on_move.shape[1]] * cost.on_error[:, None]
    effect = np.maximum(np.linalg.norm(first_moves, axis=0), 1e-300)
    for cv in np.flatnonzero(limited):
        points = np.flatnonzero((prediction.cv == cv) & (cost.on_error > 0))
        # However light its weight, a zone must be able to command the MV that it leans on most.
        share = (np.linalg.norm(first_moves[points], axis=0) / effect).max()
        if share > 0:
            per_zone = max(_ZONE_POINTS // int(limited.sum()), _LEAST_POINTS_PER_ZONE)
            for group in _grouped(points, prediction.step[points], per_zone):
                chosen.append(group[-1])
                weights.append(np.linalg.norm(cost.on_error[group]) / share)
    return np.array(chosen, dtype=int), _ZONE_WEIGHT * np.array(weights)


def _grouped(points: Indices, steps: Indices, count: int) -> list[Indices]:
    """At most `count` runs of points, each ending a constant factor further ahead than the last."""
    if len(points) <= count:
        return list(points[:, None])
    ahead = np.maximum(steps, 0) + 1
    # Little changes in the last two thirds of the horizon, so one check there is enough.
    ends = np.searchsorted(ahead, np.geomspace(1, ahead[-1] / 3, count)[:-1]) + 1
    ends = np.maximum(ends, np.arange(1, count))
    return [run for run in np.split(points, ends) if len(run)]
