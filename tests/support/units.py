"""Seeded process units with costs, run under `dmc` and judged by scipy's linear program.

`python -m tests.support.units` runs all 200 and prints the figures that docs/dmc.md gives.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from controller.laws.interface import Economics, Sample
from tests.support.cases import design, lag, limits_at, model_of

UNITS = 200


class Optimum(NamedTuple):
    cost: float
    mv: np.ndarray
    prices: np.ndarray  # of each CV and then each MV


@dataclass
class Unit:
    """First-order lags at rest at 0. A CV whose zone has no width has a setpoint there."""

    gain: np.ndarray
    lag: np.ndarray
    delay: np.ndarray
    zone: np.ndarray  # (2, CVs)
    limits: np.ndarray  # (2, MVs)
    cv_cost: np.ndarray
    mv_cost: np.ndarray
    priority: tuple
    cv_span: np.ndarray

    @property
    def cost(self):
        return self.mv_cost + self.cv_cost @ self.gain

    def law(self, **keys):
        rows = [list(map(lag, *row)) for row in zip(self.gain, self.lag, self.delay, strict=True)]
        zoned = tuple((self.zone[0] < self.zone[1]).tolist())
        spans = {"cv_span": tuple(self.cv_span), "mv_span": tuple(np.diff(self.limits.T)[:, 0])}
        problem = {"zoned": zoned, "priority": self.priority}
        return design("dmc", model_of(rows), 1, **spans, problem=problem, **keys)

    def table(self, costs=True):
        """As a loop's table, with CVs y0, y1... and MVs u0, u1..."""
        cvs, mvs, model = {}, {}, {"time_unit": "s"}
        for i, (low, high) in enumerate(self.zone.T.tolist()):
            aim = {"zone": [low, high]} if low < high else {"setpoint": 0}
            cvs[f"y{i}"] = aim | {"range": [-self.cv_span[i] / 2, self.cv_span[i] / 2]}
            cvs[f"y{i}"] |= {"priority": self.priority[i], "cost": costs * self.cv_cost[i]}
            row = enumerate(zip(self.gain[i], self.delay[i], self.lag[i], strict=True))
            model[f"y{i}"] = {f"u{j}": "{} exp(-{}s) / ({}s + 1)".format(*c) for j, c in row}
        for j, limits in enumerate(self.limits.T.tolist()):
            mvs[f"u{j}"] = {"limits": limits, "cost": costs * self.mv_cost[j]}
        return {"period": "1 s", "cv": cvs, "mv": mvs, "model": model, "law": {"type": "dmc"}}

    def run(self, law, scans, noise=0.0):
        """The CVs, the MVs and the law's steady states, at each scan."""
        cvs, mvs = self.gain.shape
        economics = Economics(self.cv_cost, self.mv_cost, np.full(mvs, np.nan), (0,) * mvs)
        zone = np.where(self.zone[0] < self.zone[1], self.zone, [[-np.inf], [np.inf]])
        lags, past = np.zeros((cvs, mvs)), np.zeros((self.delay.max() + 1, mvs))
        random, state, history = np.random.default_rng(1), None, []
        for _ in range(scans):
            read = lags.sum(axis=1) + noise * random.standard_normal(cvs)
            sample = Sample(read, np.ones(cvs, dtype=bool), np.zeros(cvs), past[0], np.zeros(0))
            state = law.observe(state or law.start(sample), sample)
            limits = limits_at(past[0], cvs, *self.limits, 0.05 * np.diff(self.limits.T)[:, 0])
            limits = limits._replace(zone_low=zone[0], zone_high=zone[1], economics=economics)
            decision = law.decide(state, limits)
            past = np.vstack((decision.mv, past[:-1]))
            pull = self.gain * past[self.delay, np.arange(mvs)]
            lags = pull + np.exp(-1 / self.lag) * (lags - pull)
            history.append((lags.sum(axis=1), decision.mv, decision.steady_state))
        cv, mv, steady = zip(*history, strict=True)
        return np.array(cv), np.array(mv), steady

    def optimum(self):
        low, high = self.zone
        rows = np.vstack((self.gain, -self.gain))
        room = np.minimum(np.concatenate((high, -low)), 1e3 * np.tile(self.cv_span, 2))
        best = linprog(self.cost, rows, room, bounds=self.limits.T)
        above, below = np.split(-best.ineqlin.marginals, 2)
        of_cvs = np.where(low < high, above + below, above - below)
        of_mvs = best.lower.marginals - best.upper.marginals
        return Optimum(best.fun, best.x, np.concatenate((of_cvs, of_mvs)))


def random_unit(seed):
    """Up to 12 CVs and 8 MVs, in units that differ by up to ten thousand."""
    random = np.random.default_rng([12, 8, seed])
    shape = cvs, mvs = random.integers(2, 13), random.integers(2, 9)
    acts = random.random(shape) < 0.6
    along = np.arange(max(shape))
    acts[along % cvs, along % mvs] = True
    gain = acts * random.uniform(0.3, 2, shape) * random.choice([-1, 1], shape)
    zone = random.uniform(0.3, 1.5, (2, cvs)) * [[-1], [1]]
    zone[0, random.random(cvs) < 0.2] = -np.inf
    setpoints = random.integers(0, min(cvs, mvs // 2 + 1))
    zone[:, :setpoints] = 0.0
    cv_unit, mv_unit = 10 ** random.uniform(-2, 2, cvs), 10 ** random.uniform(-2, 2, mvs)
    earns = (random.random(cvs) < 0.25) & (np.arange(cvs) >= setpoints)
    return Unit(
        gain * cv_unit[:, None] / mv_unit,
        random.uniform(3, 25, shape),
        random.integers(0, 7, shape),
        zone * cv_unit,
        random.uniform(0.5, 1.5, (2, mvs)) * [[-1], [1]] * mv_unit,
        earns * random.normal(size=cvs) / cv_unit,
        random.normal(size=mvs) / mv_unit,
        tuple(random.integers(1, 4, cvs).tolist()),
        10 * cv_unit,
    )


class Score(NamedTuple):
    cost_gap: float  # as a share of the optimal cost, which is 0 at the start
    excess: float  # the furthest that a CV passed a limit, as a share of its zone
    price_error: float  # per span of each signal, as a share of the largest price


def score(seed, scans=600):
    unit = random_unit(seed)
    cv, mv, steady = unit.run(unit.law(), scans)
    best, _, prices = unit.optimum()
    low, high = unit.zone
    # A one-sided zone counts from where the CV began.
    width = np.where(low < high, high - np.where(np.isfinite(low), low, 0), np.inf)
    span = np.concatenate((unit.cv_span, np.diff(unit.limits.T)[:, 0]))
    return Score(
        abs(unit.cost @ mv[-1] / best - 1),
        max((np.maximum(cv - high, low - cv) / width).max(), 0.0),
        np.abs((steady[-1].shadow_price - prices) * span).max() / np.abs(prices * span).max(),
    )


if __name__ == "__main__":
    scores = np.array([score(seed) for seed in range(UNITS)])
    for name, values in zip(Score._fields, scores.T, strict=True):
        print(f"{name}: median {np.median(values):.2g}, worst {values.max():.2g}", end="; ")
        print(f"{(values > 0.01).sum()} above 1 %; worst seeds {np.argsort(-values)[:3]}")
