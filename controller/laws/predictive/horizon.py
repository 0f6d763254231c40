"""When a plan may move, when it is judged, and what the model predicts at those times."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.laws.interface import DesignError
from controller.laws.predictive.estimator import Indices, Predictor
from controller.models.transfer import Array, Flags

Weights = tuple[tuple[float, ...], ...]

MAX_HORIZON = 2_000_000
MAX_MOVES = 1_000
MAX_PREDICTION_ENTRIES = 20_000_000
_MAX_RESPONSE_TERMS = 100_000_000

# With blocking, each gap is this much longer than the time before it. Points lie closer together
# than blocks, so that no move can hide between them.
_POINT_GROWTH = 1.2
_BLOCK_GROWTH = 1.5
_BLOCK_GROWTH_WITH_MANY_MVS = 2.0
_BLOCK_GROWTH_IN_A_LARGE_UNIT = 3.0


class Horizon(NamedTuple):
    """CV i is judged from `first[i] + 1` to `last[i]` periods ahead; each MV has `moves` moves."""

    first: Sequence[int]
    last: Sequence[int]
    moves: int
    blocking: bool


class Prediction(NamedTuple):
    """CVs at the points = free @ state + forced @ plan.

    A plan lists each MV's blocks in turn. An entry is the move made in every period of its block.
    """

    cv: Indices  # per point
    time: Array  # per point, in periods from now
    step: Indices  # per point, from 0 at the horizon's start; negative before it, for display
    share: Array  # per point, the number of periods that it stands for
    edges: Indices  # of the blocks, from 0 to the control horizon
    free: Array
    forced: Array
    from_moves: Flags  # per state, whether it holds the effect of the MVs' past moves
    committed: Array  # per CV, its row of `free` for the last period that no move can change

    def drift(self, points: Indices, since: Array) -> Array:
        """Per unit of each state, the change that past moves make from the CVs' rows `since` to
        these points."""
        return np.asarray((self.free[points] - since[self.cv[points]]) * self.from_moves)

    def point_weights(self, weights: Weights) -> Array:
        steps = np.minimum(np.maximum(self.step, 0), len(weights) - 1)
        return np.asarray(np.array(weights)[steps, self.cv] * np.sqrt(self.share))

    def block_weights(self, weights: Weights) -> Array:
        """One row per MV."""
        steps = np.minimum(self.edges[:-1], len(weights) - 1)
        return np.asarray(np.array(weights)[steps].T * np.sqrt(np.diff(self.edges)))


def predict(predictor: Predictor, horizon: Horizon, large_unit: bool = False) -> Prediction:
    """A `large_unit` has so many zones that its plan must be coarser to be solved in time."""
    delays = predictor.dynamics.delays
    mvs = delays.shape[1]
    terms = max(horizon.last) * sum(map(len, predictor.dynamics.paths))
    _require(terms <= _MAX_RESPONSE_TERMS, "prediction_horizon")
    _require(horizon.blocking or horizon.moves <= MAX_MOVES, "control_horizon")
    growth = _BLOCK_GROWTH if mvs <= 4 else _BLOCK_GROWTH_WITH_MANY_MVS
    growth = _BLOCK_GROWTH_IN_A_LARGE_UNIT if large_unit else growth
    edges = np.array(_spread(0, horizon.moves, growth if horizon.blocking else 1.0))
    moves = mvs * (len(edges) - 1)
    _require(moves <= MAX_MOVES, "control_horizon")

    committed = np.zeros((len(delays), predictor.layout.size))
    parts, entries, per_point = [], 0, predictor.layout.size + moves
    most_unbroken = MAX_PREDICTION_ENTRIES // (2 * len(delays) * per_point)
    for cv, (first, last) in enumerate(zip(horizon.first, horizon.last, strict=True)):
        start = max(first, 0)
        judged: Sequence[int] = range(start, last)
        if horizon.blocking:
            # A measured series is rough. Judged at scattered points, its noise would pass for
            # dynamics, and the plan that inverts those is unstable.
            unbroken = judged[: min(predictor.dynamics.longest_series(cv), most_unbroken)]
            judged = sorted({*unbroken, *_points(start, last, delays[cv])})
        entries += len(judged) * per_point
        _require(entries <= MAX_PREDICTION_ENTRIES, "prediction_horizon")
        shown = np.array(sorted({int(k * (start / 5)) for k in range(5)} - {start}), dtype=int)
        times = np.concatenate((shown, judged)) + 1
        share = np.gradient(judged) if len(judged) > 1 else np.ones(1)
        free, steps = predictor.free(cv, times.astype(float))
        if start:
            committed[cv] = predictor.free(cv, np.array([float(start)]))[0][0]
        since = np.maximum(times[:, None] - edges, 0)
        forced = [-np.diff(response.cumsum()[since]) for response in steps[:mvs]]
        share = np.concatenate((np.zeros(len(shown)), share))
        parts.append((np.full(len(times), cv), times, share, free, np.hstack(forced)))
    cvs, times, share, free, forced_all = (np.concatenate(p) for p in zip(*parts, strict=True))
    step = times - 1 - np.array(horizon.first)[cvs]
    from_moves = predictor.from_moves()
    points = cvs, times.astype(float), step, share
    return Prediction(*points, edges, free, forced_all, from_moves, committed)


def _require(fits: bool, key: str) -> None:
    if not fits:
        raise DesignError(
            "the plan is too large to solve in a scan; shorten this horizon, "
            "set blocking = true, use a longer period, or split the loop",
            key,
        )


def _spread(start: int, end: int, growth: float) -> list[int]:
    """Whole numbers from start to end, both included, ever further apart."""
    offset, found = 0, []
    while start + offset < end:
        found.append(start + offset)
        offset = max(offset + 1, math.floor(offset * growth))
    return [*found, end]


def _points(start: int, end: int, delays: Array) -> list[int]:
    """Close together again wherever another MV's effect arrives."""
    marks = sorted({start, *(int(delay) for delay in delays if start < delay < end)})
    points = {
        point
        for mark, following in zip(marks, [*marks[1:], end], strict=True)
        for point in _spread(mark, following - 1, _POINT_GROWTH)
    }
    return sorted(points)
