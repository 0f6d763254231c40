"""Finding a CV's channels: good starts for every form, and no more parameters than pay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from controller.workbench.identification.estimates import first_guesses
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.fitting import (
    Fit,
    Structure,
    best_starts,
    longest_delay,
    refine,
)
from controller.workbench.identification.forms import Form, Shape
from controller.workbench.identification.parsimony import (
    SUPPLE,
    Ranking,
    has_endless_tail,
    pays,
    simplest_that_pays,
    tail_is_drift,
)
from controller.workbench.identification.uncertainty import gain_margins, independent_samples

SEARCH_SAMPLES = 1500
FINAL_SAMPLES = 50_000
STEADY_ROWS = 5
SEARCH_MOVES = 5000
_DECISIVE_POINTS = 5
_DISPENSABLE_POINTS = 1.5
_CHI_SQUARED_95 = 3.84


@dataclass(frozen=True)
class Prior:
    """What the user knows of a channel. No forms means any; a sign of 0 means either."""

    forms: tuple[Form, ...] = ()
    sign: int = 0


def search(test: Experiment, priors: Sequence[Prior], drifts: bool) -> Fit:
    """A drift is allowed for when asked, or when the record makes less sense without one."""
    fit = _search(test, priors, drifts)
    if drifts:
        return fit
    if drift_percent(fit) > max(fit.percent + 2 * _DECISIVE_POINTS, 50 + fit.percent / 2):
        return _search(test, priors, drifts=True)
    if has_endless_tail(fit):
        drifting = _search(test, priors, drifts=True)
        if tail_is_drift(fit, drifting):
            return drifting
    return fit


def drift_percent(fit: Fit) -> float:
    """Roughly the fit that a steady drift would bring."""
    test = fit.test.thinned(SEARCH_SAMPLES).averaged(SEARCH_MOVES)
    start = replace(fit.structure, drifts=True)
    for index, shape in enumerate(start.shapes):
        if shape.form is Form.ZERO or shape.settling_s > test.length_s:
            # The drift may have hidden this channel, or passed for it.
            start = start.with_shape(index, Shape(Form.FIRST, 0.0, (test.length_s / 30,)))
    return refine(test, start, steps=10).percent


def _search(test: Experiment, priors: Sequence[Prior], drifts: bool) -> Fit:
    """Forms are chosen on a sample of a long record, and the numbers then settled on more of it."""
    final = test.thinned(FINAL_SAMPLES)
    views = [test.averaged(SEARCH_MOVES)]
    if len(test.time_s) > 2 * SEARCH_MOVES:
        # Sampling a long record hides fast dynamics, and an excerpt hides slow ones.
        views.append(test.liveliest(SEARCH_MOVES))
    found: list[Fit] = []
    for at_rest in (True, False):
        starts = [_first_order(view, priors, at_rest, drifts) for view in views]
        start = min(starts, key=lambda fit: Fit(final, fit.structure).error)
        chosen = [_choose_forms(each, priors) for each in (start, *_as_level(start))]
        found.append(min(chosen, key=Ranking))
    # Either search may have found the better shapes, so each borrows the other's.
    rested, free = (
        min(
            (refine(final, replace(fit.structure, at_rest=at_rest), steps=8) for fit in found),
            key=Ranking,
        )
        for at_rest in (True, False)
    )
    # A free initial state can also mimic drift or nonlinearity, at the gains' expense.
    seen_at_rest = _starts_steady(test, rested) and free.percent < rested.percent + _DECISIVE_POINTS
    # A level's imbalance is too slow to show before the first move, and adds up all the same.
    seen_at_rest &= not any(shape.form.integrates for shape in free.structure.shapes)
    best = free if pays(free, rested) and not seen_at_rest else rested
    best = _without_guesses(best, priors)
    settled = refine(final, best.structure, steps=40, tolerance=1e-7).structure
    # The optimiser nears a bound and never reaches it.
    shapes = (
        replace(s, delay_s=0.0) if s.delay_s < 1e-3 * test.period_s else s for s in settled.shapes
    )
    return Fit(final, replace(settled, shapes=tuple(shapes)))


def _without_guesses(fit: Fit, priors: Sequence[Prior]) -> Fit:
    """A small channel that could have either sign has a delay and a lag that only fit noise."""
    test = fit.test.thinned(SEARCH_SAMPLES).averaged(SEARCH_MOVES)
    small = Fit(test, fit.structure)
    for index in sorted(range(len(priors)), key=fit.effect)[:-1]:
        if priors[index] != Prior() or not small.gain(index):
            continue
        without = refine(test, small.structure.with_shape(index, Shape(Form.ZERO)), steps=8)
        if without.percent > small.percent - _DISPENSABLE_POINTS and (
            gain_margins(small)[index] > abs(small.gain(index))
            or contrary_gain(small, index) is not None
        ):
            small = without
    return Fit(fit.test, small.structure)


def contrary_gain(fit: Fit, index: int) -> float | None:
    """A gain of the other sign, or zero, that fits about as well if the CV may drift."""
    test = fit.test.thinned(SEARCH_SAMPLES).averaged(SEARCH_MOVES)
    structure, chosen = fit.structure, Fit(test, fit.structure)
    if structure.signs[index] or not fit.gain(index):
        return None
    signs = list(structure.signs)
    signs[index] = -int(np.sign(fit.gain(index)))
    start = replace(structure, signs=tuple(signs), drifts=True)
    shape = best_starts(Fit(test, start), index, _grid(test, index))[0]
    rival = refine(test, start.with_shape(index, shape))
    evidence = independent_samples(chosen.residual) * math.log(
        rival.error / max(chosen.error, 1e-300)
    )
    return rival.gain(index) if evidence < _CHI_SQUARED_95 else None


def lead_percent(fit: Fit, index: int) -> float:
    """Roughly the fit that a quick response with a slow tail, as of a heated wall, would bring."""
    test = fit.test.thinned(SEARCH_SAMPLES).averaged(SEARCH_MOVES)
    base, delay_s = Fit(test, fit.structure), fit.structure.shapes[index].delay_s
    lags = np.geomspace(test.period_s / 2, test.length_s / 3, 8).tolist()
    grid = product(sorted({0.0, delay_s / 2, delay_s}), combinations(lags, 2))
    start = best_starts(base, index, [Shape(Form.LEAD, *each) for each in grid])[0]
    return fit.percent + refine(test, fit.structure.with_shape(index, start)).percent - base.percent


def first_order_fit(fit: Fit, index: int) -> Fit:
    """With one more channel, as quick as the CV's slowest other one."""
    test = fit.test
    settling_s = max(shape.settling_s for shape in fit.structure.shapes) or test.length_s / 4
    return Fit(test, fit.structure.with_shape(index, Shape(Form.FIRST, 0.0, (settling_s / 3,))))


def _starts_steady(test: Experiment, fit: Fit) -> bool:
    """Whether the CV is seen to stay put until the first input moves."""
    first_move_s = min(held.times[1] for held in test.inputs if held.moves)
    quiet = test.select(test.time_s <= first_move_s)
    if len(np.unique(quiet.time_s)) < STEADY_ROWS:
        return False
    since_s = quiet.time_s - quiet.time_s.mean()
    slope = since_s @ quiet.output / (since_s @ since_s)
    noise = np.std(quiet.output - slope * since_s, ddof=2) / np.linalg.norm(since_s)
    reach_s = max(np.ptp(since_s), *(shape.settling_s / 3 for shape in fit.structure.shapes))
    return bool(abs(slope) <= 3 * noise or abs(slope) * reach_s < 0.02 * np.ptp(test.output))


def _first_order(view: Experiment, priors: Sequence[Prior], at_rest: bool, drifts: bool) -> Fit:
    """Each channel in turn takes the best of a grid of delays and lags, given the others."""
    test = view.thinned(SEARCH_SAMPLES)
    guesses = first_guesses(view)
    active = [index for index, prior in enumerate(priors) if prior.forms != (Form.ZERO,)]
    shapes = tuple(
        guess[0] if index in active else Shape(Form.ZERO) for index, guess in enumerate(guesses)
    )
    fit = refine(test, Structure(shapes, tuple(p.sign for p in priors), at_rest, drifts))
    for _ in range(2 if len(active) > 1 else 1):
        before = fit.error
        for index in sorted(active, key=fit.effect, reverse=True):
            ranked = best_starts(fit, index, [*guesses[index], *_grid(test, index)])
            tried = (refine(test, fit.structure.with_shape(index, s)) for s in _distinct(ranked))
            fit = min(fit, *tried, key=lambda each: each.error)
        if fit.error > 0.99 * before:
            break
    return fit


def _as_level(fit: Fit) -> list[Fit]:
    """Every channel a ramp, if that fits nearly as well.

    Several slow lags make up for each other's faults, so changing one at a time cannot get there.
    """
    shapes = tuple(
        shape if shape.form is Form.ZERO else Shape(Form.INTEGRATING)
        for shape in fit.structure.shapes
    )
    if sum(shape.form.integrates for shape in shapes) < 2:
        return []
    level = refine(fit.test, replace(fit.structure, shapes=shapes))
    return [level] if level.percent > fit.percent - _DECISIVE_POINTS else []


def _grid(test: Experiment, index: int) -> list[Shape]:
    delays = [0.0]
    finest = max(test.period_s, test.length_s / SEARCH_SAMPLES)
    # Later starts would mostly find disturbances. A real response draws the delay there anyway.
    longest = min(longest_delay(test, index), test.length_s / 2)
    while (delay := max(delays[-1] + finest, 1.2 * delays[-1])) < longest:
        delays.append(delay)
    lags = np.geomspace(test.period_s / 2, test.length_s, 12).tolist()
    # A delay far shorter than the lag hardly shows, so long lags need few of them.
    return [
        Shape(Form.FIRST, delay, (lag,))
        for lag, delay in product(lags, delays)
        if not 0 < delay < lag / 20
    ]


def _distinct(ranked: list[Shape]) -> list[Shape]:
    """The best start, and the best that lies in another valley."""
    best = ranked[0]
    reach = max(0.5 * best.lags_s[0], 0.5 * best.delay_s)
    return [best, *[s for s in ranked if abs(s.delay_s - best.delay_s) > reach][:1]]


def _choose_forms(fit: Fit, priors: Sequence[Prior]) -> Fit:
    order = sorted(range(len(priors)), key=fit.effect, reverse=True)
    first_order = fit.structure.shapes
    for _ in range(2 if len(order) > 1 else 1):
        before = [shape.form for shape in fit.structure.shapes]
        for index in order:
            forms = priors[index].forms or _plausible_forms(fit, index, order[0])
            seeds = {first_order[index], _as_first_order(fit.structure.shapes[index], fit.test)}
            tried = [_as_form(fit, index, form, sorted(seeds, key=repr)) for form in forms]
            fit = simplest_that_pays(tried, index)
        if before == [shape.form for shape in fit.structure.shapes]:
            break
    return fit


def _plausible_forms(fit: Fit, index: int, strongest: int) -> list[Form]:
    """A CV that neither ramps nor rings after its main input will not after the others."""
    main = fit.structure.shapes[strongest].form
    if index == strongest:
        return list(Form)
    forms = [form for form in Form if main.integrates or not form.integrates]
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
    tried = (refine(fit.test, fit.structure.with_shape(index, start)) for start in starts)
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
