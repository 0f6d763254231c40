"""Each channel of a fit, with its gain's interval and its grade."""

from collections.abc import Sequence

import numpy as np

from controller.workbench.identification.feedback import Feedback
from controller.workbench.identification.fitting import Fit
from controller.workbench.identification.form_choice import Prior
from controller.workbench.identification.forms import Form
from controller.workbench.identification.grades import Grade, grade_of
from controller.workbench.identification.result import FoundChannel, Signal
from controller.workbench.identification.search import contrary_gain, first_order_fit, quicker_rival
from controller.workbench.identification.transients import swing
from controller.workbench.identification.uncertainty import gain_margins

# The margins take the forms, the start and the drift as known, but the same record chose them.
# On seeded records, that makes them too narrow by about this much.
_SELECTION = 1.25
_BEYOND_DOUBT = 0.15  # of a gain
_MANY_MOVES = 6
_ANY_GAIN = 20  # times the CV's moves over the input's


def found_channels(
    fit: Fit,
    rival: Fit | None,
    inputs: Sequence[Signal],
    priors: Sequence[Prior],
    feedback: Feedback,
) -> tuple[FoundChannel, ...]:
    """The intervals reach as far as the gains of a `rival`, which has the same forms."""
    margins = _SELECTION * gain_margins(fit)
    for index in range(len(inputs)):
        if rival and fit.gain(index):
            margins[index] = max(margins[index], abs(rival.gain(index) - fit.gain(index)))
    return tuple(
        _channel(fit, index, source, priors[index], margins[index], feedback)
        for index, source in enumerate(inputs)
    )


def _channel(
    fit: Fit, index: int, source: Signal, prior: Prior, margin: float, feedback: Feedback
) -> FoundChannel:
    test = fit.test
    shape, numerator, gain = fit.structure.shapes[index], fit.numerator(index), fit.gain(index)
    transfer = shape.transfer(numerator)
    if not test.moves(index):
        return FoundChannel(source, shape, transfer, 0.0, None, None, True, Grade.UNDETERMINED)
    if prior.forms == (Form.ZERO,):
        return FoundChannel(source, shape, transfer, 0.0, (0.0, 0.0), None, False, Grade.GOOD)
    measure = gain
    if shape.form is Form.ZERO:
        # No effect showed. The interval says how large one could be and still not show, and the
        # grade compares that with the effect of the CV's main input.
        trial = first_order_fit(fit, index)
        margin = abs(trial.gain(index)) + _SELECTION * gain_margins(trial)[index]
        unit_effect = trial.columns[trial.edges[index]].std()
        measure = max(map(fit.effect, range(len(test.inputs)))) / (unit_effect + 1e-300)
    if feedback.is_routine or (feedback.follows and not measure):
        moves = np.diff(test.inputs[index].at(test.time_s))
        usual = np.diff(test.output).std() / (moves.std() + 1e-300)
        margin = max(margin, 2 * abs(gain), _ANY_GAIN * usual)
    low, high = gain - margin, gain + margin
    is_sure = margin < _BEYOND_DOUBT * abs(gain) and test.inputs[index].moves >= _MANY_MOVES
    if low * high > 0 and not is_sure and (contrary := contrary_gain(fit, index)) is not None:
        contrary = float(np.clip(contrary, -abs(gain), abs(gain)))
        low, high = min(low, contrary), max(high, contrary)
    may_settle = False
    is_simple = shape.form is Form.FIRST or (
        shape.form.integrates and not (prior.forms or prior.integrates)
    )
    if fit.structure.noise and is_simple and (rival := quicker_rival(fit, index)):
        # The simplest form was chosen, but the record does not rule this one out.
        may_settle = shape.form.integrates
        if not (may_settle or prior.forms):
            room = gain_margins(rival)[index]
            low, high = min(low, rival.gain(index) - room), max(high, rival.gain(index) + room)
    swings = bool(fit.structure.noise) and swing(fit, index) > 3 * max(-low, high)
    if swings and low < 0 < high:
        # The swing is real and the gain may not be. An optimiser would follow its chance sign.
        transfer, gain, measure = shape.transfer(numerator * [0, 1]), 0.0, swing(fit, index)
    grade = grade_of(max(high - gain, gain - low), measure)
    turns_back = shape.form is Form.LEAD and numerator[1] * gain < 0
    if swings and grade is Grade.UNDETERMINED:
        grade = Grade.POOR  # its swing and its sign are known
    elif grade is Grade.POOR and fit.structure.noise and turns_back and not (swings or prior.sign):
        grade = Grade.UNDETERMINED  # its sign rests on a slow tail, which may be the load
    if feedback.hunts:
        grade = grade.at_best(Grade.POOR)
    if shape.form is Form.INTEGRATING_LEAD and not (prior.forms or prior.integrates or prior.sign):
        may_settle |= not is_sure and _ramp_is_unseen(fit, index)
    if may_settle or test.is_one_wave(index) or feedback.is_routine:
        grade = Grade.UNDETERMINED
    undetermined = not gain or grade is Grade.UNDETERMINED
    if prior.sign:
        low, high = (max(low, 0.0), high) if prior.sign > 0 else (low, min(high, 0.0))
    lead_s = float(numerator[1] / gain) if len(numerator) > 1 and gain else None
    return FoundChannel(source, shape, transfer, gain, (low, high), lead_s, undetermined, grade)


def _ramp_is_unseen(fit: Fit, index: int) -> bool:
    """Whether even the longest move shows more of an inverse response than of the ramp after it."""
    shape, gain = fit.structure.shapes[index], fit.gain(index)
    held_s = np.diff([*fit.test.inputs[index].times[1:], fit.test.time_s[-1]]).max()
    time_s, (lag_s,) = np.linspace(0, max(held_s - shape.delay_s, 0), 100), shape.lags_s
    # The step response times the gain, so that the ramp is upward.
    behind = gain * (gain * lag_s - fit.numerator(index)[1])
    response = gain**2 * time_s + behind * np.expm1(-time_s / lag_s)
    return bool(-response.min() > response.max())
