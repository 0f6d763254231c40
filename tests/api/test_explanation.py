"""Targets and reasons from Python, on a plant whose gain is 1.7."""

import math

import pytest

import steadyloop as sl
from tests.support.api import LAG, STEP, lag_loop

BOTH = {"y": {"range": (0, 100), "setpoint": 70, "zone": (60, math.inf)}}


def test_a_controller_explains_its_last_step():
    controller = lag_loop("dmc", cv=BOTH).controller(mv={"u": 40})
    assert controller.explanation["why"] == {}
    controller.step(cv={"y": 70}, setpoint={"y": 73.4})
    assert controller.setpoint == {"y": 73.4}
    assert controller.explanation["target"] == pytest.approx({"y": 73.4, "u": 42})
    assert controller.explanation["why"] == {"u": "raised to hold y at its setpoint of 73.4"}


def test_a_run_names_a_setpoint_that_yields():
    run = sl.simulate(lag_loop("dmc", cv=BOTH, mv={"u": {"limits": (39, 41)}}), STEP)
    assert run.warnings == ["the setpoint of y was given up, first at 0 s and last at 59 s"]
    frame = run.to_frame()
    assert list(frame)[:5] == ["time_s", "y", "y.setpoint", "u", "y.target"]
    assert set(frame["yielding"]) == {"y"}
    assert list(frame["y.target"]) == run.to_dict()["target"]["y"] == pytest.approx([71.7] * 60)


def test_a_plain_loop_keeps_its_columns_and_explains_its_last_scan():
    run = sl.simulate(lag_loop("dmc"), STEP)
    assert list(run.to_frame()) == ["time_s", "y", "y.setpoint", "u"]
    assert run.explanation["target"]["u"] == pytest.approx(40 + 2 / 1.7)


def test_a_signal_keeps_its_column_whatever_its_name():
    model = sl.Model({"y": {"cost_rate": LAG}}, time_unit="s")
    mv = {"cost_rate": {"limits": (0, 80), "cost": 5}}
    run = sl.simulate(sl.Loop(model, period="1 s", cv=BOTH, mv=mv, law="dmc"), STEP)
    assert list(run.to_frame()["cost_rate"]) == list(run.mv["cost_rate"])
