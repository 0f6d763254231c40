"""Spends the freedom that zones and setpoints leave: first on cost, then on ideal values.

A linear program would jump from corner to corner whenever two corners cost nearly the same. So
each scan takes one proximal step instead: it pulls the MVs downhill by a fixed length, and finds
the nearest allowed point. A clear saving is taken whole, a marginal one a little at a time, and
the only point that stays put is the linear program's optimum.
"""

import numpy as np

from controller.laws.qp import Polytope
from controller.models.transfer import Array

# The length of that pull, in spans of an MV.
_PULL = 10.0
# A cheap MV is pulled as far as the dearest, unless its cost is less than this share of that one's.
_CHEAP = 0.01
# Room for rounding around each bound, in spans.
_MARGIN = 1e-8
# The weight on the moves that other MVs make to let one reach its ideal value, beside its own.
_HELPING = 0.01
# Costs that cancel to within this share of their sizes leave only rounding.
_CANCELLED = 1e-9


def net_cost(prices: Array, gains: Array) -> Array:
    """Per unit of each MV, from the `prices` of the CVs and then the MVs. The pull is as long for
    a small cost as for a large one, so rounding must not pass for a saving."""
    of_cvs, of_mvs = prices[: len(gains)], prices[len(gains) :]
    net, gross = of_mvs + of_cvs @ gains, np.abs(of_mvs) + np.abs(of_cvs) @ np.abs(gains)
    return np.where(np.abs(net) > _CANCELLED * gross, net, 0.0)


class Freedom:
    """The moves of the MVs with `lower` <= `rows` move <= `upper`, widened to hold `start`."""

    def __init__(self, rows: Array, lower: Array, upper: Array, start: Array, span: Array) -> None:
        self._rows, self._span = rows, span
        margin, reached = _MARGIN * np.abs(rows) @ span, rows @ start
        self._lower = np.minimum(lower, reached) - margin
        self._upper = np.maximum(upper, reached) + margin

    def holding(self, rows: Array, move: Array) -> "Freedom":
        """What is left if these rows must stay where `move` puts them."""
        lower, upper = (np.append(bound, rows @ move) for bound in (self._lower, self._upper))
        return Freedom(np.vstack((self._rows, rows)), lower, upper, move, self._span)

    def cheaper(self, move: Array, cost: Array, hessian: Array | None = None) -> Array:
        """`cost` is per unit of each MV, with its effect on the CVs' costs. `hessian` is how that
        grows with the move, and shortens the pull."""
        slope = cost * self._span
        if not slope.any():
            return move
        slope /= (size := np.abs(slope).max())
        weight = np.where(np.abs(slope) > 1e-9, np.maximum(np.abs(slope), _CHEAP), 1.0)
        if hessian is not None and hessian.any():
            metric = np.diag(weight) + _PULL / size * hessian * np.outer(self._span, self._span)
            scales, axes = np.linalg.eigh(metric)
            axes = axes / np.sqrt(np.maximum(scales, weight.min()))
            unit = self._span[:, None] * axes
            pulled = move - _PULL * unit @ (slope @ axes)
            reached = self._rows @ pulled
            point = Polytope(self._rows @ unit).nearest(
                self._lower - reached, self._upper - reached
            )
            return move if point is None else np.asarray(pulled + unit @ point)
        pulled = move - _PULL * self._span * slope / weight
        return self._nearest(pulled, np.sqrt(weight), self._rows, self._lower, self._upper, move)

    def nearer(self, move: Array, ideal: Array, cost: Array) -> Array:
        """As near to the `ideal` moves, which are NaN for none, as costs no more than `move`."""
        wanted = np.isfinite(ideal)
        if not wanted.any():
            return move
        rows = np.vstack((self._rows, cost))
        lower = np.append(self._lower, -np.inf)
        upper = np.append(self._upper, cost @ move + _MARGIN * np.abs(cost) @ self._span)
        weight = np.where(wanted, 1.0, _HELPING)
        return self._nearest(np.where(wanted, ideal, move), weight, rows, lower, upper, move)

    def _nearest(
        self, to: Array, weight: Array, rows: Array, lower: Array, upper: Array, otherwise: Array
    ) -> Array:
        unit, reached = self._span / weight, rows @ to
        point = Polytope(rows * unit).nearest(lower - reached, upper - reached)
        # With no solution, what ranks higher has left no freedom to use.
        return otherwise if point is None else to + unit * point
