"""Tuning worked out from the model. Times here are in periods."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from controller.laws.analysis import ClosedLoop
from controller.laws.analysis.facts import singularity
from controller.laws.analysis.linear_form import linear_form
from controller.laws.analysis.margins import margins_of, weakest_channel
from controller.laws.defaults import SLOWER, calm_peak, tidy
from controller.laws.interface import DesignError, Law, Problem
from controller.laws.predictive.dynamics import MAX_SETTLING_PERIODS, Dynamics, Path
from controller.laws.predictive.horizon import MAX_HORIZON, Horizon
from controller.laws.predictive.tuning import PredictiveTuning
from controller.models.transfer import Array, Flags

# A channel weaker than this, beside the strongest to its CV, does not set the CV's pace.
_SIGNIFICANT = 0.1
# The least weight on moves, relative to the step response after two periods. With less, a sampled
# zero near -1 would make the MV ring.
_LEAST_MOVE_WEIGHT = 0.15
# Any lag in the plan undoes the gain from extrapolating a load, so it then acts within this
# share of the filter time.
EXTRAPOLATING_PLAN_TIME = 0.02
# A little above the 1.5 under which `check` warns.
_DEFAULT_GAIN_MARGIN = 1.6
# Longer horizons than these are blocked unless the user says otherwise.
_DENSE_MOVES, _DENSE_POINTS = 300, 3_000


class Character:
    """How strongly and how fast the model responds."""

    def __init__(self, problem: Problem, dynamics: Dynamics) -> None:
        self._problem, self._dynamics = problem, dynamics
        self._paths = [row[: len(problem.model.mvs)] for row in dynamics.paths]
        self._settling = max(path.settles_in for row in self._paths for path in row)
        shapes = np.array([[_shape(path) for path in row] for row in self._paths])
        size, self._under_way, self._lag = shapes.transpose(2, 0, 1)
        # An integrator's size is how far it gets while the rest of the model settles.
        ramps = np.array([[abs(path.ramp) for path in row] for row in self._paths])
        size = np.where(ramps > 0, ramps * max(self._settling, 10), size)

        self.output_weight = 1 / np.array(problem.cv_span)
        # Unless setpoints must compete for MVs, no CV should be slow for having a wide range.
        if len(size) - sum(problem.zoned) <= size.shape[1]:
            self.output_weight = _balance(size, self.output_weight)
        effect = size * self.output_weight[:, None]
        effect /= np.maximum(np.linalg.norm(effect, axis=0), 1e-300)
        self._significant = effect >= _SIGNIFICANT * effect.max(axis=1, keepdims=True)

    def pace(self, disturbance_time_s: Sequence[float]) -> Array:
        """Per CV, a closed-loop time constant that tolerates the usual model errors."""
        problem, period_s = self._problem, self._problem.period_s
        waiting = 1 + np.array(problem.update_every_s or 0.0) / period_s
        under_way = (self._under_way * self._significant).max(axis=1) + waiting
        lag = (self._lag * self._significant).max(axis=1)
        plain = np.maximum(np.maximum(under_way, lag / 3), 2)

        # Extrapolating a load across the dead time costs phase, the more so the slower the load.
        # These factors give a peak sensitivity near 1.6. A pure lag reaches a tenth of its step in
        # 0.105 of its time constant, which is taken off so that it does not count as dead time.
        dead = ((self._under_way - 0.105 * self._lag) * self._significant).max(axis=1) + waiting
        dead = np.maximum(dead, waiting)
        load = np.array(disturbance_time_s) / period_s
        loaded = np.maximum(dead * np.maximum(2.2 * load / (load + 1.5 * dead), 1), lag / 10)
        # A level has no lag to go by, but the time to cross its range says what is gentle.
        slope = np.maximum(np.abs(self._dynamics.gains) @ problem.mv_span, 1e-300)
        gentle = np.clip(0.1 * np.array(problem.cv_span) / slope, 10, 200)
        level = np.maximum(np.maximum(2.2 * dead, lag), gentle)
        settling = np.where(load > 0, np.maximum(loaded, 4), plain)
        return np.asarray(np.where(self._dynamics.integrating, level, settling))

    def horizons(
        self, prediction: int | None, control: int | None, blocking: bool | None, pace: Array
    ) -> tuple[int, int, bool]:
        """By default, long enough to stand for infinite ones, which is what makes them stable."""
        if prediction is not None and control is not None and control > prediction:
            raise DesignError(
                f"{control} is longer than prediction_horizon, {prediction}; shorten it",
                "control_horizon",
            )
        settled = self._settling + min(math.ceil(5 * pace.max()), MAX_SETTLING_PERIODS)
        points = prediction or min((control or settled) + 2 * settled, MAX_HORIZON)
        moves = control or (min(settled, (points + 2) // 3))
        if blocking is None:
            cvs, mvs = self._significant.shape
            too_long = moves * mvs > _DENSE_MOVES or points * cvs > _DENSE_POINTS
            blocking = control is None or too_long
        return points, moves, blocking

    def move_weight(self, output_weight: Array, pace: Array, acting: Array) -> Array:
        """Per MV, the weight on moves that lets the plan act on each CV within `acting`.

        A cost of error^2 + (w move)^2 acts in about n periods when w = n S(n), S being the step
        response.
        """
        weights = []
        for served, whole, size in self._responses(output_weight, pace):
            count = len(size) - 1
            # A response that starts slowly is given longer, or hurrying it would slam the MV.
            rate = size / np.maximum(np.arange(count + 1), 1)
            brisk = int(np.argmax(rate >= rate[-1] / 4))
            periods = max(min(acting[served].min(), whole), brisk - 2)
            reached = size[min(max(math.ceil(periods), 1) + 1, count)]
            weights.append(max(min(periods, periods**2), _LEAST_MOVE_WEIGHT) * reached)
        return np.array(weights)

    def reach(self, output_weight: Array, pace: Array) -> Array:
        """Per MV, how far a unit step takes the weighted CVs within their `pace`."""
        return np.array([size[-1] for _, _, size in self._responses(output_weight, pace)])

    def _responses(self, output_weight: Array, pace: Array) -> Iterator[tuple[Flags, float, Array]]:
        """Per MV: the CVs that it serves, the quickest of their paces, and for a little longer
        than that the size of its step response, dead times aside."""
        for j, column in enumerate(zip(*self._paths, strict=True)):
            served = self._significant[:, j] | ~self._significant[:, j].any()
            whole = min(pace[served].min(), MAX_SETTLING_PERIODS)
            count = math.ceil(whole) + 2
            steps = [p.steps(p.settling.delay + count)[p.settling.delay :] for p in column]
            size = np.linalg.norm(np.array(steps).T * output_weight, axis=1)
            yield served, whole, np.maximum.accumulate(size)


def calmed(build: Callable[[float], Law], dynamics: Dynamics, given: PredictiveTuning) -> Law:
    """The first design with a low enough peak sensitivity. `build` takes a factor on the default
    filter times. Those are enough when loads are taken to be steps. When loads are extrapolated,
    no rule covers every shape of response, so longer and longer filters are tried."""
    first = build(1.0)
    extrapolates = dynamics.extrapolates(first.tuning.disturbance_time_s).any()
    if given.filter_time_s or not extrapolates or singularity(first.problem):
        return first
    # The peak is judged with the CVs scaled evenly. Scaled by their ranges, one CV with a wide
    # range would give a peak that only a very slow filter could remove.
    even_spans = 1 / Character(first.problem, dynamics).output_weight
    evened = replace(first.problem, cv_span=tuple(even_spans.tolist()))

    def peak_of(law: Law) -> float:
        return ClosedLoop(linear_form(law)._replace(problem=evened)).peak_sensitivity

    best, least = first, peak_of(first)
    for factor in SLOWER[1:]:
        if least <= calm_peak(first.problem):
            break
        slower = build(factor)
        if (peak := peak_of(slower)) > 0.99 * least:
            break  # the peak comes from something else, such as setpoints that outnumber the MVs
        best, least = slower, peak
    return best


def with_margin(build: Callable[[float], Law], first: Law, unslowed: Law) -> Law:
    """Slows the default filters from those of `first` until the gain margin is enough. With MVs
    to spare, the plan may still lean on a small difference between two of them."""
    best, widest = first, _gain_margin(first)
    slowed = max(first.tuning.filter_time_s) / max(unslowed.tuning.filter_time_s)
    for factor in SLOWER[1:]:
        if widest >= _DEFAULT_GAIN_MARGIN:
            break
        if (margin := _gain_margin(slower := build(slowed * factor))) > widest:
            best, widest = slower, margin
    return best


def _gain_margin(law: Law) -> float:
    """The least factor, up or down, by which a gain may be wrong."""
    loop = ClosedLoop(law)
    if not (margins := margins_of(loop)):
        return 0.0
    weakest = weakest_channel(loop)
    factors = margins.gain, margins.gain_reduction, weakest.factor if weakest else 0.0
    return min(max(factor, 1 / factor) if factor else math.inf for factor in factors)


def horizon_after(
    delays: Sequence[int], early: int, points: int, moves: int, blocking: bool
) -> Horizon:
    """Judge each CV for `points` periods after its delay, and for `early` before that."""
    return Horizon([d - early for d in delays], [d + points for d in delays], moves, blocking)


def tidied(values: Array) -> tuple[float, ...]:
    return tuple(map(tidy, values))


def _shape(path: Path) -> tuple[float, float, float]:
    """A channel's largest step response, its time to get a tenth of the way, and its lag."""
    response = path.steps(path.settles_in)
    size = float(np.abs(response).max())
    if path.ramp:
        response = np.diff(response, prepend=0.0)
    delay, peak, final = path.settling.delay, np.abs(response).max(), response[-1]
    if not peak:
        return 0.0, 0.0, 0.0
    # An inverse response or a slow start is as good as dead time.
    under_way = np.flatnonzero(response * np.sign(final) <= 0.1 * abs(final))[-1]
    return size, float(under_way), float(np.abs(final - response[delay + 1 :]).sum() / peak)


def _balance(sizes: Array, rows: Array) -> Array:
    """Row scales that even out a matrix whatever its units (Sinkhorn), starting from `rows`."""
    scaled, largest = rows, rows.max()
    for _ in range(8 if len(rows) > 1 else 1):
        columns = _reciprocal(np.linalg.norm(sizes * scaled[:, None], axis=0))
        scaled = _reciprocal(np.linalg.norm(sizes * columns, axis=1))
    return np.asarray(scaled * largest / scaled.max())


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1.0)
