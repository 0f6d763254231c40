"""Loads that wander or cycle, valves that stick, and plants that age gradually."""

import numpy as np
import pytest

import steadyloop as sl
from controller.workbench.simulation.scenario import Load, Scenario
from controller.workbench.simulation.upsets import load_series

IDLE = {"type": "pid", "gain": 1e-9}
PI = {"type": "pid", "gain": 0.3, "integral_time": "3 s"}


def model(u="1", flow="0"):
    return {"time_unit": "s", "y": {"u": u, "flow": flow}}


def run(law, *events, mv=None, **keys):
    signals = {
        "cv": {"y": {"range": (-50, 50), "setpoint": 0}},
        "mv": {"u": {"limits": (-100, 100), **(mv or {})}},
        "dv": {"flow": {"range": (-100, 100)}},
    }
    loop = sl.Loop(model(), period="1 s", law=law, **signals)
    return sl.simulate(loop, {"duration": "120 s", "event": list(events), **keys})


def test_a_wandering_load_has_the_stated_size_and_time_constant():
    load = load_series(Scenario(load={"y": Load(0.3, 120)}), "y", 200_000, 5.0)
    # 4,000 independent values give standard errors of 1 % and 0.01.
    assert load.std() == pytest.approx(0.3, rel=0.04)
    assert np.corrcoef(load[24:], load[:-24])[0, 1] == pytest.approx(np.exp(-1), abs=0.04)


def test_loads_add_to_the_events_and_leave_the_noise_as_it_was():
    cycle = {"amplitude": 2, "period": "40 s"}
    step = {"at": "0 s", "output_load": {"y": 1}, "dv": {"flow": 5}}
    plain = run(IDLE, step, noise={"y": 0.1})
    loaded = run(IDLE, step, noise={"y": 0.1}, load=dict.fromkeys(("y", "u", "flow"), cycle))
    wave = 2 * np.sin(2 * np.pi * np.arange(119) / 40)
    assert (loaded.cv["y"] - plain.cv["y"])[1:] == pytest.approx(2 * wave, abs=1e-5)
    assert loaded.dv["flow"][1:] == pytest.approx(5 + wave)


def test_the_seed_picks_the_load():
    load = {"y": {"deviation": 1, "time_constant": "9 s"}}
    first, again, other = (run(IDLE, load=load, seed=seed).error for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(("stiction", "backlash"), [(2, 0), (0, 0.5), (2, 0.5)])
def test_a_valve_breaks_free_at_the_sum_and_stops_short_by_its_backlash(stiction, backlash):
    step = {"at": "0 s", "setpoint": {"y": 1.2}}
    result = run(PI, step, stiction={"u": stiction}, backlash={"u": backlash})
    request, valve = result.mv["u"][:-1], result.cv["y"]  # the plant is a gain of 1
    gap, moved = np.abs(request - valve[:-1]), np.abs(np.diff(valve)) > 1e-9
    assert moved.any()
    assert (moved == (gap > stiction + backlash + 1e-9)).all()
    assert np.abs(request - valve[1:])[moved] == pytest.approx(backlash)


def test_a_valve_can_begin_to_stick_and_be_mended():
    events = [
        {"at": "0 s", "stiction": {"u": 50}},
        {"at": "1 s", "setpoint": {"y": 1}},
        {"at": "30 s", "stiction": {"u": 0}},
    ]
    y = run(PI, *events).cv["y"]
    assert not y[:31].any()
    assert y[-1] == pytest.approx(1, abs=0.01)


def test_a_gain_ages_by_a_steady_percentage():
    ages = {"at": "0 s", "plant": model(flow="4"), "over": "100 s"}
    steps = [{"at": f"{t} s", "dv": {"flow": n + 1}} for n, t in enumerate((49, 110))]
    y = run(IDLE, ages, *steps, plant=model(flow="1")).cv["y"]
    assert (y[49], y[50], y[110], y[111]) == pytest.approx((0, 2, 2, 6), abs=1e-5)


def test_a_dead_time_and_a_lag_age_too():
    ages = {"at": "0 s", "plant": model(flow="exp(-9s) / (8s + 1)"), "over": "30 s"}
    step = {"at": "40 s", "dv": {"flow": 1}}
    y = run(IDLE, ages, step, plant=model(flow="exp(-2s) / (3s + 1)")).cv["y"]
    assert y == pytest.approx(1 - np.exp(-np.maximum(np.arange(120) - 49, 0) / 8), abs=1e-5)


@pytest.mark.parametrize(
    ("event", "keys", "message"),
    [
        ({"over": "9 s"}, {}, "only a change of plant can be gradual"),
        ({"over": "9 s", "plant": model(u="1/s")}, {}, r"plant\.y\.u.*both integrating"),
        ({}, {"load": {"y": {"deviation": 1}}}, "time_constant: missing"),
        ({}, {"load": {"y": {"amplitude": 1}}}, "period: missing"),
        ({}, {"stiction": {"y": 1}}, "stiction.y"),
        ({"backlash": {"u": -1}}, {}, "backlash.u"),
    ],
)
def test_a_mistake_is_refused_by_its_key(event, keys, message):
    with pytest.raises(sl.InputError, match=message):
        run(IDLE, {"at": "1 s", **event}, **keys)
