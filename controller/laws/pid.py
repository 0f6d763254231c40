"""PID, one loop per CV paired with the MVs in order: the baseline for the other laws."""

import math
from dataclasses import dataclass

import numpy as np

from controller.laws.analysis.facts import singularity
from controller.laws.defaults import (
    SLOWER,
    Shape,
    first_calm,
    require_short_memory,
    require_square,
    sampling_s,
    shape_of,
    tidy,
)
from controller.laws.interface import Decision, DesignError, Law, Limits, Problem, Sample, State
from controller.laws.keys import Kind, Per, key
from controller.laws.reset_feedback import ResetFeedback, ResetFeedbackLaw
from controller.models.responses import gain_matrix, is_stable, leading_gain
from controller.models.transfer import Channel


@dataclass(frozen=True)
class PidTuning:
    gain: tuple[float, ...] | None = key(
        Kind.NUMBER, "MV units per CV unit, with the sign of the plant's gain", per=Per.CV
    )
    integral_time_s: tuple[float, ...] | None = key(
        Kind.DURATION, "reset time; 0 s is no integral action", per=Per.CV, low=0
    )
    derivative_time_s: tuple[float, ...] | None = key(
        Kind.DURATION, "rate time, acting on the CV; 0 s is none", per=Per.CV, low=0
    )


class Pid(ResetFeedbackLaw):
    """The ideal form gain (e + integral of e / integral_time - derivative_time dy/dt).

    An MV stands still while its CV is not fresh. Its reset goes on settling, so an analyser's loop
    acts as a PI at the analyser's own interval.
    """

    def __init__(self, problem: Problem, tuning: PidTuning) -> None:
        self.problem, self.tuning = problem, tuning
        period_s, gain = problem.period_s, np.array(tuning.gain)
        integral_s = np.array(tuning.integral_time_s)
        zero = 1 / (1 + period_s / np.where(integral_s > 0, integral_s, np.inf))
        self._derivative_s = np.array(tuning.derivative_time_s)
        self._pid = ResetFeedback.of(gain / zero, zero, gain, self._derivative_s, period_s)
        self._coupling = self._decoupler = np.eye(len(gain))

    def start(self, sample: Sample, earlier: State | None = None) -> State:
        fresh = np.ones(len(sample.cv))
        return {**self._pid.start(sample.cv, sample.mv), "fresh": fresh, "mv": sample.mv}

    def observe(self, state: State, sample: Sample) -> State:
        if not state["fresh"].all():  # a jump across a gap is no rate of change
            state = {**state, "cv": np.where(state["fresh"], state["cv"], sample.cv)}
        new = self._pid.observe(state, sample.cv, sample.setpoint, sample.mv, sample.closed)
        return {**new, "fresh": sample.cv_fresh.astype(float), "mv": sample.mv}

    def decide(self, state: State, limits: Limits) -> Decision:
        wanted = np.where(state["fresh"], self._pid.output(state), state["mv"])
        return Decision(wanted.clip(limits.next_low, limits.next_high))

    def adopt(self, previous: Law, state: State) -> State | None:
        if not isinstance(previous, Pid):
            return None
        return state if previous.tuning == self.tuning else self._pid.retuned(state)

    def carry(self, previous: Law, state: State) -> State:
        return state


def design(problem: Problem, tuning: PidTuning) -> Pid:
    require_square(problem, "pid")
    require_short_memory(problem, "pid")
    none = (0.0,) * len(problem.model.cvs)
    derivative_s = tuning.derivative_time_s or none
    stable = all(is_stable(channel) for row in problem.model.from_mv for channel in row)
    if tuning.gain and (tuning.integral_time_s or not stable):
        return Pid(problem, PidTuning(tuning.gain, tuning.integral_time_s or none, derivative_s))
    if not stable:
        raise DesignError(
            "pid has no default gain for an unstable plant: give one, for a proportional loop,"
            ' and cascade type = "imc" onto it',
            "gain",
        )
    shapes = [shape_of(channel) for channel in paired_channels(problem, "pid")]

    def slowed(factor: float) -> Pid:
        gain, integral_s = zip(
            *(_simc(shape, sampling_s(problem, i), factor) for i, shape in enumerate(shapes)),
            strict=True,
        )
        if tuning.gain:  # only the integral action is left to calm
            integral_s = tuple(tidy(factor * time_s) for time_s in integral_s)
        keys = tuning.gain or gain, tuning.integral_time_s or integral_s, derivative_s
        return Pid(problem, PidTuning(*keys))

    return first_calm(map(slowed, SLOWER), "pid", tuning != PidTuning())


def paired_channels(problem: Problem, law: str) -> list[Channel]:
    """Each CV's channel from its own MV, if single loops with integral action can work."""
    model = problem.model
    channels = [row[i] for i, row in enumerate(model.from_mv)]
    if singularity(problem):  # it will only be simulated
        return channels
    advice = 'list the MVs in the order of the CVs that they control, or use type = "imc"'
    for cv, mv, channel in zip(model.cvs, model.mvs, channels, strict=True):
        if not leading_gain(channel):
            raise DesignError(f"{law} pairs {cv} with {mv}, which has no effect on it: {advice}")
    gains = gain_matrix(model.from_mv)
    sign = np.linalg.slogdet(gains)[0] * np.sign(gains.diagonal()).prod()
    if sign < 0:
        raise DesignError(
            f"{law} cannot be stable with this pairing (its Niederlinski index is negative):"
            f" {advice}"
        )
    return channels


def _simc(shape: Shape, interval_s: float, slower: float) -> tuple[float, float]:
    """Skogestad's PI rule, with half the sampling interval counted as dead time."""
    gain, lag_s, delay_s = shape
    if not gain:  # in a singular model
        return 0.0, 0.0
    delay_s += interval_s / 2
    if math.isinf(lag_s):
        total_s = slower * max(1.2 * delay_s, 4 * interval_s) + delay_s
        return tidy(1 / (gain * total_s)), tidy(4 * total_s)
    total_s = slower * max(delay_s, lag_s / 5, interval_s) + delay_s
    lag_s = max(lag_s, delay_s / 10)
    return tidy(lag_s / (gain * total_s)), tidy(min(lag_s, 4 * total_s))
