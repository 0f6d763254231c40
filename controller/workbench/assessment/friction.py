"""Tests whether a valve with friction explains a response better than any linear model does.

The valve's position is worked out from the requests for many sizes of friction. Each is offered to
a regression that already has the past of the response and of the request (a Hammerstein model).
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.models.transfer import Array
from controller.workbench.assessment.oscillation import coarse, step_for

_LAGS, _VALVE_LAGS = 14, 8
_LEAST_POINTS, _MOST_POINTS_PER_STEP = 300, 4


@dataclass(frozen=True)
class Friction:
    evidence: float  # the share of the linear model's error that it removes, beyond chance
    band: float  # how far the request must turn back before the valve follows


NO_FRICTION = Friction(0.0, 0.0)


def fit_friction(
    request: Array, response: Array, period: float, is_prompt: bool = False
) -> Friction:
    """`period` is that of the swing, in samples. A read-back `is_prompt`: it has no dead time."""
    step = min(step_for(period), max(len(response) // _LEAST_POINTS, 1))
    if (skip := step // _MOST_POINTS_PER_STEP) > 1:
        return fit_friction(request[::skip], coarse(response, skip), period / skip, is_prompt)
    if is_prompt:  # the regression looks only at earlier steps
        request, response = request[step - 1 :], response[: len(response) - step + 1]
    request = request[: len(response)] - request.mean()
    y, u = coarse(response - response.mean(), step), coarse(request, step)
    pieces = np.array_split(request, max(int(len(request) / period / 3), 1))
    reach = float(np.percentile([np.ptp(piece) for piece in pieces], 75))
    if len(y) < 8 * _LAGS or not (reach > 0 and np.isfinite(u + y).all()):
        return NO_FRICTION
    linear, left = _regression(y, u)
    if not left.std() > 1e-6 * y.std():
        return NO_FRICTION

    def best_of(bands: Array, jumps: Array) -> tuple[float, float, float, Array]:
        band, jump, slides = (each.ravel() for each in np.meshgrid(bands, jumps, [0, 1]))
        positions = coarse(_positions(request, band, jump, slides > 0), step).T
        terms = np.ascontiguousarray(_past(positions, _VALVE_LAGS).swapaxes(1, 2))
        rows = terms.reshape(-1, len(left))
        rows -= rows @ linear @ linear.T
        products = terms @ terms.swapaxes(1, 2) + 1e-9 * reach**2 * np.eye(_VALVE_LAGS)
        weights = np.linalg.solve(products, (terms @ left)[..., None])
        still_left = left - (weights * terms).sum(axis=1)
        k = int((still_left**2).sum(axis=1).argmin())
        return _removed(left, still_left[k]), band[k], jump[k], positions[k]

    rough = best_of(reach * np.geomspace(0.15, 1.3, 18), np.linspace(0, 1, 5))
    chance = 3.5 * _VALVE_LAGS / (len(left) - 2 * _LAGS)
    if not rough[0] > chance:
        return NO_FRICTION
    near = rough[1] * np.linspace(0.88, 1.12, 9), (rough[2] + np.linspace(-0.2, 0.2, 5)).clip(0, 1)
    removed, band, _, position = best_of(*near)
    # If the valve sticks, the plant never sees the request, so the position must do without it.
    alone = _removed(left, _regression(y, position)[1])
    if alone < removed / 3 or _lasting(y, position) < 0.5:
        return NO_FRICTION
    return Friction(removed - chance, float(band))


def _regression(y: Array, source: Array) -> tuple[Array, Array]:
    """Of `y` on its own past and that of `source`: a basis of the terms, and what they leave."""
    target = y[_LAGS:]
    terms = np.column_stack([_past(y, _LAGS), _past(source, _LAGS), np.ones(len(target))])
    basis = np.linalg.qr(terms)[0]
    return basis, target - basis @ (basis.T @ target)


def _removed(before: Array, after: Array) -> float:
    """Of the squared error, in the middle one of three parts: friction acts all the time, and
    what explains a single upset is a coincidence."""
    thirds = np.arange(3) * len(before) // 3
    sums = [np.add.reduceat(error**2, thirds) + 1e-300 for error in (after, before)]
    return float(1 - np.median(sums[0] / sums[1]))


def _past(values: Array, lags: int) -> Array:
    """For each sample from `_LAGS` on, the `lags` before it, oldest first."""
    return sliding_window_view(values[..., _LAGS - lags : -1], lags, axis=-1)


def _positions(request: Array, band: Array, jump: Array, slides: np.ndarray) -> Array:
    """A column for each valve. It jumps by the share `jump` of its band when it breaks free. One
    that `slides` then follows until the request turns; the others stick again at once."""
    moving_friction = band * (1 - jump) / 2
    at_rest = band - moving_friction
    in_motion = np.where(slides, moving_friction, at_rest)
    positions = np.empty((len(request), len(band)))
    position, moved = np.zeros(len(band)), np.zeros(len(band))
    for k, wanted in enumerate(request.tolist()):
        gap = wanted - position
        moved = np.sign(gap) * ((np.abs(gap) > at_rest) | (gap * moved > in_motion))
        positions[k] = position = np.where(moved, wanted - moved * moving_friction, position)
    return positions


def _lasting(y: Array, position: Array) -> float:
    """The share of its peak that the response to a jump still has, half a cycle later. A valve's
    jump has a lasting effect. A load's jump, which can pass for one, is corrected."""
    order = 4
    terms = np.column_stack(
        [_past(y, order), _past(position, _VALVE_LAGS), np.ones(len(y) - _LAGS)]
    )
    weights = np.linalg.lstsq(terms, y[_LAGS:], rcond=None)[0]
    response = [0.0] * order
    for push in np.cumsum(np.append(weights[order:-1][::-1], np.zeros(4))):
        response.append(weights[:order] @ response[-order:] + push)
    return float(response[-1] / (max(response, key=abs) or 1.0))
