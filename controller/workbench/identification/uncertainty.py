"""How well a record determines each gain, when what the model misses is far from white noise."""

from itertools import product

import numpy as np
from scipy.linalg import solve_triangular, toeplitz
from scipy.signal import fftconvolve
from scipy.special import stdtr

from controller.models.transfer import Array
from controller.workbench.identification.fitting import Fit

CONFIDENCE = 0.95
_BLOCKS = 120
_AR_ORDER = 8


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

    To first order a gain's error is a weighted sum of the disturbance. The residual shows the
    disturbance's fast part, but the fit has soaked up much of the slow part, so that is estimated
    separately, and the larger margin stands.
    """
    jacobian = np.vstack([fit.columns, fit.slopes])
    norms = np.linalg.norm(jacobian, axis=1)
    norms[norms == 0] = np.inf
    jacobian /= norms[:, None]
    gains = np.minimum(fit.edges[:-1], len(jacobian) - 1)
    inverse = np.linalg.pinv(jacobian @ jacobian.T, rcond=1e-13, hermitian=True)
    weights = inverse[gains] @ jacobian / norms[gains, None]
    fast = _fast_margins(fit.residual, weights, len(jacobian))
    return np.maximum(fast, _slow_margins(fit.residual, weights, jacobian))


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
    edges = np.linspace(0, len(residual), min(_BLOCKS, len(residual)) + 1).astype(int)
    sizes = np.diff(edges)
    means = np.add.reduceat(residual, edges[:-1]) / sizes
    sums = np.add.reduceat(weights, edges[:-1], axis=1)
    basis, singular, _ = np.linalg.svd(
        np.add.reduceat(jacobian, edges[:-1], axis=1).T / sizes[:, None]
    )
    contrasts = basis[:, np.count_nonzero(singular > 1e-6 * singular[0]) :]
    freedom = contrasts.shape[1]
    if freedom < 3 or not means.any():
        return np.zeros(len(weights))
    spreads, likelihoods = [], []
    memories = len(means) * np.array([0.005, 0.015, 0.05, 0.15, 0.5, 2])
    for memory, size in product(memories, (0, 0.03, 0.3, 1, 3, 10, 30, 100, 300, 1e3, 1e4)):
        wander = toeplitz(np.exp(-np.arange(len(means)) / memory))
        covariance = np.diag(sizes.mean() / sizes) + size * wander
        root = np.linalg.cholesky(contrasts.T @ covariance @ contrasts)
        scale = np.mean(solve_triangular(root, contrasts.T @ means, lower=True) ** 2) + 1e-300
        likelihoods.append(-np.log(np.diag(root)).sum() - freedom / 2 * np.log(scale))
        spreads.append(np.sqrt(scale * np.abs(np.einsum("ij,ij->i", sums @ covariance, sums))))
    odds = np.exp(np.array(likelihoods) - max(likelihoods))
    return _quantiles(np.array(spreads), odds / odds.sum(), freedom)


def _quantiles(spreads: Array, odds: Array, freedom: int) -> Array:
    """Per column, the margin of a mixture of Student's distributions, by bisection."""
    spreads = spreads + 1e-300
    low, high = np.zeros(spreads.shape[1]), 20 * spreads.max(axis=0)
    for _ in range(40):
        middle = (low + high) / 2
        covers = odds @ stdtr(freedom, middle / spreads) >= (1 + CONFIDENCE) / 2
        low, high = np.where(covers, low, middle), np.where(covers, middle, high)
    return np.asarray(high)
