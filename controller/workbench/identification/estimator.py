"""Whether a CV's fit needs a noise model.

Without one, the fit gives the best free run, which is what a linear model of a real plant should
give. But feedback biases it, and it will explain an upset by any input that it can.
"""

from collections.abc import Sequence
from dataclasses import replace

from controller.workbench.identification.descent import refine
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.fitting import Fit
from controller.workbench.identification.form_choice import LEVEL_FORMS, Prior, is_like_ramp
from controller.workbench.identification.forms import Form, Shape
from controller.workbench.identification.noise import innovations
from controller.workbench.identification.parsimony import Ranking, pays
from controller.workbench.identification.search import final_samples, search_with_noise, settled
from controller.workbench.identification.uncertainty import gain_margins
from controller.workbench.identification.upsets import placed, with_upsets

_LEAST_SAMPLES = 80
_WHITE = 0.8  # of a residual's variance, that its past cannot predict
_NEAR_PERFECT = 96
_LATE = 0.1  # of a record
_CLOSE = 85
_FEW_POINTS = 3
_FEW_MOVES = 3
_BEYOND_CHANCE = 25  # chi-squared
_ALIKE = 0.1  # of a gain


def fit_with_noise(test: Experiment, priors: Sequence[Prior], drifts: bool) -> Fit:
    """If it finds upsets, the search starts again with them, since they misled the first."""
    fit = search_with_noise(test, priors, drifts)
    prompt = fit.structure
    for index in _late(fit):
        prompt = prompt.with_shape(index, Shape(Form.ZERO))
    if upsets := with_upsets(refine(fit.test, prompt)).structure.upsets:
        fit = min(fit, placed(search_with_noise(test, priors, drifts, upsets)), key=Ranking)
    return settled(fit)


def has_room_for_noise(test: Experiment) -> bool:
    return len(test.time_s) >= _LEAST_SAMPLES


def reconsidered(test: Experiment, plain: Fit, priors: Sequence[Prior]) -> tuple[Fit, Fit | None]:
    """The fit without a noise model, unless one contradicts it. If the record does not settle
    which is right, the second is the rival that the intervals must allow for."""
    if not has_room_for_noise(test) or not _is_doubtful(test, plain, priors):
        return plain, None
    is_close = plain.percent > _CLOSE and not _late(plain)
    if is_close and all(shape.form in LEVEL_FORMS for shape in plain.structure.shapes):
        priors = [replace(prior, forms=prior.forms or LEVEL_FORMS) for prior in priors]
    fit = fit_with_noise(test, priors, plain.structure.drifts)
    if _kinds(fit) == _kinds(plain) and not _late(plain):
        fit = min(fit, with_same_forms(test, plain), key=Ranking)
    if _late(fit) and not _late(plain):
        fit = _unless_as_good(fit, plain)
    if is_close and not fit.structure.upsets and _kinds(fit) != _kinds(plain):
        # With so little disturbance, the noise model is needed only to choose the forms.
        rival = settled(Fit(plain.test, replace(fit.structure, noise=())))
        if rival.percent > plain.percent - _FEW_POINTS and not _late(rival):
            return rival, None
    if is_close and 100 - fit.percent > 2 * (100 - plain.percent):
        # So small a disturbance cannot have misled it by that much.
        return plain, with_same_forms(test, plain)
    if fit.structure.upsets:
        return fit, None
    if not _contradicts(fit, plain, priors):
        return plain, None
    # With no upset to explain it, a disagreement on a sign leaves that sign open.
    flips = any(fit.gain(index) * plain.gain(index) < 0 for index in range(len(priors)))
    return fit, plain if flips and _kinds(fit) == _kinds(plain) else None


def _unless_as_good(late: Fit, prompt: Fit) -> Fit:
    """Among the many long dead times, one will pair each move with another's response."""
    rival = refine(late.test, replace(late.structure, shapes=prompt.structure.shapes))
    return late if rival.error > late.error * (1 + _BEYOND_CHANCE / len(late.errors)) else rival


def _kinds(fit: Fit) -> list[tuple[bool, bool]]:
    return [(shape.form is Form.ZERO, shape.form.integrates) for shape in fit.structure.shapes]


def _is_doubtful(test: Experiment, plain: Fit, priors: Sequence[Prior]) -> bool:
    """Judged with the same forms, which is far quicker than a search."""
    if plain.percent > _NEAR_PERFECT:
        return False
    if _late(plain) or is_like_ramp(plain, max(range(len(priors)), key=plain.effect)):
        return True
    start = Fit(final_samples(test), plain.structure)
    if innovations(start.residual, start.test).var() > _WHITE * start.residual.var():
        return False
    check = with_same_forms(test, plain)
    return _contradicts(check, plain, priors) or with_upsets(check) is not check


def with_same_forms(test: Experiment, plain: Fit) -> Fit:
    start = Fit(final_samples(test), plain.structure).with_noise_model()
    return refine(start.test, start.structure)


def _late(fit: Fit) -> list[int]:
    """The channels whose dead time is so much of the record that they may stand in for an upset."""
    test, shapes = fit.test, fit.structure.shapes
    late = [k for k, shape in enumerate(shapes) if shape.delay_s > _LATE * test.length_s]
    # The main response to a lone step has nothing to tell it from an upset, and is the likelier.
    main = max(range(len(shapes)), key=fit.effect)
    return [index for index in late if index != main or test.inputs[index].moves >= _FEW_MOVES]


def _contradicts(fit: Fit, plain: Fit, priors: Sequence[Prior]) -> bool:
    if _kinds(fit) != _kinds(plain):
        return True
    margins = gain_margins(fit)
    for index in range(len(priors)):
        gain, other = fit.gain(index), plain.gain(index)
        if gain and abs(gain - other) > max(margins[index], _ALIKE * abs(gain)):
            return True
        if gain and not priors[index].forms and margins[index] > abs(gain) / 3:
            without = fit.structure.with_shape(index, Shape(Form.ZERO))
            if not pays(fit, refine(fit.test, without, steps=8)):
                return True
    return False
