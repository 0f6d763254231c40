"""Infers the DVs that nobody measures from all the CVs, with a steady-state Kalman filter.

The filter takes each such DV, and a bias on each CV, to be random walks. It corrects what the model
holds of those DVs, so a load seen on one CV is at once in the prediction for the others. The law's
own filter then works on what is left. The Kalman filter sees only the CVs less the effect of the
applied MVs, so on a correct model it cannot unsettle the law. See docs/unmeasured-loads.md.
"""

import math
from collections.abc import Sequence

import numpy as np

from controller.laws.analysis.linear_system import dense
from controller.laws.defaults import sampling_s
from controller.laws.interface import DesignError, Problem, Sample
from controller.laws.predictive.dynamics import MAX_SETTLING_PERIODS
from controller.laws.predictive.estimator import Estimator, Indices, Predictor
from controller.models.transfer import Array, Flags

# A gain for fewer CVs is designed within a scan, in a time that grows with the cube of this.
MAX_STATES = 500
# A CV's bias wanders this far beside the effect of the loads. Its square is the share of a load
# that one CV alone would put down to its bias.
_BIAS = 0.1
_KEPT_GAINS = 8


class InferringEstimator(Estimator):
    """Without `inference_time_s` it infers nothing, as while the rest of the law is designed."""

    def __init__(
        self,
        predictor: Predictor,
        filter_time_s: Sequence[float],
        problem: Problem,
        mixing: Array,
        counts_travel: bool,
        inference_time_s: Sequence[float] | None,
    ) -> None:
        super().__init__(predictor, filter_time_s, problem.update_every_s, mixing, counts_travel)
        self._unmeasured, self._infers = predictor.unmeasured, bool(inference_time_s)
        self._kalman = KalmanFilter(predictor, problem, inference_time_s or filter_time_s)

    def at_rest(self, sample: Sample, earlier: Array | None = None) -> Array:
        at, state = self.layout, super().at_rest(sample)
        state[at.kalman][: len(sample.cv)] = sample.cv
        state[at.lost] = ~sample.cv_fresh  # it may hold a placeholder
        if earlier is not None and earlier.shape == state.shape:
            state[at.loads] = np.nan_to_num(earlier[at.loads], posinf=0.0, neginf=0.0)
        return state

    def observe(self, state: Array, sample: Sample) -> Array:
        cv, fresh, setpoint, mv = sample.cv, sample.cv_fresh, sample.setpoint, sample.mv
        at, kalman, dv, cvs = self.layout, self._kalman, sample.dv.copy(), len(cv)
        dv[self._unmeasured] = state[at.dv][self._unmeasured]
        model, level, slope, changes = self._predicted(state, mv, dv)
        own_slope = state[at.kalman][cvs:] + changes[cvs:]
        own_level = state[at.kalman][:cvs] + own_slope + changes[:cvs]

        lost, age = state[at.lost] > 0, state[at.age] + 1
        # What a lost CV did while it was away says nothing of the loads now.
        own_level = np.where(fresh & lost, cv, own_level)
        fix = kalman.correction(cv - own_level, age * (fresh & ~lost & self._infers), ~lost)
        # A gap in every reading loses no CV, so that a load that came in the gap is still found.
        overdue = (age > 2 * kalman.every + 2) & fresh.any()

        model[kalman.model_states] += fix[kalman.model]
        effect = kalman.effect @ fix
        level += np.where(kalman.integrating, 0.0, effect)
        slope += np.where(kalman.integrating, effect, 0.0)
        own_slope[kalman.integrating] += fix[kalman.slope]
        return np.concatenate(
            (
                self._filtered(state, model, level, slope, cv, setpoint, mv, dv, fresh),
                state[at.loads] + fix[kalman.loads],
                own_level + fix[kalman.level],
                own_slope,
                np.where(fresh, 0, age),
                (lost | overdue) & ~fresh,
            )
        )


class KalmanFilter:
    """Its states are the model's that the loads drive, the loads, each CV's level, and each
    integrating CV's slope. A level or a slope holds the loads' effect and the bias together."""

    def __init__(self, predictor: Predictor, problem: Problem, time_s: Sequence[float]) -> None:
        dynamics, recursion = predictor.dynamics, predictor.recursion
        cvs, mvs = dynamics.gains.shape
        inputs = [mvs + k for k in predictor.unmeasured]
        self.integrating = dynamics.integrating
        self.model_states = _states_of(predictor, inputs)
        edges = np.cumsum([0, len(self.model_states), len(inputs), cvs, self.integrating.sum()])
        self.model, self.loads, self.level, self.slope = map(slice, edges[:-1], edges[1:])
        size = int(edges[-1])
        if size > MAX_STATES:
            raise DesignError(
                f"inferring the unmeasured DVs takes {size:,} states, about one for each CV, lag"
                f" and period of their dead times, and the limit is {MAX_STATES}; use a longer"
                " period, or infer fewer DVs"
            )

        # Each period: x = a x + b w, for a step w in each load.
        columns = [*self.model_states, *(recursion.size + j for j in inputs)]
        driven = dense(recursion.transition[self.model_states][:, columns])
        changes = dense(recursion.readout[:, self.model_states]) @ driven
        step = np.eye(size, size + len(inputs))
        causes = [*range(self.model.stop), *range(size, size + len(inputs))]
        step[self.model, causes] = driven
        step[self.loads, size:] = np.eye(len(inputs))
        step[self.slope, causes] = changes[cvs:][self.integrating]
        step[self.level, causes] = changes[:cvs]
        step[self.level][self.integrating] += step[self.slope]
        self._a, b = step[:, :size], step[:, size:]

        # The loads' effect on each level so far, or on the slope if the CV integrates, is their
        # whole effect less what is still to come.
        to_come = predictor.final()[:, self.model_states]
        self.effect = np.zeros((cvs, size))
        self.effect[:, self.model] = -to_come
        at_once = np.where(self.integrating[:, None], changes[cvs:], changes[:cvs])
        self.effect[:, self.loads] = at_once[:, self.model.stop :] + to_come @ b[self.model]

        # The periods between each CV's readings.
        self.every = np.array([sampling_s(problem, i) for i in range(cvs)]) / problem.period_s
        pace = np.clip(np.array(time_s) / problem.period_s, self.every, MAX_SETTLING_PERIODS)
        self._horizon = size + pace.max() + max(p.settles_in for r in dynamics.paths for p in r)
        spans = np.array(problem.dv_span or [1.0] * len(problem.model.dvs))[predictor.unmeasured]
        spans = np.where(np.isfinite(spans), spans, 1.0)
        bias, drift, self._noise = _deviations(predictor, problem, spans, pace)
        self._q = (b * spans) @ (b * spans).T
        self._q[self.level, self.level] += np.diag(bias**2)
        self._q[self.slope, self.slope] += np.diag(drift[self.integrating] ** 2)
        self._spreads: dict[bytes, Array] = {}
        self._spread(np.ones(cvs, dtype=bool))

    def correction(self, innovation: Array, covered: Array, alive: Flags) -> Array:
        """P C' (C P C' + R)^-1 times the innovations, P being the steady covariance for the CVs
        that are `alive`. `covered` holds the periods since a CV's last reading, or 0 for none."""
        read = covered > 0
        if not read.any():
            return np.zeros(len(self._a))
        noise, spread = self._noise[read], self._spread(alive)[:, read]
        # An analyser's one sample counts for as much as a reading in each of its periods.
        variance = 1 / np.minimum(covered, self.every)[read]
        total = spread[self.level][read] / noise[:, None] + np.diag(variance)
        return np.asarray(spread @ np.linalg.solve(total, innovation[read] / noise))

    def _spread(self, alive: Flags) -> Array:
        """P C', with each CV in units of its noise. Kept, since it takes long to find."""
        key = alive.tobytes()
        if key not in self._spreads:
            if len(self._spreads) == _KEPT_GAINS:
                del self._spreads[list(self._spreads)[1]]  # the first is for every CV
            c = np.eye(len(self._a))[self.level] / self._noise[:, None]
            # In units of how far each state wanders, so that engineering units spoil no digits.
            unit = np.sqrt(np.maximum(self._q.diagonal(), 0))
            for _ in range(len(unit)):
                if unit.all():
                    break
                unit = np.where(unit > 0, unit, np.abs(self._a) @ unit)
            unit = np.where(unit > 0, unit, 1.0)
            a, q = self._a * unit / unit[:, None], self._q / unit / unit[:, None]
            covariance = riccati(a, (c * unit)[alive], q, 100 * self._horizon)
            self._spreads[key] = unit[:, None] * (covariance @ (c * unit).T)
        return self._spreads[key]


def riccati(a: Array, c: Array, q: Array, periods: float) -> Array:
    """The covariance before a reading, after at least so many periods of
    P = a (P - P c' (c P c' + I)^-1 c P) a' + q.

    This is the doubling algorithm: each pass doubles the periods covered. Unlike a solver
    for the limit, this takes states that no CV shows, such as the bias of a lost one.
    """
    a, seen, covariance = a.T, c.T @ c, q
    for _ in range(math.ceil(math.log2(periods))):
        both = np.linalg.solve(np.eye(len(a)) + seen @ covariance, np.hstack((a, seen)))
        carried, weighed = np.hsplit(both, 2)
        covariance = covariance + a.T @ covariance @ carried
        seen, a = seen + a @ weighed @ a.T, a @ carried
    return np.asarray((covariance + covariance.T) / 2)


def _deviations(
    predictor: Predictor, problem: Problem, spans: Array, pace: Array
) -> tuple[Array, Array, Array]:
    """Per CV, and beside steps of `spans` in the loads: the steps in its bias and in its slope's,
    and its noise. A noise of n S(n), S being the loads' step response, reveals them in about n
    periods. A CV is trusted less the more the MVs move it, since their model is never exact."""
    mvs, found = len(problem.mv_span), []
    for row, periods in zip(predictor.dynamics.paths, pace, strict=True):
        paths = [*row[:mvs], *(row[mvs + k] for k in predictor.unmeasured)]
        soon = math.ceil(periods)
        whole = max(soon, *(path.settles_in - path.settling.delay for path in paths))
        steps = [path.steps(path.settling.delay + whole + 1)[-whole - 1 :] for path in paths]
        sizes = np.maximum.accumulate(np.abs(steps), axis=1) * np.c_[[*problem.mv_span, *spans]]
        by_loads = np.linalg.norm(sizes[mvs:], axis=0)
        by_all = np.linalg.norm(sizes[:, -1]) or 1.0
        shape = by_loads[soon] / by_loads[-1] if by_loads[-1] else 1.0
        found.append((by_loads[-1] / by_all, by_all, by_all / whole, by_all * periods * shape))
    share, size, slope, noise = np.array(found).T
    best = share.max() or 1.0  # the loads may have no model yet
    return _BIAS * best * size, _BIAS * best * slope, best * noise


def _states_of(predictor: Predictor, inputs: Sequence[int]) -> Indices:
    """The model's states that these inputs drive."""
    recursion, states = predictor.recursion, list[int]()
    for j in inputs:
        for row, starts in zip(predictor.dynamics.paths, recursion.lags_at, strict=False):
            states += range(starts[j], starts[j] + len(row[j].settling.b))
        states += range(recursion.history_at[j], recursion.history_at[j + 1])
    return np.array(states)
