"""Unmeasured steps that struck during a test."""

from dataclasses import replace

import numpy as np
from scipy.signal import fftconvolve

from controller.workbench.identification.descent import refine
from controller.workbench.identification.fitting import Fit, step_response
from controller.workbench.identification.forms import Form, Shape
from controller.workbench.identification.parsimony import Ranking

_MOST_UPSETS = 4
_ENOUGH = 25  # chi-squared, for the best of some thousand candidates
_LEAD_IN = 8  # samples
_MOST_LEFT = 0.3  # of the free run's squared miss
_LEAST_SHARE = 0.1  # of the CV's standard deviation


def with_upsets(fit: Fit) -> Fit:
    """With the steps that the noise model cannot account for, if they explain most of the miss."""
    best = tried = fit
    for _ in range(_MOST_UPSETS):
        if fit.residual.std() < _LEAST_SHARE * fit.test.output.std():
            break
        if not (upset := _likeliest(tried)):
            break
        start = replace(tried.structure, upsets=(*tried.structure.upsets, upset))
        tried = refine(fit.test, start)
        if tried.residual.var() < _MOST_LEFT * best.residual.var():
            best = tried
    return best


def placed(fit: Fit) -> Fit:
    """With each upset sought anew: until the model was right, it could only be placed roughly."""
    for index in reversed(range(len(fit.structure.upsets))):
        others = fit.structure.upsets[:index] + fit.structure.upsets[index + 1 :]
        rival = Fit(fit.test, replace(fit.structure, upsets=others), fit)
        if upset := _likeliest(rival):
            rival = refine(fit.test, replace(fit.structure, upsets=(*others, upset)))
        fit = min(fit, rival, key=Ranking)
    return fit


def _likeliest(fit: Fit) -> Shape | None:
    """Every row is tried at once, by correlating the errors with the trace that a step leaves."""
    test, count = fit.test, len(fit.errors)
    main = fit.structure.shapes[max(range(len(test.inputs)), key=fit.effect)]
    lag_s = max(sum(main.lags_s), test.period_s)
    # A load may enter where the main input does, or anywhere else.
    shapes = [Shape(Form.FIRST, 0.0, (share * lag_s,)) for share in (1e-3, 0.3, 1, 3)]
    shapes += [replace(main, delay_s=0.0)] * (main.form is not Form.ZERO)
    fitted = np.vstack([fit.white, fit.sensitivities(fit.slopes)])
    norms = np.linalg.norm(fitted, axis=1) + 1e-150
    basis, singular, _ = np.linalg.svd(fitted.T / norms, full_matrices=False)
    basis = basis[:, singular > 1e-6].T
    rows = np.vstack([fit.errors - basis @ fit.errors @ basis, basis])
    since_s = test.period_s * (np.arange(count, dtype=np.float64) - _LEAD_IN + 1)
    unbroken = Fit(replace(test, starts_s=test.starts_s[:1]), fit.structure).whiten
    best, most = None, _ENOUGH * fit.error / count
    for shape in shapes:
        trace = unbroken(step_response(shape, since_s))[_LEAD_IN:]
        overlaps = fftconvolve(rows, trace[None, ::-1], axes=1)[:, len(trace) - 1 + _LEAD_IN :]
        energy = np.cumsum(trace**2)[::-1]
        new = np.maximum(energy - (overlaps[1:] ** 2).sum(axis=0), 1e-3 * energy + 1e-300)
        explained = (overlaps[0] ** 2 / new)[:-_LEAD_IN]
        if explained.max(initial=0.0) > most:
            row = int(explained.argmax()) + _LEAD_IN
            best, most = replace(shape, delay_s=float(test.time_s[row - 1])), explained.max()
    return best
