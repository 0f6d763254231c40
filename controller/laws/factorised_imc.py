"""Factorised IMC and the inferential Smith predictor."""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.laws.analysis.facts import right_half_plane_zeros
from controller.laws.defaults import (
    CALM_NOISE_GAIN,
    SLOWER,
    first_calm,
    pole_of,
    require_settling,
    require_single,
    require_square,
    response_time_s,
    tidy,
)
from controller.laws.factorisation import Inverse, inverse_of
from controller.laws.interface import Decision, DesignError, Law, Limits, Problem, Sample, State
from controller.laws.internal_model import InternalModel
from controller.laws.keys import Kind, Per, key
from controller.laws.saturation import NearestEffect
from controller.models.carry import extended
from controller.models.sampling import is_zero, polynomials
from controller.models.transfer import Channel, PulseResponse

_HIGHEST_ORDER = 8


@dataclass(frozen=True)
class FactorisedTuning:
    filter_time_s: tuple[float, ...] | None = key(
        Kind.DURATION, "time constant of each of the filter's lags; 0 s is none", per=Per.CV, low=0
    )
    filter_order: int | None = key(
        Kind.COUNT, "how many equal lags the filter has", low=1, high=_HIGHEST_ORDER
    )
    ringing: bool | None = key(
        Kind.SWITCH, "also invert the zeros that make the MV alternate, as the classic form does"
    )


class FactorisedImc(Law):
    """u = Q F (setpoint - load), Q being the inverse of the model's invertible factor."""

    def __init__(self, problem: Problem, tuning: FactorisedTuning, inverse: Inverse) -> None:
        assert tuning.filter_time_s is not None
        assert tuning.filter_order is not None
        self.problem, self.tuning = problem, tuning
        self._model = InternalModel(problem)
        self._within_limits = NearestEffect(problem)
        self._order = tuning.filter_order
        self._alpha = np.array([pole_of(time, problem.period_s) for time in tuning.filter_time_s])
        self._lags, self._size, _ = inverse.terms.shape
        self._terms = np.hstack(list(inverse.terms))
        self._feedback = -inverse.den[1:]
        # A DV is met as far ahead as the loop takes to answer it.
        filter_lag = np.minimum(
            self._order * np.array(tuning.filter_time_s) / problem.period_s, 1e3
        )
        self._feedforward = self._model.upset_ahead(
            [lag + round(more) for lag, more in zip(inverse.lag, filter_lag.tolist(), strict=True)]
        )

    def start(self, sample: Sample, earlier: State | None = None) -> State:
        return self._model.start(sample) | {
            "filter": np.zeros((self._order, self._size)),
            "targets": np.zeros(self._lags * self._size),
            "moves": np.zeros((max(len(self._feedback), 1), self._size)),
        }

    def observe(self, state: State, sample: Sample) -> State:
        new, _ = self._model.observe(state, sample)
        target = sample.setpoint - new["load"] - self._feedforward @ new["upset"]
        stages = np.empty_like(state["filter"])
        for stage, was in enumerate(state["filter"]):
            target = stages[stage] = target + self._alpha * (was - target)
        targets = np.concatenate((target, state["targets"][: -self._size]))
        moves = state["moves"]
        move = self._terms @ targets + self._feedback @ moves[: len(self._feedback)]
        moves = np.concatenate((move[None], moves[:-1]))
        return new | {"filter": stages, "targets": targets, "moves": moves}

    def decide(self, state: State, limits: Limits) -> Decision:
        return Decision(
            self._within_limits(state["rest"][: self._size] + state["moves"][0], limits)
        )

    def adopt(self, previous: Law, state: State) -> State | None:
        if not (
            isinstance(previous, FactorisedImc)
            and self._model.fits(previous._model)
            and (self._lags, self.tuning.ringing) == (previous._lags, previous.tuning.ringing)
        ):
            return None
        if self.tuning == previous.tuning:
            return state
        # A faster filter goes on from what the old one had let through, not from its first lags.
        return {**state, "filter": np.tile(state["filter"][-1], (self._order, 1))}

    def carry(self, previous: Law, state: State) -> State:
        assert isinstance(previous, FactorisedImc)
        new = self._model.carry(previous._model, state)
        # The same MVs have another effect now, and the filter has asked for that effect.
        shift = state["load"] + previous._feedforward @ state["upset"]
        shift -= new["load"] + self._feedforward @ new["upset"]
        targets = extended(state["targets"].reshape(-1, self._size), self._lags)
        return new | {
            "filter": extended(state["filter"][::-1], self._order)[::-1] + shift,
            "targets": (targets + shift).ravel(),
            "moves": extended(state["moves"], max(len(self._feedback), 1)),
        }


def design(problem: Problem, tuning: FactorisedTuning) -> FactorisedImc:
    require_square(problem, "factorised_imc")
    require_settling(problem, "factorised_imc")
    return _design(problem, tuning, "factorised_imc", None)


def design_inferential(problem: Problem, tuning: FactorisedTuning) -> FactorisedImc:
    """The sampled form of u = F G0^-1 (setpoint - load), F being of the relative degree of G0."""
    require_single(problem, "inferential", better="factorised_imc")
    require_settling(problem, "inferential")
    channel = problem.model.from_mv[0][0]
    if right_half_plane_zeros(channel):
        raise DesignError(
            'inferential cannot invert an inverse response: use type = "factorised_imc"'
        )
    order = None if isinstance(channel, PulseResponse) else _relative_degree(channel)
    return _design(problem, tuning, "inferential", order)


def _design(
    problem: Problem, tuning: FactorisedTuning, name: str, order: int | None
) -> FactorisedImc:
    inverse = inverse_of(problem, bool(tuning.ringing))
    times_s = [
        min(
            (response_time_s(problem, i, c) for c in row if not is_zero(c)),
            default=problem.period_s,
        )
        for i, row in enumerate(problem.model.from_mv)
    ]
    order = tuning.filter_order or order or _least_order(problem, inverse, max(times_s))
    keys = replace(tuning, filter_order=order, ringing=bool(tuning.ringing))
    if tuning.filter_time_s:
        return FactorisedImc(problem, keys, inverse)
    filters = (tuple(tidy(factor * time_s / order) for time_s in times_s) for factor in SLOWER)
    designs = (FactorisedImc(problem, replace(keys, filter_time_s=f), inverse) for f in filters)
    return first_calm(designs, name, tuning != FactorisedTuning())


def _least_order(problem: Problem, inverse: Inverse, time_s: float) -> int:
    """The lowest order of filter that a modest time constant makes calm on noise."""
    scaled = inverse.terms * problem.cv_span / np.array(problem.mv_span)[:, None]
    count = 2 * max(len(scaled), 128)
    gains = np.linalg.norm(np.fft.rfft(scaled, count, axis=0), axis=(1, 2))
    gains /= np.abs(np.fft.rfft(inverse.den, count))
    shift = np.exp(-1j * np.linspace(0, math.pi, len(gains)))
    highest = max(_relative_degree(channel) for row in problem.model.from_mv for channel in row)
    for order in range(1, highest):
        alpha = pole_of(2 * time_s / order, problem.period_s)
        filtered = gains * np.abs((1 - alpha) / (1 - alpha * shift)) ** order
        if filtered.max() <= CALM_NOISE_GAIN * gains[0]:
            return order
    return highest


def _relative_degree(channel: Channel) -> int:
    """At least 1. That of a measured series is unknown, and taken to be 3 at most."""
    if isinstance(channel, PulseResponse):
        return 3
    num, den = polynomials(channel)
    return min(max(len(den) - len(num), 1), _HIGHEST_ORDER)
