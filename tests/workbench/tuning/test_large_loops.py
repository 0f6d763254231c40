"""Loops with many pairs of a CV and an MV, open zones, or loads that nobody measures."""

import pytest
import tomlkit

from benchmarks.problems import sparse_unit
from controller.config.examples import example
from controller.config.load import load_loops
from controller.workbench.tuning import tuner
from controller.workbench.tuning.study import Study
from tests.support.configs import saved, steadyloop
from tests.support.tuning import simulated, tuned


def unit_text(mvs, cvs):
    return tomlkit.dumps({"loop": {"unit": sparse_unit(mvs, cvs).loop()}})


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(tuner, "_LINEAR_WORK", 1.5)
    monkeypatch.setattr(tuner, "_REFINING_WORK", 0.0)


@pytest.mark.tier2
def test_a_loop_of_over_100_pairs_is_improved(tmp_path, brief):
    result = tuned(tmp_path, unit_text(9, 12))
    assert result["peak_sensitivity"] <= 1.6
    assert result["weighted_worst_error"] < 0.95 * result["start"]["weighted_worst_error"]
    assert steadyloop("check", tmp_path / "tuned.toml", "--json").json["loops"]["unit"]["stable"]


def test_a_large_loop_meets_all_its_events_in_two_phases_on_nine_plants(tmp_path):
    study = Study(tuple(load_loops(saved(tmp_path, unit_text(9, 12))).values()), None, 0.2)
    steps, loads = study.scenario.events
    assert list(steps.setpoint) == ["y0", "y1"]
    assert (len(loads.input_load), len(loads.output_load), len(study.plants)) == (1, 3, 9)
    assert all(abs(load) > 1 for load in loads.output_load.values())  # out of its zone


def test_a_large_loop_takes_a_shorter_scenario(tmp_path):
    path, long = saved(tmp_path, unit_text(10, 20)), saved(tmp_path, 'duration = "1 d"', "s.toml")
    done = steadyloop("tune", path, "--output", path, "--scenario", long)
    assert (done.code, "tune takes at most 50,000" in done.err) == (2, True)


def test_each_unmeasured_load_is_stepped_and_an_open_zone_is_pushed_past_its_edge(tmp_path):
    loops = load_loops(saved(tmp_path, example("shell-fractionator")))
    events = Study(tuple(loops.values()), None, 0.2).scenario.events
    assert [event.dv for event in events if event.dv] == [
        {"MiddleReflux": 0.1},
        {"UpperReflux": 0.1},
    ]
    assert events[-2].output_load == {"Bottoms": -0.75}


@pytest.mark.tier2
def test_the_pace_of_inference_is_tuned(tmp_path, brief):
    text = """
    [loop.column]
    period = "1 min"
    cv.Purity = { range = [0, 10], setpoint = 5 }
    cv.Tray = { range = [50, 150], zone = [-inf, inf] }
    mv.Reflux = { limits = [0, 40] }
    dv.Feed = { measured = false, range = [8, 12] }
    law = { type = "dmc", inference_time = "3 h" }
    model.time_unit = "min"
    model.Purity = { Reflux = "0.4 exp(-6s) / (10s + 1)", Feed = "-1.5 exp(-12s) / (10s + 1)" }
    model.Tray = { Reflux = "-1 exp(-s) / (5s + 1)", Feed = "4 / (4s + 1)" }
    """
    result = tuned(tmp_path, text)
    assert result["law"]["inference_time"] != "3 h"
    assert result["worst_error"] < 0.8 * result["start"]["worst_error"]
    assert simulated(tmp_path)["error"] > 0
