"""Costs take an MV only as far as its model is believed, and tests move that range."""

import math
import tomllib

import numpy as np
import pytest

import steadyloop as sl
from controller.config.loops import build_loop
from controller.config.model_message import read_message
from controller.errors import InputError
from controller.loop.explanation import targets_of
from controller.loop.outlook import basis_of
from controller.workbench.tuning.study import Study
from tests.support.plant_tests import noise, response, run, steps, write_csv
from tests.support.recorder import Recorder


def cost_model(gain):
    return {"time_unit": "s", "y": {"u": f"{gain} / (3s + 1)"}}


def saver(cv=None, mv=None, model_range=(45, 53)):
    """Every signal starts at 50, and a higher u saves."""
    return {
        "period": "1 s",
        "start_in": "auto",
        "cv": {"y": {"range": [-200, 200], "zone": [-math.inf, math.inf], "cost": 1} | (cv or {})},
        "mv": {"u": {"limits": [0, 100]} | (mv or {})},
        "model": cost_model(-1),
        "model_range": {"u": list(model_range)},
        "law": {"type": "dmc", "optimise_time": "3 s"},
    }


def target(loop):
    inputs = loop.inputs()
    result = loop.step(inputs)
    steady = loop.loop.outlook.steady_state(basis_of(loop.state), inputs, result)
    return targets_of(("y",), ("u",), result, steady)["u"]


@pytest.mark.parametrize(
    ("mv", "end"),
    [({}, 53), ({"transform": [[0, 100], [50, 30], [100, 0]]}, 45)],
    ids=["plain", "behind a falling curve"],
)
def test_a_cost_stops_at_the_end_of_the_range_and_says_so(mv, end):
    loop = Recorder(saver(mv=mv)).run(60)
    assert loop.mv[0] == pytest.approx(end, abs=0.01)
    assert target(loop).constraint == "model range"
    assert target(loop).why == f"kept at its model range's end of {end} to save cost"


def test_a_limit_inside_the_range_still_holds():
    loop = Recorder(saver(mv={"limits": [0, 52]})).run(60)
    assert (max(loop.writes), target(loop).constraint) == (pytest.approx(52), "high limit")


def test_a_zone_takes_the_mv_beyond_the_range_and_no_further_than_it_needs():
    loop = Recorder(saver(cv={"zone": [-math.inf, 40]})).run(100)
    assert loop.mv[0] == pytest.approx(60, abs=0.2)
    assert target(loop).constraint != "model range"


def test_a_simulation_from_python_brings_the_mv_into_its_range():
    loop = sl.Loop(name="a", **saver(model_range=(20, 30)))
    run = sl.simulate(loop, scenario={"duration": "60 s", "initial": {"u": 50, "y": 0}})
    assert run.explanation["why"]["u"].endswith("its model range's end of 30 to save cost")


def test_the_events_of_tune_stay_in_a_sensors_range_when_costs_press_on_a_zone():
    table = saver(cv={"range": [0, 100], "zone": [-math.inf, 90], "cost": -1}, model_range=(0, 90))
    study = Study([build_loop("a", table | {"model": cost_model(2)})], None, 0.2)
    run = study.run(study.given, 0)
    assert (run.left_auto_s, run.mv["u"][0]) == (None, pytest.approx(45, abs=2))
    assert max(run.cv["y"]) > 91


def test_a_range_for_an_unknown_mv_is_refused():
    with pytest.raises(InputError, match=r"model_range: .*uu.* not an MV of this loop"):
        build_loop("a", saver() | {"model_range": {"uu": [0, 1]}})


def test_identify_sets_the_range_from_the_test(tmp_path):
    u = 50 + steps(120, (20, 1), (50, -1), (80, 0))
    y = response(u, [-1], [3, 1]) + noise(120, 0.01)
    data = write_csv(tmp_path / "test.csv", time_s=np.arange(120), u=u, y=y)
    sl.Loop(name="a", **saver()).to_toml(path := tmp_path / "a.toml")
    assert "--extrapolate would set it" in run(data, "--mv=u", "--cv=y", "--into", path, "--json")
    run(data, "--mv=u", "--cv=y", "--into", path, "--extrapolate", 1.5)
    assert tomllib.loads(path.read_text())["loop"]["a"]["model_range"] == {"u": [46, 54]}
    with pytest.raises(InputError, match="needs --into"):
        run(data, "--mv=u", "--cv=y", "--extrapolate", 1)


@pytest.mark.parametrize(
    ("gain", "amplitude", "expected"),
    [(-1, 1, [49, 57]), (1, 1, [51, 55]), (1, 0.001, [45, 53])],
    ids=["borne out", "past the minimum", "not shown"],
)
def test_refit_moves_the_range_to_the_test(tmp_path, gain, amplitude, expected):
    loop = Recorder(saver(), cost_model(gain), noise=0.05).run(60).dither({"u": amplitude}, 120, 12)
    proposal = sl.refit(loop.configuration(tmp_path), keep_tuning=True).to_dict()
    assert proposal["model_range"]["u"] == pytest.approx(expected, abs=0.15)
    assert proposal["changed"] == (amplitude == 1)
    if proposal["changed"]:
        applied = read_message(proposal["apply"], loop.config.definition)
        assert applied["model_range"] == proposal["model_range"]
