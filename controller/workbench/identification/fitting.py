"""Prediction-error fitting by variable projection (Golub and Pereyra; Kaufman's Jacobian).

Gains, leads, the CV's level and the initial state enter linearly and are solved for exactly, so
the optimiser searches only the delays, the lags and the noise model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, chain

import numpy as np
from scipy.optimize import lsq_linear

from controller.models.transfer import Array
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.forms import Form, Shape
from controller.workbench.identification.inputs import HeldInput
from controller.workbench.identification.noise import noise_weights, past, stiffness, whitened

_RIDGE = 1e-10
_NUDGE = 1e-5
_DAMPING_LIMITS = (0.03, 0.999)
_LONGEST_STEP = 1.5  # in units of `scales`
_FEW_CHANNELS = 3
_BATCH_VALUES = 200_000


@dataclass(frozen=True)
class Structure:
    """A CV's channels, one per input. A sign is -1 or 1, or 0 where it is free.

    `noise` holds the noise model's weights. Each of `upsets` is the response to an unmeasured step,
    whose delay counts from time 0.
    """

    shapes: tuple[Shape, ...]
    signs: tuple[int, ...]
    at_rest: bool
    drifts: bool
    noise: tuple[float, ...] = ()
    upsets: tuple[Shape, ...] = ()

    @property
    def parts(self) -> tuple[Shape, ...]:
        """An upset is fitted as a channel is, and its index follows theirs."""
        return self.shapes + self.upsets

    def with_shape(self, index: int, shape: Shape) -> "Structure":
        parts, count = (*self.parts[:index], shape, *self.parts[index + 1 :]), len(self.shapes)
        return replace(self, shapes=parts[:count], upsets=parts[count:])

    def channel_columns(self, test: Experiment, index: int, shape: Shape) -> Iterator[Array]:
        """The numerator's responses, then those of the unknown state at each start."""
        if index >= len(self.shapes):
            yield step_response(shape, test.time_s)
            return
        yield from shape.forced(test.inputs[index], test.time_s)
        if shape.form.integrates and not self.at_rest:
            yield test.time_s - test.starts_s[0]
        for inside, since_s in _stretches(test, skip_first=self.at_rest):
            yield from (inside * column for column in shape.free(since_s))
            if shape.form.integrates and self.at_rest:
                yield inside

    def level_columns(self, test: Experiment) -> Iterator[Array]:
        yield np.ones(len(test.time_s))
        if self.drifts:
            yield test.time_s - test.starts_s[0]
        if not self.at_rest:
            yield from (inside for inside, _ in _stretches(test, skip_first=True))


def step_response(shape: Shape, time_s: Array) -> Array:
    return shape.forced(HeldInput(np.array([-1.0, 0.0]), np.array([0.0, 1.0])), time_s)[0]


def _stretches(test: Experiment, skip_first: bool) -> Iterator[tuple[Array, Array]]:
    ends_s = [*test.starts_s[1:], np.inf]
    for start_s, end_s in list(zip(test.starts_s, ends_s, strict=True))[skip_first:]:
        inside = (test.time_s >= start_s) & (test.time_s < end_s)
        yield inside.astype(float), np.maximum(test.time_s - start_s, 0.0)


class Fit:
    """The best linear coefficients for a structure. Columns are stored as rows.

    `errors` are those of predicting one sample ahead, and `error` is the sum of their squares.
    `like` is a fit to the same samples with the same start, whose responses may be used again.
    """

    def __init__(self, test: Experiment, structure: Structure, like: "Fit | None" = None) -> None:
        self.test, self.structure = test, structure
        blocks = [
            list(like.columns[like.edges[index] : like.edges[index + 1]])
            if like and like.structure.parts[index : index + 1] == (shape,)
            else list(structure.channel_columns(test, index, shape))
            for index, shape in enumerate(structure.parts)
        ]
        self.edges: list[int] = [0, *accumulate(map(len, blocks))]
        self.columns: Array = np.array([*chain(*blocks), *structure.level_columns(test)])
        self.white = self.whiten(self.columns)
        gram = self.white @ self.white.T
        self._scale = np.sqrt(gram.diagonal())
        self._scale[self._scale < 1e-150] = np.inf
        self._gram = gram / np.outer(self._scale, self._scale) + _RIDGE * np.eye(len(gram))
        level = test.output.mean()
        target = self.whiten(test.output - level)
        self.coefficients = self._solve(target)
        self.errors: Array = target - self.coefficients @ self.white
        self.error = float(self.errors @ self.errors)
        if noise := structure.noise:
            self.error *= 1 + float(stiffness(len(noise)) @ np.square(noise)) / len(target)
        self.coefficients[self.edges[-1]] += level

    def whiten(self, rows: Array) -> Array:
        return whitened(self.structure.noise, rows, self.test)

    def _solve(self, target: Array) -> Array:
        moments = self.white @ target / self._scale
        solution = np.linalg.solve(self._gram, moments)
        if not any(self.structure.signs):
            return np.asarray(solution / self._scale)
        signs = np.zeros(len(solution))
        for edge, shape, sign in zip(
            self.edges, self.structure.shapes, self.structure.signs, strict=False
        ):
            signs[edge] += sign * (shape.form is not Form.ZERO)
        if (signs * solution < 0).any():
            root = np.linalg.cholesky(self._gram)
            bounds = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
            solution = lsq_linear(root.T, np.linalg.solve(root, moments), bounds, "bvls").x
        return np.asarray(solution / self._scale)

    def numerator(self, index: int) -> Array:
        """The gain, then the gain times the lead if there is one."""
        edge, form = self.edges[index], self.structure.shapes[index].form
        return self.coefficients[edge : edge + form.numerator_terms]

    def gain(self, index: int) -> float:
        return float(self.numerator(index)[:1].sum())

    def effect(self, index: int) -> float:
        """The standard deviation of the part of the CV that an input explains."""
        numerator, edge = self.numerator(index), self.edges[index]
        return float((numerator @ self.columns[edge : edge + len(numerator)]).std())

    @cached_property
    def run_coefficients(self) -> Array:
        """For a free run: a noise model hardly sees the level and state, so they are refitted."""
        if not self.structure.noise:
            return self.coefficients
        coefficients, free = self.coefficients.copy(), np.ones(len(self.columns), dtype=bool)
        for index, shape in enumerate(self.structure.shapes):
            free[self.edges[index] :][: shape.form.numerator_terms] = False
        miss = self.test.output - coefficients[~free] @ self.columns[~free]
        norms = np.linalg.norm(self.columns[free], axis=1) + 1e-150
        coefficients[free] = np.linalg.lstsq(self.columns[free].T / norms, miss, 1e-6)[0] / norms
        return coefficients

    @cached_property
    def residual(self) -> Array:
        """What the free run misses."""
        return np.asarray(self.test.output - self.run_coefficients @ self.columns)

    @cached_property
    def percent(self) -> float:
        return fit_percent(self.residual, self.test.output)

    @property
    def size(self) -> int:
        return len(self.columns) + sum(len(shape.parameters) for shape in self.structure.parts)

    def simulate(self, test: Experiment) -> Array:
        """A free run at another selection of the same experiment's samples."""
        total = np.zeros(len(test.time_s))
        weights = iter(self.run_coefficients)
        for index, shape in enumerate(self.structure.parts):
            for column in self.structure.channel_columns(test, index, shape):
                total += next(weights) * column
        for column in self.structure.level_columns(test):
            total += next(weights) * column
        return total

    @cached_property
    def slopes(self) -> Array:
        """The free run's derivative by each parameter of each shape, one per row."""
        return self.slopes_of(range(len(self.structure.parts)))

    def slopes_of(self, channels: Sequence[int]) -> Array:
        rows = []
        for index in channels:
            shape, block = self.structure.parts[index], slice(*self.edges[index : index + 2])
            weights, here = self.coefficients[block], np.array(shape.parameters)
            for step in np.diag(_NUDGE * scales(shape, self.test)):
                moved = self.structure.channel_columns(
                    self.test, index, shape.with_parameters(here + step)
                )
                rows.append(weights @ (np.array(list(moved)) - self.columns[block]) / step.sum())
        return np.array(rows).reshape(-1, len(self.test.time_s))

    def sensitivities(self, slopes: Array) -> Array:
        """The prediction's derivatives: by the parameters of `slopes`, then by the noise's."""
        if not self.structure.noise:
            return slopes
        miss = self.test.output - self.coefficients @ self.columns
        by_noise = past(miss - miss.mean(), len(self.structure.noise), self.test)
        return np.vstack([self.whiten(slopes), by_noise])

    def unexplained(self, rows: Array) -> Array:
        """What is left of each whitened row once the columns have explained all they can."""
        weights = np.linalg.solve(self._gram, (self.white @ rows.T) / self._scale[:, None])
        return np.asarray(rows - (weights.T / self._scale) @ self.white)

    def with_shape(self, index: int, shape: Shape) -> "Fit":
        return Fit(self.test, self.structure.with_shape(index, shape), self)

    def with_noise_model(self) -> "Fit":
        noise = noise_weights(self.residual, self.test)
        return Fit(self.test, replace(self.structure, noise=noise), self)


def fit_percent(residual: Array, output: Array) -> float:
    """100 for a perfect fit, 0 for one that is no better than the mean."""
    return float(100 * (1 - np.sqrt(np.mean(residual**2)) / max(float(output.std()), 1e-300)))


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
    return max(0.8 * min(test.length_s, test.time_s[-1] - first_move_s), test.period_s)


def scales(shape: Shape, test: Experiment) -> Array:
    """A change in each parameter that makes a fair difference."""
    sizes = np.ones(len(shape.parameters))
    sizes[:1] = max(test.period_s, 0.3 * sum(shape.lags_s), 0.1 * shape.delay_s)
    return sizes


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
