"""Loads that wander, valves with backlash, and plants whose times change."""

import math

import numpy as np
import pytest

from plant_emulator.errors import BadInput, Refused
from tests.emulator.bench import Bench
from tests.emulator.test_files import scripted


def wandering(signal):
    bench = Bench()
    bench[f"Column.{signal}.Load.TimeConstant"] = 10
    bench[f"Column.{signal}.Load.Deviation"] = 0.3
    return bench


def test_a_wandering_load_has_the_stated_size_and_time_constant():
    bench = wandering("xD")
    load = np.array([bench.at(10 * k)["Column.xD"] - 96.25 for k in range(2000)])
    assert load.std() == pytest.approx(0.3, rel=0.06)  # three standard errors
    assert np.corrcoef(load[1:], load[:-1])[0, 1] == pytest.approx(math.exp(-1), abs=0.07)
    bench["Column.xD.Load.Deviation"] = 0
    assert bench.at(1e5)["Column.xD"] == 96.25


def test_a_load_on_an_mv_wanders_the_same_however_often_it_is_read():
    watched, alone = wandering("Reflux"), wandering("Reflux")
    seen = [watched.at(7.5 * k)["Column.xD"] for k in range(1, 41)]
    assert alone.at(300)["Column.xD"] == seen[-1] != 96.25
    assert alone["Column.Reflux.Applied"] == 1.95


def test_a_valve_with_backlash_stays_behind_and_breaks_free_at_the_sum():
    bench, positions = Bench(), []
    bench["Column.Reflux.Fault.Backlash"], bench["Column.Reflux.Fault.Stiction"] = 0.1, 0.05
    for request in (2.09, 2.11, 1.9, 1.85):
        bench["Column.Reflux"] = request
        positions.append(bench["Column.Reflux.Applied"])
    assert positions == pytest.approx([1.95, 2.01, 2.01, 1.95])


def test_an_aged_plant_answers_with_its_new_gain_dead_time_and_lag():
    bench = Bench()
    for name, factor in (("Gain", 1.6), ("DeadTime", 1.5), ("Lag", 2)):
        bench[f"Column.Reflux.Fault.{name}"] = factor
    bench["Column.Reflux"] = 2.05
    for minutes in (1.4, 1.6, 30):
        expected = 1.6 * 1.28 * -math.expm1(-max(minutes - 1.5, 0) / (2 * 16.7))
        assert bench.at(60 * minutes)["Column.xD"] - 96.25 == pytest.approx(expected)


def test_a_move_that_overtakes_an_earlier_one_is_the_one_that_lasts():
    bench = Bench()
    bench["Column.Reflux"] = 2.5
    bench["Column.Reflux.Fault.DeadTime"] = 0.1
    bench.at(1)["Column.Reflux"] = 2.05
    assert bench.at(1e5)["Column.xD"] == pytest.approx(96.25 + 1.28)


def test_a_nonlinear_plant_refuses_another_lag():
    bench = Bench("blending-tank")
    with pytest.raises(Refused, match="nonlinear"):
        bench[f"{bench.plant.prefix}.{bench.plant.mvs[0].name}.Fault.Lag"] = 2


def test_a_script_moves_a_number_gradually_from_where_it_stands(tmp_path):
    event = '[[event]]\nat = "{} s"\n{}\nset = {{ "Column.Steam.Fault.Gain" = {} }}\n'
    text = event.format(10, "", 2) + event.format(100, 'over = "1000 s"\nfor = "9 s"', 4)
    bench = scripted(tmp_path, text)
    gains = [bench.at(t)["Column.Steam.Fault.Gain"] for t in (100, 350, 1100, 1109)]
    assert gains == pytest.approx([2, 2.5, 4, 1])
    with pytest.raises(BadInput, match="cannot change gradually"):
        scripted(tmp_path, event.format(0, 'over = "1 s"', "true").replace("Gain", "RefuseWrites"))
