"""The whole job for a record: fit each CV, check the fit, and say what is doubtful."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from controller.errors import InputError
from controller.models.transfer import Array
from controller.workbench.identification.clipping import search_unclipped
from controller.workbench.identification.diagnosis import input_warnings, output_warnings
from controller.workbench.identification.estimates import METHODS, Estimate
from controller.workbench.identification.experiment import Cut, Experiment, experiments
from controller.workbench.identification.fitting import Fit, fit_percent, refine
from controller.workbench.identification.forms import Form
from controller.workbench.identification.grades import Grade, grade_of
from controller.workbench.identification.nonlinearity import nonlinearity
from controller.workbench.identification.result import (
    FoundChannel,
    FoundOutput,
    Identification,
    Signal,
)
from controller.workbench.identification.search import Prior, contrary_gain, first_order_fit
from controller.workbench.identification.uncertainty import gain_margins
from controller.workbench.records.record import MIN_ROWS, Record

_HELD_OUT_SHARE = 1 / 3
_FEW_MOVES = 4

Priors: TypeAlias = Mapping[tuple[int, int], Prior]  # by (CV, input)


def identify(
    record: Record,
    inputs: Sequence[Signal],
    cvs: Sequence[Signal],
    priors: Priors,
    cuts: Sequence[Cut] = (),
    drifts: bool = False,
    tried: Collection[str] = (),
) -> Identification:
    """The record's columns are the inputs, then the CVs. `tried` are options not to suggest."""
    warnings = list(record.warnings)
    tests, priors_by_cv = prepared(record, inputs, cvs, priors, cuts, warnings)
    warnings += input_warnings(tests[0], inputs)
    outputs = []
    for cv, whole, known in zip(cvs, tests, priors_by_cv, strict=True):
        test, fit = search_unclipped(whole, known, drifts, cv.label, warnings)
        outputs.append(_describe(cv, inputs, test, fit, known, tried))
        warnings += output_warnings(outputs[-1], fit, known)
    return Identification(record, tuple(inputs), tuple(outputs), list(dict.fromkeys(warnings)))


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
    inputs: Sequence[Signal],
    test: Experiment,
    fit: Fit,
    priors: Sequence[Prior],
    tried: Collection[str],
) -> FoundOutput:
    margins = gain_margins(fit)
    simulated = fit.simulate(test)
    split_s = _held_out_from(test, fit)
    return FoundOutput(
        cv,
        tuple(
            _channel(fit, index, signal, priors[index], margins[index])
            for index, signal in enumerate(inputs)
        ),
        test,
        simulated,
        fit_percent(test.output - simulated, test.output),
        _held_out_percent(fit, split_s),
        split_s,
        fit.structure.at_rest,
        _estimates(test, fit, simulated),
        nonlinearity(fit, cv, inputs, tried),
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


def _channel(fit: Fit, index: int, source: Signal, prior: Prior, margin: float) -> FoundChannel:
    shape, numerator, gain = fit.structure.shapes[index], fit.numerator(index), fit.gain(index)
    transfer = shape.transfer(numerator)
    if not fit.test.moves(index):
        return FoundChannel(source, shape, transfer, 0.0, None, None, Grade.UNDETERMINED)
    if prior.forms == (Form.ZERO,):
        return FoundChannel(source, shape, transfer, 0.0, (0.0, 0.0), None, Grade.GOOD)
    if shape.form is Form.ZERO:
        # No effect showed. The interval says how large one could be and still not show.
        trial = first_order_fit(fit, index)
        margin = abs(trial.gain(index)) + gain_margins(trial)[index]
    low, high = gain - margin, gain + margin
    if low * high > 0 and (contrary := contrary_gain(fit, index)) is not None:
        contrary = float(np.clip(contrary, -abs(gain), abs(gain)))
        low, high = min(low, contrary), max(high, contrary)
    undetermined = bool(low <= 0 <= high or margin > 0.8 * abs(gain) or fit.test.is_one_wave(index))
    grade = Grade.UNDETERMINED if undetermined else grade_of(margin, gain)
    if prior.sign:
        low, high = (max(low, 0.0), high) if prior.sign > 0 else (low, min(high, 0.0))
    lead_s = float(numerator[1] / gain) if len(numerator) > 1 and gain else None
    return FoundChannel(source, shape, transfer, gain, (low, high), lead_s, grade)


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
    unseen = Fit(miss, early.structure).columns[~early.columns.any(axis=1)].T
    residual = miss.output - unseen @ np.linalg.lstsq(unseen, miss.output)[0]
    return fit_percent(residual, test.output)
