"""The noise model: what a disturbance's own past predicts of its next sample.

The prediction weighs the last few samples and some running means, which remember a slow load behind
a noisy sensor where a short autoregression could not. With no weights it predicts nothing, and
prediction error is output error.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.signal import lfilter

from controller.models.transfer import Array
from controller.workbench.identification.experiment import Experiment

_LAGS = 4
_MEMORIES = (3, 12, 48)  # in samples
_SAMPLES_PER_MEMORY = 8
_USUAL_WEIGHT = 0.3  # of a running mean


def whitened(weights: Sequence[float], rows: Array, test: Experiment) -> Array:
    """What the past does not predict of each row. A stretch's first samples give 0."""
    if not len(weights):
        return rows
    numerators, denominator = _filters(len(weights))
    return _filtered(denominator - np.array(weights) @ numerators, denominator, rows, test)


def past(values: Array, order: int, test: Experiment) -> Array:
    """What each weight multiplies, one per row."""
    numerators, denominator = _filters(order)
    return np.array([_filtered(each, denominator, values, test) for each in numerators])


def noise_weights(residual: Array, test: Experiment) -> tuple[float, ...]:
    """Those that predict this residual best."""
    order = _LAGS + sum(_SAMPLES_PER_MEMORY * each <= len(residual) for each in _MEMORIES)
    centred = residual - residual.mean()
    rows, left = past(centred, order, test), float(np.var(np.diff(centred)))
    gram = rows @ rows.T + np.diag(left * (stiffness(order) + 1e-6) + 1e-300)
    return tuple(np.linalg.solve(gram, rows @ centred).tolist())


def stiffness(order: int) -> Array:
    """The cost of each weight's square, in squared errors.

    A fit soaks up a disturbance's slowest part. Free weights would conclude that there is none, and
    make the gains look far more certain than they are.
    """
    return (np.arange(order) >= _LAGS) / _USUAL_WEIGHT**2


def innovations(residual: Array, test: Experiment) -> Array:
    """What is left of a residual once its own past has predicted all it can."""
    return whitened(noise_weights(residual, test), residual - residual.mean(), test)


def _filtered(numerator: Array, denominator: Array, rows: Array, test: Experiment) -> Array:
    result = np.zeros(rows.shape)
    gain = numerator.sum() / denominator.sum()
    for stretch in test.stretches:
        part = rows[..., stretch]
        # Before a stretch, a signal is taken to have rested where it is first seen.
        before = part[..., :_LAGS].mean(axis=-1, keepdims=True)
        passed = lfilter(numerator, denominator, part - before)[..., _LAGS:] + gain * before
        result[..., stretch.start + _LAGS : stretch.stop] = passed
    return result


@cache
def _filters(order: int) -> tuple[Array, Array]:
    """Each term of the prediction over one denominator, so that their sum is a single filter."""
    poles = np.exp(-1 / np.array(_MEMORIES[: order - _LAGS]))
    denominator = np.append(np.poly(poles), np.zeros(_LAGS))
    numerators = [np.roll(denominator, lag) for lag in range(1, _LAGS + 1)]
    for index, pole in enumerate(poles):
        others = (1 - pole) * np.poly(np.delete(poles, index))
        numerators.append(np.hstack([0.0, others, np.zeros(_LAGS)]))
    return np.array(numerators), denominator
