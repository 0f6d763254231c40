"""Building, loading, simulating, comparing and tuning. The commands are the reference."""

import asyncio
import pickle
import tomllib
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import tomlkit

import steadyloop as sl
from tests.support.api import CASCADE, CASCADE_STEP, LAG, STEP, lag_loop
from tests.support.configs import COLUMN, edited, saved, steadyloop


def scenario_file(folder, scenario):
    return saved(folder, tomlkit.dumps(scenario), "scenario.toml")


def read_csv(path):
    return pd.read_csv(path, dtype=str).apply(lambda c: c if c.name == "design" else c.map(float))


def test_python_values_stand_for_a_files():
    loop = lag_loop(
        {"type": "imc", "filter_time": np.timedelta64(9, "s"), "series_length": np.int64(90)},
        period=timedelta(milliseconds=500),
        cv={np.str_("y"): pd.Series({"range": np.array([0, 100]), "setpoint": np.float32(70)})},
        mv={"u": {"limits": pd.Series([0.0, 80.0]), "max_rate": None}},
        track_setpoint=np.True_,
    )
    assert tomllib.loads(loop.to_toml())["loop"]["main"] == {
        "period": "0.5 s",
        "track_setpoint": True,
        "cv": {"y": {"range": [0, 100], "setpoint": 70}},
        "mv": {"u": {"limits": [0, 80]}},
        "model": {"time_unit": "s", "y": {"u": LAG}},
        "law": {"type": "imc", "filter_time": "9 s", "series_length": 90},
    }


def test_a_loop_is_not_changed_through_what_it_was_given_or_gives():
    cv = {"y": {"range": [0, 100]}}
    loop = lag_loop(cv=cv)
    text = loop.to_toml()
    cv["y"]["range"][1] = loop.definition["cv"]["y"]["range"][1] = 5
    loop.model.entries["y"]["u"] = "0"
    loop.replace(period="2 s")
    assert loop.to_toml() == pickle.loads(pickle.dumps(loop)).to_toml() == text


def test_a_built_loop_simulates_as_the_command_does_on_its_file(tmp_path):
    model = sl.Model({"y": {"d": "0.5 / (4s + 1)", "u": LAG}}, time_unit="s", dvs=["d"])
    loop = lag_loop("dmc").replace(model=model, dv={"d": {}})
    wrong = sl.Model({"y": {"u": "2 exp(-3.5s) / (10s + 1)"}}, time_unit="s")
    scenario = STEP | {"noise": {"y": 0.05}, "plant": {"time_unit": "s", **wrong.entries}}
    loop.to_toml(path := tmp_path / "main.toml")
    file, csv = scenario_file(tmp_path, scenario), tmp_path / "run.csv"
    printed = steadyloop("simulate", path, "--scenario", file, "--csv", csv, "--json").json
    for given in (scenario, scenario | {"plant": wrong}, file, str(file)):
        run = sl.simulate(loop, scenario=given)
        assert run.to_dict() == printed
    assert (run.error, run.effort) == (printed["error"], printed["effort"])
    assert run.mv["u"].tolist() == printed["mv"]["u"]
    pd.testing.assert_frame_equal(run.to_frame(), read_csv(csv), check_exact=True)
    assert sl.load(path).loops["main"].model == loop.model == model


def test_a_loaded_master_brings_its_inner_loop(tmp_path):
    path, file = saved(tmp_path, CASCADE, "outer.toml"), scenario_file(tmp_path, CASCADE_STEP)
    run = sl.simulate(sl.load(path).loops["outer"], CASCADE_STEP)
    assert list(run.mv) == ["Flow", "Valve"]
    assert run.to_dict() == steadyloop("simulate", path, "--scenario", file, "--json").json


def test_a_comparison_is_the_commands(tmp_path):
    loops = {"quick": lag_loop(), "slow": lag_loop("smith", period="2 s")}
    paths = [saved(tmp_path, loop.to_toml(), f"{name}.toml") for name, loop in loops.items()]
    flags = ["--scenario", scenario_file(tmp_path, STEP), "--csv", tmp_path / "all.csv", "--json"]
    printed = steadyloop("compare", *paths, "--laws", "pid,dmc", *flags).json
    comparison = sl.compare(loops, STEP, laws=["pid", "dmc"])
    assert comparison.to_dict() == printed
    errors = {label: run.error for label, run in comparison.runs.items()}
    assert errors == {design["design"]: design["error"] for design in printed["designs"]}
    assert comparison.to_frame().equals(read_csv(tmp_path / "all.csv"))


def test_no_design_is_lost_to_a_repeated_label():
    assert list(sl.compare([lag_loop(), lag_loop("pid")], STEP).runs) == ["main", "main 2"]


def test_tuning_a_loaded_loop_writes_the_commands_file(tmp_path):
    text = "# ours\n" + CASCADE.replace("imc", "pid")
    path, output = saved(tmp_path, text), tmp_path / "tuned.toml"
    flags = ["--loop", "inner", "--max-sensitivity", 1.4, "--mismatch", 0, "--json"]
    printed = steadyloop("tune", path, "-o", output, *flags).json
    tuning = sl.tune(sl.load(path).loops["inner"], max_sensitivity=np.float64(1.4), mismatch=0)
    assert tuning.to_dict() == printed
    assert "identify it again" in tuning.warnings[0]
    assert tuning.loop.to_toml() == output.read_text() != path.read_text()
    assert sl.simulate(tuning.loop).error == pytest.approx(tuning.error, rel=1e-12)


def test_bounds_that_no_tuning_meets_raise():
    with pytest.raises(sl.SteadyloopError, match="raise --max-effort"):
        sl.tune(lag_loop("pid"), max_effort=1e-12, mismatch=0, scenario=STEP)


def test_a_loaded_loop_changes_in_its_file_and_keeps_the_rest(tmp_path):
    text = edited(COLUMN, 'period = "1 min"', 'period = "1 min"  # the analyser')
    loop = sl.load(saved(tmp_path, text)).loops["composition"]
    entries = loop.model.entries
    entries["xD"]["R"] = "11 exp(-1s) / (16s + 1)"
    changed = loop.replace(
        model=sl.Model(entries, time_unit="min", dvs=["F"]),
        mv={"R": {"max_rate": None}, "S": {"limits": (1.4, 2)}},
        law="dmc",
        resume_within="5 min",
    )
    expected = tomllib.loads(text)
    table = expected["loop"]["composition"]
    table |= {"law": {"type": "dmc"}, "resume_within": "5 min"}
    table["model"]["xD"]["R"], table["mv"]["S"]["limits"] = entries["xD"]["R"], [1.4, 2]
    del table["mv"]["R"]["max_rate"]
    assert tomllib.loads(changed.to_toml(tmp_path / "new.toml")) == expected
    assert "# the analyser" in changed.to_toml()
    printed = steadyloop("check", tmp_path / "new.toml", "--json").json
    assert (printed["errors"], printed["loops"]["composition"]) == ([], changed.check())


def test_a_model_and_a_law_can_be_added_to_a_loop_of_dotted_keys(tmp_path):
    text = (
        '[loop.a]\nperiod = "1 s"\ncv.y.range = [0, 100]\nmv.u.limits = [0, 80]\ncv.y.unit = "%"\n'
    )
    loop = sl.load(saved(tmp_path, text)).loops["a"]
    assert (loop.model, loop.law) == (None, None)
    loop = loop.replace(model=lag_loop().model, law="imc", cv={"y": {"setpoint": 70}})
    assert sl.simulate(loop, STEP).error == sl.simulate(lag_loop(), STEP).error


def test_a_change_that_breaks_a_cascade_is_refused(tmp_path):
    with pytest.raises(sl.InputError, match=r"plant\.toml.* slower than its master"):
        sl.load(saved(tmp_path, CASCADE)).loops["inner"].replace(period="4 s")


def test_an_error_has_the_commands_message(tmp_path):
    path = saved(tmp_path, edited(CASCADE, "setpoint = 50", "setpont = 50", '"1 s"', "1"))
    with pytest.raises(sl.InputError) as raised:
        sl.load(path)
    printed = steadyloop("simulate", path).err.splitlines()
    assert [f"error: {problem}" for problem in raised.value.problems] == printed
    assert len(printed) == 2


ENDLESS = {}
ENDLESS["again"] = ENDLESS


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: lag_loop(mv={"u": {"limts": (0, 80)}}), "did you mean limits"),
        (lambda: lag_loop(period=1), "has no unit"),
        (lambda: lag_loop(trak_setpoint=True), "did you mean track_setpoint"),
        (lambda: lag_loop(cv={"y": {"range": (0, np.nan)}}), "finite number"),
        (lambda: lag_loop(cv=ENDLESS), "nested deeper"),
        (lambda: lag_loop(name="a.b"), "is not a name"),
        (lambda: lag_loop(mv={"u": {"limits": (0, 1), "cascade": "a.b"}}), "its inner loop"),
        (lambda: sl.simulate(lag_loop(None)), "law: missing"),
        (lambda: sl.simulate("plant.toml"), "must be a Loop"),
        (lambda: sl.simulate(lag_loop(), {"duraton": "1 min"}), "did you mean duration"),
        (lambda: sl.simulate(lag_loop(), {"duration": "900 d"}), "scenario: duration: makes"),
        (lambda: sl.simulate(lag_loop(), [STEP]), "a dictionary or a path"),
        (lambda: sl.compare([]), "is empty"),
        (lambda: sl.compare(lag_loop(), laws="mpc"), 'write "dmc"'),
        (lambda: sl.tune(lag_loop(), max_sensitivity=0.9), "must be above 1"),
        (lambda: sl.tune(lag_loop(), mismatch="20 %"), "must be a number"),
        (lambda: sl.load("absent.toml"), "no such file"),
        (lambda: sl.load(None), "must be a path"),
        (lambda: lag_loop().to_toml("absent/loop.toml"), "there is no folder"),
    ],
)
def test_bad_input_raises_the_one_exception(attempt, message):
    with pytest.raises(sl.InputError, match=message):
        attempt()


@pytest.mark.tier2
def test_the_emulator_runs_silently_under_a_notebooks_event_loop(tmp_path, capfd):
    loop = sl.load(saved(tmp_path, COLUMN)).loops["composition"]
    step = {"at": "0 min", "setpoint": {"xD": 96.5}}

    async def cell():
        return sl.simulate(loop, {"emulator": "wood-berry", "duration": "6 min", "event": [step]})

    assert asyncio.run(cell()).cv["xD"][-1] > 96.3
    assert capfd.readouterr() == ("", "")


def test_a_loop_is_held_to_what_a_file_is():
    model = sl.Model({"y": {"u": "1 / (9s + 1)", "v": "2 / (5s + 1)"}}, time_unit="s")
    mv = {"u": {"limits": (0, 80), "ideal": 90}, "v": {"limits": (0, 80)}}
    with pytest.raises(sl.InputError, match="ideal"):
        sl.Loop(model, period="1 s", cv={"y": {"range": (0, 100)}}, mv=mv, law="dmc")
