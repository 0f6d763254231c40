"""Where the self-tuner keeps each signal's recent values, in one vector."""

from itertools import accumulate

import numpy as np

from controller.laws.stc.predictor import Predictor, UnitFilter
from controller.models.carry import extended
from controller.models.transfer import Array


class History:
    """Five runs, each newest first: y / Pd from now, u and the prediction p from the last period,
    u / Qd likewise, and setpoint / Rd from now. The attributes say where the runs begin."""

    def __init__(self, predictor: Predictor, q: UnitFilter, r: UnitFilter) -> None:
        self.predictor, self._p, self._q, self._r = predictor, predictor.output, q, r
        ahead, (nf, ng, nc) = predictor.ahead, predictor.sizes
        predictions = ahead + nc if nc else 1
        self._depths = max(ahead + nf, self._p.depth), ahead - 1 + ng, predictions, q.depth, r.depth
        *self._starts, self.size = 0, *accumulate(self._depths)
        _, self.mv, prediction, self.weighted_mv, self.setpoint = self._starts
        self._now = np.concatenate(
            (np.arange(nf), self.mv - 1 + np.arange(ng), prediction + np.arange(nc))
        )
        self._then = self._now + ahead
        self._signs = np.repeat((1.0, 1.0, -1.0), (nf, ng, nc))
        self._known = self._signs * (np.arange(nf + ng + nc) != nf)

    def pushed(self, was: Array, cv: float, mv: float, prediction: float, setpoint: float) -> Array:
        past = np.empty_like(was)
        past[1:] = was[:-1]
        past[self._starts] = (
            self._p.over_den(cv, was),
            mv,
            prediction,
            self._q.over_den(mv, was[self.weighted_mv :]),
            self._r.over_den(setpoint, was[self.setpoint :]),
        )
        return past

    def weighted_cv(self, past: Array) -> float:
        """P y(k)."""
        return float(self._p.num @ past[: len(self._p.num)])

    def regressor_then(self, past: Array) -> Array:
        """That of D periods ago, which predicted P y(k)."""
        return np.asarray(self._signs * past[self._then])

    def regressor_now(self, past: Array) -> Array:
        """With zero for u(k), which is yet to be chosen."""
        return np.asarray(self._known * past[self._now])

    def relaid(self, other: "History", past: Array) -> Array:
        """Another design's vector, with each run cut, or extended by its oldest value."""
        runs = np.split(past, other._starts[1:])
        runs[2] = runs[2] * self._p.gain / other._p.gain
        pairs = zip(runs, self._depths, strict=True)
        return np.concatenate([extended(run, n) for run, n in pairs])
