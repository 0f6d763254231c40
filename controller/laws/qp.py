"""The calls to DAQP. Each scan starts cold, so no result depends on an earlier scan."""

import math

import daqp
import numpy as np

from controller.models.transfer import Array

LARGE = 250  # with more rows than this, it pays to leave out those that have no bounds
_FAR = 1e30  # DAQP's infinity
_SOFT = 8  # DAQP's mark on a row that may be broken
# Rounding can make a set with no interior look empty at the tightest tolerance.
_TOLERANCES = 1e-9, 1e-6, 1e-4
# A soft row far stiffer than the cost would only look singular to DAQP.
_LEAST_GIVE = 1e-3


class Polytope:
    """The points x with lower <= rows x <= upper, for bounds that change from solve to solve."""

    def __init__(self, rows: Array) -> None:
        self.lengths = np.linalg.norm(rows, axis=1)
        self.scale = 1 / np.where(self.lengths > 0, self.lengths, 1.0)
        self.rows = np.ascontiguousarray(rows * self.scale[:, None])
        self.origin = np.zeros(rows.shape[1])
        self.identity = np.eye(rows.shape[1])

    def nearest(self, lower: Array, upper: Array) -> Array | None:
        """The point nearest the origin, or None if the solver finds none."""
        lower, upper, unit = self.normalised(lower, upper)
        if unit <= 0:
            return self.origin
        if not math.isfinite(unit):
            return None  # DAQP would report success
        rows = self.rows
        if len(rows) > LARGE:
            bounded = (lower > -_FAR) | (upper < _FAR)
            rows, lower, upper = rows[bounded], lower[bounded], upper[bounded]
        for tolerance in _TOLERANCES:
            point, _, flag, _ = daqp.solve(
                self.identity, self.origin, rows, upper, lower, primal_tol=tolerance
            )
            if flag > 0:
                return np.asarray(point * unit)
        return None

    def normalised(self, lower: Array, upper: Array) -> tuple[Array, Array, float]:
        """The bounds in units of the origin's worst violation, since DAQP's tolerances are
        absolute; and that unit, which is not positive if the origin is inside."""
        lower, upper = lower * self.scale, upper * self.scale
        worst = float(np.maximum(lower, -upper).max())
        if not 0 < worst < math.inf:
            return lower, upper, worst
        return np.maximum(lower / worst, -_FAR), np.minimum(upper / worst, _FAR), worst


class SoftSearch:
    """One scan's solves in a polytope whose last rows may be broken. Each starts where the one
    before ended, which saves most of its work."""

    def __init__(self, polytope: Polytope) -> None:
        self._polytope = polytope
        self._solver: daqp.Model | None = None

    def nearest(self, lower: Array, upper: Array, give: Array) -> Array | None:
        """Minimises |x|^2 + |excess / give|^2. `give` has an entry for each soft row."""
        polytope = self._polytope
        lower, upper, unit = polytope.normalised(lower, upper)
        if unit <= 0:
            return polytope.origin
        if not math.isfinite(unit):
            return None
        hard = len(lower) - len(give)
        give = np.maximum(give * polytope.scale[hard:], _LEAST_GIVE)
        softness = np.concatenate((np.ones(hard), give**2))
        for tolerance in (_TOLERANCES[0], *_TOLERANCES) if self._solver else _TOLERANCES:
            if solver := self._solver:
                ready = solver.update(bupper=upper, blower=lower)
            else:
                solver = self._solver = daqp.Model()
                sense = np.where(np.arange(len(lower)) < hard, 0, _SOFT).astype(np.intc)
                problem = polytope.identity, polytope.origin, polytope.rows
                ready, _ = solver.setup(*problem, upper, lower, sense)
            if ready >= 0:
                solver.settings = {"primal_tol": tolerance}
                solver.soft_weights(rho_l=softness, rho_u=softness)
                point, _, flag, _ = solver.solve()
                if flag > 0:
                    return np.asarray(point * unit)
            self._solver = None
        return None
