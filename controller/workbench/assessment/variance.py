"""The least variance that a dead time allows (Harris, 1989).

No controller can act on what comes within the dead time, so the least variance is that of the best
forecast over it. The forecast is one linear regression, as in Desborough and Harris (1992).
"""

import math
from collections.abc import Sequence

import numpy as np

from controller.models.transfer import Array

_SINGLE_LAGS, _MOST_TERMS = 20, 80
_ROWS_PER_TERM, _MOST_ROWS, _ROWS_AT_ONCE = 6, 100_000, 5000


def minimum_variance(error: Array, stretches: Sequence[slice], delay: int) -> float:
    """`delay` is the whole periods of dead time. NaN if the stretches are too short."""
    for memory in (30 + 4 * delay, 10 + 2 * delay, 5 + delay):
        edges = _edges(memory)
        spans = [np.arange(s.start + memory + delay, s.stop) for s in stretches]
        rows = np.concatenate([np.arange(0), *spans])
        # Forecast errors overlap, so a long dead time needs more rows too.
        if len(rows) >= max(_ROWS_PER_TERM * len(edges), 20 * delay, 100):
            if len(rows) > _MOST_ROWS:  # at random, since even steps could fall in with a cycle
                rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))
            return _forecast_variance(error, rows, delay, edges)
    return math.nan


def _edges(memory: int) -> np.ndarray:
    """Each term is the mean of the errors between two of these ages."""
    older = np.linspace(min(_SINGLE_LAGS, memory), memory, _MOST_TERMS - _SINGLE_LAGS)
    return np.union1d(np.arange(min(_SINGLE_LAGS, memory)), older.round().astype(int))


def _forecast_variance(error: Array, rows: np.ndarray, delay: int, edges: np.ndarray) -> float:
    centred = np.nan_to_num(error - error[rows].mean())
    sums = np.concatenate([[0.0], np.cumsum(centred)])
    products = np.zeros((len(edges) + 1,) * 2)
    for part in np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE)):
        past = -np.diff(sums[part[:, None] - delay - edges]) / np.diff(edges)
        scale = np.full(len(part), centred[rows[:_ROWS_AT_ONCE]].std())
        table = np.column_stack([past, scale, centred[part]])
        products += table.T @ table
    weights = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=1e-12)[0]
    left = products[-1, -1] - weights @ products[:-1, -1]
    return max(float(left), 0.0) / (len(rows) - len(edges))
