"""Output-error fitting by variable projection (Golub and Pereyra; Kaufman's Jacobian).

Gains, leads, the CV's level and the initial state enter linearly and are solved for exactly, so
the optimiser searches only the delays and lags.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from controller.models.transfer import Array
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.forms import Form, Shape

_RIDGE = 1e-10
_NUDGE = 1e-5
_DAMPING_LIMITS = (0.03, 0.999)


@dataclass(frozen=True)
class Structure:
    """A CV's channels, one per input. A sign is -1 or 1, or 0 where it is free."""

    shapes: tuple[Shape, ...]
    signs: tuple[int, ...]
    at_rest: bool
    drifts: bool

    def with_shape(self, index: int, shape: Shape) -> "Structure":
        return replace(self, shapes=(*self.shapes[:index], shape, *self.shapes[index + 1 :]))

    def channel_columns(self, test: Experiment, index: int, shape: Shape) -> Iterator[Array]:
        """The numerator's responses, then those of the unknown state at each start."""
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


def _stretches(test: Experiment, skip_first: bool) -> Iterator[tuple[Array, Array]]:
    ends_s = [*test.starts_s[1:], np.inf]
    for start_s, end_s in list(zip(test.starts_s, ends_s, strict=True))[skip_first:]:
        inside = (test.time_s >= start_s) & (test.time_s < end_s)
        yield inside.astype(float), np.maximum(test.time_s - start_s, 0.0)


class Fit:
    """The best linear coefficients for a structure. Columns are stored as rows."""

    def __init__(self, test: Experiment, structure: Structure) -> None:
        self.test, self.structure = test, structure
        blocks = [
            list(structure.channel_columns(test, index, shape))
            for index, shape in enumerate(structure.shapes)
        ]
        self.edges = np.cumsum([0, *map(len, blocks)])
        self.columns = np.array([*(c for b in blocks for c in b), *structure.level_columns(test)])
        self._scale = np.sqrt(np.einsum("ij,ij->i", self.columns, self.columns))
        self._scale[self._scale < 1e-150] = np.inf
        self._gram = self.columns @ self.columns.T / np.outer(self._scale, self._scale)
        self._gram += _RIDGE * np.eye(len(self._gram))
        level = test.output.mean()
        self.coefficients = self._solve(test.output - level)
        self.coefficients[self.edges[-1]] += level
        self.residual: Array = test.output - self.coefficients @ self.columns
        self.error = float(self.residual @ self.residual)

    def _solve(self, target: Array) -> Array:
        moments = self.columns @ target / self._scale
        solution = np.linalg.solve(self._gram, moments)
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

    @property
    def percent(self) -> float:
        return fit_percent(self.residual, self.test.output)

    @property
    def size(self) -> int:
        return len(self.columns) + sum(len(shape.parameters) for shape in self.structure.shapes)

    def simulate(self, test: Experiment) -> Array:
        """A free run at another selection of the same experiment's samples."""
        total = np.zeros(len(test.time_s))
        weights = iter(self.coefficients)
        for index, shape in enumerate(self.structure.shapes):
            for column in self.structure.channel_columns(test, index, shape):
                total += next(weights) * column
        for column in self.structure.level_columns(test):
            total += next(weights) * column
        return total

    @cached_property
    def slopes(self) -> Array:
        """The free run's derivative by each parameter of each shape, one per row."""
        rows = []
        for index, shape in enumerate(self.structure.shapes):
            block = slice(self.edges[index], self.edges[index + 1])
            weights, here = self.coefficients[block], np.array(shape.parameters)
            for step in np.diag(_NUDGE * scales(shape, self.test)):
                moved = self.structure.channel_columns(
                    self.test, index, shape.with_parameters(here + step)
                )
                rows.append(weights @ (np.array(list(moved)) - self.columns[block]) / step.sum())
        return np.array(rows).reshape(-1, len(self.test.time_s))

    def unexplained(self, rows: Array) -> Array:
        """What is left of each row once the columns have explained all they can."""
        weights = np.linalg.solve(self._gram, (self.columns @ rows.T) / self._scale[:, None])
        return np.asarray(rows - (weights.T / self._scale) @ self.columns)


def fit_percent(residual: Array, output: Array) -> float:
    """100 for a perfect fit, 0 for one that is no better than the mean."""
    return float(100 * (1 - np.sqrt(np.mean(residual**2)) / max(float(output.std()), 1e-300)))


def refine(test: Experiment, start: Structure, steps: int = 25, tolerance: float = 1e-4) -> Fit:
    """The nearest optimum of all delays and lags together."""
    shapes = start.shapes
    initial = np.concatenate([shape.parameters for shape in shapes])
    if not len(initial):
        return Fit(test, start)
    low, high = np.hstack([limits(shape, test, index) for index, shape in enumerate(shapes)])
    sizes = np.concatenate([scales(shape, test) for shape in shapes])
    splits = np.cumsum([len(shape.parameters) for shape in shapes])[:-1]
    # The method crawls if it starts on a bound.
    margin = np.minimum(0.02 * sizes, (high - low) / 4)
    initial = np.clip(initial, low + margin, high - margin)
    unit = max(float(np.linalg.norm(test.output - test.output.mean())), 1e-300)
    latest: dict[bytes, Fit] = {}

    def fit_at(offset: Array) -> Fit:
        if offset.tobytes() not in latest:
            parts = np.split(initial + offset * sizes, splits)
            moved = tuple(s.with_parameters(p) for s, p in zip(shapes, parts, strict=True))
            latest.clear()
            latest[offset.tobytes()] = Fit(test, replace(start, shapes=moved))
        return latest[offset.tobytes()]

    def jacobian(offset: Array) -> Array:
        fit = fit_at(offset)
        return np.asarray(-fit.unexplained(fit.slopes).T * sizes / unit)

    # A channel with no gain has no slopes, which the solver divides by before stepping round them.
    with np.errstate(divide="ignore", invalid="ignore"):
        result = least_squares(
            lambda offset: fit_at(offset).residual / unit,
            np.zeros(len(initial)),
            jacobian,
            bounds=((low - initial) / sizes, (high - initial) / sizes),
            ftol=tolerance,
            xtol=1e-6,
            gtol=1e-12,
            max_nfev=steps,
        )
    return fit_at(result.x)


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
    first_move_s = test.inputs[index].times[:2][-1]
    return max(0.8 * min(test.length_s, test.time_s[-1] - first_move_s), test.period_s)


def scales(shape: Shape, test: Experiment) -> Array:
    """A change in each parameter that makes a fair difference."""
    sizes = np.ones(len(shape.parameters))
    sizes[:1] = max(test.period_s, 0.3 * sum(shape.lags_s), 0.1 * shape.delay_s)
    return sizes


def best_starts(base: Fit, index: int, candidates: Sequence[Shape]) -> list[Shape]:
    """Candidates for one channel, best first, each tried with the others' shapes held."""
    test, structure = base.test, base.structure
    others = Fit(test, structure.with_shape(index, Shape(Form.ZERO)))
    target = others.unexplained(others.residual[None])[0]
    gains = []
    for shape in candidates:
        raw = np.array(list(structure.channel_columns(test, index, shape)))
        columns = others.unexplained(raw)
        ridge = 1e-8 * np.einsum("ij,ij->i", raw, raw) + 1e-300
        moments = columns @ target
        weights = np.linalg.solve(columns @ columns.T + np.diag(ridge), moments)
        gains.append(weights @ moments if weights[0] * structure.signs[index] >= 0 else 0.0)
    return [candidates[each] for each in np.argsort(-np.array(gains), kind="stable")]
