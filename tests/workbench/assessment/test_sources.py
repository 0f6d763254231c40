"""`assess` on the journal and on historians' exports."""

import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import steadyloop as sl
from tests.support.configs import steadyloop
from tests.support.recorded import START
from tests.support.recorder import Recorder

COLUMNS = ("--cv", "PV", "--mv", "OP", "--setpoint", "SP")
ERROR = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(0, 0.1, 4000))


def definition(entry="exp(-14s) / (21.3s + 1)", filter_time="20 s"):
    return {
        "period": "5 s",
        "start_in": "auto",
        "cv": {"y": {"range": [0, 100], "setpoint": 50, "unit": "<b>"}},
        "mv": {"u": {"limits": [0, 100]}},
        "model": {"time_unit": "s", "y": {"u": entry}},
        "law": {"type": "imc", "filter_time": filter_time},
    }


def assessed(*arguments):
    outcome = steadyloop("assess", *arguments, "--json")
    assert outcome.code == 0, outcome.err
    return json.loads(outcome.out)


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    """A loop with an aged model for 1,000 scans and the true one for 1,000, and an optimiser."""
    true = definition("1.9 exp(-21s) / (21.3s + 1)")
    aged = Recorder(definition(filter_time="5 s"), true["model"], load=(0.3, 120), name="aged")
    aged.run(1000).reconfigure(true).run(1000)
    earning = definition("2 / (10s + 1)") | {"law": {"type": "dmc"}}
    earning["cv"] = {"y": {"range": [0, 100], "zone": [50, 80]}}
    earning["mv"] = {"u": {"limits": [0, 100], "cost": 3}}
    unit = Recorder(earning, name="unit").run(150).command("mode", "", "manual").run(50)
    aged.messages += unit.messages
    return aged.store(tmp_path_factory.mktemp("data")), aged


def test_the_journal_gives_the_figures_of_the_run(journal):
    folder, recorder = journal
    (loop,) = assessed(folder, "--loop", "aged", "--from", START + 6000, "--spec", "0.2")["loops"]
    error = np.array([50 - result.cv[0] for result in recorder.results[1200:]])
    moves = np.diff([result.output[0] for result in recorder.results[1200:]])
    cv, mv = loop["cv"]["y"], loop["mv"]["u"]
    assert (loop["in_auto"], loop["hours"], cv["dead_time_s"]) == (1, 4000 / 3600, 20)
    assert cv["rms_error"] == pytest.approx(np.sqrt(np.mean(error**2)))
    assert loop["in_spec"] == pytest.approx(np.mean(np.abs(error) <= 0.2))
    assert mv["travel_per_hour"] == pytest.approx(np.abs(moves).mean() * 720)
    # What the load does in five periods, whatever the law. Its standard error is 5 %.
    assert cv["least_rms_error"] == pytest.approx(0.3 * np.sqrt(1 - np.exp(-50 / 120)), rel=0.15)


def test_against_shows_what_a_new_model_gained(journal, tmp_path):
    report, before = tmp_path / "report.html", f"..{START + 4999}"
    found = assessed(journal[0], "--loop", "aged", "--against", before, "--report", report)
    (loop,) = found["loops"]
    assert (loop["against"]["diagnosis"], loop["diagnosis"]) == ("tuning", None)
    assert loop["hours"] == loop["against"]["hours"]
    assert loop["changes"][0].startswith("The typical error of y fell by")
    page = report.read_text().partition("<body>")[2]
    assert "What changed" in page
    assert "<b>" not in page


def test_a_binding_limit_has_its_cost_and_the_worst_loop_comes_first(journal):
    found = sl.assess(journal[0], until=START + 3000)
    assert list(found.loops) == ["aged", "unit"]
    unit = found.loops["unit"]
    assert (unit["in_auto"], unit["in_spec"]) == (0.75, 1)
    assert unit["cost_rate"] == pytest.approx(150, rel=1e-3)
    (limit,) = unit["limits"]
    assert (limit["signal"], limit["limit"], limit["share"]) == ("y", "low limit", 0.75)
    # A unit of y takes half a unit of u, which costs 3 an hour, for 750 s.
    assert limit["cost_per_unit"] == pytest.approx(1.5 * 750 / 3600, rel=1e-3)


def test_a_loop_with_no_scans_in_the_time_is_named(journal):
    outcome = steadyloop("assess", journal[0], "--from", START + 9000)
    assert "no scans of unit" in outcome.err
    assert "y: Harris index" in outcome.out


def table(start="2026-03-01 00:00"):
    """An hour in manual and then auto, with the output at 100 for the last 400 rows."""
    rows = np.arange(len(ERROR))
    return pd.DataFrame(
        {
            "Time": pd.date_range(start, periods=len(rows), freq="10s"),
            "PV": 50 + ERROR,
            "SP": 50.0,
            "OP": np.where(rows < 3600, 40 + rows % 2, 100),
            "Mode": np.where(rows < 360, "MAN", np.where(rows < 2000, "Auto", "CAS")),
        }
    )


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    table().to_csv(path := tmp_path_factory.mktemp("export") / "loop.csv", index=False)
    return path


def test_an_export_gives_its_times_travel_and_index(export):
    options = "--mode", "Mode", "--dead-time", "25 s", "--spec", "PV=49.8.."
    (loop,) = assessed(export, *COLUMNS, *options)["loops"]
    assert (loop["start"], loop["in_auto"]) == ("2026-03-01T00:00:00", 0.91)
    assert loop["at_limit"] == loop["mv"]["OP"]["at_high"] == pytest.approx(400 / 3640)
    assert loop["in_spec"] == np.mean(ERROR >= -0.2)
    assert loop["mv"]["OP"]["travel_per_hour"] == pytest.approx((3239 + 59) / 3639 * 360)
    assert loop["cv"]["PV"]["harris"] == pytest.approx(1 - 0.9**6, abs=0.05)


def test_an_output_that_only_rounds_has_no_travel():
    frame = pd.DataFrame({"time_s": range(400), "PV": ERROR[:400], "OP": 2780 + 1e-5 * ERROR[:400]})
    (loop,) = sl.assess(frame, cv=["PV"], mv=["OP"]).loops.values()
    assert (loop["mv"]["OP"]["travel_per_hour"], loop["mv"]["OP"]["reversals_per_hour"]) == (0, 0)


def test_without_a_dead_time_or_a_mode_it_says_what_it_assumed(export):
    outcome = steadyloop("assess", export, *COLUMNS)
    assert "at least 0.1" in outcome.out
    assert "Without --mode" in outcome.err
    assert "Without --dead-time" in outcome.err


@pytest.mark.parametrize(
    ("zone", "since"),
    [
        (None, "2026-03-01 10:00"),
        (None, datetime(2026, 3, 1, 10)),
        (None, timedelta(hours=10)),
        (None, "3990 s ago"),
        ("+02:00", "2026-03-01 10:00"),
        ("+02:00", "2026-03-01T08:00Z"),
    ],
)
def test_times_are_on_the_files_own_clock(tmp_path, zone, since):
    table(f"2026-03-01 00:00{zone or ''}").to_csv(path := tmp_path / "loop.csv", index=False)
    loop = sl.assess(path, cv="PV", mv="OP", since=since).loops["PV"]
    assert (loop["start"], loop["hours"]) == (f"2026-03-01T10:00:00{zone or ''}", 400 / 360)


def test_a_spreadsheets_day_numbers_are_dates_and_an_empty_mode_is_refused(tmp_path):
    rows = table()[:400].assign(Time=46082.5 + np.arange(400) / 8640, Mode="")
    rows.to_csv(path := tmp_path / "loop.csv", index=False)
    assert assessed(path, *COLUMNS)["loops"][0]["start"] == "2026-03-01T12:00:00"
    assert "is empty" in steadyloop("assess", path, *COLUMNS, "--mode", "Mode").err


def test_a_row_per_change_and_bad_cells_give_the_same_figures(export, tmp_path):
    rows = table().astype({"PV": object}).melt("Time", var_name="Tag", value_name="Value")
    rows = rows[(rows.Value != rows.Value.shift()) | (rows.Tag == "PV")]
    rows.loc[[500, 900], "Value"] = "Bad Input"
    rows.sort_values("Time").to_csv(path := tmp_path / "long.csv", index=False)
    wide, long = (assessed(each, *COLUMNS, "--mode", "Mode")["loops"][0] for each in (export, path))
    assert (long["in_auto"], long["mv"]) == (wide["in_auto"], wide["mv"])
    assert long["cv"]["PV"]["harris"] == pytest.approx(wide["cv"]["PV"]["harris"], rel=0.01)


def test_an_outage_is_left_out_and_said():
    loop = sl.assess(table().drop(range(1000, 3000)), cv="PV", mv="OP", setpoint="SP").loops["PV"]
    assert (loop["hours"], loop["duration_s"]) == (2000 / 360, 40_000)
    assert "The record covers only 50 % of this time." in loop["findings"]


def test_a_short_record_is_not_called_healthy():
    assert sl.assess(table()[:90], cv="PV", mv="OP").loops["PV"]["verdict"] == "too little data"


def test_interpolated_values_get_no_index():
    rows = np.arange(len(ERROR))
    data = table().assign(PV=50 + np.interp(rows, rows[::7], ERROR[::7]))
    found = sl.assess(data, cv="PV", mv="OP", setpoint="SP")
    assert found.loops["PV"]["cv"]["PV"]["harris"] is None
    assert "export the raw samples" in found.warnings[-1]


def test_several_loops_of_one_table_are_ranked():
    data = table().assign(PV2=50 + np.sin(np.arange(len(ERROR)) / 9) + ERROR, OP2=30.0)
    columns = {"cv": {"calm": "PV", "upset": "PV2"}, "mv": ["OP", "OP2"], "setpoint": ["SP", "SP"]}
    assert list(sl.assess(data, **columns, dead_time="20 s").loops) == ["upset", "calm"]


def test_two_like_times_are_not_said_to_differ():
    found = sl.assess(table()[:3600], cv="PV", mv="OP", setpoint="SP", against=(None, "5 h"))
    (change,) = found.loops["PV"]["changes"]
    assert "about the same" in change or "may be chance" in change


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "for a data file, give --cv"),
        (("--cv", "PV"), "needs --cv COL and --mv COL"),
        ((*COLUMNS, "--cv", "Mode"), "give one for each --cv"),
        (("--cv", "PV", "--mv", "PV"), "two roles"),
        ((*COLUMNS, "--from", "2027-01-01"), "covers 11.1 h from 2026-03-01 00:00"),
        ((*COLUMNS, "--from", "noon"), "is not a time"),
        ((*COLUMNS, "--from", "2 h", "--to", "1 h"), "ends before it starts"),
        ((*COLUMNS, "--against", "2 h"), "write two times"),
        ((*COLUMNS, "--from", "0", "--against", "20 h..30 h"), "--against: "),
        ((*COLUMNS, "--spec", "P=1"), "did you mean"),
        ((*COLUMNS, "--spec", "3..1"), "write the limits"),
        ((*COLUMNS, "--dead-time", "14"), "--dead-time 14"),
    ],
)
def test_a_mistake_is_refused_with_its_fix(export, options, message):
    outcome = steadyloop("assess", export, *options)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


def test_the_report_never_replaces_the_data(export):
    assert steadyloop("assess", export, *COLUMNS, "--report", export).code == 2
    assert export.read_text().startswith("Time,")
