"""Predictive internal model control: a filter ahead of a least-squares inverse of the model.

The classic form is that set out by Smillie (1984). See docs/imc.md.

CV i is judged from tau_i - tau0 + 1 to tau_i + P periods ahead. tau_i is the shortest dead time
that a decoupled CV can have, and tau0 the most by which that exceeds a CV's own. Solving within the
limits keeps the direction of a move, which clipping each MV would turn.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from controller.laws.analysis.facts import invertible_gains, singularity
from controller.laws.defaults import require_square
from controller.laws.interface import DesignError, Law, Problem
from controller.laws.keys import Kind, Per, key
from controller.laws.predictive.cost import Cost
from controller.laws.predictive.defaults import (
    EXTRAPOLATING_PLAN_TIME,
    Character,
    calmed,
    horizon_after,
    tidied,
)
from controller.laws.predictive.dynamics import MAX_CUT_TERMS, Dynamics
from controller.laws.predictive.estimator import Predictor
from controller.laws.predictive.horizon import Weights, predict
from controller.laws.predictive.inference_time import with_inference
from controller.laws.predictive.law import PredictiveLaw
from controller.laws.predictive.planner import Planner
from controller.laws.predictive.tuning import MAX_WEIGHT, PredictiveTuning
from controller.models.responses import pulse_response
from controller.models.sampling import is_zero
from controller.models.structure import precompensator
from controller.models.transfer import Array, Model, PulseResponse

# By default the inverse acts within this fraction of the filter time, so the filter sets the pace.
_INVERSE_TIME = 0.05


@dataclass(frozen=True)
class ImcTuning(PredictiveTuning):
    input_weight: Weights | None = key(
        Kind.WEIGHTS,
        "Weight on each MV's distance from where it entered auto (beta)",
        per=Per.MV,
        low=0,
        high=MAX_WEIGHT,
    )
    move_weight: tuple[float, ...] | None = key(
        Kind.NUMBER,
        "Weight on each MV's moves; it stops ringing",
        per=Per.MV,
        low=0,
        high=MAX_WEIGHT,
    )
    offset_compensator: bool | None = key(
        Kind.SWITCH, "Remove the offset that input_weight would leave"
    )
    series_length: int | None = key(
        Kind.COUNT,
        "Truncate the model to this many terms after the dead time (N)",
        low=1,
        high=MAX_CUT_TERMS,
    )
    output_delay: tuple[int, ...] | None = key(
        Kind.COUNT,
        "Periods of delay allowed before the CV must follow its reference (tau)",
        per=Per.CV,
        low=0,
        high=MAX_CUT_TERMS,
    )
    imbalance: int | None = key(
        Kind.COUNT,
        "Periods before output_delay in which errors already count (tau0)",
        low=0,
        high=MAX_CUT_TERMS,
    )


def design(problem: Problem, given: ImcTuning) -> Law:
    require_square(problem, "imc")
    dynamics = Dynamics(problem.model, problem.period_s)
    law = calmed(partial(_design, problem, dynamics, given), dynamics, given)
    return with_inference(law, dynamics)


def _design(problem: Problem, dynamics: Dynamics, given: ImcTuning, slower: float) -> Law:
    tuning: Any = _completed(problem, dynamics, given, slower)  # some keys stay None
    weighs_position = any(map(any, tuning.input_weight))
    if dynamics.integrating.any() and (weighs_position or tuning.series_length):
        raise DesignError(
            "does not suit an integrating model; leave it out, and damp the MVs with move_weight",
            "input_weight" if weighs_position else "series_length",
        )
    if tuning.series_length:
        cut = _cut(problem, tuning.output_delay, tuning.imbalance, tuning.series_length)
        dynamics = Dynamics(cut, problem.period_s)

    predictor = Predictor(dynamics, tuning.disturbance_time_s, problem.dv_measured)
    horizon = horizon_after(
        tuning.output_delay,
        tuning.imbalance,
        tuning.prediction_horizon,
        tuning.control_horizon,
        tuning.blocking,
    )
    prediction = predict(predictor, horizon)
    cost = Cost.of(
        problem,
        predictor,
        prediction,
        tuning.filter_time_s,
        on_error=prediction.point_weights(tuning.output_weight),
        on_move=prediction.block_weights((tuning.move_weight,)),
        on_position=prediction.block_weights(tuning.input_weight),
    )
    planner = Planner(cost)
    if not any(map(any, tuning.output_weight)):
        raise DesignError("is 0 for every CV, so nothing would be controlled", "output_weight")
    if not (planner.fit.determined or singularity(problem)):
        raise DesignError(
            "some planned move has no effect of its own within the horizon; shorten "
            "control_horizon, lengthen prediction_horizon, or give a move_weight",
            "control_horizon",
        )
    if weighs_position and tuning.offset_compensator:
        gains = invertible_gains(replace(problem, model=dynamics.model))
        planner = Planner(replace(cost, compensation=_compensation(planner, gains)))
    return PredictiveLaw(tuning, predictor, planner)


def _completed(problem: Problem, dynamics: Dynamics, given: ImcTuning, slower: float) -> ImcTuning:
    """Keys of the classic form bring its defaults with them: no move weight, and unit weights."""
    character = Character(problem, dynamics)
    none = (0.0,) * len(problem.model.cvs)
    disturbance_time_s = given.disturbance_time_s or none
    filter_time_s = given.filter_time_s or tidied(
        slower * character.pace(disturbance_time_s) * problem.period_s
    )
    pace = np.array(filter_time_s) / problem.period_s
    points, moves, blocking = character.horizons(
        given.prediction_horizon, given.control_horizon, given.blocking, pace
    )
    in_plain_units = given.input_weight or given.move_weight or given.series_length
    output_weight = given.output_weight or (
        (1.0,) * len(none) if in_plain_units else tidied(character.output_weight),
    )
    move_weight = given.move_weight or none
    if not (given.move_weight or given.control_horizon or given.input_weight or points == 1):
        heaviest, pace = np.max(output_weight, axis=0), np.minimum(pace, points)
        extrapolates = dynamics.extrapolates(disturbance_time_s)
        acting = pace * np.where(extrapolates, EXTRAPOLATING_PLAN_TIME, _INVERSE_TIME)
        move_weight = tidied(character.move_weight(heaviest, pace, acting))
    output_delay = given.output_delay or _output_delay(problem, dynamics)
    imbalance = max(int(np.max(np.subtract(output_delay, dynamics.least_delays))), 0)
    return replace(
        given,
        filter_time_s=filter_time_s,
        disturbance_time_s=disturbance_time_s,
        prediction_horizon=points,
        control_horizon=moves,
        blocking=blocking,
        output_weight=output_weight,
        input_weight=given.input_weight or (none,),
        move_weight=move_weight,
        offset_compensator=given.offset_compensator is not False,
        output_delay=output_delay,
        imbalance=imbalance if given.imbalance is None else given.imbalance,
    )


def _output_delay(problem: Problem, dynamics: Dynamics) -> tuple[int, ...]:
    if singularity(problem):  # it cannot be decoupled, and will only be simulated
        return dynamics.least_delays
    return precompensator(dynamics.delays).output_delay


def _cut(problem: Problem, output_delay: tuple[int, ...], imbalance: int, length: int) -> Model:
    """Keep each row's pulse terms from tau - tau0 + 1 to tau + N."""
    rows = []
    for delay, row in zip(output_delay, problem.model.from_mv, strict=True):
        terms = np.array([pulse_response(c, problem.period_s, delay + length) for c in row])
        terms[:, : max(delay - imbalance, 0)] = 0.0
        if not terms.any() and not all(map(is_zero, row)):
            raise DesignError("leaves nothing of the model; lengthen it", "series_length")
        rows.append(tuple(PulseResponse(tuple(t), problem.period_s) for t in terms.tolist()))
    return replace(problem.model, from_mv=tuple(rows))


def _compensation(planner: Planner, gains: Array) -> Array:
    """Q - I: the extra reference that cancels the position weight's pull in any steady state."""
    try:
        if singularity(planner.cost.problem):
            per_travel = np.linalg.pinv(planner.fit.per_reference, 1e-6) @ planner.fit.per_travel
        else:
            per_travel = np.linalg.solve(planner.fit.per_reference, planner.fit.per_travel)
        return np.asarray(per_travel @ np.linalg.inv(gains))
    except np.linalg.LinAlgError:
        raise DesignError(
            "some CV has no say in the first move, so its offset cannot be removed; "
            "lengthen prediction_horizon, or give every CV an output_weight",
            "offset_compensator",
        ) from None
