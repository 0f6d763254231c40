"""A CV that answers every move with a swing far larger than its lasting effect.

A flow that balances an inventory does so, and any cost that is made of such flows. First-order
channels fit none of it, so a search that begins with those finds no effect, or a false one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.workbench.identification.descent import refine
from controller.workbench.identification.estimator import has_room_for_noise, with_same_forms
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.fitting import Fit, Structure
from controller.workbench.identification.form_choice import Prior, choose_forms
from controller.workbench.identification.forms import Form, Shape
from controller.workbench.identification.parsimony import Ranking
from controller.workbench.identification.search import final_samples, settled

_WELL_FITTED = 85  # percent
_SWING_PER_GAIN = 2


def swing(fit: Fit, index: int) -> float:
    """Roughly how far a unit step takes the CV before it comes back; 0 without a lead."""
    shape = fit.structure.shapes[index]
    return abs(fit.numerator(index)[1]) / sum(shape.lags_s) if shape.form is Form.LEAD else 0.0


def with_transients(test: Experiment, fit: Fit, priors: Sequence[Prior]) -> Fit:
    """`fit`, unless a search that begins with a lead in every channel predicts better."""
    free = [not prior.forms or Form.LEAD in prior.forms for prior in priors]
    if sum(free) < 2 or fit.percent > _WELL_FITTED or not has_room_for_noise(test):
        return fit
    final, known = final_samples(test), fit.structure

    def all_leads(lag_s: float) -> Fit:
        lead = Shape(Form.LEAD, 0.0, (lag_s, lag_s / 2))
        shapes = tuple(lead if f else own for f, own in zip(free, known.shapes, strict=True))
        return Fit(final, Structure(shapes, known.signs, at_rest=True, drifts=False))

    lags_s = np.geomspace(test.period_s / 2, test.length_s / 20, 8)
    start = min(map(all_leads, lags_s), key=lambda each: each.error)
    main = max(range(len(priors)), key=start.effect)
    if swing(start, main) < _SWING_PER_GAIN * abs(start.gain(main)):
        return fit
    found = with_same_forms(test, refine(final, start.structure))
    # The others are of this kind or have no effect. Any other form would only fit their misses.
    kept = [
        replace(prior, forms=prior.forms or (Form.ZERO, Form.FIRST, Form.LEAD)) for prior in priors
    ]
    found = choose_forms(found, kept)
    rival = fit if known.noise else with_same_forms(test, fit)
    return settled(found) if Ranking(found) < Ranking(rival) else fit
