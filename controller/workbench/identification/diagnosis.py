"""Warnings about the test and the fit, each with what to do about it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from controller.config.units import format_duration
from controller.workbench.identification.clipping import stuck_at_limits
from controller.workbench.identification.descent import refine
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.feedback import Feedback
from controller.workbench.identification.fitting import Fit
from controller.workbench.identification.form_choice import Prior
from controller.workbench.identification.forms import Form
from controller.workbench.identification.grades import Grade
from controller.workbench.identification.inputs import HeldInput
from controller.workbench.identification.result import (
    FoundChannel,
    FoundOutput,
    Identification,
    Signal,
)
from controller.workbench.identification.search import (
    STEADY_ROWS,
    drift_percent,
    lead_percent,
    smaller,
)
from controller.workbench.identification.uncertainty import independent_samples

POOR_FIT = 70
_POOR_FIT_IN_NOISE = 50
MIRRORING = 0.2  # of a record: so long a dead time may pair a move with another's response
_LATE = 0.1  # of a record
_OPPOSED = -0.4  # a correlation
_HELD_OUT_LOSS = 12
_COMPARED_SAMPLES = 20_000
_NOTABLE_POINTS = 8
_STEADY_LAGS = 0.15
_STEADY_DRIFT = 0.05  # of the response, over the time that it takes
_MANY_MOVES = 6
_HOLD_SWINGS, _HOLDS = 3, 40  # of a test that is advised


def input_warnings(test: Experiment, inputs: Sequence[Signal]) -> Iterator[str]:
    time_s = test.thinned(_COMPARED_SAMPLES).time_s
    values = {}
    for index, signal in enumerate(inputs):
        if not test.moves(index):
            yield (
                f"Too little excitation: {signal.label} never moves, so its gains are "
                "undetermined and are written as 0. Test it too or, if it was stepped at the first "
                f"row, give its earlier value, as in --was {signal.key}=0."
            )
        elif np.ptp(seen := test.inputs[index].at(time_s)):
            values[signal.label] = seen
        if test.is_one_wave(index):
            yield (
                f"Too little excitation: {signal.label} is a single sine wave, which many models "
                "fit alike. Its gains are undetermined; test with steps or a PRBS."
            )
    for one, other in combinations(values, 2):
        if abs(correlation := np.corrcoef(values[one], values[other])[0, 1]) > 0.9:
            yield (
                f"Too little excitation: {one} and {other} move together (correlation "
                f"{correlation:.2f}), so their effects are hard to tell apart. Move them apart."
            )


def routine_warning(tests: Sequence[Experiment], cvs: Sequence[Signal], feedback: Feedback) -> str:
    how = next(iter(feedback.follows.values()))
    if feedback.is_routine:
        opening = "These are routine data, and hold no answer. They seem taken under feedback: "
        how += " and little else, which shows the controller and not the plant"
    else:
        opening = "These data hold no answer, since too little but feedback moved the loop: "
    return f"{opening}{how}. {_advised_test(tests, cvs)}"


def hunting_warning(tests: Sequence[Experiment], cvs: Sequence[Signal]) -> str:
    return (
        "A loop that only hunts shows the plant at one frequency, so the dead time and the lags "
        f"may be far off. {_advised_test(tests, cvs)} Steps in manual would be quicker."
    )


def _advised_test(tests: Sequence[Experiment], cvs: Sequence[Signal]) -> str:
    """Twice as large as the CVs' spread, and slower than their swings."""
    swing_s = max(test.length_s / independent_samples(test.output) for test in tests)
    hold_s = max(_HOLD_SWINGS * swing_s, 10 * tests[0].period_s)
    sizes = (f"{cv.label} by {2 * t.output.std():.2g}" for cv, t in zip(cvs, tests, strict=True))
    return (
        f"This test would give an answer, in auto: move the setpoint of {' and of '.join(sizes)} "
        f"either way, at random about every {_time(hold_s, 2)}, for {_time(_HOLDS * hold_s, 2)}. "
        "`steadyloop excite --in-auto` runs such a test."
    )


def with_doubts(found: FoundOutput) -> FoundOutput:
    """With lower grades where a warning names an error that no interval allows for."""
    is_clipped = any(_saturation_warnings(found))
    channels = []
    for index, channel in enumerate(found.channels):
        best = Grade.FAIR if found.nonlinearity or is_clipped else Grade.GOOD
        is_biased = found.under_feedback and not found.has_noise_model
        if found.test.moves(index) and channel.gain:
            is_early = any(_early_step_warnings(found, index, channel))
            if is_biased or is_early or _may_mirror(found.test, index, channel):
                best = Grade.POOR
            if _upset_likeness(found, index):
                best, channel = Grade.UNDETERMINED, replace(channel, undetermined=True)
        channels.append(replace(channel, grade=channel.grade.at_best(best)))
    return replace(found, channels=tuple(channels))


def _upset_likeness(found: FoundOutput, index: int) -> str:
    """Why the response to an input's moves cannot be told from an upset, if it cannot."""
    test, shape = found.test, found.channels[index].shape
    moves_s = test.inputs[index].times[1:]
    now, then = (test.inputs[index].at(test.time_s - by) for by in (0.0, shape.delay_s))
    late_s = _LATE * test.length_s
    # So delayed, regular moves look like their own opposite.
    is_opposed = np.cov(now, then)[0, 1] < _OPPOSED * now.std() * then.std()
    if is_opposed and found.has_noise_model and shape.delay_s > late_s:
        return "an effect that first shows about when the move is undone"
    if len(moves_s) >= _MANY_MOVES:
        return ""
    # So close together, the response and the upset could as well change places.
    near_s = max(late_s, shape.delay_s + sum(shape.lags_s))
    if (np.abs(np.subtract.outer(moves_s, found.upsets_s)) < near_s).any(axis=1).all():
        return "an effect that comes only together with an upset"
    # The last move's response is then missing, and the others' may belong to the next move.
    is_cut_off = moves_s[-1] + shape.delay_s > test.time_s[-1]
    if is_cut_off and shape.delay_s > np.diff(moves_s).min(initial=np.inf):
        return "an effect that first shows after the next move"
    others_s = [c.shape.settling_s for k, c in enumerate(found.channels) if c.gain and k != index]
    if others_s and shape.delay_s > max(late_s, *others_s):
        return f"an effect that first shows after {_time(shape.delay_s)}"
    return ""


def _may_mirror(test: Experiment, index: int, channel: FoundChannel) -> bool:
    is_long = channel.shape.delay_s > MIRRORING * test.length_s
    return is_long and test.inputs[index].moves >= _MANY_MOVES


def output_warnings(
    found: FoundOutput, fit: Fit, priors: Sequence[Prior], feedback: Feedback
) -> Iterator[str]:
    yield from _feedback_warnings(found, feedback)
    if feedback.is_routine:
        return
    yield from filter(None, [found.nonlinearity])
    yield from _disturbance_warnings(found, fit)
    yield from _saturation_warnings(found)
    if not found.has_noise_model:
        yield from _fit_warnings(found, fit)
        yield from _form_warnings(found, fit, priors)
    for index, channel in enumerate(found.channels):
        if found.test.moves(index):
            yield from _channel_warnings(found, fit, index, channel, priors)
            yield from _early_step_warnings(found, index, channel)
    yield from _small_channel_warnings(found)
    # A controller's output also moves in the CV's row, and shifting it would fit the controller.
    if not found.under_feedback:
        yield from _timing_warnings(found, fit)


def _feedback_warnings(found: FoundOutput, feedback: Feedback) -> Iterator[str]:
    if not feedback.follows:
        return
    opening = f"The data seem taken under feedback: {next(iter(feedback.follows.values()))}."
    if not found.has_noise_model:
        yield f"{opening} They are too few for a noise model, so the model is biased. Test longer."
    elif not feedback.is_routine:
        yield (
            f"{opening} A noise model allows for that. The free-run fit is then low even for the "
            "true model, so go by the grades."
        )
    delays_s = [channel.shape.delay_s for channel in found.channels if channel.gain]
    # Inputs that were logged a row late look just like routine data.
    if feedback.is_routine or max(delays_s, default=np.inf) < 0.1 * found.test.period_s:
        yield (
            "If no controller was on after all, the rows may hold the inputs of the interval "
            "before: give --inputs-before."
        )


def _disturbance_warnings(found: FoundOutput, fit: Fit) -> Iterator[str]:
    cv = found.cv.label
    if found.upsets_s:
        yield (
            f"An upset that no input explains struck {cv} at "
            f"{' and '.join(_time(each) for each in found.upsets_s)}. The fit allows for that; "
            "the model omits it. If its cause was measured, add that with --dv."
        )
    elif found.has_noise_model and not found.under_feedback and found.percent < POOR_FIT:
        yield (
            f"Poor fit for {cv}: {found.percent:.1f} %. A noise model allows for the disturbance, "
            "so go by the grades. If it was measured, add it with --dv."
        )
    if fit.structure.drifts:
        per_hour = 3600 * fit.run_coefficients[fit.edges[-1] + 1]
        yield f"{cv} drifts by {per_hour:.3g} an hour. The fit allows for that; the model omits it."


def _fit_warnings(found: FoundOutput, fit: Fit) -> Iterator[str]:
    cv, held_out = found.cv.label, found.held_out_percent
    is_noise = independent_samples(fit.residual) > len(fit.residual) / 2
    is_good = all(channel.grade is Grade.GOOD for channel in found.channels if channel.interval)
    # Noise lowers the fit of the true model too, and the grades have allowed for it.
    if found.percent < (_POOR_FIT_IN_NOISE if is_noise and is_good else POOR_FIT):
        cause = (
            "What is left looks like noise: too little excitation, so use larger moves."
            if is_noise
            else "Look in the report for a disturbance to add with --dv or remove with --cut."
        )
        yield f"Poor fit for {cv}: {found.percent:.1f} %. {cause}"
    elif held_out is not None and held_out < found.percent - _HELD_OUT_LOSS:
        yield (
            f"Poor fit for {cv} on held-out data: {held_out:.1f} %, against {found.percent:.1f} %. "
            f"The plant behaves differently after {_time(found.held_out_from_s)}, or the earlier "
            "part alone says too little."
        )
    if is_noise or fit.structure.drifts:
        return
    if drift_percent(fit) > fit.percent + max(2, 0.3 * (100 - fit.percent)):
        yield f"{cv} may be drifting: compare the model that --drift gives."


def _saturation_warnings(found: FoundOutput) -> Iterator[str]:
    """For flat stretches that the fit has kept."""
    test = found.test
    for limit, stuck in stuck_at_limits(test, found.percent).items():
        if stuck.mean() >= 0.05:
            yield (
                f"{found.cv.label} stays at exactly {limit:g} for {100 * stuck.mean():.0f} % of "
                f"the record, first at {_time(test.time_s[:-1][stuck][0])}. If it saturates there, "
                "the gains are too low: use smaller moves, or --cut those stretches."
            )


def _form_warnings(found: FoundOutput, fit: Fit, priors: Sequence[Prior]) -> Iterator[str]:
    """The record cannot tell a slow tail from a wandering load, but the user may know."""
    index = max(range(len(priors)), key=fit.effect)
    form = fit.structure.shapes[index].form
    if priors[index].forms or form not in (Form.FIRST, Form.SECOND):
        return
    enough = found.percent + _NOTABLE_POINTS
    if enough < 100 and (percent := lead_percent(fit, index)) > enough:
        key = f"{found.cv.key}.{found.channels[index].source.key}"
        yield (
            f"A lead fits {found.cv.label} better, at about {percent:.0f} %, but may only mimic a "
            f"disturbance. If the plant has a slow tail, compare --form {key}=lead."
        )


def _timing_warnings(found: FoundOutput, fit: Fit) -> Iterator[str]:
    """No dead time can be negative, so a CV that moves in its input's own row fits badly."""
    small = smaller(fit)
    test = small.test
    shapes = [shape for shape in fit.structure.shapes if shape.form is not Form.ZERO]
    if all(shape.delay_s > 0.1 * test.period_s for shape in shapes):
        return
    sooner = tuple(HeldInput(held.times - test.period_s, held.values) for held in test.inputs)
    rival = refine(replace(test, inputs=sooner), fit.structure, steps=5)
    if rival.error < 0.5 * small.error:
        yield (
            f"{found.cv.label} moves in the same row as its input. If the plant is faster than "
            "the rows, or rows hold the inputs of the interval before, give --inputs-before, for "
            f"a fit of about {rival.percent:.0f} %."
        )


def _channel_warnings(
    found: FoundOutput, fit: Fit, index: int, channel: FoundChannel, priors: Sequence[Prior]
) -> Iterator[str]:
    cv, source, test = found.cv, channel.source, found.test
    name, key = f"{source.label} to {cv.label}", f"{cv.key}.{source.key}"
    low, high = channel.interval or (0.0, 0.0)
    between = f"between {low:.3g} and {high:.3g}"
    if channel.shape.form is Form.ZERO:
        if channel.undetermined and channel.grade is not Grade.GOOD:
            yield (
                f"The gain from {name} is undetermined: no effect shows, so it is written as 0, "
                f"but it could lie {between}. Use larger moves, or confirm with --zero {key}."
            )
        return
    if test.is_one_wave(index):
        return
    if likeness := _upset_likeness(found, index):
        yield (
            f"The gain from {name} is undetermined: {likeness} may be a disturbance. Move "
            f"{source.label} more often, or give --zero {key}."
        )
        return
    if channel.undetermined and channel.shape.form.integrates and not priors[index].forms:
        yield (
            f"The gain from {name} is undetermined: its slope lies {between}, and the record does "
            f"not show that it never settles. Test with longer moves, or say what you know with "
            f"--form {cv.key}=integrating or --form {cv.key}=self-regulating."
        )
    elif channel.undetermined:
        signed = fit.structure.signs[index] or low * high > 0
        advice = "" if signed else f", or say what you know with --sign {key}=+ or --zero {key}"
        yield (
            f"The gain from {name} is undetermined: it lies {between}"
            f"{'' if signed else ', so it could have either sign'}. Test with larger or longer "
            f"moves{advice}."
        )
    elif high - low > abs(channel.gain):
        yield f"Too little excitation from {name}: the gain is only known to lie {between}."
    elif fit.effect(index) < 0.5 * fit.residual.std() and found.percent >= POOR_FIT:
        yield (
            f"Too little excitation from {name}: its effect is smaller than what the model "
            "misses. Use larger moves."
        )
    main = fit.structure.shapes[max(range(len(test.inputs)), key=fit.effect)]
    if test.inputs[index].moves < 3 and channel.shape.delay_s > main.settling_s:
        yield (
            f"Too little excitation from {name}: an effect that first shows after "
            f"{_time(channel.shape.delay_s)} may be a disturbance. Move it more often, or give "
            f"--zero {key}."
        )
    if _may_mirror(test, index, channel):
        yield (
            f"The dead time from {name}, {_time(channel.shape.delay_s)}, is so much of the record "
            "that each move may be paired with another's response, and the sign be wrong. Give "
            f"--sign {key}=+ or -, or after stairs try --transform {source.key}."
        )
    watched_s = test.time_s[-1] - test.inputs[index].times[1]
    if channel.shape.settling_s > 1.2 * watched_s:
        yield (
            f"Too little excitation from {name}: it takes {_time(channel.shape.settling_s)} to "
            f"settle but was watched for {_time(watched_s)}, so its gain is an extrapolation."
        )


def _small_channel_warnings(found: FoundOutput) -> Iterator[str]:
    """One for the CV, since a large plant has many such channels."""
    small = [
        channel.source
        for channel in found.channels
        if channel.shape.form is Form.ZERO and channel.undetermined and channel.grade is Grade.GOOD
    ]
    if small:
        yield (
            f"The gain from {' and from '.join(each.label for each in small)} to {found.cv.label} "
            "is undetermined but small: no effect shows, so it is written as 0. Its interval says "
            "how large it could be. Use larger moves, or confirm with "
            f"{' '.join(f'--zero {found.cv.key}.{each.key}' for each in small)}."
        )


def _early_step_warnings(found: FoundOutput, index: int, channel: FoundChannel) -> Iterator[str]:
    """Whatever the CV was doing before a lone step adds to its gain, and leaves the fit perfect."""
    test, held = found.test, found.test.inputs[index]
    if held.moves > 1 or channel.shape.form is Form.ZERO:
        return
    before_s = test.time_s[test.time_s < held.times[1]]
    # The dead time shows the CV at rest as well, if it stays level: a long one can hide a drift.
    waiting = test.select(test.time_s < held.times[1] + channel.shape.delay_s)
    if len(waiting.time_s) >= STEADY_ROWS and np.ptp(waiting.time_s):
        slope = np.polyfit(waiting.time_s, waiting.output, 1)[0]
        drift = abs(slope) * max(sum(channel.shape.lags_s), np.ptp(waiting.time_s))
        if drift < _STEADY_DRIFT * np.ptp(test.output):
            before_s = waiting.time_s
    if len(before_s) < STEADY_ROWS or np.ptp(before_s) < _STEADY_LAGS * sum(channel.shape.lags_s):
        yield (
            f"{channel.source.label} is stepped once, too early to show whether {found.cv.label} "
            "was at rest. If it was not, the gain is wrong, however good the fit. Record more "
            "before the step, or step back as well."
        )


def series_warnings(found: Identification, method: str) -> Iterator[str]:
    """The headline fit and the gains shown are the transfer functions', not the series'."""
    for output in found.outputs:
        estimate = output.estimates[method]
        for channel, pulses in zip(output.channels, estimate.pulses, strict=True):
            if channel.shape.form is Form.ZERO or channel.interval is None:
                continue
            gain, (low, high) = float(pulses.sum()), channel.interval
            if not low <= gain <= high and abs(gain - channel.gain) > 0.1 * abs(channel.gain):
                yield (
                    f"The {method} series from {channel.source.label} to {output.cv.label} adds up "
                    f"to a gain of {gain:.3g}, not {channel.gain:.3g}. Leave out --series."
                )
        if estimate.percent < output.percent - _NOTABLE_POINTS:
            yield (
                f"Poor fit for {output.cv.label} by the {method} series: {estimate.percent:.1f} %, "
                f"against {output.percent:.1f} %. Leave out --series."
            )


def _time(seconds: float, digits: int = 3) -> str:
    return format_duration(float(f"{seconds:.{digits}g}"), digits=3)
