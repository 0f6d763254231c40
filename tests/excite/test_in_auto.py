"""From options to a rehearsed test in auto, and such a test in a scenario."""

import tomllib

import numpy as np
import pytest

import steadyloop as sl
from controller.cli.plan_text import plan_text
from controller.config.loops import build_loop
from controller.errors import InputError
from controller.excite.grading import grades_of
from controller.excite.in_auto import Running, rehearse
from controller.excite.record import Recorded
from controller.excite.request import read_request
from controller.excite.situation import Situation
from tests.support import dithered
from tests.support.api import lag_loop
from tests.support.configs import COLUMN, saved, steadyloop

WOOD_BERRY = tomllib.loads(COLUMN)["loop"]["composition"]
REST = {"xD": 96.25, "xB": 0.5, "R": 1.95, "S": 1.71, "F": 2.45}
STEPS = {"signal": "step", "switching_time": "150 min"}
# A level with a zone, which holds only while its two flows are equal.
TANK = {
    "period": "1 min",
    "cv": {"level": {"range": [0, 100], "zone": [40, 50]}},
    "mv": {"inflow": {"limits": [0, 10]}, "outflow": {"limits": [0, 10]}},
    "model": {"time_unit": "min", "level": {"inflow": "0.1 / s", "outflow": "-0.1 / s"}},
    "law": {"type": "dmc"},
}


def rehearsed(definition=WOOD_BERRY, start=REST, **options):
    loop = build_loop("unit", definition)
    given = dict.fromkeys(("duration", "switching_time", "settling_time"))
    given |= {"signal": "prbs", "mv": (), "band": (), "in_auto": True}
    request = read_request(loop, **given | options)
    setpoints = {cv.name: start[cv.name] for cv in loop.loop.spec.cvs if cv.has_setpoint}
    proposal = rehearse("name", request, Running(loop, start, setpoints, (), False))
    return proposal, plan_text(request, Situation(loop.loop.spec, start), proposal)


def test_an_integrators_grade_gives_its_slope_in_the_models_unit_of_time():
    moves = np.repeat([0.0, 1, -1, -1, 1, -1, 1, 0], 10)
    noise = np.random.default_rng(1).normal(0, 0.005, len(moves))
    columns = {"inflow": 5 + moves, "level": 45 + 0.1 * (np.cumsum(moves) - moves) + noise}
    time_s, names = 60.0 * np.arange(len(moves)), ["inflow"]
    (found,) = grades_of(
        Recorded(build_loop("unit", TANK), 0, time_s, columns, names, [], names, ())
    )
    assert (found.gain, *found.interval) == pytest.approx([0.1] * 3, rel=0.1)


def test_the_expected_upset_holds_the_moves_that_the_gains_call_for():
    (plan, expected, warnings), text = rehearsed(amplitude=["xD=0.3", "xB=0.2"], **STEPS)
    moves = np.linalg.solve([[12.8, -18.9], [6.6, -19.4]], np.diag([0.3, 0.2]))
    for mv, settled in zip("RS", moves, strict=True):
        low, high = np.subtract(expected[mv], REST[mv])
        assert low <= settled.min() + 1e-3 < settled.max() - 1e-3 <= high < 0.2
    assert expected["xD"][1] == pytest.approx(96.55, abs=0.05)
    assert (plan.in_auto, warnings) == (True, [])
    assert "Dither on setpoints: xD 0.3" in text


def test_it_warns_of_a_test_that_would_abort_or_tell_too_little():
    (_, _, warnings), _ = rehearsed(amplitude=["xD=0.3"], band=["xD=0.2"], **STEPS)
    assert ["xD will leave its band" in warnings[0], "R, S will move only" in warnings[1]] == [1, 1]


def test_mvs_that_a_level_ties_together_are_named_and_its_band_lies_beyond_its_zone():
    start = {"level": 50, "inflow": 5, "outflow": 5}
    options = {"amplitude": ["5%"], "settling_time": "30 min", "duration": "150 min"}
    (plan, expected, warnings), _ = rehearsed(TANK, start, **options)
    assert (plan.bands, expected["level"][1] < 50.05) == ({"level": (35, 55)}, True)
    assert "inflow, outflow will move only together" in warnings[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"amplitude": []}, "as in --amplitude xD=0.5; this loop has xD, xB"),
        ({"amplitude": ["1%"], "mv": ["R"]}, "not with --mv"),
        ({"amplitude": ["R=0.1"]}, "R has no target.*dither xD, xB"),
        ({"amplitude": ["XD=0.1"]}, "xD"),
        ({"amplitude": ["0.3"]}, "may differ in size and unit"),
        ({"amplitude": ["xD=30"]}, "the setpoint of xD would go from 66.25 to 126.25"),
        ({"amplitude": ["1%"], "signal": "stairs"}, "stairs are taken in manual"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_with_the_fix(options, message):
    with pytest.raises(InputError, match=message):
        rehearsed(**options)


def test_without_the_service_it_starts_none(tmp_path):
    outcome = steadyloop("excite", saved(tmp_path, COLUMN), "--in-auto", "--amplitude", "1%", "-y")
    assert (outcome.code, "needs the running service" in outcome.err) == (2, True)


def scenario(**excite):
    excite = {"amplitude": {"y": 1}, "duration": "70 s", "switching_time": "10 s"} | excite
    return {"duration": "150 s", "event": [{"at": "0 s", "excite": excite}]}


def test_a_scenario_rehearses_a_test_and_reports_its_abort():
    run = sl.simulate(lag_loop(), scenario())
    assert (set(run.dither["y"]), np.ptp(run.setpoint["y"]), run.warnings) == ({-1, 0, 1}, 0, [])
    assert np.ptp(run.cv["y"]) > 1.5
    assert np.array_equal(run.to_frame()["y.dither"], run.dither["y"])
    at = run.setpoint["y"][0]
    (warning,) = sl.simulate(lag_loop(), scenario(band={"y": [at - 0.5, at + 0.5]})).warnings
    assert warning.startswith("the test at 0 s was aborted at")


@pytest.mark.parametrize(
    ("excite", "message"),
    [
        ({"amplitude": {"u": 1}}, "u has no target"),
        ({"amplitude": {}}, "amplitude is empty"),
        ({"duration": "5 s"}, "duration: with a switch every 10 s.*or switching_time"),
    ],
)
def test_a_scenario_names_what_is_wrong_with_its_test(excite, message):
    with pytest.raises(InputError, match=f"excite.*{message}"):
        sl.simulate(lag_loop(), scenario(**excite))


def test_no_loop_is_tuned_against_dither():
    with pytest.raises(InputError, match="remove excite"):
        sl.tune(lag_loop(), scenario=scenario())


@pytest.mark.tier2
def test_wood_berry_with_dither_of_six_times_its_loads_gives_all_four_gains_within_15_percent():
    assert np.abs(dithered.errors(seed=0, deviation=0.05)).max() <= 0.15
