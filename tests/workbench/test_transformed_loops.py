"""The offline tools on a loop whose model runs from a valve's table to the logarithm of its CV."""

import math
import tomllib

import numpy as np
import pytest

import steadyloop as sl
from controller.config.loops import build_loop
from controller.excite.proposal import propose
from controller.excite.request import read_request
from controller.excite.situation import Situation
from controller.workbench.simulation.scenario import Event, Scenario
from controller.workbench.tuning.judges import LinearJudge, Work
from controller.workbench.tuning.study import Study
from tests.support.api import CASCADE, CASCADE_STEP
from tests.support.configs import SERVICE, edited, saved, steadyloop
from tests.support.plant_tests import noise, response, steps, write_csv

LOOP = """
[loop.purity]
period = "1 s"
cv.y = { tag = "AT7.PV", range = [0.01, 50], setpoint = 2, transform = "log" }
mv.u = { tag = "FV1.OP", limits = [0, 100], transform = [[0, 100], [40, 30], [100, 3]] }
model = { time_unit = "s", y.u = "0.05 exp(-2s) / (10s + 1)" }
law = { type = "imc" }
"""
DEFINITION = tomllib.loads(LOOP)["loop"]["purity"]


def flow(valve):
    return np.interp(valve, [0, 40, 100], [100, 30, 3])


@pytest.fixture
def loop(tmp_path):
    return sl.load(saved(tmp_path, LOOP)).loops["purity"]


def test_the_models_plant_has_the_transforms_and_takes_loads_in_engineering_units(loop):
    events = [
        {"at": "0 s", "setpoint": {"y": 20}},
        {"at": "150 s", "input_load": {"u": 5}, "output_load": {"y": 4}},
    ]
    run = sl.simulate(loop, scenario={"duration": "300 s", "event": events})
    valve = run.mv["u"]
    level = response(flow([50, *valve[:150]]), [0.05], [10, 1], 2)[1:]
    assert run.cv["y"][:150] == pytest.approx(2 * np.exp(level), rel=1e-6)
    assert flow(valve[-1] + 5) == pytest.approx(flow(50) + math.log(16 / 2) / 0.05, rel=1e-4)


def test_in_a_cascade_the_plant_has_the_transform_of_the_loop_that_models_it(tmp_path):
    shared = 'dv.P = { tag = "PT1", range = [0, 100]%s }\nmodel = { '
    text = edited(
        CASCADE, 'model = { time_unit = "s", T', shared % "" + 'time_unit = "s", T.P = "0", T'
    )
    text = edited(
        text,
        'model = { time_unit = "s", F',
        shared % ', transform = "sqrt"' + 'time_unit = "s", F.P = "3 / (2s + 1)", F',
    )
    plant = {"time_unit": "s", "T": {"Valve": "0"}}
    scenario = CASCADE_STEP | {
        "plant": plant,
        "initial": {"P": 25},
        "event": [{"at": "0 s", "dv": {"P": 49}}],
    }
    run = sl.simulate(sl.load(saved(tmp_path, text)).loops["outer"], scenario=scenario)
    assert run.mv["Valve"][-1] == pytest.approx(50 - 3 * (7 - 5) / 1.2, abs=0.1)


def test_the_default_scenario_suits_every_law_that_is_compared(loop):
    for run in sl.compare(loop, laws=["imc", "dmc", "pid"]).runs.values():
        assert not run.warnings
        assert 0 < run.mv["u"].min() < run.mv["u"].max() < 100
        assert run.cv["y"][-1] == pytest.approx(run.setpoint["y"][-1], rel=0.02)


def test_tune_scores_in_engineering_units():
    events = Event(0.0, input_load={"u": 3.0}), Event(60.0, {"y": 1.6})
    study = Study([build_loop("purity", DEFINITION)], Scenario(duration_s=120, events=events), 0.2)
    outcome = LinearJudge(study, Work(lambda _: None)).figures(study.given).outcomes[0]
    run = study.run(study.given, 0)
    # The load is sized at rest, which is exact while the valve stays on one line of its table.
    assert (outcome.error, outcome.effort) == pytest.approx((run.error, run.effort), rel=1e-3)


@pytest.mark.tier2
def test_a_tuned_loop_keeps_its_transforms_and_does_better(loop):
    slow = loop.replace(law={"type": "imc", "filter_time": "60 s"})
    tuned = sl.tune(slow).loop
    assert tuned.definition["mv"] == loop.definition["mv"]
    assert sl.simulate(tuned).error < sl.simulate(slow).error / 2


def test_the_python_controller_takes_and_gives_engineering_units(loop):
    controller, level = loop.controller(mv={"u": 50}), 0.0
    for _ in range(300):
        valve = controller.step(cv={"y": 2 * math.exp(level)}, setpoint={"y": 9})["u"]
        level += (0.04 * (flow(valve) - flow(50)) - level) / 10
    assert 2 * math.exp(level) == pytest.approx(9, rel=1e-5)


def test_check_shows_the_transforms(tmp_path):
    path = saved(tmp_path, SERVICE + LOOP)
    assert "a table of 3 points, from 100 to 3" in steadyloop("check", path).out
    (found,) = steadyloop("check", path, "--json").json["loops"].values()
    assert found["transforms"] == {"y": "log", "u": DEFINITION["mv"]["u"]["transform"]}
    assert found["stable"]


def test_excite_expects_the_response_in_engineering_units():
    config = build_loop("purity", DEFINITION)
    options = {"signal": "step", "mv": (), "amplitude": ["-20"], "band": ["20"], "duration": None}
    request = read_request(config, **options, switching_time=None, settling_time="200 s")
    now = Situation(config.loop.spec, {"y": 2.0, "u": 50.0})
    expected = propose("test", request, now, [config.model]).expected["y"]
    assert expected == pytest.approx((2, 2 * math.exp(0.05 * (flow(30) - flow(50)))), rel=1e-4)


def _identified_into(folder, config, scale=1.0):
    valve = 50 + steps(400, (20, -30), (120, 30), (220, -40), (320, 0))
    level = response(flow(valve) - flow(50), [0.03], [15, 1], 4) + noise(400, 0.002)
    columns = {"time_s": np.arange(400), "u": scale * valve, "y": 2 * np.exp(level)}
    data, path = write_csv(folder / "test.csv", **columns), saved(folder, config)
    return path, steadyloop("identify", data, "--mv", "u", "--cv", "y", "--into", path, "--json")


def test_identify_fits_between_the_transformed_values_of_its_loop(tmp_path):
    path, outcome = _identified_into(tmp_path, LOOP)
    assert any("y has a transform" in warning for warning in outcome.json["warnings"])
    ((found,),) = build_loop("p", tomllib.loads(path.read_text())["loop"]["purity"]).model.from_mv
    assert found.num[-1] / found.den[-1] == pytest.approx(0.03, rel=0.01)
    assert (found.den[0] / found.den[-1], found.delay_s) == pytest.approx((15, 4), rel=0.03)


@pytest.mark.parametrize(
    ("config", "scale", "words"),
    [
        (edited(LOOP, "[0.01, 50]", "[0, 50]"), 1, "loop.purity.cv.y.transform: log needs"),
        (LOOP, 276.48, "most of u lies outside 0 to 100"),
    ],
)
def test_identify_refuses_what_it_cannot_transform(tmp_path, config, scale, words):
    path, outcome = _identified_into(tmp_path, config, scale)
    assert outcome.code == 2
    assert words in outcome.err
    assert path.read_text() == config
