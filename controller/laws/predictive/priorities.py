"""Keeps the priorities on the way to the targets, by planning for one after another.

A zone must be soft against a load, or the plan would be violent. But a zone that soft would give
way to any setpoint that pulled hard enough. So the zones of each priority are planned for first,
softly, and later plans are firmly kept from doing any worse by them.
"""

import numpy as np

from controller.laws.predictive.zones import Zones
from controller.laws.qp import Polytope, SoftSearch
from controller.models.transfer import Array, Flags

# A zone resists whatever ranks below it this many times harder than it resists a load.
_FIRM = 20.0
# What ranks below every zone leaves this share of a CV's distance from its limit unused, in case
# the model is wrong. It vanishes as the CV arrives.
_RESERVE = 0.4


class RankedSearch:
    """One scan's plans. Each is given as its unconstrained moves and then positions."""

    def __init__(
        self,
        zones: Zones,
        polytope: Polytope,
        spread: Array,
        state: Array,
        mv_bounds: tuple[Array, Array],
        cv_bounds: tuple[Array, Array],
    ) -> None:
        self._zones, self._spread, self._state = zones, spread, state
        self._search, self._mv_bounds = SoftSearch(polytope), mv_bounds
        # From here on, CVs are measured from where they would be if no MV moved.
        free = zones.free @ state
        self._low, self._high = cv_bounds[0] - free, cv_bounds[1] - free
        reserve = _RESERVE * np.clip(zones.level(state) - free, self._low, self._high)
        self._inner = tuple((1 - _RESERVE) * end + reserve for end in (self._low, self._high))
        self._reached: Array | None = None

    def is_clear(self, plan: Array) -> bool:
        """Whether the plan comes near no limit, so that there is nothing to search for."""
        lower, upper = self._room(plan, *self._reserved())
        return bool((lower <= 0).all() and (upper >= 0).all())

    def secure(self, priority: int, plan: Array, strictly: bool) -> bool:
        """Finds how well the zones of this priority can be kept. False if the solver fails.

        With `strictly`, a CV may stay outside only as far as loads take it: the law made its own
        past moves on the promise of others that would stop the CV in time.
        """
        zones, later = self._zones, self._zones.priority > priority
        low, high = np.where(later, -np.inf, self._low), np.where(later, np.inf, self._high)
        if (moves := self._solved(plan, low, high, firm=zones.priority < priority)) is None:
            return False
        cvs = self._reached = zones.forced @ moves
        if strictly:
            undone = -(zones.drift @ self._state)
            cvs = np.clip(cvs, np.minimum(low, undone), np.maximum(high, undone))
        own = zones.priority == priority
        self._low = np.where(own, np.minimum(low, cvs), self._low)
        self._high = np.where(own, np.maximum(high, cvs), self._high)
        return True

    def finish(self, plan: Array) -> Array | None:
        """The moves nearest to the plan that keep all that has been secured."""
        return self._solved(plan, *self._reserved(), firm=self._zones.priority > 0)

    def _reserved(self) -> tuple[Array, Array]:
        low, high = self._inner
        if self._reached is not None:
            low, high = np.minimum(low, self._reached), np.maximum(high, self._reached)
        return np.maximum(self._low, low), np.minimum(self._high, high)

    def _room(self, plan: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """How far each row of the polytope may go from the plan."""
        cvs = self._zones.forced @ plan[: len(self._spread)]
        lower, upper = self._mv_bounds
        return np.concatenate((lower - plan, low - cvs)), np.concatenate((upper - plan, high - cvs))

    def _solved(self, plan: Array, low: Array, high: Array, firm: Flags) -> Array | None:
        give = np.where(firm, 1 / _FIRM, 1.0) / self._zones.on_excess
        point = self._search.nearest(*self._room(plan, low, high), give)
        return None if point is None else plan[: len(point)] + self._spread @ point
