"""A plant test inside the loop's step: exact moves, and every way in which it can end."""

import json
import math
from dataclasses import replace

import pytest

from controller.journal.codec import decode_scan, encode_scan, to_json
from controller.loop.handover import reconfigured, resumed
from controller.loop.inputs import Action, Command, Reading, Written
from controller.loop.loop import Loop
from controller.loop.plan import Moves, Plan
from controller.loop.result import AlarmKind
from controller.loop.snapshot import restore, snapshot
from controller.loop.spec import Mode
from controller.standby.replicas import replica_of, taken_over
from tests.support.loops import Bench, cv_spec, loop_spec, mv_spec

PLAN = Plan("first", 2.0, 3.0, 2.0, {"u": Moves(4.0, "+-")}, {"y": (340.0, 360.0)})
LONG = PLAN._replace(moves={"u": Moves(4.0, "+" * 500)})
BAD = (Reading(math.nan, "BadSensorFailure"),)


def bench_for(plan=PLAN, mode=Mode.MANUAL, **changes):
    """No law. The test is taken at the next scan."""
    bench = Bench(loop_spec(start_in=mode, **changes))
    bench.loop = Loop(bench.loop.spec, None)
    bench.scan()
    bench.writes.clear()
    bench.command(Action.START_TEST, "", plan.text())
    return bench


def displaced(**changes):
    """In mid-test, with the MV moved from 63 to 67."""
    bench = bench_for(LONG, **changes)
    assert bench.scan(10).test.phase == "running"
    assert bench.mv == [67]
    bench.writes.clear()
    return bench


def to_the_end(bench, **changes):
    for _ in range(1000):
        if not (result := bench.scan(**changes)).test.phase.active:
            return result
    raise AssertionError("the test never ended")


def test_moves_follow_the_plan_tick_for_tick_and_end_at_home():
    bench = bench_for()
    result = to_the_end(bench)
    assert bench.writes == [63, 63, 67, 67, 67, 59, 59, 59, 63, 63, 63]
    assert (result.test.phase, result.test.outcome, result.alarms) == ("complete", "", ())


def test_stairs_are_taken_level_by_level_and_an_abort_on_the_top_one_goes_home():
    stairs = PLAN._replace(switch_s=2.0, moves={"u": Moves(4.0, (1.0, 2.0, 1.0, -1.5))})
    bench = bench_for(stairs)
    assert to_the_end(bench).test.phase == "complete"
    assert bench.writes == [63, 63, 67, 67, 71, 71, 67, 67, 57, 57, 63, 63, 63]
    bench = bench_for(stairs)
    bench.scan(5)
    assert bench.mv == [71]
    assert to_the_end(bench, cv=(Reading(361.0),)).test.phase == "aborted"
    assert bench.mv == [63]


def test_moves_keep_the_rate_limit():
    bench = bench_for(mv={"max_step": 2})
    to_the_end(bench)
    assert bench.writes == [63, 63, 65, 67, 67, 65, 63, 61, 63, 63, 63]


def test_lost_ticks_do_not_stretch_the_plan():
    bench = bench_for()
    bench.scan()
    assert bench.scan(missed=4).output == (59,)


def test_a_loop_that_was_off_is_in_manual_only_for_the_test():
    bench = bench_for(mode=Mode.OFF)
    result = bench.scan(5)
    assert (result.mode, result.reason) == ("manual", "a plant test is running: 40 % done")
    result = to_the_end(bench)
    assert (result.mode, result.requested, result.reason, bench.mv) == ("off", "off", "", [63])


def test_a_read_back_that_is_a_little_off_does_not_shift_the_moves_or_their_end():
    bench = Bench(loop_spec(start_in=Mode.MANUAL, mv={"separate_readback": True}))
    bench.scan()
    bench.command(Action.START_TEST, "", PLAN.text())
    results = [bench.scan(mv=(Reading(bench.mv[0] + 0.3),)) for _ in range(15)]
    assert (results[-1].test.phase, set(bench.writes), bench.mv) == ("complete", {59, 63, 67}, [63])


def test_a_cv_outside_its_band_sends_the_mv_home_at_its_rate_and_alarms():
    bench = displaced(mv={"max_step": 1.5})
    bench.cv = [360.5]
    result = to_the_end(bench)
    assert bench.writes == [65.5, 64, 63, 63]
    assert result.test.outcome == "y reached 360.5, outside its band of 340 to 360"
    assert [alarm.kind for alarm in result.alarms] == [AlarmKind.TEST]
    assert bench.scan().alarms == ()


def test_a_brief_bad_reading_only_puts_off_the_next_move():
    bench = bench_for()
    bench.scan(4)
    bench.scan(2, cv=BAD)
    assert to_the_end(bench).test.phase == "complete"
    assert bench.writes[4:8] == [67, 67, 59, 59]


def test_a_lasting_bad_reading_aborts():
    bench = displaced()
    assert to_the_end(bench, cv=BAD).test.outcome == "y has status BadSensorFailure"
    assert bench.writes == [67, 67, 67, 63, 63]


def test_a_bad_dv_is_no_reason_to_abort():
    assert to_the_end(bench_for(dv={}), dv=BAD).test.phase == "complete"


def test_the_mv_goes_home_when_a_lost_link_returns():
    bench = displaced()
    assert bench.scan(30, fault="no link").test.phase == "returning"
    assert bench.writes == []
    assert (to_the_end(bench).test.outcome, bench.mv) == ("no link", [63])


def test_nothing_moves_after_a_long_loss_of_the_link():
    bench = displaced()
    outcome = to_the_end(bench, fault="no link").test.outcome
    assert outcome == "no link; u was left at 67, and was at 63 before the test"
    bench.scan(5)
    assert set(bench.writes) == {67}


def test_an_mv_that_someone_moved_during_an_outage_is_left_alone():
    bench = displaced()
    bench.scan(10, fault="no link")
    bench.mv = [40]
    assert "u was moved by someone else" in to_the_end(bench).test.outcome
    assert set(bench.writes) == {40}


def test_a_return_that_the_plant_refused_is_not_made_later():
    bench = displaced()
    bench.clamp = (67, 67)
    outcome = to_the_end(bench, written=(Written(67, "BadNotWritable"),)).test.outcome
    assert outcome.startswith("the write of u failed with BadNotWritable; u was left at 67")
    assert bench.scan().output == (67,)


def test_a_plant_that_ignores_the_moves_aborts():
    bench = bench_for(LONG)
    bench.clamp = (63, 63)
    assert to_the_end(bench).test.outcome == "u does not follow: it reads back 63, not 67"


@pytest.mark.parametrize("cause", ["denied", "hold"])
def test_nothing_is_written_once_it_is_forbidden(cause):
    bench = displaced()
    result = bench.scan(**{cause: "not permitted"})
    assert result.test.outcome == "not permitted; u was left at 67, and was at 63 before the test"
    bench.scan(5)
    assert 63 not in bench.writes


@pytest.mark.parametrize(
    ("command", "outcome", "mode", "mv"),
    [
        ((Action.ABORT_TEST, "", True), "an operator aborted it", "off", 63),
        ((Action.MODE, "", "manual"), "an operator requested manual", "manual", 63),
        ((Action.MODE, "", "off"), "an operator requested off; u was left at 67", "off", 67),
        ((Action.MANUAL, "u", 70.0), "an operator wrote u; u is the operator's", "manual", 70),
    ],
)
def test_what_an_operator_does_ends_the_test_and_stands(command, outcome, mode, mv):
    bench = displaced(mode=Mode.OFF)
    bench.command(*command)
    assert to_the_end(bench).test.outcome.startswith(outcome)
    assert (bench.scan(5).mode, bench.mv) == (mode, [mv])


def test_writing_one_mv_sends_the_others_home():
    plan = LONG._replace(moves=LONG.moves | {"v": Moves(-2.0, "+" * 500)})
    bench = bench_for(plan, mvs=(mv_spec(), mv_spec("v")))
    bench.scan(5)
    assert bench.mv == [67, 61]
    bench.command(Action.MANUAL, "u", 50.0)
    to_the_end(bench)
    assert bench.mv == [50, 63]


def test_auto_takes_over_from_where_the_test_left_off():
    bench = Bench(loop_spec(start_in=Mode.MANUAL))
    bench.command(Action.START_TEST, "", LONG.text())
    bench.scan(5)
    bench.request("auto")
    result = bench.scan()
    assert (result.mode, result.test.phase, result.output) == ("auto", "aborted", (67,))


@pytest.mark.parametrize(("downtime_s", "mv"), [(5, 63), (3600, 67), (-1, 67)])
def test_a_restart_ends_the_test_and_only_a_short_one_moves_the_mv_back(downtime_s, mv):
    bench = displaced()
    stored = restore(json.loads(to_json(snapshot(bench.state))))
    assert to_json(stored.test) == to_json(bench.state.test)
    bench.state = resumed(bench.loop, stored, downtime_s)
    bench.scan(2, denied="the permissive is false")
    assert to_the_end(bench).test.outcome.startswith("the service restarted")
    bench.scan(5)
    assert set(bench.writes) == {mv}


@pytest.mark.parametrize(
    ("change", "mv"),
    [({"mvs": (mv_spec(limits=(0, 66)),)}, 63), ({"cvs": (cv_spec("z"),)}, 67)],
)
def test_a_new_configuration_aborts(change, mv):
    bench = displaced()
    previous, bench.loop = bench.loop, Loop(replace(bench.loop.spec, **change), None)
    bench.state = reconfigured(bench.loop, previous, bench.state)
    assert to_the_end(bench).test.outcome.startswith("the loop was reconfigured")
    assert bench.mv == [mv]


@pytest.mark.parametrize(
    ("plan", "changes", "why"),
    [
        (PLAN._replace(moves={"u": Moves(38.0, "+")}), {}, "outside its limits of 0 to 100"),
        (PLAN._replace(bands={"y": (0.0, 1.0)}), {}, "y is at 350, outside its band"),
        (PLAN, {"cv": BAD}, "y has status"),
        (PLAN, {"denied": "not permitted"}, "not permitted"),
    ],
)
def test_a_test_that_cannot_start_writes_nothing(plan, changes, why):
    bench = bench_for(plan, Mode.OFF)
    result = to_the_end(bench, **changes)
    assert result.test.outcome.startswith("it could not start")
    assert why in result.test.outcome
    assert (bench.writes, result.requested) == ([], "off")


def test_a_standby_that_takes_over_puts_the_mv_back_and_does_not_carry_on():
    owner = displaced()
    standby = Bench(owner.loop.spec, mv=67.0)
    standby.scan(hold="another host owns it")
    copy = replica_of(owner.loop.spec, owner.state, "a", 1)
    standby.state = taken_over(standby.loop, standby.state, copy, 1.0, hot=True)
    assert (standby.scan(5).test, set(standby.writes)) == (None, {63})


def test_it_is_refused_in_auto_and_during_another():
    bench = Bench()
    bench.command(Action.START_TEST, "", PLAN.text())
    assert "in auto" in bench.scan().refused[0][1]
    bench = displaced()
    bench.command(Action.START_TEST, "", PLAN._replace(name="second").text())
    result = bench.scan()
    assert "already running" in result.refused[0][1]
    assert result.test[:2] == ("first", "running")


@pytest.mark.parametrize(
    "change",
    [
        {"version": 5},
        {"version": 4, "in_auto": False, "start_at": 0},
        {"version": 4, "in_auto": False, "start_at": 1.5},
        {"version": 3},
        {"version": 3, "in_auto": "yes"},
        {"extra": 1},
        {"name": "a\nb"},
        {"switch_s": 0},
        {"switch_s": math.nan},
        {"switch_s": 10**400},
        {"switch_s": 2e6},
        {"lead_s": True},
        {"moves": {}},
        {"moves": {"w": {"amplitude": 1, "pattern": "+"}}},
        {"moves": {"u": {"amplitude": math.inf, "pattern": "+"}}},
        {"moves": {"u": {"amplitude": 1, "pattern": "+x"}}},
        {"moves": {"u": {"amplitude": 1, "pattern": ""}}},
        {"bands": {"y": [2, 1]}},
        {"bands": {"z": [1, 2]}},
        "[]",
        "[" * 9000,
        "prbs",
    ],
    ids=lambda change: str(change)[:40],
)
def test_a_faulty_plan_is_refused(change):
    text = change if isinstance(change, str) else json.dumps(json.loads(PLAN.text()) | change)
    refusal = Bench().loop.objection(Command(1, Action.START_TEST, "", text), Mode.MANUAL)
    assert refusal.status == "BadOutOfRange"


def test_the_journal_keeps_the_plan_and_the_progress():
    bench = bench_for()
    inputs = bench.inputs()
    result = bench.step(inputs)
    scan = decode_scan(1, encode_scan(0.0, inputs, result))
    assert (scan.inputs, scan.result.test) == (inputs, result.test)
    assert scan.result.test.phase.active


def test_a_test_lets_go_of_an_mv_that_is_no_longer_available():
    bench = displaced()
    result = to_the_end(bench, available=(Reading(0.0),))
    assert "u is not available; u was left at 67" in result.test.outcome
    assert bench.writes == []
    bench.mv = [65.0]
    assert bench.scan(3, available=(Reading(1.0),)).output == (65,)


def test_a_test_does_not_start_on_an_mv_that_is_not_available():
    bench = bench_for()
    assert "could not start" in to_the_end(bench, available=(Reading(0.0),)).test.outcome
    assert bench.writes == []
