"""The Smith predictor and its multivariable form, the Ogunnaike-Ray multidelay compensator."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from controller.laws.analysis.facts import invertible_gains, singularity
from controller.laws.defaults import (
    SLOWER,
    first_calm,
    pole_of,
    require_settling,
    require_square,
    response_time_s,
    slowest_lag_s,
    tidy,
)
from controller.laws.interface import Decision, DesignError, Law, Limits, Problem, Sample, State
from controller.laws.internal_model import InternalModel
from controller.laws.keys import Kind, Per, key
from controller.laws.pid import paired_channels
from controller.laws.reset_feedback import ResetFeedback, ResetFeedbackLaw
from controller.laws.saturation import NearestEffect
from controller.models.responses import leading_gain
from controller.models.sampling import whole_delay, without_delay
from controller.models.transfer import Channel


@dataclass(frozen=True)
class SmithTuning:
    gain: tuple[float, ...] | None = key(
        Kind.NUMBER, "Kc in u(k) = u(k-1) + Kc (e(k) - zero e(k-1))", per=Per.CV
    )
    zero: tuple[float, ...] | None = key(
        Kind.NUMBER, "the PI's zero; 1 is no integral action", per=Per.CV, low=0, high=1
    )
    derivative_time_s: tuple[float, ...] | None = key(
        Kind.DURATION, "rate time, acting on the predicted CV; 0 s is none", per=Per.CV, low=0
    )
    decouple: bool | None = key(
        Kind.SWITCH,
        "put the inverse of the steady gains after the PIs; gain is then a positive number",
        redefines=("gain",),
    )


class Smith(ResetFeedbackLaw):
    """One PI per CV acts on the CV as it would be with no dead time in any channel."""

    def __init__(self, problem: Problem, tuning: SmithTuning) -> None:
        self.problem, self.tuning = problem, tuning
        channels, period_s = problem.model.from_mv, problem.period_s
        self._cvs = len(channels)
        undelayed = [[without_delay(channel) for channel in row] for row in channels]
        self._model = InternalModel(problem, extra=undelayed)
        self._feedforward = self._model.upset_ahead(
            [whole_delay(row[i], period_s) + 1 for i, row in enumerate(channels)]
        )
        gain, derivative_s = np.array(tuning.gain), np.array(tuning.derivative_time_s)
        self._pid = ResetFeedback.of(gain, np.array(tuning.zero), gain, derivative_s, period_s)
        self._coupling = invertible_gains(problem) if tuning.decouple else np.eye(self._cvs)
        self._decoupler = np.asarray(np.linalg.inv(self._coupling))
        self._within_limits = NearestEffect(problem) if tuning.decouple else None

    def start(self, sample: Sample, earlier: State | None = None) -> State:
        return self._model.start(sample) | self._pid.start(sample.cv, self._coupling @ sample.mv)

    def observe(self, state: State, sample: Sample) -> State:
        new, outputs = self._model.observe(state, sample)
        predicted = new["load"] + outputs[self._cvs :] + self._feedforward @ new["upset"]
        applied = self._coupling @ sample.mv
        return new | self._pid.observe(state, predicted, sample.setpoint, applied, sample.closed)

    def decide(self, state: State, limits: Limits) -> Decision:
        wanted = self.wanted(state)
        if self._within_limits:
            return Decision(self._within_limits(wanted, limits))
        return Decision(wanted.clip(limits.next_low, limits.next_high))

    def adopt(self, previous: Law, state: State) -> State | None:
        if not (isinstance(previous, Smith) and self._model.fits(previous._model)):
            return None
        return state if previous.tuning == self.tuning else self._pid.retuned(state)

    def carry(self, previous: Law, state: State) -> State:
        assert isinstance(previous, Smith)
        new = self._model.carry(previous._model, state)
        undelayed = self._model.moves.output(new["model"])[self._cvs :]
        predicted = new["load"] + undelayed + self._feedforward @ new["upset"]
        return new | {"cv": predicted, "error": state["error"] + state["cv"] - predicted}


def design(problem: Problem, tuning: SmithTuning) -> Smith:
    cvs = len(problem.model.cvs)
    name = "the Smith predictor" if cvs == 1 else "the Ogunnaike-Ray compensator"
    require_square(problem, name)
    require_settling(problem, name)
    keys = replace(tuning, derivative_time_s=tuning.derivative_time_s or (0.0,) * cvs)
    if tuning.gain:
        zero = tuning.zero or _zeros(problem, _leading_channels(problem, bool(tuning.decouple)))
        return Smith(problem, replace(keys, zero=zero, decouple=bool(tuning.decouple)))
    return first_calm(_candidates(problem, keys, name), name, tuning != SmithTuning())


def _candidates(problem: Problem, tuning: SmithTuning, name: str) -> Iterator[Smith]:
    """Ever slower designs: first as single loops, then behind a decoupler."""
    may_decouple = tuning.decouple is not False and len(problem.model.cvs) > 1
    may_decouple = may_decouple and not singularity(problem)
    if not tuning.decouple:
        try:
            channels = paired_channels(problem, name)
        except DesignError:
            if not may_decouple:
                raise
        else:
            yield from _slowed(problem, replace(tuning, decouple=False), channels)
    if tuning.decouple or may_decouple:
        yield from _slowed(
            problem, replace(tuning, decouple=True), _leading_channels(problem, True)
        )


def _slowed(problem: Problem, tuning: SmithTuning, channels: list[Channel]) -> Iterator[Smith]:
    """On a first-order channel, each gives a first-order response after the dead time."""
    period_s = problem.period_s
    zeros = tuning.zero or _zeros(problem, channels)
    times_s = [response_time_s(problem, i, channel) for i, channel in enumerate(channels)]
    gains = [1.0 if tuning.decouple else leading_gain(channel) for channel in channels]
    first_steps = np.multiply(gains, np.subtract(1, _zeros(problem, channels)))
    for factor in SLOWER:
        shares = [1 - pole_of(factor * time_s, period_s) for time_s in times_s]
        gain = tuple(
            tidy(s / step) if step else 0.0 for s, step in zip(shares, first_steps, strict=True)
        )
        yield Smith(problem, replace(tuning, gain=gain, zero=zeros))


def _leading_channels(problem: Problem, decoupled: bool) -> list[Channel]:
    """Each CV's own channel or, behind a decoupler, that of its largest relative gain."""
    channels = problem.model.from_mv
    if not decoupled:
        return [row[i] for i, row in enumerate(channels)]
    gains = invertible_gains(problem)
    leading = (gains * np.linalg.inv(gains).T).argmax(axis=1)
    return [row[j] for row, j in zip(channels, leading, strict=True)]


def _zeros(problem: Problem, channels: list[Channel]) -> tuple[float, ...]:
    return tuple(
        round(pole_of(slowest_lag_s(channel), problem.period_s), 9) for channel in channels
    )
