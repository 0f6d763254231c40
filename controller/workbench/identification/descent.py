"""From a start to the nearest optimum of a fit's delays, lags and noise model."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from controller.models.transfer import Array
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.fitting import Fit, Structure, scales
from controller.workbench.identification.forms import Form, Shape
from controller.workbench.identification.noise import stiffness

_DAMPING_LIMITS = (0.03, 0.999)
_LONGEST_STEP = 1.5  # in units of `scales`
_FEW_CHANNELS = 3
_BATCH_VALUES = 200_000


def refine(test: Experiment, start: Structure, steps: int = 25, tolerance: float = 1e-4) -> Fit:
    """The nearest optimum of all delays and lags, and of the noise model, together."""
    return _descend(test, start, range(len(start.parts)), steps, tolerance)


def refine_with(fit: Fit, index: int, shape: Shape) -> Fit:
    """With another shape for one channel. Among many channels, the others keep theirs."""
    start = fit.structure.with_shape(index, shape)
    channels = [k for k, each in enumerate(start.parts) if each.form is not Form.ZERO]
    is_few = len(channels) <= _FEW_CHANNELS
    return _descend(fit.test, start, channels if is_few else [index], 25, 1e-4, fit)


def _descend(
    test: Experiment,
    start: Structure,
    channels: Sequence[int],
    steps: int,
    tolerance: float,
    like: Fit | None = None,
) -> Fit:
    """Levenberg and Marquardt's method within bounds.

    A search makes hundreds of these small descents, and scipy's spends most of each on itself.
    """
    shapes, order = [start.parts[index] for index in channels], len(start.noise)
    here = np.hstack([*(shape.parameters for shape in shapes), start.noise])
    unbounded = np.outer([-np.inf, np.inf], np.ones(order))
    low, high = np.hstack([*(limits(start.parts[k], test, k) for k in channels), unbounded])
    sizes = np.hstack([*(scales(shape, test) for shape in shapes), np.ones(order)])
    stiff = np.append(np.zeros(len(here) - order), stiffness(order))
    ends = list(accumulate(len(shape.parameters) for shape in shapes))

    def fit_at(values: Array, like: Fit | None) -> Fit:
        *parts, noise = np.split(values, ends)
        moved = replace(start, noise=tuple(noise.tolist()))
        for index, shape, part in zip(channels, shapes, parts, strict=True):
            moved = moved.with_shape(index, shape.with_parameters(part))
        return Fit(test, moved, like)

    here = here.clip(low, high)
    fit, damping, rows = fit_at(here, like), 1e-3, None
    for _ in range(steps if len(here) else 0):
        if rows is None:
            rows = fit.unexplained(fit.sensitivities(fit.slopes_of(channels))) * sizes[:, None]
        springs = stiff * np.mean(fit.errors**2)
        pull = rows @ fit.errors - springs * here
        free = ~((here <= low) & (pull < 0) | (here >= high) & (pull > 0))
        curvature, pull = (rows @ rows.T + np.diag(springs))[free][:, free], pull[free]
        # The second term holds back a parameter that the record says next to nothing about.
        brake = damping * (curvature.diagonal() + 0.1 * fit.error) + 1e-300
        step = np.linalg.solve(curvature + np.diag(brake), pull)
        if step @ pull <= tolerance * fit.error:
            break
        there = here.copy()
        there[free] += sizes[free] * step / max(np.abs(step).max() / _LONGEST_STEP, 1)
        there = there.clip(low, high)
        trial = fit_at(there, fit)
        achieved = (fit.error - trial.error) / (step @ pull)
        if achieved > 0:
            fit, here, rows = trial, there, None
        damping = (
            max(damping / 10, 1e-9) if achieved > 0.25 else damping * (2 if rows is None else 20)
        )
    return fit


def limits(shape: Shape, test: Experiment, index: int) -> Array:
    """The lowest and the highest of each parameter that the record could reveal."""
    if shape.form is Form.ZERO:
        return np.zeros((2, 0))
    # A lead over a lag as slow as the record could not be told from drift.
    slowest = test.length_s * (0.5 if shape.form.numerator_terms == 2 else 3)
    if shape.form.integrates:
        slowest = test.length_s / 4  # The slope must have time to show.
    if shape.damping:
        slowest = test.length_s / 5  # The record must hold the first overshoot.
    # Faster than the samples, an oscillation would be an alias.
    fastest = test.period_s * (0.5 if shape.damping else 0.05)
    lag = np.log([fastest, max(slowest, 2 * fastest)])
    damping = [np.log(_DAMPING_LIMITS)] if shape.damping else []
    return np.array([(0.0, longest_delay(test, index)), *[lag] * len(shape.lags_s), *damping]).T


def longest_delay(test: Experiment, index: int) -> float:
    if index >= len(test.inputs):
        return float(test.time_s[-1])
    first_move_s = test.inputs[index].times[:2][-1]
    seen_s = 0.8 * min(test.length_s, test.time_s[-1] - first_move_s)
    own_s = 2 / 3 * test.copy_delays_s[index] if test.copy_delays_s else seen_s
    return max(min(seen_s, own_s), test.period_s)


def best_starts(base: Fit, index: int, candidates: Sequence[Shape]) -> list[Shape]:
    """Candidates of one form for one channel, best first, each tried with the others held."""
    test, structure = base.test, base.structure
    others = base.with_shape(index, Shape(Form.ZERO))
    target = others.unexplained(others.errors[None])[0]
    batch, gains = max(_BATCH_VALUES // len(target) // len(test.starts_s), 1), []
    for first in range(0, len(candidates), batch):
        some = candidates[first : first + batch]
        raw = base.whiten(np.array([[*structure.channel_columns(test, index, s)] for s in some]))
        columns = others.unexplained(raw.reshape(-1, len(target))).reshape(raw.shape)
        ridge = (1e-8 * np.einsum("kij,kij->ki", raw, raw) + 1e-300)[:, None] * np.eye(raw.shape[1])
        moments = columns @ target
        weights = np.linalg.solve(columns @ columns.mT + ridge, moments[..., None])[..., 0]
        allowed = weights[:, 0] * structure.signs[index] >= 0
        gains.append((weights * moments).sum(axis=1) * allowed)
    return [candidates[each] for each in np.argsort(-np.concatenate(gains), kind="stable")]
