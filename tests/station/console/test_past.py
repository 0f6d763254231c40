"""The past as it was: limits, marks, the audit trail's filters, and the two clocks of lock-step."""

import csv
import io
import sqlite3
import time
from contextlib import closing

import pytest

from controller.ipc.messages import Scanned
from controller.journal.ledger import FILE, Event
from controller.station.console import past
from tests.support.hand_console import ZONED, hand_console
from tests.support.station import loop_text, until


async def rows(c, path):
    return list(csv.DictReader(io.StringIO(await c.text(f"/api/{path}"))))


async def test_a_trend_has_the_limits_of_its_own_time(tmp_path):
    async with hand_console(tmp_path, ZONED) as c:
        await c.worker.scan()
        times = [time.time()]
        for tag, value in (("u.HighLimit", 80), ("y.ZoneLow", "-inf"), ("u.HighLimit", 95)):
            await c.post("write", f"flow.{tag}", value)
            await c.worker.scan()
            times.append(time.time())
        await c.running.station.flush()
        whole = (await c.get(f"/trend?from={times[0] - 1}&to={times[3]}&points=2000"))["limits"]
        then = (await c.get(f"/trend?from={times[0]}&to={times[1]}"))["limits"]
    assert [each["high"] for each in whole["u"]] == [95, 80, 95]
    assert [each["low"] for each in whole["y"]] == [40, None]
    assert times[0] < whole["u"][1]["from"] < times[1]
    assert (then["u"][-1]["high"], then["y"][-1]["low"]) == (80, 40)


async def test_a_flood_of_events_hides_no_earlier_mark(tmp_path):
    async with hand_console(tmp_path, loop_text()) as c:
        start = round(time.time()) - 3000
        events = [Event(start, "write", "flow", "flow.y.Setpoint", "ann", "1", "2")]
        events += [Event(start + 1000 + n / 10, "alarm", "flow", message="x") for n in range(600)]
        await c.running.station.ledger.commit(events=events)
        marks = (await c.get("/trend"))["events"]
    assert marks[0] == {"time": start, "kind": "write", "text": "ann: y.Setpoint 1 → 2", "count": 1}
    assert sum(mark["count"] for mark in marks) == 601 > past.MOST_MARKS > len(marks)


async def test_the_audits_csv_has_what_its_page_has(tmp_path):
    async with hand_console(tmp_path, loop_text()) as c:
        await c.worker.scan()
        await c.post("write", "flow.y.Setpoint", 55)
        between = time.time()
        for tag, value in (("y.Setpoint", 500), ("y.Setpoint", 56), ("Ü%", 1)):
            await c.post("write", f"flow.{tag}", value)
        await c.running.station.flush()
        for query, count in (
            ("kind=write", 2),
            ("search=SETPOINT", 3),
            ("search=setpoint+500", 1),
            ("search=ü%25", 1),
            ("search=_", 0),
            (f"kind=write&from={between}", 1),
        ):
            page = (await c.api(f"audit?{query}"))["events"][::-1]
            filed = await rows(c, f"audit.csv?{query}")
            assert [row["subject"] for row in filed] == [event["subject"] for event in page]
            assert len(page) == count, query
        assert "plant_time" not in await c.text("/api/audit.csv")


@pytest.mark.parametrize("older_file", [False, True])
async def test_in_lock_step_an_alarm_has_the_time_of_its_scan(tmp_path, older_file):
    async with hand_console(tmp_path, loop_text(), lock_step=True) as c:
        await c.worker.scan(status="Bad")
        await c.worker.scan()
        station, view = c.running.station, c.running.station.loops["flow"]
        await station.flush()
        if older_file:
            with closing(sqlite3.connect(c.running.data / FILE)) as db:
                db.execute("ALTER TABLE events DROP COLUMN plant_time")
            assert [mark["kind"] for mark in (await c.get("/trend"))["events"]] == ["alarm"]
        ahead, alarm = time.time() + 86400, ("signal", "y", "y is frozen")
        record = view.record._replace(result=view.record.result._replace(alarms=(alarm,)))
        c.worker.channel.send(Scanned("rig", ahead, (record,), 0.0, 0.0))
        await until(lambda: view.time == ahead)
        await station.flush()
        (listed,) = (await c.api("alarms"))["alarms"]
        assert listed["raised_at"] < listed["plant_time"] == ahead
        assert [mark["time"] for mark in (await c.get("/trend"))["events"]] == [ahead]
        scans, alarms = await rows(c, "loops/flow/history.csv"), await rows(c, "alarms.csv")
    assert alarms[-1]["plant_time"] == scans[-1]["time"] != alarms[-1]["time"]


async def test_acknowledging_all_that_was_seen_leaves_a_later_alarm_new(tmp_path):
    async with hand_console(tmp_path, loop_text() + loop_text("level")) as c:
        await c.worker.scan(status="Bad")
        seen = await c.api("alarms")
        await c.worker.scan("level", status="Bad")
        assert (await c.post("write", "Station.AcknowledgeUpTo", seen["newest"]))[0] == 200
        alarms = (await c.api("alarms"))["alarms"]
    assert {a["loop"]: a["acknowledged"] for a in alarms} == {"flow": True, "level": False}
