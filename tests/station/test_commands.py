import asyncio
import difflib
import math
import sqlite3
import time

import pytest

from controller.ipc.messages import Scanned
from controller.journal import ledger
from controller.journal.ledger import read_events
from controller.security.users import ANONYMOUS, Role, User
from controller.station import commands, orders, watch
from tests.support.station import head, loop_text, rig, until


def full(*_):
    raise sqlite3.OperationalError("database or disk is full")


async def test_a_write_reads_back_at_once_and_through_scans_that_predate_it(tmp_path):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        await worker.scan()
        assert await r.write("flow.y.Setpoint", 60) == "Good"
        assert r.read("flow.y.Setpoint") == 60
        view = r.station.loops["flow"]
        worker.channel.send(Scanned("rig", 1.0, (view.record,), 0, 0))
        await until(lambda: view.time == 1.0)
        assert r.read("flow.y.Setpoint") == 60
        assert (await worker.scan()).setpoint == (60,)
        assert not view.pending


async def test_writes_are_audited_with_who_old_and_new_and_so_are_refusals(tmp_path):
    anna = User("anna", Role.OPERATOR)
    async with rig(tmp_path) as r:
        assert await r.write("flow.y.Setpoint", 55.5, anna) == "Good"
        assert await r.write("flow.y.Setpoint", 500, anna) == "BadOutOfRange"
        refusal, write = read_events(r.data, loop="flow")
    assert write[1:7] == ("write", "flow", "flow.y.Setpoint", "anna", "50.0", "55.5")
    assert refusal[1:7] == ("refusal", "flow", "flow.y.Setpoint", "anna", "55.5", "500")
    assert "between 10 and 90" in refusal.message


async def test_a_tag_written_twice_in_one_request_is_audited_with_what_each_write_found(tmp_path):
    async with rig(tmp_path) as r:
        await r.station.write_all(ANONYMOUS, [("flow.y.Setpoint", v) for v in (55, 500, 60)])
        rows = read_events(r.data, kinds=["write"], after=0)
    assert [(row.old, row.new) for row in rows] == [("50.0", "55.0"), ("55.0", "60.0")]


async def test_a_write_that_could_not_be_stored_is_no_old_value(tmp_path, monkeypatch):
    async with rig(tmp_path, head() + loop_text(start_in="off")) as r:
        with monkeypatch.context() as patch:
            patch.setattr(ledger, "_store", full)
            writes = [("flow.RequestedMode", mode) for mode in ("auto", "shadow")]
            await r.station.write_all(ANONYMOUS, writes)
        await r.station.flush()
        rows = read_events(r.data, kinds=["write"])
    assert [(row.old, row.new) for row in rows] == [("off", "shadow")]


async def test_an_acknowledgement_is_audited_with_the_alarm_and_its_loop(tmp_path):
    async with rig(tmp_path, head() + loop_text() + loop_text("heat")) as r:
        for loop in ("flow", "heat"):
            r.station.alarms.condition(loop, "signal", "y", "y is frozen")
        await r.write("Station.AcknowledgeAlarm", r.station.alarms.listed("heat")[0].id)
        await r.write("Station.Acknowledge", True)
        await r.write("flow.Acknowledge", True)
        rows = read_events(r.data, kinds=["write"], after=0)
    assert [(row.loop, row.subject, row.message) for row in rows] == [
        ("heat", "Station.AcknowledgeAlarm", "acknowledged heat alarm signal y: y is frozen"),
        ("flow", "Station.Acknowledge", "acknowledged flow alarm signal y: y is frozen"),
        ("flow", "flow.Acknowledge", "no alarm was waiting for it"),
    ]
    assert {(row.user, row.old, row.new) for row in rows} == {(ANONYMOUS.name, "", "")}


async def test_a_button_is_audited_as_a_request_and_not_as_a_change_of_value(tmp_path):
    buttons = ["Station.Reload", "flow.Revert", "flow.PlantTest.Abort", "flow.Acknowledge"]
    async with rig(tmp_path) as r:
        for button in buttons:
            assert await r.write(button, True) == "Good"
        rows = read_events(r.data, kinds=["write"], after=0)
    assert [(row.subject, row.old, row.new) for row in rows] == [(b, "", "") for b in buttons]
    assert all(row.message for row in rows)


async def test_thousands_of_mistyped_tags_are_refused_while_others_are_served(
    tmp_path, monkeypatch
):
    searches, search = [], difflib.get_close_matches

    def counted(*arguments):
        searches.append(arguments)
        return search(*arguments) if len(searches) < 20 else []

    monkeypatch.setattr(difflib, "get_close_matches", counted)
    async with rig(tmp_path) as r:
        typos = [(f"flow.y.Setpont{n}", 50.0) for n in range(3000)]
        request = asyncio.create_task(r.station.write_all(ANONYMOUS, typos))
        await until(lambda: r.read("flow.LastRefusal"))
        seen_meanwhile = r.read("flow.LastRefusal")
        outcomes = await request
    assert len(searches) < 10
    assert {outcome.status for outcome in outcomes} == {"BadNodeIdUnknown"}
    assert "did you mean flow.y.Setpoint?" in outcomes[0].reason
    assert "Setpont2999" not in seen_meanwhile


async def test_bad_writes_are_refused_and_change_nothing(tmp_path):
    async with rig(tmp_path, head() + loop_text(start_in="auto")) as r:
        for name, value, status in [
            ("flow.y.Setpoint", math.nan, "BadOutOfRange"),
            ("flow.y.Setpoint", math.inf, "BadOutOfRange"),
            ("flow.y.Setpoint", 10**400, "BadOutOfRange"),
            ("flow.y.Setpoint", "60", "BadTypeMismatch"),
            ("flow.y.Setpoint", True, "BadTypeMismatch"),
            ("flow.y.Setpoint", [60.0], "BadTypeMismatch"),
            ("flow.y.Setpoint", None, "BadTypeMismatch"),
            ("flow.y.Value", 60, "BadNotWritable"),
            ("flow.y.setpoint", 60, "BadNodeIdUnknown"),
            ("\ud800'; DROP TABLE events;" * 1000, 60, "BadNodeIdUnknown"),
            ("flow.RequestedMode", "automatic", "BadOutOfRange"),
            ("flow.RequestedMode", "a" * 10**6, "BadOutOfRange"),
            ("flow.u.Manual", 60, "BadInvalidState"),
            ("flow.u.InService", False, "BadInvalidState"),
            ("flow.Tuning.prediction_horizon", 2.5, "BadTypeMismatch"),
        ]:
            assert await r.write(name, value) == status, name
        assert not r.station.loops["flow"].pending
        assert len(read_events(r.data, kinds=["refusal"])) == 15


@pytest.mark.parametrize(
    ("role", "allowed"), [(Role.VIEWER, 0), (Role.OPERATOR, 3), (Role.ENGINEER, 6)]
)
async def test_each_role_may_do_its_own_and_no_more(tmp_path, role, allowed):
    writes = [
        ("flow.y.Setpoint", 51),
        ("flow.RequestedMode", "off"),
        ("Station.Acknowledge", True),
        ("flow.Tuning.filter_time", 5),
        ("flow.u.HighLimit", 80),
        ("Station.Reload", True),
    ]
    async with rig(tmp_path) as r:
        statuses = [await r.write(*write, User("x", role)) for write in writes]
    assert statuses == ["Good"] * allowed + ["BadUserAccessDenied"] * (6 - allowed)


async def test_a_manual_value_is_judged_by_the_mode_that_pending_commands_lead_to(tmp_path):
    async with rig(tmp_path, head() + loop_text(start_in="auto")) as r:
        worker = await r.worker()
        await worker.scan()
        batch = [("flow.RequestedMode", "Manual "), ("flow.u.Manual", 99), ("flow.u.Manual", 40)]
        outcomes = await r.station.write_all(ANONYMOUS, batch)
        assert [o and o.status for o in outcomes] == [None, "BadOutOfRange", None]
        assert r.read("flow.u.Manual") == 40
        assert (await worker.scan()).output == (40,)


async def test_a_tripped_loop_takes_manual_values_and_stays_out_of_auto(tmp_path):
    async with rig(tmp_path, head() + loop_text(start_in="auto")) as r:
        worker = await r.worker()
        await worker.scan()
        await worker.scan(times=5, status="BadSensorFailure")
        assert r.station.tags.find("flow.y.Value").status() == "BadSensorFailure"
        assert await r.write("flow.u.Manual", 45) == "Good"
        await worker.scan()
        assert (r.read("flow.RequestedMode"), r.read("flow.Mode")) == ("auto", "manual")
        assert r.alarms() == {"trip"}
        await r.write("flow.RequestedMode", "auto")
        await worker.scan()
        assert (r.read("flow.Mode"), r.alarms()) == ("auto", set())
        assert r.read("flow.Alarms.Unacknowledged") == 2
        await r.write("flow.Acknowledge", True)
        assert r.read("Station.Alarms") == ""


async def test_a_refusal_at_the_tick_is_an_alarm(tmp_path):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        await worker.scan()
        assert await r.write("flow.u.Manual", 40) == "Good"
        await worker.scan(denied="the permissive is off")
        assert "flow.u.Manual = 40.0 was not carried out: the permissive" in r.read("flow.Alarms")


async def test_a_move_that_no_scan_takes_expires_and_a_setpoint_does_not(tmp_path, monkeypatch):
    monkeypatch.setattr(orders, "GRACE_S", -2)
    monkeypatch.setattr(watch, "GRACE_S", 0)
    async with rig(tmp_path) as r:
        worker = await r.worker()
        await worker.scan()
        await worker.disconnect()
        assert (r.read("flow.Mode"), r.read("flow.ModeReason")[:15]) == ("off", "the loop is not")
        await r.write("flow.u.Manual", 20)
        await r.write("flow.y.Setpoint", 70)
        await until(lambda: "command" in r.alarms("flow"))
        result = await (await r.worker()).scan()
        assert (result.setpoint, result.output) == ((70,), (50,))
        assert "worker" in r.alarms("")


async def test_a_setpoint_that_a_master_is_writing_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.station.view.SILENT_S", 600)  # a silent master counts as off
    outer = loop_text("outer").replace('tag = "outer.U"', 'cascade = "flow.y"')
    outer = outer.replace(', unit = "%", limits = [5, 95]', ", limits = [10, 90]")
    async with rig(tmp_path, head() + loop_text() + outer) as r:
        await (await r.worker()).scan("outer")
        assert await r.write("flow.y.Setpoint", 60) == "BadInvalidState"
        assert "loop outer is writing" in r.read("flow.LastRefusal")
        await r.write("outer.RequestedMode", "off")
        assert await r.write("flow.y.Setpoint", 60) == "BadInvalidState"
        assert "follows the measurement" in r.read("flow.LastRefusal")
        await r.write("flow.RequestedMode", "auto")
        assert await r.write("flow.y.Setpoint", 60) == "Good"


async def test_with_a_full_disk_a_loop_can_leave_auto_and_nothing_else(tmp_path, monkeypatch):
    async with rig(tmp_path, head() + loop_text(start_in="auto")) as r:
        worker = await r.worker()
        await worker.scan()
        with monkeypatch.context() as patch:
            patch.setattr(ledger, "_store", full)
            assert await r.write("flow.y.Setpoint", 60) == "BadResourceUnavailable"
            assert await r.write("flow.u.HighLimit", 60) == "BadResourceUnavailable"
            assert await r.write("flow.RequestedMode", "manual") == "Good"
            result = await worker.scan()
            assert (result.mode, result.setpoint) == ("manual", (50,))
            assert r.read("flow.u.HighLimit") == 95
            await until(lambda: "storage" in r.alarms())
        await until(lambda: "storage" not in r.alarms())
        assert [e.new for e in read_events(r.data, kinds=["write"])] == ["manual"]


async def test_a_flood_is_refused_but_cannot_keep_a_loop_in_auto(tmp_path, monkeypatch):
    monkeypatch.setattr(commands, "PER_SECOND", 0.0)
    async with rig(tmp_path, head() + loop_text(start_in="auto")) as r:
        flood = [("flow.y.Setpoint", 50.0)] * (commands.BURST + 500)
        outcomes = await r.station.write_all(ANONYMOUS, flood)
        assert outcomes.count(None) == commands.MAX_PENDING
        assert await r.write("flow.y.Setpoint", 51) == "BadTooManyOperations"
        assert await r.write("flow.RequestedMode", "off") == "Good"
        assert len(read_events(r.data, kinds=["refusal"], end=time.time())) < 5


async def test_overruns_alarm_until_scans_are_on_time_again(tmp_path):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        await worker.scan(missed=3)
        assert (r.read("flow.Overruns"), r.alarms()) == (3, {"overrun"})
        await worker.scan(times=watch.OVERRUN_SCANS)
        assert not r.alarms()
