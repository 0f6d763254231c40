"""Decides, strictly by priority, which zones and setpoints can be held in the steady state.

The dynamic plan then aims at targets that can all be met together. That makes priorities exact
without the huge weights that would make the plan violent and its matrices ill-conditioned.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.laws.qp import Polytope
from controller.models.transfer import Array, Flags

# A unit of missed target costs as much as this many units of MV travel.
_TRAVEL_PER_MISS = 1e4
# Room left around what an earlier rank attained, relative to the size of the problem.
_MARGIN = 1e-7


class Rank(NamedTuple):
    number: int
    members: Flags
    earlier: Flags
    polytope: Polytope


class Targets:
    """Each goal asks that its row of `gains`, times the MVs' move, lie between two bounds."""

    def __init__(self, gains: Array, weights: Array, ranks: Sequence[int], used: Flags) -> None:
        """Lower `ranks` are served first. Goals that are not `used` are ignored."""
        goals, mvs = gains.shape
        order, weights = np.array(ranks), weights.copy()
        served = gains * used[:, None]  # the others have no weight that would scale their units
        # Weights matter only within a rank. Between ranks, even them out.
        effect = _effect(served, weights)
        for rank in np.unique(order):
            share = np.max(
                np.linalg.norm((served * weights[:, None])[order == rank], axis=0) / effect
            )
            weights[order == rank] /= share or 1.0
        self._gains, self._weights, self._used = gains, weights, used
        # "Least movement" measures each MV's move by its effect on all the goals.
        self.effect = _effect(served, weights)
        self._travel = _TRAVEL_PER_MISS / self.effect
        on_travel = np.vstack((np.eye(mvs), gains)) * self._travel
        self._ranks = []
        for rank in np.unique(order[used]):
            members = used & (order == rank)
            on_misses = np.vstack((np.zeros((mvs, goals)), np.diag(1 / weights)))[:, members]
            polytope = Polytope(np.hstack((on_travel, on_misses)))
            self._ranks.append(Rank(int(rank), members, used & (order < rank), polytope))

    def noise(self, least: Array, most: Array, miss: Array) -> Array:
        """How much of each miss may be the solver's margin, or the small cost put on travel."""
        largest = np.max(np.abs(miss) * self._weights * self._used)
        wanted = np.abs(np.clip(0.0, least, most))
        return np.asarray(100 * _MARGIN * largest / self._weights + 1e-3 * wanted)

    def attain(self, low: Array, high: Array, down: Array, up: Array) -> dict[int, Array]:
        """The least move of the MVs, between `down` and `up`, that does the most for the goals
        up to each rank. Under 0 is the move that only brings the MVs within their limits."""
        move = np.clip(0.0, down, up)
        moves = {0: move}
        for number, members, earlier, polytope in self._ranks:
            change = self._gains @ move
            miss = np.maximum(low - change, change - high)
            if not (miss[members] <= 0).all():
                margin = _MARGIN * np.max((miss * self._weights)[members]) / self._weights
                lower = np.where(earlier, np.minimum(low, change) - margin, -np.inf)
                upper = np.where(earlier, np.maximum(high, change) + margin, np.inf)
                point = polytope.nearest(
                    np.concatenate((down, np.where(members, low, lower))),
                    np.concatenate((up, np.where(members, high, upper))),
                )
                # With no solution, the earlier ranks have left no freedom to use.
                if point is not None:
                    move = point[: len(move)] * self._travel
            moves[number] = move
        return moves


def _effect(gains: Array, weights: Array) -> Array:
    """Of each MV on all the goals together."""
    effect = np.linalg.norm(gains * weights[:, None], axis=0)
    return np.where(effect > 0, effect, 1.0)
