"""Monotonic curves on inputs and CVs, fitted together with the dynamics.

On an input this is a Hammerstein model, and on a CV a Wiener model. A curve is a table whose slopes
are searched as logarithms, so it cannot turn back. The miss is measured in the CV's own unit: in
the linear value's, a curve could hide it by flattening.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import least_squares

from controller.errors import InputError
from controller.models.transfer import Array
from controller.models.transforms import Table
from controller.workbench.identification.descent import limits
from controller.workbench.identification.diagnosis import MIRRORING
from controller.workbench.identification.experiment import Cut, Experiment, outside
from controller.workbench.identification.fitting import Fit, Structure, scales
from controller.workbench.identification.form_choice import Prior
from controller.workbench.identification.forms import Form
from controller.workbench.identification.inputs import HeldInput
from controller.workbench.identification.procedure import Priors, Progress, identify, prepared
from controller.workbench.identification.request import Selection
from controller.workbench.identification.result import FoundCurve, Identification, Signal
from controller.workbench.identification.screening import screened
from controller.workbench.identification.search import SEARCH_MOVES, SEARCH_SAMPLES, search
from controller.workbench.identification.uncertainty import independent_samples

_SEGMENTS = 14
_NEAR = 0.02  # of a signal's range: nearer values are one level
_STEEPEST = 4.0  # the logarithm of a slope, either way
_USUAL_BEND = 1.0  # the change in that from one segment to the next, where the record says little
_LEAST_WEIGHT = 100  # samples, beside which a bend is weighed
_FLAT, _STRAIGHT = 20, 1.2
# Until there is a curve, a lead or a ring would only mimic it.
_PLAIN_FORMS = (Form.ZERO, Form.FIRST, Form.SECOND, Form.INTEGRATING)

Curves = Mapping[int, Table]  # by the record's column: the inputs, then the CVs


def identify_curves(
    chosen: Selection,
    columns: Sequence[int],
    priors: Priors,
    cuts: Sequence[Cut],
    drifts: bool,
    progress: Progress,
) -> Identification:
    """With a curve on the signal in each of `columns`. Raises InputError."""
    record, inputs, cvs = chosen.record, chosen.inputs, chosen.cvs
    warnings = list(record.warnings)
    tests, known = prepared(record, inputs, cvs, priors, cuts, warnings)
    curves = _fitted(tests, chosen.signals, columns, known, drifts)
    # Placeholders and a logger's zeros would not be recognised behind a curve.
    linear = screened(record, len(inputs), outside(cuts, record.time_s), [])
    for column, curve in zip(columns, curves, strict=True):
        linear[column] = curve.table.forward_all(linear[column])
    record = replace(record, columns=tuple(linear), warnings=warnings)
    tried = [f"--transform {curve.signal.key}" for curve in curves]
    found = identify(
        record, inputs, cvs, priors, cuts, drifts, tried, lambda share: progress((2 + share) / 3)
    )
    for curve in curves:
        found.warnings.extend(_warnings(curve, curve.signal in cvs))
    return replace(found, curves=curves)


def _fitted(
    tests: Sequence[Experiment],
    signals: Sequence[Signal],
    columns: Sequence[int],
    priors: Sequence[Sequence[Prior]],
    drifts: bool,
) -> tuple[FoundCurve, ...]:
    """`tests` and `priors` have an item for each CV. Raises InputError."""
    tests = [test.thinned(SEARCH_SAMPLES).averaged(SEARCH_MOVES) for test in tests]
    knots = {column: _knots(tests, column, signals[column]) for column in columns}
    problem = _Problem(tests, knots)
    bends = np.zeros(sum(len(each) - 1 for each in knots.values()))

    def searched(allowed: Sequence[Sequence[Prior]]) -> list[Structure]:
        seen = (problem.seen_through(problem.curves(bends), row) for row in range(len(tests)))
        return [search(*each, drifts).structure for each in zip(seen, allowed, strict=True)]

    plain = [[p if p.forms else replace(p, forms=_PLAIN_FORMS) for p in row] for row in priors]
    first = searched(plain)
    prompt = [_without_long_delays(*each) for each in zip(first, tests, strict=True)]
    starts = [first] if prompt == first else [first, prompt]
    bends, _ = min((problem.refined(bends, s) for s in starts), key=lambda f: problem.cost(*f))
    structures = searched(priors)
    for _ in range(2):  # The first shows how large the miss really is.
        bends, structures = problem.refined(bends, structures)
    curves = {column: _rounded(table) for column, table in problem.curves(bends).items()}
    return tuple(FoundCurve(signals[column], curves[column]) for column in columns)


def _without_long_delays(structure: Structure, test: Experiment) -> Structure:
    """The way down a flight of stairs mirrors the way up. If the plant answers only on one half,
    a straight line fits best with the wrong sign and a dead time of half the record."""
    shapes = (
        replace(shape, delay_s=0.0) if shape.delay_s > MIRRORING * test.length_s else shape
        for shape in structure.shapes
    )
    return replace(structure, shapes=tuple(shapes))


def _knots(tests: Sequence[Experiment], column: int, signal: Signal) -> Array:
    """An input's levels if it has few. Otherwise they are even, as far as there are values."""
    inputs = tests[0].inputs
    if column >= len(inputs):
        output = tests[column - len(inputs)].output
        return np.linspace(output.min(), output.max(), _SEGMENTS + 1)
    values = np.unique(inputs[column].origin + inputs[column].values)
    levels = np.split(values, np.flatnonzero(np.diff(values) > _NEAR * np.ptp(values)) + 1)
    if len(levels) <= 2 * _SEGMENTS and max(map(np.ptp, levels)) <= 5 * _NEAR * np.ptp(values):
        if len(levels) < 3:
            raise InputError(
                f"--transform: {signal.label} takes {len(levels)} level{'s' * (len(levels) > 1)}, "
                "and a curve needs three or more; test with `steadyloop excite --signal stairs`"
            )
        return np.array([values[0], *(np.median(level) for level in levels[1:-1]), values[-1]])
    return np.linspace(values[0], values[-1], _SEGMENTS + 1)


@dataclass(frozen=True)
class _Problem:
    """`bends` are the logarithms of all the curves' slopes, one curve after another."""

    tests: Sequence[Experiment]
    knots: Mapping[int, Array]

    def _by_curve(self, bends: Array) -> list[Array]:
        return np.split(bends, np.cumsum([len(each) - 1 for each in self.knots.values()])[:-1])

    def curves(self, bends: Array) -> Curves:
        """Each leaves its two ends where they are, so gains keep their unit and rough size."""
        curves = {}
        for (column, knots), own in zip(self.knots.items(), self._by_curve(bends), strict=True):
            rises = np.append(0.0, np.cumsum(np.exp(own) * np.diff(knots)))
            linear = knots[0] + np.ptp(knots) * rises / rises[-1]
            curves[column] = Table(tuple(zip(knots.tolist(), linear.tolist(), strict=True)))
        return curves

    def seen_through(self, curves: Curves, row: int) -> Experiment:
        test = self.tests[row]
        inputs = list(test.inputs)
        for index, held in enumerate(inputs):
            if curve := curves.get(index):
                linear = curve.forward_all(held.origin + held.values)
                inputs[index] = HeldInput(held.times, linear - linear[0])
        curve = curves.get(len(inputs) + row)
        output = curve.forward_all(test.output) if curve else test.output
        return replace(test, inputs=tuple(inputs), output=output)

    def miss(self, bends: Array, row: int, structure: Structure) -> Array:
        curves = self.curves(bends)
        fit = Fit(self.seen_through(curves, row), structure)
        if curve := curves.get(len(structure.shapes) + row):
            return self.tests[row].output - curve.inverse_all(fit.test.output - fit.residual)
        return fit.residual

    def cost(self, bends: Array, structures: Sequence[Structure]) -> float:
        misses = (self.miss(bends, row, each) for row, each in enumerate(structures))
        return sum(math.log(miss @ miss + 1e-300) for miss in misses)

    def refined(self, bends: Array, starts: Sequence[Structure]) -> tuple[Array, list[Structure]]:
        """The nearest optimum of the curves, the delays and the lags together."""
        channels = [
            (shape, test, index)
            for start, test in zip(starts, self.tests, strict=True)
            for index, shape in enumerate(start.shapes)
        ]
        initial = np.concatenate([bends, *(shape.parameters for shape, _, _ in channels)])
        sizes = np.concatenate([np.ones(len(bends)), *(scales(s, t) for s, t, _ in channels)])
        either_way = np.outer([-_STEEPEST, _STEEPEST], np.ones(len(bends)))
        low, high = np.hstack([either_way, *(limits(*channel) for channel in channels)])
        margin = np.minimum(0.02 * sizes, (high - low) / 4)
        initial = np.clip(initial, low + margin, high - margin)
        ends = np.cumsum([len(bends), *(len(shape.parameters) for shape, _, _ in channels)])
        weights = [
            _weight(self.miss(bends, row, start), self.tests[row].output)
            for row, start in enumerate(starts)
        ]

        def unpacked(offset: Array) -> tuple[Array, list[Structure]]:
            first, *rest = np.split(initial + offset * sizes, ends[:-1])
            parts = iter(rest)
            shapes = ([s.with_parameters(next(parts)) for s in each.shapes] for each in starts)
            return first, [replace(start, shapes=tuple(next(shapes))) for start in starts]

        def residual(offset: Array) -> Array:
            now, structures = unpacked(offset)
            misses = (weights[k] * self.miss(now, k, each) for k, each in enumerate(structures))
            # Only the slopes' ratios count, so their mean is held at 0.
            costs = (np.append(np.diff(b) / _USUAL_BEND, b.mean()) for b in self._by_curve(now))
            return np.concatenate([*misses, *costs])

        bounds = (low - initial) / sizes, (high - initial) / sizes
        start = np.zeros(len(initial))
        return unpacked(least_squares(residual, start, bounds=bounds, ftol=1e-3, max_nfev=20).x)


def _weight(miss: Array, output: Array) -> float:
    """Makes the squared miss count as its independent samples do."""
    size = max(float(np.linalg.norm(miss)), 1e-4 * float(np.linalg.norm(output - output.mean())))
    return math.sqrt(max(independent_samples(miss), _LEAST_WEIGHT)) / size


def _rounded(table: Table) -> Table:
    """To a thousandth of the range, or finer where a segment needs it to keep its slope."""
    points = np.array(table.points)
    steps = np.minimum(np.diff(points, axis=0).min(axis=0) / 20, np.ptp(points, axis=0) / 1000)
    across, up = (-math.floor(math.log10(step)) for step in steps)
    return Table(tuple((round(x, across), round(y, up)) for x, y in table.points))


def _warnings(found: FoundCurve, is_cv: bool) -> Iterator[str]:
    name, table = found.signal.key, found.table
    slopes = np.array([table.slope(x) for x, _ in table.points[:-1]])
    gains = 1 / slopes if is_cv else slopes
    if gains.max() < _STRAIGHT * gains.min():
        yield f"The curve of {name} is all but straight; leave out --transform {name}."
    flat = [ends for ends, g in zip(pairwise(table.points), gains, strict=True) if g < 1 / _FLAT]
    if flat:
        yield (
            f"The gain all but vanishes where {name} is between {flat[0][0][0]:g} and "
            f"{flat[-1][1][0]:g}. If the plant saturates or turns back there, no curve can undo "
            "that: keep the loop out of there with its limits."
        )
    low, high = table.domain
    yield f"The curve of {name} was tested from {low:g} to {high:g}, and goes on straight beyond."
