"""Dynamic matrix control, with hard MV limits and ranked CV zones. See docs/dmc.md."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from controller.laws.defaults import require_some_gain
from controller.laws.interface import Law, Problem
from controller.laws.keys import Kind, Per, key
from controller.laws.predictive.cost import Cost
from controller.laws.predictive.defaults import (
    EXTRAPOLATING_PLAN_TIME,
    Character,
    calmed,
    horizon_after,
    tidied,
)
from controller.laws.predictive.dynamics import Dynamics
from controller.laws.predictive.estimator import Predictor
from controller.laws.predictive.horizon import predict
from controller.laws.predictive.inference_time import with_inference
from controller.laws.predictive.law import PredictiveLaw
from controller.laws.predictive.planner import Planner
from controller.laws.predictive.tuning import MAX_WEIGHT, PredictiveTuning

# The default filter, as a share of the model's calm pace.
_FILTER_TIME = 0.7
# The time in which the plan acts: a share of the filter time or, with no filter, of the pace.
_FILTERED_PLAN_TIME, _UNFILTERED_PLAN_TIME = 0.3, 0.9


@dataclass(frozen=True)
class DmcTuning(PredictiveTuning):
    move_suppression: tuple[float, ...] | None = key(
        Kind.NUMBER,
        "Cost of each MV's moves, relative to their effect on the CVs (lambda)",
        per=Per.MV,
        low=0,
        high=MAX_WEIGHT,
    )


def design(problem: Problem, given: DmcTuning) -> Law:
    require_some_gain(problem)
    dynamics = Dynamics(problem.model, problem.period_s)
    law = calmed(partial(_design, problem, dynamics, given), dynamics, given)
    return with_inference(law, dynamics)


def _design(problem: Problem, dynamics: Dynamics, given: DmcTuning, slower: float) -> Law:
    character = Character(problem, dynamics)
    cvs, mvs = dynamics.gains.shape
    disturbance_time_s = given.disturbance_time_s or (0.0,) * cvs
    pace = slower * character.pace(disturbance_time_s)
    # The classic law has no filter, but one that extrapolates a disturbance cannot do without.
    classic = given.prediction_horizon or given.control_horizon or given.move_suppression
    extrapolates = dynamics.extrapolates(disturbance_time_s)
    share = np.where(extrapolates, 1.0, 0.0 if classic else _FILTER_TIME)
    filter_time_s = given.filter_time_s or tidied(share * pace * problem.period_s)
    points, moves, blocking = character.horizons(
        given.prediction_horizon, given.control_horizon, given.blocking, pace
    )
    output_weight = given.output_weight or (tidied(character.output_weight),)

    predictor = Predictor(dynamics, disturbance_time_s, problem.dv_measured)
    prediction = predict(
        predictor, horizon_after(dynamics.least_delays, 0, points, moves, blocking)
    )
    on_error = prediction.point_weights(output_weight)
    # The root of diag(A'A), for a single move in each block.
    widths = np.diff(prediction.edges)
    effect = np.linalg.norm(prediction.forced * on_error[:, None], axis=0).reshape(mvs, -1) / widths
    suppression = given.move_suppression
    if suppression is None:
        filter_time = np.array(filter_time_s) / problem.period_s
        pace = np.minimum(np.where(filter_time > 0, filter_time, pace), points / 3)
        filtered = np.where(extrapolates, EXTRAPOLATING_PLAN_TIME, _FILTERED_PLAN_TIME)
        acting = pace * np.where(filter_time > 0, filtered, _UNFILTERED_PLAN_TIME)
        weight = character.move_weight(np.max(output_weight, axis=0), pace, acting)
        suppression = tidied((weight / np.where(effect[:, 0] > 0, effect[:, 0], np.inf)) ** 2)

    cost = Cost.of(
        problem,
        predictor,
        prediction,
        filter_time_s,
        on_error=on_error,
        on_move=effect * np.sqrt(np.outer(suppression, widths)),
        on_position=np.zeros_like(effect),
    )
    tuning = replace(
        given,
        filter_time_s=filter_time_s,
        disturbance_time_s=disturbance_time_s,
        prediction_horizon=points,
        control_horizon=moves,
        blocking=blocking,
        output_weight=output_weight,
        move_suppression=suppression,
    )
    return PredictiveLaw(tuning, predictor, Planner(cost))
