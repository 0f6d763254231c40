"""The search's linear loop against the simulation, which steps the service's own code."""

import numpy as np
import pytest

from controller.config.load import load_loops
from controller.laws.analysis import linear_form
from controller.models.transfer import PulseResponse
from controller.workbench.simulation.scenario import Event, Load, Scenario
from controller.workbench.tuning.linear import LinearScenario
from controller.workbench.tuning.plants import plants_around
from controller.workbench.tuning.study import Study
from tests.support.configs import COLUMN, edited, saved

EVENTS = (
    Event(0, setpoint={"xD": 96.4}),
    Event(1200, input_load={"S": 0.01}, output_load={"xB": 0.05}),
    Event(2430, dv={"F": 2.55}, setpoint={"xB": 0.6}),
    Event(3600, input_load={"S": -0.01}),
)


@pytest.mark.parametrize("noise", [{}, {"xD": 0.01, "xB": 0.003}])
@pytest.mark.parametrize(
    ("law", "period"), [("imc", "1 min"), ("dmc", "1 min"), ("pid", "1 min"), ("smith", "2 s")]
)
def test_scores_equal_the_simulations_while_no_limit_is_met(tmp_path, law, period, noise):
    text = edited(
        COLUMN,
        '"imc"\nfilter_time = "5 min"',
        f'"{law}"',
        '"1 min"',
        f'"{period}"',
        ', max_rate = "0.1 per min"',
        "",
    )
    loops = tuple(load_loops(saved(tmp_path, text)).values())
    study = Study(loops, Scenario(4800, EVENTS, initial={"xB": 0.52}, noise=noise), 0.2)
    linear = LinearScenario(study)
    form = linear_form(loops[0].loop.law, with_dvs=True)
    outcome, run = linear.outcome(form, 7), study.run(study.given, 7)
    # The law takes its first, noisy reading to be the plant at rest.
    tolerance = 0.05 if noise else 1e-6
    assert (outcome.error, outcome.effort) == pytest.approx((run.error, run.effort), rel=tolerance)


def test_loads_that_wander_and_cycle_are_scored_as_in_the_simulation(tmp_path):
    loops = tuple(load_loops(saved(tmp_path, COLUMN)).values())
    load = {"xB": Load(0.02, 600), "S": Load(0, 0, 0.003, 900), "F": Load(0.005, 1200)}
    study = Study(loops, Scenario(4800, load=load), 0.2)
    outcome = LinearScenario(study).outcome(linear_form(loops[0].loop.law, with_dvs=True), 7)
    assert outcome.error == pytest.approx(study.run(study.given, 7).error, rel=1e-6)


def test_a_measured_series_gets_the_gain_and_the_dead_time_of_its_corner():
    series = PulseResponse((0.0,) * 5 + (0.5, 0.3, 0.2), 1.0)
    plants = {
        label: entries["y", "u"]
        for label, entries in plants_around({("y", "u"): series}, ["u"], 0.2)
    }
    assert len(plants) == 5
    late = plants["gains x 1.2 and delays x 1.2"].terms
    assert late == pytest.approx(np.array([0] * 6 + [0.6, 0.36, 0.24]))
    early = plants["gains x 0.8 and delays x 0.8"].terms
    assert early == pytest.approx(np.array([0] * 4 + [0.4, 0.24, 0.16, 0]))
