"""Manual writes what the operator wants now, and never a value from some earlier time."""

import pytest

from controller.loop.inputs import Action, Reading, Written
from controller.loop.spec import Mode
from tests.support.loops import Bench, cv_spec, loop_spec, mv_spec

BAD = (Reading(0.0, "BadSensorFailure"),)
REFUSED = (Written(63.0, "BadNotWritable"),)


def in_manual(**mv):
    return Bench(loop_spec(start_in=Mode.MANUAL, mv=mv))


def test_manual_does_not_write_a_position_read_before_the_readback_failed():
    bench = Bench(loop_spec(start_in=Mode.OFF))
    bench.scan()
    bench.mv = [20.0]
    bench.scan(100, mv=BAD)
    bench.request("manual")
    bench.scan(3, mv=BAD)
    assert bench.writes == []
    assert bench.scan().output == (20.0,)


def test_a_loop_tripped_by_an_outage_waits_to_see_where_the_mv_is():
    bench = Bench()
    bench.scan()
    bench.scan(100, fault="the link is down")
    bench.mv = [20.0]
    assert bench.scan(3, mv=BAD).mode is Mode.MANUAL
    bench.scan()
    assert bench.writes == [63.0, 20.0]


def test_an_mv_that_cannot_be_read_can_be_set_but_not_ramped():
    free, limited = in_manual(), in_manual(max_step=1)
    for bench in (free, limited):
        bench.scan(mv=BAD)
        bench.command(Action.MANUAL, "u", 40.0)
    assert free.scan(mv=BAD).output == (40.0,)
    assert "BadSensorFailure" in dict(limited.scan(mv=BAD).refused)[1]
    assert limited.scan().output == (63.0,)


@pytest.mark.parametrize("scans", [1, 100])
def test_manual_does_not_undo_what_the_plant_did_while_it_refused_writes(scans):
    bench = in_manual()
    bench.scan()
    for k in range(1, scans + 1):
        result = bench.scan(written=REFUSED, mv=(Reading(63.0 - 20 * k / scans),))
    assert result.output == (43.0,)


def test_manual_does_not_undo_what_the_plant_did_during_a_long_stall():
    bench = in_manual()
    bench.scan()
    bench.mv = [20.0]
    assert bench.scan(missed=100).output == (20.0,)


@pytest.mark.parametrize("obstacle", ["denied", "fault"])
def test_a_value_given_while_waiting_for_the_plant_is_refused_not_kept(obstacle):
    bench = in_manual()
    bench.scan(5, **{obstacle: "not yet"})
    bench.command(Action.MANUAL, "u", 90.0)
    assert bench.scan(**{obstacle: "not yet"}).refused == ((1, "not yet"),)
    assert bench.scan().output == (63.0,)


def test_an_mv_comes_back_into_service_where_the_plant_has_drifted_it():
    mvs = (mv_spec("u"), mv_spec("v", optional=True))
    bench = Bench(loop_spec(cvs=(cv_spec("a"), cv_spec("b")), mvs=mvs, start_in=Mode.MANUAL))
    bench.scan()
    bench.command(Action.IN_SERVICE, "v", False)
    bench.command(Action.MANUAL, "v", 90.0)
    assert dict(bench.scan().refused) == {2: "v is out of service"}
    for _ in range(40):
        bench.mv[1] -= 0.25
        bench.scan()
    bench.command(Action.IN_SERVICE, "v", True)
    assert bench.scan().output == (63.0, 53.0)


def test_a_wrong_readback_neither_drags_the_output_nor_keeps_it_from_the_operator():
    bench = in_manual(max_step=2, separate_readback=True)
    bench.scan()
    bench.scan(3, mv=(Reading(0.0),))
    bench.command(Action.MANUAL, "u", 68.0)
    bench.scan(4, mv=(Reading(0.0),))
    assert bench.writes == [63, 63, 63, 63, 65, 67, 68, 68]


@pytest.mark.parametrize("flag", [Reading(0.0), Reading(1.0, "BadSensorFailure")])
def test_an_mv_that_is_not_available_takes_no_value_and_is_held_where_it_returns(flag):
    bench = Bench(loop_spec(start_in=Mode.MANUAL))
    bench.scan()
    bench.command(Action.MANUAL, "u", 70.0)
    result = bench.scan(available=(flag,))
    assert (result.write, len(result.refused), result.limit) == ((False,), 1, ("out of service",))
    bench.mv = [63.3]
    assert bench.scan(3, available=(Reading(1.0),)).output == (63.3,)
