"""Costs that are straight in engineering units, and so curved between transformed values.

The cheapest point may then lie between the corners. Following the slope alone would overshoot it
at every scan, so a step is shortened by the curvature that it meets, and kept only if it saves.
"""

import numpy as np

from controller.laws.interface import Units
from controller.laws.predictive.economics import Freedom, net_cost
from controller.models.transfer import Array

_MOST_STEPS = 10
_NO_MOVE = 1e-7  # of an MV's span
_STRAIGHT = 1e-3  # curvature that takes less than this share of a step's saving is ignored


class CurvedCosts:
    """`prices` and `rest`, the steady state with no move, hold the CVs and then the MVs."""

    def __init__(self, units: Units, prices: Array, rest: Array, gains: Array, span: Array) -> None:
        self._units, self._prices, self._rest, self._span = units, prices, rest, span
        self._gains, self._rows = gains, np.vstack((gains, np.eye(len(span))))

    def optimum(self, freedom: Freedom, move: Array, ideal: Array) -> tuple[Array, Array, Array]:
        """The cheapest move, the one nearest `ideal` at that cost, and the cost per unit of MV."""
        cheapest = self._cheapest(freedom, move)
        costs, slopes = self._at(cheapest)
        slope = net_cost(slopes, self._gains)
        nearer = freedom.nearer(cheapest, ideal, slope)
        _, excess = self._step(costs, slopes, cheapest, nearer)
        if (curved := excess > 1e-9 * np.abs(slope) @ self._span).any():
            nearer = freedom.holding(self._rows[curved], cheapest).nearer(cheapest, ideal, slope)
        return cheapest, nearer, slope

    def _cheapest(self, freedom: Freedom, move: Array) -> Array:
        curvature = np.zeros(len(self._rest))
        for _ in range(_MOST_STEPS):
            costs, slopes = self._at(move)
            hessian = self._rows.T * curvature @ self._rows
            trial = freedom.cheaper(move, net_cost(slopes, self._gains), hessian)
            if (np.abs(trial - move) < _NO_MOVE * self._span).all():
                break
            saving, excess = self._step(costs, slopes, move, trial)
            change = self._rows @ (trial - move)
            met = 2 * np.maximum(excess, 0) / np.maximum(change**2, 1e-300)
            if saving <= 0:
                curvature = np.maximum(met, 2 * curvature)
                continue
            if not curvature.any() and excess.sum() < _STRAIGHT * saving:
                return trial
            move, curvature = trial, np.maximum(met, curvature / 2)
        return move

    def _at(self, move: Array) -> tuple[Array, Array]:
        """Each signal's cost, and its slope."""
        values, per_linear = self._units(self._rest + self._rows @ move)
        return self._prices * values, self._prices * per_linear

    def _step(self, costs: Array, slopes: Array, move: Array, to: Array) -> tuple[float, Array]:
        """What a step saves, and how much more each signal costs than its slope had promised."""
        rise = self._at(to)[0] - costs
        excess = rise - slopes * (self._rows @ (to - move))
        return -float(rise.sum()), np.where(excess > 1e-12 * np.abs(costs), excess, 0.0)
