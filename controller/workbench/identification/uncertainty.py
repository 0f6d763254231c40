"""How well a record determines each gain, when what the model misses is far from white noise."""

from functools import lru_cache

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import fftconvolve
from scipy.special import stdtr

from controller.models.transfer import Array
from controller.workbench.identification.fitting import Fit

CONFIDENCE = 0.95
_BLOCKS = 120
_AR_ORDER = 8
_FURTHER_LAGS = 40
_MEMORIES = (0.005, 0.015, 0.05, 0.15, 0.5, 2)  # of a wandering load, as shares of the record
_SIZES = np.array([0, 0.03, 0.3, 1, 3, 10, 30, 100, 300, 1e3, 1e4])  # its variance over the noise's


def autocovariance(values: Array) -> Array:
    return np.asarray(fftconvolve(values, values[::-1])[len(values) - 1 :] / len(values))


def independent_samples(residual: Array) -> float:
    """The samples divided by the correlation time, summed up to the first change of sign."""
    covariance = autocovariance(residual - residual.mean())
    if covariance[0] <= 0:
        return float(len(residual))
    positive = covariance[: int(np.argmax(covariance <= 0))]
    return float(len(residual) / max(2 * positive.sum() / covariance[0] - 1, 1))


def whitened_errors(*residuals: Array) -> list[float]:
    """What is left of each once its own past has predicted all it can (Yule and Walker)."""
    predictors = map(_predictor, residuals)
    return [float(each[0] - weights @ each[1:]) + 1e-300 for weights, each in predictors]


def whitening_filter(residual: Array) -> Array:
    """The taps that leave what a residual's own past cannot predict."""
    return np.append(1.0, -_predictor(residual)[0])


def _predictor(residual: Array) -> tuple[Array, Array]:
    """The weights of the last few values, and the autocovariance that gave them."""
    covariance = autocovariance(residual)[: min(_AR_ORDER, len(residual) // 5) + 1]
    return np.linalg.lstsq(toeplitz(covariance[:-1]), covariance[1:])[0], covariance


def gain_margins(fit: Fit) -> Array:
    """Half the width of each gain's interval.

    To first order a gain's error is a weighted sum of the prediction errors. These show their own
    fast part, but the fit has soaked up much of the slow part, so that is estimated separately,
    and the larger margin stands.
    """
    jacobian = np.vstack([fit.white, fit.sensitivities(fit.slopes)])
    own = len(jacobian) - len(fit.structure.noise)
    if fit.structure.noise:
        # Under feedback the MV echoes the disturbance. What a richer noise model could explain
        # as well says nothing of the plant.
        lags = min(_FURTHER_LAGS, len(fit.errors) // 20)
        jacobian = np.vstack([jacobian, toeplitz(np.zeros(lags + 1), fit.errors)[1:]])
    norms = np.linalg.norm(jacobian, axis=1)
    norms[norms == 0] = np.inf
    jacobian /= norms[:, None]
    gains = np.minimum(fit.edges[:-1], len(jacobian) - 1)
    inverse = np.linalg.pinv(jacobian @ jacobian.T, rcond=1e-13, hermitian=True)
    weights = inverse[gains] @ jacobian / norms[gains, None]
    fast = _fast_margins(fit.errors, weights, len(jacobian))
    return np.maximum(fast, _slow_margins(fit.errors, weights, jacobian[:own]))


def _fast_margins(residual: Array, weights: Array, parameters: int) -> Array:
    """The sandwich estimate with Bartlett's window, as Newey and West use it."""
    count = len(residual)
    lags = min(int(3 * count / independent_samples(residual)) + 5, count // 2)
    window = np.append(1.0, 2 * (1 - np.arange(1, lags) / lags))
    covariance = autocovariance(residual)[:lags] * window
    variances = np.array([count * autocovariance(row)[:lags] @ covariance for row in weights])
    freedom = max(count - parameters, 1)
    spread = np.sqrt(np.maximum(variances, 0) * count / freedom)
    return _quantiles(spread[None], np.ones(1), freedom)


def _slow_margins(residual: Array, weights: Array, jacobian: Array) -> Array:
    """Over block means, white noise plus a wandering load of unknown size and memory.

    Each such disturbance is weighed by its restricted likelihood (Patterson and Thompson), which
    allows for what the fit absorbed.
    """
    firsts, roots, wanders = _blocks(len(residual))
    # Scaled so that white noise is as large in every block.
    means = np.add.reduceat(residual, firsts) / roots
    sums = np.add.reduceat(weights, firsts, axis=1) / roots
    fitted = (np.add.reduceat(jacobian, firsts, axis=1) / roots).T
    basis, singular, _ = np.linalg.svd(fitted, full_matrices=False)
    basis = basis[:, singular > 1e-6 * singular[0]]
    freedom = len(means) - basis.shape[1]
    if freedom < 3 or not means.any():
        return np.zeros(len(weights))
    spreads, likelihoods = [], []
    for powers, modes in wanders:
        variances = 1 + np.outer(_SIZES, powers)
        turned = modes.T @ np.column_stack([basis, means / np.abs(means).max()])
        gram = (turned.T / variances[:, None]) @ turned + 1e-14 * np.eye(turned.shape[1])
        pivots = np.linalg.cholesky(gram).diagonal(axis1=1, axis2=2)
        volume = np.log(variances).sum(axis=1) / 2 + np.log(pivots[:, :-1]).sum(axis=1)
        likelihoods.append(-volume - freedom * np.log(pivots[:, -1]))
        scale = np.abs(means).max() * pivots[:, -1:] / np.sqrt(freedom)
        spreads.append(scale * np.sqrt(variances @ ((sums @ modes) ** 2).T))
    odds = np.exp(np.concatenate(likelihoods) - np.max(likelihoods))
    likely = odds > 1e-4
    return _quantiles(np.vstack(spreads)[likely], odds[likely] / odds[likely].sum(), freedom)


@lru_cache(maxsize=4)
def _blocks(count: int) -> tuple[np.ndarray, Array, list[tuple[Array, Array]]]:
    """Each block's first row and the root of its size; each memory's eigenvalues and vectors."""
    edges = np.linspace(0, count, min(_BLOCKS, count) + 1).astype(int)
    roots, apart = np.sqrt(np.diff(edges)), np.arange(len(edges) - 1) / (len(edges) - 1)
    scale = np.outer(roots, roots) / np.mean(roots**2)
    wanders = (np.linalg.eigh(scale * toeplitz(np.exp(-apart / each))) for each in _MEMORIES)
    return edges[:-1], roots, [(powers, modes) for powers, modes in wanders]


def _quantiles(spreads: Array, odds: Array, freedom: int) -> Array:
    """Per column, the margin of a mixture of Student's distributions, by bisection."""
    spreads = spreads + 1e-300
    low, high = np.zeros(spreads.shape[1]), 20 * spreads.max(axis=0)
    for _ in range(24):
        middle = (low + high) / 2
        covers = odds @ stdtr(freedom, middle / spreads) >= (1 + CONFIDENCE) / 2
        low, high = np.where(covers, low, middle), np.where(covers, middle, high)
    return np.asarray(high)
