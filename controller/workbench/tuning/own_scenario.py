"""What is tuned for when no scenario is given."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from controller.config.settings import LoopConfig
from controller.laws.interface import DesignError, Problem
from controller.laws.predictive.defaults import Character
from controller.laws.predictive.dynamics import Dynamics
from controller.loop.problem import economics_of
from controller.loop.spec import CvSpec, LoopSpec, SignalSpec
from controller.models.transfer import Array
from controller.workbench.simulation.default_scenario import (
    default_scenario,
    effect_of,
    in_engineering_units,
    slopes_at,
)
from controller.workbench.simulation.layout import PlantLayout
from controller.workbench.simulation.model_plant import rest_values
from controller.workbench.simulation.scenario import Event, Scenario

_DV_STEP_OF_SPAN = 0.1


def own_scenario(loops: Sequence[LoopConfig], at_once: bool = False) -> Scenario:
    """That of `simulate`, on the loop's own model. Each unmeasured DV then steps, and a load pushes
    each zone's CV out of it. `at_once` shortens all that to two phases, for a large loop."""
    scenario = default_scenario(loops, Scenario(inner_loops=False))
    spec, rest = loops[0].loop.spec, rest_values(PlantLayout(loops[:1]), {})
    phase_s = scenario.duration_s / len(scenario.events)
    *steps, input_load = scenario.events
    dvs = {dv.name: rest[dv.name] + _dv_step(dv) for dv in spec.dvs if not dv.measured}
    initial = dict(_nearer_edges(spec, rest))
    rest |= initial
    pushes = {cv.name: load for cv in spec.cvs if (load := _push(cv, rest[cv.name]))}
    if at_once:
        # No more zones than the MVs can bring back while they hold the setpoints.
        every = math.ceil(len(pushes) / max((len(spec.mvs) - len(steps)) // 2, 1)) or 1
        setpoints = {name: value for step in steps for name, value in step.setpoint.items()}
        events = [Event(0.0, setpoints)] if setpoints else []
        events.append(replace(input_load, dv=dvs, output_load=dict([*pushes.items()][::every])))
        phase_s /= 2
    else:
        events = [*steps, input_load, *(Event(0.0, dv={dv: value}) for dv, value in dvs.items())]
        for name, load in pushes.items():
            events += (Event(0.0, output_load={name: size}) for size in (load, 0.0))
    timed = tuple(replace(event, at_s=n * phase_s) for n, event in enumerate(events))
    return replace(scenario, events=timed, initial=initial, duration_s=len(events) * phase_s)


def _dv_step(dv: SignalSpec) -> float:
    span = dv.range[1] - dv.range[0]
    return _DV_STEP_OF_SPAN * (span if math.isfinite(span) else 1.0)


def _edge(cv: CvSpec) -> tuple[float, float] | None:
    """The edge of its zone that has most of its range beyond, and how much that is."""
    if cv.has_setpoint or not cv.zone:
        return None
    ends = zip(cv.zone, cv.range, strict=True)
    rooms = [(edge, abs(end - edge)) for edge, end in ends if math.isfinite(edge)]
    return max(rooms, key=lambda each: each[1], default=None)


def _push(cv: CvSpec, rest: float) -> float:
    """The load that takes a CV past that edge."""
    if not (found := _edge(cv)):
        return 0.0
    edge, room = found
    return edge - rest + math.copysign(min(room, 2 * abs(edge - rest)) / 4, edge - rest)


def _nearer_edges(spec: LoopSpec, rest: Mapping[str, float]) -> Iterator[tuple[str, float]]:
    """Costs may have taken a CV to its edge by the time that it is pushed. Where the push would
    then leave the sensor's range, the CV starts nearer the edge, and so needs a smaller one."""
    for cv in spec.cvs if economics_of(spec) else ():
        edge, room = _edge(cv) or (0.0, 0.0)
        if room and abs(load := _push(cv, rest[cv.name])) > 0.75 * room:
            yield cv.name, edge - math.copysign(room / 4, load)


def scan_weights(config: LoopConfig, scenario: Scenario, scans: int) -> Array:
    """Per scan and CV, what makes every CV and every event count alike. Units and sensors' ranges,
    which size the steps, then have no say in which CV is favoured."""
    assert config.loop.law
    problem, rest = config.loop.law.problem, rest_values(PlantLayout([config]), {})
    model, scales = problem.model, _cv_scales(problem)
    rows = (mv + dv for mv, dv in zip(model.from_mv, model.from_dv, strict=True))
    effects = np.array([[effect_of(c, problem.period_s) for c in row] for row in rows])
    spec = config.loop.spec
    effects = in_engineering_units(effects, spec.cvs, spec.mvs + spec.dvs, rest)
    scales = scales * np.abs(slopes_at(spec.cvs, rest))
    weights = np.ones((scans, len(scales)))
    for event in scenario.events:
        loads = [event.input_load.get(mv, 0.0) for mv in model.mvs]
        upset = effects @ [*loads, *(event.dv.get(dv, rest[dv]) - rest[dv] for dv in model.dvs)]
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
