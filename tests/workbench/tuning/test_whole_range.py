"""One tuning, or one schedule of them, for a plant that is not the same everywhere."""

import tomllib

import numpy as np
import pytest

import steadyloop as sl
from controller.config.examples import example
from controller.workbench.tuning.law_table import text_with_law
from tests.support.configs import saved, steadyloop
from tests.support.tuning import tuned

SIGNALS = """[loop.x]
period = "1 s"
cv.y = { range = [-50, 50], setpoint = 0 }
mv.u = { limits = [-100, 100] }
"""
NEAR, FAR = "exp(-2s) / (8s + 1)", "3 exp(-5s) / (8s + 1)"
PLAIN = SIGNALS + f'model = {{ time_unit = "s", y.u = "{NEAR}" }}\nlaw.type = "pid"\n'
SCHEDULED = (
    SIGNALS
    + f"""dv.flow = {{ range = [0, 3] }}

[loop.x.law]
type = "pid"
gain = 0.01  # a guess

[loop.x.schedule]
on = "flow"

[[loop.x.schedule.point]]  # full load
at = 2
model = {{ time_unit = "s", y.u = "{NEAR}", y.flow = "0" }}

[[loop.x.schedule.point]]
at = 1
model = {{ time_unit = "s", y.u = "{FAR}", y.flow = "0" }}
law.integral_time = "99 s"  # turned down
"""
)
STEP = {"duration": "120 s", "event": [{"at": "0 s", "setpoint": {"y": 1}}]}


def model(entry):
    return {"time_unit": "s", "y": {"u": entry}}


def loop_in(path):
    return sl.load(path).loops["x"]


def settles(loop, entry):
    run = sl.simulate(loop, STEP | {"duration": "400 s", "plant": model(entry)})
    return np.abs(run.cv["y"][-50:] - 1).max() < 0.02


def test_each_point_gets_its_own_keys_and_the_bound_holds_between_them(tmp_path):
    report = tmp_path / "report.html"
    result = tuned(tmp_path, SCHEDULED, "--report", report)
    text = (tmp_path / "tuned.toml").read_text()
    written = tomllib.loads(text)["loop"]["x"]
    near, far = (point["law"] for point in written["schedule"]["point"])
    assert written["law"] == {"type": "pid"}
    assert 4 < near["gain"] / far["gain"] < 10  # three times the gain, and twice the dead time
    assert all(comment in text for comment in ("a guess", "full load", "turned down"))
    assert "At flow = 1" in report.read_text()

    loop, (between,) = loop_in(tmp_path / "tuned.toml"), result["schedule"]["between"]
    assert 1 < between["at"] < 2
    assert 1.5 < result["peak_sensitivity"] <= 1.6
    for flow in (1, 1.2, 1.5, 1.8, 2):
        run = sl.simulate(loop, STEP | {"initial": {"flow": flow}})
        assert run.peak_sensitivity == pytest.approx(result["peak_sensitivity"])
        assert run.cv["y"][-1] == pytest.approx(1, abs=0.01)
        assert run.cv["y"].max() < 1.3


@pytest.mark.tier2
@pytest.mark.parametrize("law", ["imc", "smith"])
def test_a_schedule_is_tuned_from_python_through_a_scenario_that_crosses_it(tmp_path, law):
    keys = tomllib.loads(SCHEDULED)["loop"]["x"] | {"law": law}
    del keys["schedule"]["point"][1]["law"]
    events = [
        {"at": "0 s", "setpoint": {"y": 1}},
        {"at": "60 s", "dv": {"flow": 2}},
        {"at": "70 s", "input_load": {"u": 1}},
    ]
    scenario = {"duration": "150 s", "event": events}
    tuning = sl.tune(given := sl.Loop(**keys), scenario=scenario)
    scores = tuning.to_dict()["schedule"]["scenario"]
    assert scores["error"] == pytest.approx(sl.simulate(tuning.loop, scenario).error)
    assert scores["error"] < sl.simulate(given, scenario).error == scores["start"]["error"]
    assert tuning.peak_sensitivity <= 1.6


@pytest.mark.parametrize(
    "points",
    [
        'schedule.point = [{ at = 1, model = { y.u = "1" } }, { at = 2, law = { old = 1 } }]',
        '[[loop.x.schedule.point]]\nat = 1\nmodel.y.u = "1"\n\n[[loop.x.schedule.point]]\nat = 2',
        '[[loop.x.schedule.point]]\nat = 1\n[loop.x.schedule.point.model]\ny.u = "1"\n'
        "[[loop.x.schedule.point]]\nat = 2\n[loop.x.schedule.point.law]\nold = 1\n[loop.z]\na = 1",
        "[[loop.x.schedule.point]]\nat = 1\n[loop.z]\na = 1\n[[loop.x.schedule.point]]\nat = 2",
    ],
)
def test_points_get_their_keys_however_they_are_laid_out(points):
    laws = [{"gain": 1.5}, {"gain": {"a": 2, "b": 3}}]
    text = text_with_law(
        f'[loop.x]\nlaw.type = "pid"\n{points}', "file", "x", {"type": "pid"}, laws
    )
    assert [point["law"] for point in tomllib.loads(text)["loop"]["x"]["schedule"]["point"]] == laws


def test_one_tuning_holds_on_every_plant_that_is_given(tmp_path):
    other = saved(tmp_path, f'[loop.x.model]\ntime_unit = "s"\ny.u = "{FAR}"', "far.toml")
    result = tuned(tmp_path, PLAIN, "--plant", other, "--mismatch", 0)
    assert [each["plant"] for each in result["plants"]] == ["as modelled", "the model of far.toml"]
    there = loop_in(tmp_path / "tuned.toml").replace(model=model(FAR))
    assert there.check()["peak_sensitivity"] == pytest.approx(result["peak_sensitivity"])
    assert result["peak_sensitivity"] <= 1.6

    given = loop_in(saved(tmp_path, PLAIN))
    assert not settles(sl.tune(given, mismatch=0).loop, FAR)
    from_python = sl.tune(given, mismatch=0, plants=sl.Model({"y": {"u": FAR}}, time_unit="s"))
    assert from_python.loop.definition["law"] == result["law"]


@pytest.mark.tier2
def test_a_plant_that_changes_in_the_scenario_must_be_held_too(tmp_path):
    events = [*STEP["event"], {"at": "40 s", "plant": model(FAR), "output_load": {"y": 1}}]
    scenario = STEP | {"event": events}
    tuning = sl.tune(loop_in(saved(tmp_path, PLAIN)), mismatch=0, scenario=scenario)
    assert tuning.error == sl.simulate(tuning.loop, scenario).error
    assert settles(tuning.loop, FAR)


@pytest.mark.tier2
def test_a_mismatch_of_two_is_from_a_third_to_three_times(tmp_path):
    result = tuned(tmp_path, PLAIN, "--mismatch", 2)
    assert "gains x 0.333333 and delays x 3" in [each["plant"] for each in result["plants"]]
    assert settles(loop_in(tmp_path / "tuned.toml"), "3 exp(-6s) / (8s + 1)")


def test_a_nonlinear_record_is_told_of_and_makes_the_tuning_cautious(tmp_path):
    path = saved(tmp_path, PLAIN + 'nonlinear.y = "Its gain varies; try --transform."\n')
    done = steadyloop("tune", path, "--output", tmp_path / "new.toml", "--json")
    assert (done.code, done.json["mismatch"]) == (0, 1)
    assert done.err.count("try --transform") == 1
    assert "cautious" in done.err
    assert settles(loop_in(tmp_path / "new.toml"), "2 exp(-4s) / (8s + 1)")

    bold = sl.tune(loop_in(path), mismatch=0)
    assert bold.to_dict()["mismatch"] == 0
    assert ["try --transform" in warning for warning in bold.warnings] == [True]


@pytest.mark.parametrize(
    ("config", "plant", "message"),
    [
        (PLAIN, 'duration = "1 min"', "other.toml: has neither [loop.x.model] nor"),
        (PLAIN, "loop = 3", "other.toml: has neither"),
        (PLAIN, '[loop.x.model]\nz.u = "1"', "other.toml: loop.x.model.z"),
        (PLAIN, '[plant]\ny.u = "1 /"', "other.toml: plant.y.u"),
        (PLAIN, "[loop.x.schedule]\npoint = [1]", "has no entries"),
        (PLAIN, '[plant]\ntime_unit = "s"\ny.u = "exp(-1900s)"', "2,280 periods"),
        (SCHEDULED, '[plant]\ny.u = "1"', "has a schedule"),
    ],
)
def test_a_plant_that_cannot_be_used_is_refused_with_its_place(tmp_path, config, plant, message):
    other, new = saved(tmp_path, plant, "other.toml"), tmp_path / "new.toml"
    done = steadyloop("tune", saved(tmp_path, config), "--output", new, "--plant", other)
    assert (done.code, new.exists()) == (2, False)
    assert message in done.err


def test_no_tuning_is_written_for_plants_of_opposite_signs(tmp_path):
    other = saved(tmp_path, '[plant]\ntime_unit = "s"\ny.u = "-1 / (8s + 1)"', "other.toml")
    done = steadyloop("tune", saved(tmp_path, PLAIN), "-o", tmp_path / "new.toml", "--plant", other)
    assert (done.code, (tmp_path / "new.toml").exists()) == (1, False)
    assert "check the signs" in done.err


@pytest.mark.tier2
def test_a_tuning_made_on_the_emulator_does_not_cycle_where_the_models_would(tmp_path):
    plant = "blending-tank-high-no-delay"
    (loop,) = sl.load(saved(tmp_path, example(plant))).loops.values()
    drained = {"at": "0 s", "setpoint": {"Concentration": 29.5}}
    scenario = {"duration": "25 min", "emulator": plant, "event": [drained]}
    on_the_model = sl.simulate(sl.tune(loop).loop, scenario)
    tuning = sl.tune(loop, scenario=scenario)
    run = sl.simulate(tuning.loop, scenario)
    assert run.error == pytest.approx(tuning.error)
    assert np.ptp(run.cv["Concentration"][-10:]) < 0.05
    assert np.ptp(on_the_model.cv["Concentration"][-10:]) > 1
