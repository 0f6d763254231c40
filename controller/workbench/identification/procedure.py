"""The whole job for a record: fit each CV, check the fit, and say what is doubtful."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from controller.errors import InputError
from controller.models.transfer import Array
from controller.workbench.identification.channels import found_channels
from controller.workbench.identification.clipping import search_unclipped
from controller.workbench.identification.descent import refine
from controller.workbench.identification.diagnosis import (
    hunting_warning,
    input_warnings,
    output_warnings,
    routine_warning,
    with_doubts,
)
from controller.workbench.identification.estimates import METHODS, Estimate
from controller.workbench.identification.estimator import (
    fit_with_noise,
    has_room_for_noise,
    reconsidered,
)
from controller.workbench.identification.experiment import Cut, Experiment, experiments
from controller.workbench.identification.feedback import Feedback, find_feedback
from controller.workbench.identification.fitting import Fit, fit_percent
from controller.workbench.identification.form_choice import Prior
from controller.workbench.identification.forms import Form
from controller.workbench.identification.interaction import interaction_warnings
from controller.workbench.identification.nonlinearity import nonlinearity
from controller.workbench.identification.result import (
    FoundChannel,
    FoundOutput,
    Identification,
    Signal,
)
from controller.workbench.identification.search import search
from controller.workbench.identification.transients import with_transients
from controller.workbench.records.record import MIN_ROWS, Record

_HELD_OUT_SHARE = 1 / 3
_FEW_MOVES = 4

Priors: TypeAlias = Mapping[tuple[int, int], Prior]  # by (CV, input)
Progress: TypeAlias = Callable[[float], None]  # called with the share done


def identify(
    record: Record,
    inputs: Sequence[Signal],
    cvs: Sequence[Signal],
    priors: Priors,
    cuts: Sequence[Cut] = (),
    drifts: bool = False,
    tried: Collection[str] = (),
    progress: Progress = lambda share: None,
) -> Identification:
    """The record's columns are the inputs, then the CVs. `tried` are options not to suggest."""
    warnings = list(record.warnings)
    tests, priors_by_cv = prepared(record, inputs, cvs, priors, cuts, warnings)
    warnings += input_warnings(tests[0], inputs)
    mvs = [signal.label for signal in inputs if not signal.is_dv]
    feedback = find_feedback(tests, mvs, [cv.label for cv in cvs])
    opening = len(warnings)
    if feedback.hunts:
        warnings.append(hunting_warning(tests, cvs))
    outputs: list[FoundOutput] = []
    for cv, whole, known in zip(cvs, tests, priors_by_cv, strict=True):
        progress(len(outputs) / len(cvs))
        is_closed = bool(feedback.follows) and has_room_for_noise(whole)
        first = partial(fit_with_noise if is_closed else search, priors=known, drifts=drifts)
        test, fit = search_unclipped(whole, first, cv.label, warnings)
        fit = with_transients(test, fit, known)
        progress((len(outputs) + 0.5) / len(cvs))
        nonlinear = "" if feedback.is_routine else nonlinearity(fit, cv, inputs, tried)
        # What a linear model misses of a nonlinear plant is no disturbance.
        is_final = fit.structure.noise or nonlinear
        fit, rival = (fit, None) if is_final else reconsidered(test, fit, known)
        channels = found_channels(fit, rival, inputs, known, feedback)
        found = with_doubts(_describe(cv, channels, test, fit, feedback, nonlinear))
        outputs.append(found)
        warnings += output_warnings(found, fit, known, feedback)
    warnings += interaction_warnings(outputs)
    progress(1.0)
    no_answer = ""
    is_known = any(
        not channel.undetermined for each in outputs for channel in each.channels if channel.gain
    )
    if feedback.follows and not (is_known or feedback.hunts):
        no_answer = routine_warning(tests, cvs, feedback)
        warnings.insert(opening, no_answer)
    said = list(dict.fromkeys(warnings))
    return Identification(record, tuple(inputs), tuple(outputs), said, no_answer)


def prepared(
    record: Record,
    inputs: Sequence[Signal],
    cvs: Sequence[Signal],
    priors: Priors,
    cuts: Sequence[Cut],
    warnings: list[str],
) -> tuple[list[Experiment], list[list[Prior]]]:
    """For each CV, its samples and what is known of its channels. Raises InputError."""
    tests = experiments(record, len(inputs), cuts, warnings)
    for cv, test in zip(cvs, tests, strict=True):
        if not any(map(test.moves, range(len(inputs)))):
            names = " or ".join(signal.label for signal in inputs)
            raise InputError(
                f"{record.source}: too little excitation: there is no move of {names} while "
                f"{cv.label} is recorded. If the record begins at the step, give the value before "
                f"it, as in --was {inputs[0].key}=0"
            )
    return tests, [
        [
            priors.get((row, index), Prior()) if test.moves(index) else Prior((Form.ZERO,))
            for index in range(len(inputs))
        ]
        for row, test in enumerate(tests)
    ]


def _describe(
    cv: Signal,
    channels: tuple[FoundChannel, ...],
    test: Experiment,
    fit: Fit,
    feedback: Feedback,
    nonlinear: str,
) -> FoundOutput:
    simulated = fit.simulate(test)
    split_s = _held_out_from(test, fit)
    return FoundOutput(
        cv,
        channels,
        test,
        simulated,
        fit_percent(test.output - simulated, test.output),
        _held_out_percent(fit, split_s),
        split_s,
        fit.structure.at_rest,
        _estimates(test, fit, simulated),
        nonlinear,
        bool(feedback.follows),
        bool(fit.structure.noise),
        tuple(sorted({upset.delay_s for upset in fit.structure.upsets})),
    )


def _estimates(test: Experiment, fit: Fit, simulated: Array) -> dict[str, Estimate]:
    """No series can hold an initial state, a drift or a ramp, so the fit's are taken out first."""
    shapes = fit.structure.shapes
    output = test.output - simulated
    slopes = np.array([fit.gain(index) * s.form.integrates for index, s in enumerate(shapes)])
    for index, (shape, held) in enumerate(zip(shapes, test.inputs, strict=True)):
        output += sum(map(np.multiply, fit.numerator(index), shape.forced(held, test.time_s)))
        output -= slopes[index] * held.integrated(*held.locate(test.time_s))
    settling_s = max(shape.settling_s for shape in shapes)
    # A step shows its response for as long as it is watched; many moves blur the later terms.
    is_steps = max(held.moves for held in test.inputs) <= _FEW_MOVES
    longest_s = test.length_s * (0.9 if is_steps else 0.5)
    horizon_s = min(max(1.7 * settling_s, 10 * test.period_s), longest_s)
    share = float(output.std() / test.output.std())
    estimates = {}
    for name, method in METHODS.items():
        rest = method(replace(test, output=output), horizon_s)
        pulses = rest.pulses + rest.step_s * slopes[:, None]
        estimates[name] = Estimate(rest.step_s, pulses, 100 - (100 - rest.percent) * share)
    return estimates


def _held_out_from(test: Experiment, fit: Fit) -> float:
    """The last third, or less if an input would otherwise not be seen to act before it."""
    acts_s = (
        test.inputs[index].times[1] + shape.delay_s
        for index, shape in enumerate(fit.structure.shapes)
        if test.moves(index)
    )
    last_to_act = np.searchsorted(test.time_s, max(acts_s))
    count = len(test.time_s)
    row = max(count * (1 - _HELD_OUT_SHARE), (last_to_act + count) / 2)
    return float(test.time_s[min(int(row), count - 1)])


def _held_out_percent(fit: Fit, split_s: float) -> float | None:
    """Refit the same forms before the split, and run free beyond it.

    The miss is measured against the whole record's spread, as the headline fit is: the settled
    tail of a step test has no spread of its own.
    """
    test = fit.test
    later = test.time_s >= split_s
    if np.count_nonzero(~later) < max(MIN_ROWS, fit.size + 1) or np.count_nonzero(later) < 3:
        return None
    early = refine(test.select(~later), fit.structure)
    miss = replace(test.select(later), output=(test.output - early.simulate(test))[later])
    # The state after a later gap could not be learnt earlier, so that alone is fitted here.
    unseen = Fit(miss, replace(early.structure, noise=())).columns[~early.columns.any(axis=1)].T
    residual = miss.output - unseen @ np.linalg.lstsq(unseen, miss.output)[0]
    return fit_percent(residual, test.output)
