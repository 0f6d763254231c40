"""Swings and their causes. `python -m benchmarks.assessment diagnosis` is the whole study."""

import numpy as np
import pytest

import steadyloop as sl
from benchmarks.ailing_loops import AILMENTS, ailing_loop
from benchmarks.assessment import diagnosed

TIME = np.arange(6000.0)
NOISE = np.random.default_rng(0).normal(0, 0.1, len(TIME))


def assessed(cv, mv, setpoint=50.0, **columns):
    data = {"pv": cv, "op": mv, "sp": setpoint + 0 * cv, **columns}
    given = {name: name for name in columns}
    return sl.assess(data, cv="pv", mv="op", setpoint="sp", period="1 s", **given).loops["pv"]


@pytest.mark.parametrize("ailment", [*AILMENTS, "none"])
def test_a_sample_of_the_study(ailment):
    said = [diagnosed(ailment, seed) for seed in range(3)]
    assert said.count(ailment) >= 2
    assert set(said) <= {ailment, "unclear", "none"}


def test_a_swing_that_comes_and_goes_has_its_period_size_and_share():
    wave = 2 * np.sin(2 * np.pi * TIME / 40) * (TIME >= 3600)
    swing = assessed(50 + wave + NOISE, 40 - wave)["cv"]["pv"]["oscillation"]
    assert (swing["period_s"], swing["amplitude"]) == pytest.approx((40, 2), rel=0.03)
    assert (swing["share"], swing["cause"]) == (pytest.approx(0.4, abs=0.01), "load")


def test_a_swing_from_each_scan_to_the_next_is_found():
    wave = (-1.0) ** TIME[:900] + NOISE[:900]
    swing = assessed(50 + wave, 40 - wave)["cv"]["pv"]["oscillation"]
    assert swing["period_s"] == pytest.approx(2, rel=0.1)


def test_a_swing_in_the_setpoint_is_blamed_on_it():
    setpoint, cv = (50 + np.sin(2 * np.pi * (TIME - late) / 200) for late in (0, 20))
    assert assessed(cv + NOISE, cv, setpoint)["diagnosis"] == "setpoint"


def test_an_uneven_swing_too_slow_for_a_tight_tuning_is_unclear():
    size = 1 + 0.8 * np.sin(2 * np.pi * TIME / 1700)
    wave = size * np.sin(2 * np.pi * TIME / 200) + NOISE
    found = assessed(50 + wave, 40 - 0.02 * np.cumsum(wave))
    assert found["diagnosis"] == "unclear"
    assert "in manual" in found["findings"][0]


def test_the_band_of_a_sticking_valve_is_found():
    loop = ailing_loop("stiction", 1006)
    assert "band 4.7" in loop.about
    assert assessed(loop.cv, loop.mv)["mv"]["op"]["stiction"] == pytest.approx(4.7, rel=0.1)


def test_a_position_shows_friction_that_a_noisy_cv_hides():
    request, position = 50 + np.cumsum(NOISE) + 2 * np.sin(TIME / 30), [50.0]
    for wanted in request[:-1]:
        position.append(wanted if abs(wanted - position[-1]) > 1.5 else position[-1])
    cv = 50 + 5 * NOISE[::-1]
    assert assessed(cv, request, position=np.roll(request, 1).round())["diagnosis"] is None
    assert assessed(cv, request, position=np.array(position))["diagnosis"] == "stiction"


def test_setpoint_steps_neither_hide_a_sticking_valve_nor_pass_for_one():
    model = sl.Model({"y": {"u": "exp(-14s) / (21.3s + 1)"}}, time_unit="s")
    signals = {"cv": {"y": {"range": (0, 100), "setpoint": 50}}, "mv": {"u": {"limits": (0, 100)}}}
    loop = sl.Loop(model, period="5 s", law="imc", **signals)
    random = np.random.default_rng(5)
    steps = [
        {"at": f"{5 * scan} s", "setpoint": {"y": random.normal(50, 5)}}
        for scan in random.integers(0, 1400, 14)
    ]
    for stiction, expected in ((0, None), (2, "stiction")):
        scenario = {"duration": "2 h", "noise": {"y": 0.05}, "stiction": {"u": stiction}}
        run = sl.simulate(loop, scenario | {"event": steps})
        assert assessed(run.cv["y"], run.mv["u"], run.setpoint["y"])["diagnosis"] == expected
