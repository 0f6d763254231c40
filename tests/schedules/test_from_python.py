"""Schedules through the Python API."""

import pytest

import steadyloop as sl
from controller.config.examples import example
from tests.schedules.rig import Heater, heater_at, text_of
from tests.support.configs import saved


def heater(flows=(0.5, 2.0)):
    def model(flow):
        return sl.Model({"Temp": {"Valve": text_of(*heater_at(flow)), "Flow": 0}}, time_unit="s")

    return sl.Loop(
        period="10 s",
        cv={"Temp": {"range": (0, 100), "setpoint": 53}},
        mv={"Valve": {"limits": (0, 100)}},
        dv={"Flow": {"range": (0, 5)}},
        law="pid",
        schedule={"on": "Flow", "point": [{"at": f, "model": model(f)} for f in flows]},
    )


def test_a_scheduled_loop_is_saved_and_loaded_whole(tmp_path):
    loop = heater()
    loop.to_toml(path := tmp_path / "heater.toml")
    assert sl.load(path).loops["main"].check() == loop.check()
    assert "Flow" in loop._repr_html_()


def test_its_controller_follows_the_flow_like_the_plain_loop_for_that_flow():
    valves = []
    for loop in (heater(), heater().at(2.0), heater().at(0.5)):
        controller, plant = loop.controller({"Valve": 40}), Heater()
        plant.flow = 2.0
        for _ in range(4):
            plant.advance(valve := controller.step({"Temp": plant.temp}, dv={"Flow": 2.0})["Valve"])
        valves.append(valve)
    assert valves[0] == pytest.approx(valves[1])
    assert valves[0] > valves[2] + 3


def test_at_gives_the_model_between_the_points():
    assert heater().at(1.25).model.entries["Temp"]["Valve"] == "0.5 exp(-30s) / (40s + 1)"
    with pytest.raises(sl.InputError, match="value: "):
        heater().at(float("nan"))


def test_a_loaded_loops_points_can_be_replaced_or_removed(tmp_path):
    loop = sl.load(saved(tmp_path, example("blending-tank-scheduled"))).loops["blend"]
    points = loop.definition["schedule"]["point"]
    fewer = loop.replace(schedule={"point": points[2:4]})
    assert [point["at"] for point in fewer.check()["schedule"]["points"]] == [0.35, 0.5]
    plain = fewer.replace(schedule=None, model=loop.at(0.5).model)
    assert "schedule" not in plain.check()
    assert "[station]" in plain.to_toml()
