import copy
import math

import numpy as np
import pytest

import steadyloop as sl
from tests.support.api import CASCADE, CASCADE_STEP, LAG, STEP, lag_loop
from tests.support.configs import saved


def closed_loop(controller, scans, read=lambda scan, y: y, most=math.inf):
    """On a lag that differs from the model, with a valve that opens no further than `most`."""
    y, held, sent = 70.0, [40.0] * 3, []
    for scan in range(scans):
        inputs = {"cv": {"y": read(scan, y)}, "setpoint": {"y": 72}, "applied": {"u": held[-1]}}
        sent.append(controller.step(**inputs)["u"])
        held.append(min(sent[-1], most))
        y += (70 + 1.5 * (held[-4] - 40) - y) / 10
    return y, sent


@pytest.mark.parametrize("law", ["imc", "dmc", "pid", "smith", "stc"])
def test_it_makes_a_simulations_moves_from_its_readings(law):
    model = sl.Model({"y": {"u": LAG, "d": "0.5 exp(-4s) / (9s + 1)"}}, time_unit="s", dvs="d")
    loop = lag_loop(law).replace(model=model, dv={"d": {}}, mv={"u": {"max_rate": "0.5 per s"}})
    events = [*STEP["event"], {"at": "20 s", "dv": {"d": 1}}]
    run = sl.simulate(loop, STEP | {"event": events, "noise": {"y": 0.05}})
    controller = loop.controller(mv={"u": 40})
    for _ in range(2):
        readings = zip(run.cv["y"], run.dv["d"], strict=True)
        moves = [controller.step({"y": y}, dv={"d": d}, setpoint={"y": 72}) for y, d in readings]
        assert [move["u"] for move in moves] == run.mv["u"].tolist()
        controller.reset()
        assert controller.setpoint == {"y": 70}


def test_a_cascade_steps_at_its_inner_period_and_returns_the_plants_mvs(tmp_path):
    loop = sl.load(saved(tmp_path, CASCADE)).loops["outer"]
    controller = loop.controller(mv={"Valve": 30})
    temperature, flow = 50.0, 50.0
    for _ in range(400):
        moves = controller.step({"T": temperature, "F": flow}, setpoint={"T": 54})
        temperature += (50 + 0.8 * (flow - 50) - temperature) / 20
        flow += (50 + (moves["Valve"] - 30) - flow) / 2.5
    assert (controller.period_s, controller.mode) == (1, "auto")
    assert moves == pytest.approx({"Valve": 35}, abs=0.01)
    for _ in range(8):
        controller.step({"T": temperature})
    assert controller.mode == "off"
    assert "loop inner: F has status" in controller.reason

    alone = loop.controller(inner_loops=False)
    run = sl.simulate(loop, CASCADE_STEP | {"plant": None, "inner_loops": False})
    moves = [alone.step({"T": value}, setpoint={"T": 54})["Flow"] for value in run.cv["T"]]
    assert (alone.period_s, moves) == (2, run.mv["Flow"].tolist())


@pytest.mark.parametrize(
    ("reading", "why"),
    [({"y": np.nan}, "finite"), ({"y": None}, "NoData"), ({}, "NoData"), ({"y": 101}, "range")],
)
def test_it_coasts_on_bad_readings_then_holds_until_it_is_resumed(reading, why):
    controller = lag_loop().controller(mv={"u": 40})
    y, _ = closed_loop(controller, 8)
    for _ in range(3):
        last = controller.step(reading)
        assert (controller.mode, controller.reason[:8]) == ("auto", "coasting")
    assert controller.step(reading) == controller.step({"y": y}) == last
    assert controller.mode == "manual"
    assert why in controller.reason
    assert why in controller.alarms[0]
    controller.resume()
    assert controller.step({"y": y}) != last
    assert (controller.mode, controller.reason, controller.setpoint) == ("auto", "", {"y": 72})


def test_it_waits_for_its_first_reading():
    controller = lag_loop().controller(mv={"u": 25})
    assert controller.step({}) == {"u": 25}
    assert controller.reason.startswith("waiting")
    assert controller.step({"y": 70}) == pytest.approx({"u": 25})
    assert controller.mode == "auto"


def test_it_does_not_wind_up_behind_a_valve_that_stops_short():
    _, sent = closed_loop(lag_loop().controller(mv={"u": 40}), 300, most=40.5)
    assert max(sent) < 44


def test_an_analysers_reading_may_be_left_out_or_repeated_between_samples():
    loop = lag_loop().replace(cv={"y": {"update_every": "5 s"}})
    samples = {}
    sparse, repeated = (
        closed_loop(loop.controller(mv={"u": 40}), 300, read)
        for read in (
            lambda scan, y: None if scan % 5 else round(y, 2),
            lambda scan, y: samples.setdefault(scan // 5, round(y, 2)),
        )
    )
    assert sparse == repeated
    assert sparse[0] == pytest.approx(72, abs=0.01)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"cv": {"Y": 70}}, 'did you mean "y"'),
        ({"cv": [70]}, "must be a dictionary"),
        ({"cv": {"y": "70"}}, "must be a number"),
        ({"cv": {"y": 70}, "setpoint": {"y": 170}}, "between 0 and 100"),
        ({"cv": {"y": 70}, "setpoint": {"y": np.nan}}, "between 0 and 100"),
        ({"cv": {"y": 70}, "setpoint": {"y": 60}, "applied": {"v": 1}}, '"v" is not'),
    ],
)
def test_a_bad_call_changes_nothing(inputs, message):
    controller = lag_loop().controller(mv={"u": 40})
    closed_loop(controller, 5)
    twin = copy.deepcopy(controller)
    with pytest.raises(sl.InputError, match=message):
        controller.step(**inputs)
    assert controller.step({"y": np.array([70.5])}) == twin.step({"y": 70.5})
