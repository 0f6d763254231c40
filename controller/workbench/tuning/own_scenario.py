"""What is tuned for when no scenario is given."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.config.settings import LoopConfig
from controller.laws.interface import DesignError, Problem
from controller.laws.predictive.defaults import Character
from controller.laws.predictive.dynamics import Dynamics
from controller.models.transfer import Array
from controller.workbench.simulation.default_scenario import default_scenario, effect_of
from controller.workbench.simulation.layout import PlantLayout
from controller.workbench.simulation.model_plant import rest_values
from controller.workbench.simulation.scenario import Event, Scenario


def own_scenario(loops: Sequence[LoopConfig]) -> Scenario:
    """That of `simulate`, on the loop's own model. A load then pushes each zone's CV out of it."""
    scenario = default_scenario(loops, Scenario(inner_loops=False))
    events = list(scenario.events)
    phase_s = scenario.duration_s / len(events)
    for cv in loops[0].loop.spec.cvs:
        if cv.zone:
            low, high = cv.zone
            room = max(cv.range[0] - low, cv.range[1] - high, key=abs)
            beyond = min(abs(room), high - low) / 4
            load = math.copysign((high - low) / 2 + beyond, room)
            events.append(Event(len(events) * phase_s, output_load={cv.name: load}))
            events.append(Event(len(events) * phase_s, output_load={cv.name: 0.0}))
    return replace(scenario, events=tuple(events), duration_s=len(events) * phase_s)


def scan_weights(config: LoopConfig, scenario: Scenario, scans: int) -> Array:
    """Per scan and CV, what makes every CV and every event count alike. Units and sensors' ranges,
    which size the steps, then have no say in which CV is favoured."""
    assert config.loop.law
    problem, rest = config.loop.law.problem, rest_values(PlantLayout([config]), {})
    model, scales = problem.model, _cv_scales(problem)
    effects = np.array([[effect_of(c, problem.period_s) for c in row] for row in model.from_mv])
    weights = np.ones((scans, len(scales)))
    for event in scenario.events:
        upset = effects @ [event.input_load.get(mv, 0.0) for mv in model.mvs]
        upset += [event.setpoint.get(cv, rest[cv]) - rest[cv] for cv in model.cvs]
        upset += [event.output_load.get(cv, 0.0) for cv in model.cvs]
        if upset.any():
            weights[round(event.at_s / problem.period_s) :] = scales / np.abs(scales * upset).max()
    return weights


def _cv_scales(problem: Problem) -> Array:
    """Those that even out the model's gains."""
    try:
        return np.asarray(
            Character(problem, Dynamics(problem.model, problem.period_s)).output_weight
        )
    except DesignError:  # an unstable model has no such gains
        return np.array([1 / span for span in problem.cv_span])
