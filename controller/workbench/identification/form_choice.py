"""From first-order channels to the form that suits each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from controller.workbench.identification.descent import (
    best_starts,
    refine,
    refine_with,
)
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.fitting import Fit
from controller.workbench.identification.forms import Form, Shape
from controller.workbench.identification.parsimony import (
    SUPPLE,
    Ranking,
    simplest_that_pays,
)
from controller.workbench.identification.uncertainty import gain_margins

_NEARLY = 1.3
_SIMPLEST = (Form.ZERO, Form.FIRST, Form.INTEGRATING)
LEVEL_FORMS = (Form.ZERO, *(form for form in Form if form.integrates))


@dataclass(frozen=True)
class Prior:
    """What the user knows of a channel. No forms means any; a sign of 0 means either."""

    forms: tuple[Form, ...] = ()
    sign: int = 0
    guess: Shape | None = field(default=None, compare=False)  # first-order; one more start
    integrates: bool | None = field(default=None, compare=False)


def with_forms(start: Fit, priors: Sequence[Prior]) -> Fit:
    """A CV that may be a level is also tried with every channel a ramp.

    Several slow lags make up for each other's faults, so changing one at a time cannot get there.
    """
    fit = choose_forms(start, priors)
    shapes, length_s = fit.structure.shapes, fit.test.length_s
    main = max(range(len(priors)), key=fit.effect)
    slowest_s = math.inf if shapes[main].form.integrates else max(shapes[main].lags_s, default=0.0)
    if slowest_s < length_s / 8 or all(shape.form in LEVEL_FORMS for shape in shapes):
        return fit
    if priors[main].integrates is not None:
        return fit
    ramps = [replace(p, forms=p.forms or LEVEL_FORMS) for p in priors]
    begun = fit.structure
    for index, (shape, prior) in enumerate(zip(shapes, ramps, strict=True)):
        if Form.INTEGRATING in prior.forms and not shape.form.integrates:
            quicker = tuple(sorted(shape.lags_s)[:-1])
            form = Form.INTEGRATING_LAG if quicker else Form.INTEGRATING
            delay_s = shape.delay_s * (shape.delay_s < length_s / 10)
            begun = begun.with_shape(index, Shape(form, delay_s, quicker))
    level = choose_forms(refine(fit.test, begun), ramps)
    if not level.gain(main) or gain_margins(level)[main] > abs(level.gain(main)) / 3:
        return fit
    # A lag that the record cannot tell from a ramp is a ramp, even if it wins by some detail.
    is_endless = shapes[main].form.integrates or is_like_ramp(fit, main)
    if (is_endless or level.percent > fit.percent) and level.error < _NEARLY * fit.error:
        return level
    return min(level, fit, key=Ranking)


def is_like_ramp(fit: Fit, index: int) -> bool:
    """Whether a lag is so slow that the record hardly shows where it would settle."""
    is_slow = max(fit.structure.shapes[index].lags_s, default=0.0) > fit.test.length_s / 3
    return bool(is_slow and gain_margins(fit)[index] > abs(fit.gain(index)) / 3)


def choose_forms(fit: Fit, priors: Sequence[Prior]) -> Fit:
    order = sorted(range(len(priors)), key=fit.effect, reverse=True)
    first_order = [_as_first_order(shape, fit.test) for shape in fit.structure.shapes]
    for _ in range(2 if len(order) > 1 else 1):
        before = [shape.form for shape in fit.structure.shapes]
        for index in order:
            forms = priors[index].forms or _plausible_forms(fit, index, order[0], priors[index])
            seeds = {first_order[index], _as_first_order(fit.structure.shapes[index], fit.test)}
            starts = sorted(seeds, key=repr)
            tried = [_as_form(fit, index, form, starts) for form in forms if form in _SIMPLEST]
            # Where a lesser input shows no effect, a richer form would only describe noise.
            if index == order[0] or Form.ZERO not in forms or _shows(tried, index):
                tried += [_as_form(fit, index, f, starts) for f in forms if f not in _SIMPLEST]
            fit = simplest_that_pays(tried, index)
        fit = refine(fit.test, fit.structure)
        if before == [shape.form for shape in fit.structure.shapes]:
            break
    return fit


def _shows(tried: Sequence[Fit], index: int) -> bool:
    """Whether an effect comes within a third of paying."""
    errors = {fit.structure.shapes[index].form: fit.error for fit in tried}
    count = len(tried[0].errors)
    return errors[Form.ZERO] > min(errors.values()) * math.pow(count, 1 / count)


def _plausible_forms(fit: Fit, index: int, strongest: int, prior: Prior) -> list[Form]:
    """A CV that neither ramps nor rings after its main input will not after the others."""
    main = fit.structure.shapes[strongest].form
    forms = [f for f in Form if f is Form.ZERO or prior.integrates in (None, f.integrates)]
    if index == strongest or prior.integrates:
        return forms
    forms = [form for form in forms if main.integrates or not form.integrates]
    return [form for form in forms if form is main or form is not Form.OSCILLATING]


def _as_first_order(shape: Shape, test: Experiment) -> Shape:
    lag = test.length_s if shape.form.integrates else sum(shape.lags_s)
    return Shape(Form.FIRST, shape.delay_s, (max(lag, test.period_s),))


def _as_form(fit: Fit, index: int, form: Form, seeds: Sequence[Shape]) -> Fit:
    if form is fit.structure.shapes[index].form:
        return fit
    starts = [Shape(form)]
    if form is not Form.ZERO:
        candidates = [start for seed in seeds for start in _starts(form, seed, fit.test)]
        starts = best_starts(fit, index, candidates)[: 2 if form in SUPPLE else 1]
    tried = (refine_with(fit, index, start) for start in starts)
    return min(tried, key=lambda each: each.error)


def _starts(form: Form, seed: Shape, test: Experiment) -> list[Shape]:
    """Around a first-order fit, whose delay may hide a second lag or an inverse response."""
    lag = max(sum(seed.lags_s), test.period_s)
    delay = max(seed.delay_s, test.period_s / 2)
    delays = [0.05 * delay, 0.4 * delay, 0.7 * delay, delay]
    small = [0.2 * delay, 0.6 * delay, 0.1 * lag, 0.5 * lag]
    wide = np.geomspace(2 * test.period_s, test.length_s / 4, 8).tolist()
    match form:
        case Form.FIRST:
            return [Shape(form, each, (lag,)) for each in delays]
        case Form.SECOND:
            lags = list(product([0.6 * lag, lag], small))
        case Form.LEAD:
            lags = [*product([0.6 * lag, lag], small), *product(wide, [0.5 * lag, 2 * lag])]
        case Form.OSCILLATING:
            scales = [(lag + delay) * share for share in (0.25, 0.4, 0.6, 1, 1.5)]
            grid = product(delays, scales + wide, (0.15, 0.4, 0.8))
            return [Shape(form, each, (scale,), damping) for each, scale, damping in grid]
        case Form.INTEGRATING:
            return [Shape(form, each) for each in delays]
        case _:
            return [Shape(form, each, (one,)) for each, one in product(delays, small + wide)]
    return [Shape(form, each, pair) for each, pair in product(delays, lags)]
