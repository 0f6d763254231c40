"""Finding a CV's channels: good starts for every form, and no more parameters than pay."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, product
from typing import TypeAlias

import numpy as np

from controller.workbench.identification.descent import (
    best_starts,
    longest_delay,
    refine,
    refine_with,
)
from controller.workbench.identification.estimates import first_guesses
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.fitting import Fit, Structure
from controller.workbench.identification.form_choice import Prior, with_forms
from controller.workbench.identification.forms import Form, Shape
from controller.workbench.identification.parsimony import (
    Ranking,
    has_endless_tail,
    pays,
    tail_is_drift,
)
from controller.workbench.identification.uncertainty import gain_margins, independent_samples

SEARCH_SAMPLES = 1500
FINAL_SAMPLES = 50_000
STEADY_ROWS = 5
SEARCH_MOVES = 5000
_NOISE_SAMPLES = 3000
_DECISIVE_POINTS = 5
_DISPENSABLE_POINTS = 1.5
_CHI_SQUARED_95 = 3.84

_Guesses: TypeAlias = Sequence[Sequence[Shape]]  # by input


def search(test: Experiment, priors: Sequence[Prior], drifts: bool) -> Fit:
    """A drift is allowed for when asked, or when the record makes less sense without one."""
    views = [test.averaged(SEARCH_MOVES)]
    if len(test.time_s) > 2 * SEARCH_MOVES:
        # Sampling a long record hides fast dynamics, and an excerpt hides slow ones.
        views.append(test.liveliest(SEARCH_MOVES))
    search_with = partial(_search, test, [(view, first_guesses(view)) for view in views], priors)
    fit = search_with(drifts)
    if drifts:
        return fit
    if drift_percent(fit) > max(fit.percent + 2 * _DECISIVE_POINTS, 50 + fit.percent / 2):
        return search_with(drifts=True)
    if has_endless_tail(fit):
        drifting = search_with(drifts=True)
        if tail_is_drift(fit, drifting):
            return drifting
    return fit


def search_with_noise(
    test: Experiment, priors: Sequence[Prior], drifts: bool, upsets: tuple[Shape, ...] = ()
) -> Fit:
    """With a noise model, beside which a free initial state and a drift cost next to nothing.

    So the forms are chosen with both, which are then kept only if they pay.
    """
    final, views = final_samples(test), [test]
    if len(test.time_s) > 2 * _NOISE_SAMPLES:
        views = [
            test.strided(_NOISE_SAMPLES).averaged(SEARCH_MOVES),
            test.liveliest(_NOISE_SAMPLES),
        ]
    found = []
    for view in views:
        guesses = first_guesses(view)
        start = _first_order(
            view, priors, guesses, at_rest=False, drifts=True, has_noise=True, upsets=upsets
        )
        found.append(with_forms(start, priors))
        if view is not test:
            noisy = Fit(final, replace(found[-1].structure, noise=())).with_noise_model()
            found[-1] = refine(final, noisy.structure, steps=10)
    free = min(found, key=Ranking)
    if not drifts:
        free = min(free, refine(final, replace(free.structure, drifts=False), steps=8), key=Ranking)
    rested = refine(final, replace(free.structure, at_rest=True), steps=8)
    return free if pays(free, rested) or not _starts_steady(test, rested) else rested


def final_samples(test: Experiment) -> Experiment:
    """Those on which a fit with a noise model is settled."""
    return test.strided(FINAL_SAMPLES)


def smaller(fit: Fit) -> Fit:
    """On few enough samples to try other structures. A noise model holds only for its own."""
    if fit.structure.noise:
        return fit
    return Fit(fit.test.thinned(SEARCH_SAMPLES).averaged(SEARCH_MOVES), fit.structure)


def settled(fit: Fit) -> Fit:
    structure = refine(fit.test, fit.structure, steps=40, tolerance=1e-7).structure
    least_s = 1e-3 * fit.test.period_s
    shapes = (replace(s, delay_s=0.0) if s.delay_s < least_s else s for s in structure.shapes)
    return Fit(fit.test, replace(structure, shapes=tuple(shapes)))


def drift_percent(fit: Fit) -> float:
    """Roughly the fit that a steady drift would bring."""
    test = smaller(fit).test
    start = replace(fit.structure, drifts=True)
    for index, shape in enumerate(start.shapes):
        if shape.form is Form.ZERO or shape.settling_s > test.length_s:
            # The drift may have hidden this channel, or passed for it.
            start = start.with_shape(index, Shape(Form.FIRST, 0.0, (test.length_s / 30,)))
    return refine(test, start, steps=10).percent


def _search(
    test: Experiment,
    views: Sequence[tuple[Experiment, _Guesses]],
    priors: Sequence[Prior],
    drifts: bool,
) -> Fit:
    """Forms are chosen on a sample of a long record, and the numbers then settled on more of it."""
    final = test.thinned(FINAL_SAMPLES)
    found: list[Fit] = []
    for at_rest in (True, False):
        starts = [_first_order(view, priors, guesses, at_rest, drifts) for view, guesses in views]
        start = min(starts, key=lambda fit: Fit(final, fit.structure).error)
        found.append(with_forms(start, priors))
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
    return settled(_without_guesses(best, priors))


def _without_guesses(fit: Fit, priors: Sequence[Prior]) -> Fit:
    """A small channel that could have either sign has a delay and a lag that only fit noise."""
    small = smaller(fit)
    test = small.test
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
    structure, chosen = fit.structure, smaller(fit)
    test = chosen.test
    if structure.signs[index] or not fit.gain(index):
        return None
    signs = list(structure.signs)
    signs[index] = -int(np.sign(fit.gain(index)))
    start = replace(structure, signs=tuple(signs), drifts=True)
    base = Fit(test, start)
    rival = refine_with(base, index, best_starts(base, index, _grid(test, index))[0])
    ratio = max(rival.error, 1e-300) / max(chosen.error, 1e-300)
    evidence = independent_samples(chosen.errors) * math.log(ratio)
    return rival.gain(index) if evidence < _CHI_SQUARED_95 else None


def quicker_rival(fit: Fit, index: int) -> Fit | None:
    """Two quicker lags in place of a lag or a ramp, if they predict about as well."""
    shape, test = fit.structure.shapes[index], fit.test
    lag_s = test.length_s / 30 if shape.form.integrates else shape.lags_s[0] / 2
    rival = refine_with(fit, index, Shape(Form.SECOND, 0.8 * shape.delay_s, (lag_s, lag_s / 3)))
    settles = rival.structure.shapes[index].settling_s < test.length_s / 2
    is_close = rival.error < fit.error * (1 + _CHI_SQUARED_95 / len(fit.errors))
    return rival if settles and is_close else None


def lead_percent(fit: Fit, index: int) -> float:
    """Roughly the fit that a quick response with a slow tail, as of a heated wall, would bring."""
    base, delay_s = smaller(fit), fit.structure.shapes[index].delay_s
    test = base.test
    lags = np.geomspace(test.period_s / 2, test.length_s / 3, 8).tolist()
    grid = product(sorted({0.0, delay_s / 2, delay_s}), combinations(lags, 2))
    start = best_starts(base, index, [Shape(Form.LEAD, *each) for each in grid])[0]
    return fit.percent + refine_with(base, index, start).percent - base.percent


def first_order_fit(fit: Fit, index: int) -> Fit:
    """With one more channel, as quick as the CV's slowest other one."""
    test = fit.test
    settling_s = max(shape.settling_s for shape in fit.structure.shapes) or test.length_s / 4
    is_level = any(shape.form.integrates for shape in fit.structure.shapes)
    shape = Shape(Form.INTEGRATING) if is_level else Shape(Form.FIRST, 0.0, (settling_s / 3,))
    return fit.with_shape(index, shape)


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


def _first_order(
    view: Experiment,
    priors: Sequence[Prior],
    estimates: _Guesses,
    at_rest: bool,
    drifts: bool,
    has_noise: bool = False,
    upsets: tuple[Shape, ...] = (),
) -> Fit:
    """Each channel in turn takes the best of a grid of delays and lags, given the others."""
    test = view if has_noise else view.thinned(SEARCH_SAMPLES)
    guesses = [
        [*filter(None, [prior.guess]), *estimated]
        for prior, estimated in zip(priors, estimates, strict=True)
    ]
    active = [index for index, prior in enumerate(priors) if prior.forms != (Form.ZERO,)]
    shapes = tuple(
        guess[0] if index in active else Shape(Form.ZERO) for index, guess in enumerate(guesses)
    )
    start = Structure(shapes, tuple(p.sign for p in priors), at_rest, drifts, (), upsets)
    fit = refine(test, Fit(test, start).with_noise_model().structure if has_noise else start)
    for _ in range(2 if len(active) > 1 or has_noise else 1):
        before = fit.error
        for index in sorted(active, key=fit.effect, reverse=True):
            ranked = best_starts(fit, index, [*guesses[index], *_grid(test, index)])
            tried = (refine_with(fit, index, s) for s in _distinct(ranked))
            fit = min(fit, *tried, key=lambda each: each.error)
        fit = refine(test, fit.structure)
        if fit.error > 0.99 * before:
            break
    return fit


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
