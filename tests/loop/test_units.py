from dataclasses import replace
from functools import partial
from graphlib import CycleError

import pytest

from controller.loop.inputs import CANNOT_RISE, Action
from controller.loop.spec import Mode
from controller.loop.units import units_of, wired
from tests.support.cases import design, lag, model_of
from tests.support.loops import Bench, loop_spec


def master_of(slave, name="outer"):
    mv = {"cascade": (slave, "y"), "limits": (0, 500)}
    return loop_spec(name=name, cv={"setpoint": 360}, mv=mv)


def scan(*benches, times=1):
    for _ in range(times):
        results = []
        for bench in benches:
            unit = {b.loop.spec.name: (b.loop.spec, b.state) for b in benches}
            results.append(bench.step(wired(bench.loop.spec, bench.inputs(), unit)))
    return results


def cascade(mv=63.0, **changes):
    inner = loop_spec(name="inner", cv={"gain_signs": (1,)}, track_setpoint=True, **changes)
    return Bench(master_of("inner")), Bench(inner, cv=200.0, mv=mv)


def test_units_join_cascades_and_shared_actuators_with_masters_first():
    specs = [
        loop_spec(name="inner", mv={"actuator": "valve"}),
        loop_spec(name="alone", mv={"actuator": "pump"}),
        master_of("inner"),
        loop_spec(name="trial", mv={"actuator": "valve"}),
    ]
    alone, joined = sorted(units_of(specs), key=len)
    assert (alone, set(joined)) == (("alone",), {"inner", "outer", "trial"})
    assert joined.index("outer") < joined.index("inner")


def test_a_ring_of_cascades_is_refused():
    with pytest.raises(CycleError):
        units_of([master_of("a", name="b"), master_of("b", name="a")])


def test_a_master_waits_for_its_slave_then_starts_from_the_slaves_setpoint():
    outer, inner = cascade(start_in=Mode.MANUAL)
    master, _ = scan(outer, inner, times=20)
    assert (master.mode, outer.writes) == (Mode.OFF, [])
    assert "inner" in master.reason
    inner.request("auto")
    master, slave = scan(outer, inner, times=2)
    assert (master.mode, slave.setpoint) == (Mode.AUTO, (201.0,))


def test_a_master_raises_no_alarm_before_its_slaves_first_scan():
    master, _ = scan(*cascade())
    assert (master.mode, master.alarms) == (Mode.OFF, ())


def test_a_cascaded_setpoint_is_not_the_operators_to_write():
    outer, inner = cascade()
    scan(outer, inner, times=2)
    inner.command(Action.SETPOINT, "y", 100.0)
    _, slave = scan(outer, inner)
    assert slave.setpoint == (202.0,)
    assert "master" in dict(slave.refused)[1]


def test_a_master_does_not_wind_up_behind_a_saturated_slave():
    outer, inner = cascade(mv=99.85)
    master, slave = scan(outer, inner, times=50)
    assert (slave.limit, master.limit, slave.setpoint) == (("high",), ("wind-up",), (202.0,))


def test_a_master_does_not_wind_up_behind_a_slave_whose_only_mv_in_service_is_saturated():
    outer, inner = cascade()
    spec = replace(inner.loop.spec, cvs=(replace(inner.loop.spec.cvs[0], gain_signs=(1, 1)),))
    scan(outer, inner)
    for limits, flag in ((("high", "out of service"), CANNOT_RISE), (("high", ""), 0)):
        unit = {"inner": (spec, inner.state._replace(limit=limits))}
        assert wired(outer.loop.spec, outer.inputs(), unit).windup == (flag,)


def test_two_loops_never_write_one_actuator_together():
    first, second = (Bench(loop_spec(name=name, mv={"actuator": "valve"})) for name in "ab")
    _, waiting = scan(first, second, times=5)
    assert (len(first.writes), second.writes) == (5, [])
    assert "loop a" in waiting.reason


def test_a_master_does_not_wind_up_behind_a_slave_that_a_windup_flag_holds():
    outer, inner = cascade()
    inner.inputs = partial(inner.inputs, windup=(CANNOT_RISE,))
    master, slave = scan(outer, inner, times=50)
    assert (slave.limit, master.limit, slave.setpoint) == (("wind-up",), ("wind-up",), (201.0,))


def imc_master():
    """At rest, with a model whose step response lasts far longer than these tests."""
    law = design("imc", model_of(lag(1, 50, 5)), 1.0, filter_time_s=(5.0,))
    return Bench(master_of("inner"), law, cv=360.0)


def test_a_slaves_first_step_from_its_configured_setpoint_to_its_cv_is_no_move():
    spec = loop_spec(name="inner", cv={"setpoint": 150}, track_setpoint=True, start_in=Mode.MANUAL)
    outer, inner = imc_master(), Bench(spec, cv=200.0)
    scan(outer, inner, times=10)
    inner.request("auto")
    scan(outer, inner, times=20)
    assert outer.writes == pytest.approx([200.0] * 19)


@pytest.mark.parametrize("scans_before_auto", [0, 10])
def test_a_setpoint_matched_to_its_cv_in_manual_is_no_move(scans_before_auto):
    spec = loop_spec(name="inner", cv={"setpoint": 150}, start_in=Mode.MANUAL)
    outer, inner = imc_master(), Bench(spec, cv=200.0)
    scan(outer, inner, times=10)
    inner.command(Action.SETPOINT, "y", 200.0)
    for _ in range(scans_before_auto):
        scan(outer, inner)
    inner.request("auto")
    scan(outer, inner, times=20)
    assert outer.writes == pytest.approx([200.0] * 19)


@pytest.mark.parametrize("mode", [Mode.MANUAL, Mode.AUTO])
def test_a_master_knows_of_a_move_made_by_hand_beneath_it(mode):
    """The move is still inside the dead time, so only a master that saw it can take it back."""
    outer = imc_master()
    inner = Bench(loop_spec(name="inner", track_setpoint=True, start_in=mode), cv=200.0)
    outer.request("off")
    scan(outer, inner, times=10)
    inner.cv = [210.0]
    if mode is Mode.AUTO:
        inner.command(Action.SETPOINT, "y", 210.0)
    scan(outer, inner, times=2)
    inner.request("auto")
    outer.request("auto")
    scan(outer, inner, times=2)
    assert outer.writes[-1] < 209
