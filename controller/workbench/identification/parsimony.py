"""Choosing between fits: a parameter must pay its way."""

import math
from dataclasses import dataclass, replace

from controller.workbench.identification.fitting import Fit
from controller.workbench.identification.forms import Form
from controller.workbench.identification.uncertainty import (
    gain_margins,
    independent_samples,
    whitened_errors,
)

# Forms whose extra freedom easily fits a disturbance, and which must therefore prove more.
SUPPLE = (Form.LEAD, Form.OSCILLATING, Form.INTEGRATING_LEAD)
_PLAIN = (Form.ZERO, Form.FIRST, Form.SECOND)
_WORTHWHILE_POINTS = 0.4
_NEGLIGIBLE_POINTS = 0.03
_CLEAR_RATIO, _DECISIVE_RATIO = 2, 8
_HINT = 2  # chi-squared
_CANCELS = 0.25
_MANY_SWINGS = 12
_MOST_EVIDENCE = 5000


def simplest_that_pays(tried: list[Fit], index: int) -> Fit:
    tried = sorted(tried, key=_burden)
    plain = [each.error for each in tried if each.structure.shapes[index].form in _PLAIN]
    is_level = all(each.structure.shapes[index].form is not Form.FIRST for each in tried)
    if lags := [each for each in tried if _settles_in_time(each, index)]:
        # A ramp has one parameter fewer, but needs a lag too slow for the record to show its end.
        least = min(each.error for each in lags) * (1 + _HINT / len(lags[0].errors))
        tried = [
            each
            for each in tried
            if not each.structure.shapes[index].form.integrates or each.error < least
        ]
    while True:
        best = min(tried, key=Ranking)
        if not plain or _is_credible(best, index, min(plain), is_level):
            return best
        tried.remove(best)


def _settles_in_time(fit: Fit, index: int) -> bool:
    shape = fit.structure.shapes[index]
    is_lag = shape.form in (Form.FIRST, Form.SECOND)
    return is_lag and bool(fit.structure.noise) and shape.settling_s < fit.test.length_s


def _is_credible(fit: Fit, index: int, plain_error: float, is_level: bool) -> bool:
    """A ramp, a lead or a ring that cannot pin down its own gain may only fit a disturbance."""
    shape, gain = fit.structure.shapes[index], fit.gain(index)
    if shape.form in _PLAIN:
        return True
    if fit.structure.noise:
        # A lead that all but cancels a lag is there only for its initial state, which fits a load.
        leads_s = fit.numerator(index)[1:] / (gain or math.inf)
        return not any(abs(a - b) < _CANCELS * b for a in leads_s for b in shape.lags_s)
    margin = gain_margins(fit)[index]
    if is_level and shape.form.integrates:
        return bool(margin < 0.8 * abs(gain))  # Only a ramp or nothing is left to choose from.
    if shape.form is Form.LEAD and plain_error > _DECISIVE_RATIO * fit.error:
        # A response that rises and then dies away has no gain to pin down.
        peak = abs(fit.numerator(index)[1]) / sum(shape.lags_s)
        if abs(gain) + margin < peak / 3:
            return True
    is_clear = not shape.form.integrates and plain_error > _CLEAR_RATIO * fit.error
    if is_clear and independent_samples(fit.test.output) >= _MANY_SWINGS:
        # No disturbance keeps in step with many moves, so the shape is real though a load blurs
        # the gain. A plain form in place of an inverse response would even have the wrong sign.
        return bool(margin < abs(gain) or plain_error > _CLEAR_RATIO**2 * fit.error)
    return bool(margin < abs(gain) / 3)


def has_endless_tail(fit: Fit) -> bool:
    """Whether a lead is followed by a slope that outlasts the record, as a drift would."""
    return any(
        shape.form is Form.INTEGRATING_LEAD
        or (shape.form is Form.LEAD and shape.settling_s > fit.test.length_s)
        for shape in fit.structure.shapes
    )


def tail_is_drift(tailed: Fit, drifting: Fit) -> bool:
    """If the drift fits clearly better, or as well with plainer forms and no ramp is certain."""
    if tailed.error > _CLEAR_RATIO * drifting.error:
        return True
    shapes = tailed.structure.shapes
    is_certain = any(
        _ramp_is_certain(tailed, index) for index, s in enumerate(shapes) if s.form.integrates
    )
    is_plainer = _supple_count(drifting) < _supple_count(tailed)
    return is_plainer and not is_certain and Ranking(drifting) < Ranking(tailed)


def _ramp_is_certain(fit: Fit, index: int) -> bool:
    """A jump that goes on as a ramp is rare in a plant, and is what a drift makes of any step."""
    if fit.gain(index) * fit.numerator(index)[1:].sum() > 0:
        fit = Fit(fit.test, replace(fit.structure, drifts=True))
    return bool(gain_margins(fit)[index] < abs(fit.gain(index)) / 3)


@dataclass(frozen=True)
class Ranking:
    """Orders fits so that the larger of two comes first only if it pays."""

    fit: Fit

    def __lt__(self, other: "Ranking") -> bool:
        if _burden(self.fit) < _burden(other.fit):
            return not pays(other.fit, self.fit)
        return pays(self.fit, other.fit)


def _supple_count(fit: Fit) -> int:
    return sum(shape.form in SUPPLE for shape in fit.structure.shapes)


def _burden(fit: Fit) -> float:
    return fit.size + 0.5 * _supple_count(fit)


def pays(larger: Fit, smaller: Fit) -> bool:
    """Schwarz's criterion, counting only as many samples as the residual has independent ones."""
    extra = _burden(larger) - _burden(smaller)
    if larger.structure.noise:
        # The errors are white. Beyond some number, more of them only show the plant's finer detail.
        count = min(len(larger.errors), _MOST_EVIDENCE)
        extra += (_supple_count(larger) > _supple_count(smaller)) / 2
        return smaller.error > larger.error * math.pow(count, max(extra, 0) / count)
    points = larger.percent - smaller.percent
    if extra <= 0 or points < _NEGLIGIBLE_POINTS:
        return extra <= 0 and points > 0
    samples = float(len(larger.residual))
    more_supple = _supple_count(larger) > _supple_count(smaller)
    if more_supple and smaller.error < _DECISIVE_RATIO * larger.error:
        # A wandering load is easy to mimic with a slow tail, but not once it is filtered out.
        errors = whitened_errors(smaller.residual, larger.residual)
        if samples * math.log(errors[0] / errors[1]) < extra * math.log(samples):
            return False
    if points < _WORTHWHILE_POINTS or more_supple:
        samples = max(independent_samples(larger.residual), min(samples, 60))
    return samples * math.log(smaller.error / max(larger.error, 1e-300)) > extra * math.log(samples)
