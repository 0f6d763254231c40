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
        for inside, since_s in test.since_starts(first=self.at_rest):
            yield from (inside * column for column in shape.free(since_s))
            if shape.form.integrates and self.at_rest:
                yield inside

    def level_columns(self, test: Experiment) -> Iterator[Array]:
        yield np.ones(len(test.time_s))
        if self.drifts:
            yield test.time_s - test.starts_s[0]
        if not self.at_rest:
            yield from (inside for inside, _ in test.since_starts(first=1))


def step_response(shape: Shape, time_s: Array) -> Array:
    return shape.forced(HeldInput(np.array([-1.0, 0.0]), np.array([0.0, 1.0])), time_s)[0]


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


def scales(shape: Shape, test: Experiment) -> Array:
    """A change in each parameter that makes a fair difference."""
    sizes = np.ones(len(shape.parameters))
    sizes[:1] = max(test.period_s, 0.3 * sum(shape.lags_s), 0.1 * shape.delay_s)
    return sizes
