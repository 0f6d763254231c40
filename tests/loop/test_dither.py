"""A plant test in auto, inside the loop's step: what the law is given, and every way to end."""

import json
import math

import numpy as np
import pytest

from controller.journal.codec import decode_scan, encode_scan, to_json
from controller.loop.explanation import targets_of
from controller.loop.handover import reconfigured, resumed
from controller.loop.inputs import Action, Command, Reading
from controller.loop.loop import Loop
from controller.loop.plan import Moves, Plan, parse_plan
from controller.loop.result import AlarmKind
from controller.loop.snapshot import restore, snapshot
from controller.loop.spec import Mode
from controller.standby.replicas import replica_of, taken_over
from tests.support.loops import Bench, IntegralLaw, loop_spec
from tests.support.recorder import Recorder

PLAN = Plan("first", 2.0, 3.0, 2.0, {"y": Moves(4.0, "+-")}, {"y": (340.0, 360.0)}, in_auto=True)
LONG = PLAN._replace(moves={"y": Moves(4.0, "+" * 500)})
BAD = (Reading(math.nan, "BadSensorFailure"),)


class Echo(IntegralLaw):
    """Writes its setpoint less 300, so the writes show what it was given."""

    def observe(self, state, sample):
        return {**state, "next": sample.setpoint - 300}


def bench_for(plan=PLAN, cv=None, **changes):
    bench = Bench(loop_spec(cv={"setpoint": 350.0, **(cv or {})}, **changes), Echo(), mv=50.0)
    bench.scan()
    bench.writes.clear()
    bench.command(Action.START_TEST, "", plan.text())
    return bench


def dithered(**changes):
    bench = bench_for(LONG, **changes)
    assert bench.scan(10).output == (54,)
    return bench


def test_the_law_gets_the_dither_tick_for_tick_and_the_operators_setpoint_stands():
    bench = bench_for()
    results = [bench.scan() for _ in range(11)]
    assert bench.writes == [50, 50, 54, 54, 54, 46, 46, 46, 50, 50, 50]
    assert [r.test.dither for r in results] == [(w - 50, 0) for w in bench.writes[:10]] + [()]
    assert {(r.mode, r.setpoint, r.alarms) for r in results} == {("auto", (350,), ())}
    assert [r.test.phase for r in results[-2:]] == ["running", "complete"]


def test_a_new_setpoint_stands_and_the_dither_keeps_within_its_limits():
    bench = dithered(cv={"setpoint_limits": (300, 356)})
    bench.command(Action.SETPOINT, "y", 355.0)
    bench.request("auto")  # as a DCS may repeat it
    result = bench.scan()
    assert (result.setpoint, result.output, result.test.dither) == ((355,), (56,), (1, 0))
    bench.command(Action.ABORT_TEST, "", True)
    assert bench.scan().output == (55,)


def test_dither_rides_on_the_setpoint_of_a_cascades_master():
    result = dithered().scan(remote=((0, 352.0),))
    assert (result.setpoint, result.output) == ((352,), (56,))


def test_finishing_early_is_no_abort():
    bench = dithered()
    bench.command(Action.FINISH_TEST, "", True)
    result = bench.scan()
    assert (result.test.phase, result.alarms, result.output) == ("complete", (), (50,))


def test_a_cv_outside_its_band_ends_the_dither_at_that_scan_and_the_loop_stays_in_auto():
    result = dithered().scan(cv=(Reading(361.0),))
    assert (result.mode, result.output, result.test.phase) == ("auto", (50,), "aborted")
    assert [a.kind for a in result.alarms if "outside its band" in a.message] == [AlarmKind.TEST]


def test_no_new_move_is_made_while_a_cv_is_bad():
    bench = bench_for()
    bench.scan(5)
    assert [bench.scan(cv=BAD).test.dither[0], bench.scan().test.dither[0]] == [4, -4]


@pytest.mark.parametrize(
    ("inputs", "why"),
    [
        ({"cv": BAD}, "BadSensorFailure"),
        ({"denied": "no permissive"}, "left auto: no permissive"),
        ({"hold": "another host controls"}, "left auto: another host controls"),
        ({"fault": "the link is down"}, "the link is down"),
        ({"commands": (Command(9, Action.MODE, "", "shadow"),)}, "requested shadow"),
    ],
)
def test_it_ends_when_the_loop_leaves_auto_and_does_not_come_back_with_it(inputs, why):
    bench = dithered()
    result = bench.scan(6, **inputs)
    assert (result.test.phase, why in result.test.outcome) == ("aborted", True)
    result = bench.scan(2, commands=(Command(10, Action.MODE, "", "auto"),))
    assert (result.mode, result.setpoint, result.output) == ("auto", (350,), (50,))


def test_an_mv_that_does_not_follow_ends_it():
    bench = bench_for(LONG, mv={"separate_readback": True})
    bench.clamp = (50, 50)
    assert "u does not follow: it reads back 50" in bench.scan(80).test.outcome


def test_neither_a_restart_nor_a_standby_nor_a_new_limit_carries_it_on():
    spec = dithered(resume_within_s=60.0).loop.spec
    narrower = Loop(loop_spec(cv={"setpoint": 350.0}, mv={"limits": (0, 90)}), Echo())
    for carried in (
        lambda b: resumed(b.loop, restore(json.loads(to_json(snapshot(b.state)))), 5.0),
        lambda b: reconfigured(narrower, b.loop, b.state),
        lambda b: taken_over(
            b.loop, b.loop.initial_state(), replica_of(spec, b.state, "a", 1), 1.0, True
        ),
    ):
        bench = dithered(resume_within_s=60.0)
        bench.state = carried(bench)
        result = bench.scan()
        assert (result.mode, result.setpoint, result.output) == ("auto", (350,), (50,))
        assert result.test is None or result.test.phase == "aborted"


@pytest.mark.parametrize(
    ("plan", "target", "reason"),
    [
        (PLAN, Mode.MANUAL, "request auto first"),
        (
            PLAN._replace(moves={"u": Moves(1.0, "+")}),
            Mode.AUTO,
            "only setpoints and MV targets: y",
        ),
        (PLAN._replace(in_auto=False), Mode.MANUAL, "only the loop's MVs"),
    ],
)
def test_a_plan_for_another_mode_or_law_is_refused(plan, target, reason):
    command = Command(1, Action.START_TEST, "", plan.text())
    assert reason in Bench().loop.objection(command, target).reason


@pytest.mark.parametrize("cv", [{"setpoint_limits": (300, 353)}, {"zone": (300, 353)}])
def test_it_does_not_start_without_room_for_the_dither(cv):
    bench = bench_for(cv=cv)
    assert "has room from 300 to 353" in bench.scan(5).test.outcome
    assert set(bench.writes) == {50}


def test_only_a_plan_in_auto_needs_the_new_version():
    assert parse_plan(PLAN.text()) == PLAN
    assert [json.loads(p.text())["version"] for p in (PLAN, PLAN._replace(in_auto=False))] == [3, 1]


def unit(y, z, a=None, b=None, scheduled=False):
    """y = a + b and z = a - b / 2, at rest with every signal at 50."""
    model = {
        "time_unit": "s",
        "y": {"a": "exp(-1s) / (4s + 1)", "b": "exp(-2s) / (6s + 1)"},
        "z": {"a": "1 / (5s + 1)", "b": "-0.5 exp(-1s) / (3s + 1)"},
    }
    table = {
        "period": "1 s",
        "start_in": "auto",
        "cv": {"y": {"range": [1, 100], **y}, "z": {"range": [1, 100], **z}},
        "mv": {"a": {"limits": [1, 100], **(a or {})}, "b": {"limits": [1, 100], **(b or {})}},
        "model": model,
        "law": {"type": "dmc"},
    }
    if scheduled:
        table["schedule"] = {"on": "b", "point": [{"at": at, "model": {}} for at in (30, 70)]}
    return Recorder(table).run(3)


def started(loop, **patterns):
    moves = {name: Moves(2.0, pattern) for name, pattern in patterns.items()}
    plan = Plan("t", 5.0, 40.0, 40.0, moves, {"y": (1, 100), "z": (1, 100)}, in_auto=True)
    return loop.command("start_test", "", plan.text()).run(5)


WIDE = {"zone": [30, 70]}


@pytest.mark.parametrize(
    "changes", [{}, {"scheduled": True}, {"a": {"transform": [[1, 60], [50, 30], [100, 1]]}}]
)
def test_free_mvs_follow_their_dither_in_engineering_units_and_come_back(changes):
    loop = started(unit(WIDE, WIDE, **changes), a="+-", b="--")
    assert [loop.run(40).mv[:] for _ in range(3)] == [
        pytest.approx(mvs, abs=0.05) for mvs in ([52, 48], [48, 48], [50, 50])
    ]
    first = loop.results[8]
    why = targets_of(("y", "z"), ("a", "b"), first, first.steady_state)["a"].why
    assert why == "raised for the plant test"


def test_an_abort_brings_back_an_mv_that_nothing_else_would():
    loop = started(unit(WIDE, WIDE), a="++").run(40).command("abort_test", "", True).run(45)
    assert (loop.mv, loop.results[-1].test.phase) == (pytest.approx([50, 50], abs=0.05), "aborted")
    assert replica_of(loop.spec, started(loop, a="+").run(9).state, "a", 1).manual == {}


def test_at_its_optimum_a_unit_gets_the_dither_that_its_limits_have_room_for():
    """The optimum is the corner at which y <= 50 meets b <= 50."""
    loop = unit({"zone": [30, 50]}, WIDE, {"cost": -1}, {"cost": -2, "limits": [1, 50]})
    started(loop, a="+-++", b="+--0")
    # The nearest points to (52, 52), (48, 48), (52, 48) and (52, 50) with a + b <= 100, b <= 50.
    # Distance is in spans, of 99 and 49.
    share = 49**2 / (49**2 + 99**2)
    nearest = [50, 50], [48, 48], [52, 48], [50 + 2 * share, 50 - 2 * share]
    assert [loop.run(40).mv[:] for _ in nearest] == [pytest.approx(n, abs=0.1) for n in nearest]
    loop.run(60)
    assert max(result.cv[0] for result in loop.results) < 50.05
    assert max(result.output[1] for result in loop.results) <= 50
    assert (loop.mv, loop.results[-1].test.phase) == (pytest.approx([50, 50], abs=0.1), "complete")


def test_a_setpoint_that_outranks_a_limit_does_not_lend_its_rank_to_the_dither():
    """With b at its limit, raising y takes z past 50.5."""
    z = {"zone": [30, 50.5], "priority": 2}
    loop = started(unit({"setpoint": 50}, z, b={"limits": [1, 50]}), y="+-").run(80)
    assert max(result.cv[1] for result in loop.results) < 50.6  # 52 if the dither had its way
    assert loop.cv[0] == pytest.approx(48, abs=0.05)


def test_a_test_replays_from_a_stored_state_and_stored_scans():
    loop = started(unit({"setpoint": 50}, WIDE), y="+-", a="-+")
    loop.noise = 0.05
    state = restore(json.loads(to_json(snapshot(loop.run(10).state))))
    del loop.messages[:]
    for message in loop.run(60).messages:
        record = message.records[0]
        scan = decode_scan(0, encode_scan(0.0, record.inputs, record.result))
        state, again = loop.loop.step(state, scan.inputs)
        assert (again.output, again.test) == (scan.result.output, scan.result.test)
    assert np.array_equal(again.test.dither, [-2, 0, 2, 0])


def test_regular_dither_is_not_taken_for_an_oscillation():
    loop = started(unit({"setpoint": 50}, {"setpoint": 50}), y="+-" * 8).run(700)
    assert (loop.results[-1].test.phase, loop.model_alarms) == ("complete", [])
