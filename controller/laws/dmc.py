"""Dynamic matrix control, with hard MV limits and ranked CV zones. See docs/dmc.md."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from controller.laws.analysis.facts import singularity
from controller.laws.defaults import given_or, require_some_gain, tidy
from controller.laws.interface import Law, Problem
from controller.laws.keys import Kind, Per, key
from controller.laws.predictive.cost import Cost
from controller.laws.predictive.defaults import (
    EXTRAPOLATING_PLAN_TIME,
    Character,
    calmed,
    horizon_after,
    tidied,
    with_margin,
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
# The default time for the move to the optimum, as a multiple of the slowest CV's pace.
_OPTIMISE_TIME = 5.0
# The weight on an MV's distance from its target, beside that on the error which it would cause.
# It is more for CVs with setpoints, since tracking those is what sets one MV against another.
_SPARE_WEIGHT, _TRACKING_SPARE_WEIGHT = 0.8, 2.0
# Beyond this many channels, trying designs for their margin takes too long; `check` still warns.
_MOST_PAIRS_TO_TRY = 400
_LARGE_UNIT = 400  # MVs times zones


@dataclass(frozen=True)
class DmcTuning(PredictiveTuning):
    move_suppression: tuple[float, ...] | None = key(
        Kind.NUMBER,
        "Cost of each MV's moves, relative to their effect on the CVs (lambda)",
        per=Per.MV,
        low=0,
        high=MAX_WEIGHT,
    )
    optimise_time_s: float | None = key(
        Kind.DURATION,
        "Time constant of the move to the optimum; the CVs' limits may slow it",
        low=0,
    )


def design(problem: Problem, given: DmcTuning) -> Law:
    require_some_gain(problem)
    dynamics = Dynamics(problem.model, problem.period_s)
    build = cache(partial(_design, problem, dynamics, given))
    law = calmed(build, dynamics, given)
    cvs, mvs = dynamics.gains.shape
    spare_mvs = 0 < cvs - sum(problem.zoned) < mvs
    by_default = not (given.filter_time_s or _is_classic(given))
    if spare_mvs and by_default and cvs * mvs <= _MOST_PAIRS_TO_TRY and not singularity(problem):
        law = with_margin(build, law, build(1.0))
    return with_inference(law, dynamics)


def _is_classic(given: DmcTuning) -> bool:
    return bool(given.prediction_horizon or given.control_horizon or given.move_suppression)


def _design(problem: Problem, dynamics: Dynamics, given: DmcTuning, slower: float) -> Law:
    character = Character(problem, dynamics)
    cvs, mvs = dynamics.gains.shape
    disturbance_time_s = given.disturbance_time_s or (0.0,) * cvs
    calm = character.pace(disturbance_time_s)
    pace = slower * calm
    # The classic law has no filter, but one that extrapolates a disturbance cannot do without.
    extrapolates = dynamics.extrapolates(disturbance_time_s)
    share = np.where(extrapolates, 1.0, 0.0 if _is_classic(given) else _FILTER_TIME)
    filter_time_s = given.filter_time_s or tidied(share * pace * problem.period_s)
    points, moves, blocking = character.horizons(
        given.prediction_horizon, given.control_horizon, given.blocking, pace
    )
    output_weight = given.output_weight or (tidied(character.output_weight),)

    predictor = Predictor(dynamics, disturbance_time_s, problem.dv_measured)
    horizon = horizon_after(dynamics.least_delays, 0, points, moves, blocking)
    prediction = predict(predictor, horizon, large_unit=mvs * sum(problem.zoned) > _LARGE_UNIT)
    on_error = prediction.point_weights(output_weight)
    # The root of diag(A'A), for a single move in each block.
    widths = np.diff(prediction.edges)
    effect = np.linalg.norm(prediction.forced * on_error[:, None], axis=0).reshape(mvs, -1) / widths
    suppression = given.move_suppression
    filter_time = np.array(filter_time_s) / problem.period_s
    if suppression is None:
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
    calm = np.maximum(calm, filter_time)
    optimise_time_s = given_or(
        given.optimise_time_s, tidy(_OPTIMISE_TIME * calm.max() * problem.period_s)
    )
    heaviest = np.max(output_weight, axis=0)
    shares = np.where(cost.zoned, _SPARE_WEIGHT, _TRACKING_SPARE_WEIGHT)
    reach = character.reach(heaviest * shares, calm)
    # The MVs stay where the last block leaves them for the rest of the prediction.
    lasting = np.append(widths[:-1], widths[-1] + points - moves)
    on_spare = np.outer(np.where(reach > 0, reach, 1.0), np.sqrt(lasting))
    cost = replace(cost, on_spare=on_spare, optimise_time_s=optimise_time_s)
    tuning = replace(
        given,
        filter_time_s=filter_time_s,
        disturbance_time_s=disturbance_time_s,
        prediction_horizon=points,
        control_horizon=moves,
        blocking=blocking,
        output_weight=output_weight,
        move_suppression=suppression,
        optimise_time_s=optimise_time_s,
    )
    return PredictiveLaw(tuning, predictor, Planner(cost))
