import asyncio
import sqlite3
from contextlib import closing

import pytest

from controller.errors import InputError
from controller.ipc.marks import Mark, marked
from controller.journal.codec import to_json
from controller.journal.restore import restored
from controller.loop.snapshot import snapshot
from controller.station import station
from tests.support.station import head, loop_text, rig, until

RESUMING = head() + loop_text(start_in="auto", extra='resume_within = "10 min"')


def tamper(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


async def test_the_self_tuners_state_is_restored_to_the_bit(tmp_path):
    async with rig(tmp_path, RESUMING.replace('"imc", filter_time = "3 s"', '"stc"')) as r:
        worker = await r.worker()
        await r.write("flow.y.Setpoint", 55)
        for k in range(30):
            await worker.scan(cv=50 + 0.2 * k)
        await r.station.flush()
        await r.stop(killed=True)
        found = restored(r.data, [worker.configs["flow"]])["flow"]
        assert to_json(snapshot(found.state)) == to_json(snapshot(worker.states["flow"]))
        await r.start()


async def test_an_acknowledged_setpoint_survives_a_kill_and_a_long_outage(tmp_path):
    async with rig(tmp_path, RESUMING) as r:
        await (await r.worker()).scan()
        await r.station.flush()
        await r.write("flow.y.Setpoint", 70)
        await r.stop(killed=True)
        await r.start()
        assert r.read("flow.y.Setpoint") == 70
        result = await (await r.worker(downtime_s=86400)).scan()
        assert (result.setpoint, result.mode, result.output) == ((70,), "manual", (50,))


@pytest.mark.parametrize(("extra", "mode"), [("", "manual"), ('resume_within = "1 h"', "auto")])
async def test_a_request_for_auto_does_not_get_round_resume_within(tmp_path, extra, mode):
    async with rig(tmp_path, head() + loop_text(extra=extra)) as r:
        await (await r.worker()).scan()
        await r.station.flush()
        await r.write("flow.RequestedMode", "auto")
        await r.stop(killed=True)
        await r.start()
        assert (await (await r.worker()).scan()).mode == mode
        assert ("command" in r.alarms()) == (mode == "manual")


async def test_a_dropped_request_for_auto_is_still_named_after_a_second_kill(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.station.station.FLUSH_S", 3600)
    async with rig(tmp_path) as r:
        await (await r.worker()).scan()
        await r.station.flush()
        await r.write("flow.RequestedMode", "auto")
        await r.stop(killed=True)
        await r.start()
        await r.worker()
        await r.stop(killed=True)
        await r.start(restarted=True)
        assert "RequestedMode = auto was not carried out" in r.read("flow.Alarms")


async def test_a_command_that_was_taken_is_not_taken_again(tmp_path):
    async with rig(tmp_path, head() + loop_text(extra='resume_within = "1 h"')) as r:
        worker = await r.worker()
        await r.write("flow.RequestedMode", "auto")
        await worker.scan()
        await worker.scan(times=5, status="Bad")
        await r.stop()
        await r.start()
        assert (await (await r.worker()).scan()).mode == "manual"
        assert r.alarms() == {"trip"}


async def test_a_restarted_station_ignores_the_file_and_delivers_what_was_pending(tmp_path):
    async with rig(tmp_path, RESUMING) as r:
        worker = await r.worker()
        await r.write("flow.Tuning.filter_time", 7)
        await worker.scan()
        await r.write("flow.y.Setpoint", 70)
        await r.stop(killed=True)
        worker.orders.clear()
        r.edit("[loop.flow]", "[loop.fl")
        await r.start(restarted=True)
        config = worker.configs["flow"]
        result = await (await worker.connect(r)).scan()
        assert (result.mode, result.setpoint) == ("auto", (70,))
        assert worker.configs["flow"] is config
        assert r.alarms() == {"restart", "gap"}


async def test_no_loop_is_placed_while_a_silent_worker_may_be_running_it(tmp_path):
    async with rig(tmp_path, head() + loop_text() + loop_text("other"), workers=2) as r:
        first, second = await r.worker(0), await r.worker(1)
        await until(lambda: first.configs and second.configs)
        await r.stop(killed=True)
        await r.start(restarted=True)
        # The numbers are swapped, so that a fresh plan would differ from what is running.
        second.number = 0
        await second.connect(r)
        await asyncio.sleep(0.1)
        replacement = await r.worker(1)
        await until(lambda: replacement.configs)
        assert (list(second.configs), list(replacement.configs)) == (["other"], ["flow"])


async def test_the_file_wins_where_it_changed_while_the_service_was_stopped(tmp_path):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        await r.write("flow.RequestedMode", "off")
        await worker.scan()
        await r.write("flow.y.Setpoint", 70)
        await r.stop()
        r.edit("setpoint = 50", "setpoint = 45")
        r.edit('start_in = "manual"', 'start_in = "auto"')
        await r.start()
        result = await (await r.worker(downtime_s=1000)).scan()
        assert (result.mode, result.setpoint) == ("auto", (45,))


async def test_a_corrupt_checkpoint_stops_only_its_loop_and_loses_no_setpoint(tmp_path):
    text = RESUMING + loop_text("other", "auto", 'resume_within = "10 min"')
    async with rig(tmp_path, text) as r:
        worker = await r.worker()
        await r.write("flow.y.Setpoint", 70)
        await worker.scan()
        await worker.scan("other")
        await r.stop()
        tamper(r.data / "journal.db", "UPDATE segments SET opening = x'00' WHERE loop = 'flow'")
        await r.start()
        worker = await r.worker()
        result = await worker.scan()
        assert (result.mode, result.setpoint) == ("off", (70,))
        assert r.alarms("flow") == {"restore", "trip"}
        assert (await worker.scan("other")).mode == "auto"


@pytest.mark.parametrize("file", ["journal.db", "ledger.db"])
async def test_either_file_can_be_destroyed_without_losing_a_setpoint(tmp_path, file):
    async with rig(tmp_path, RESUMING) as r:
        await r.write("flow.y.Setpoint", 70)
        await (await r.worker()).scan()
        await r.stop()
        (r.data / file).write_bytes(b"rubbish" * 1000)
        await r.start()
        assert (await (await r.worker()).scan()).setpoint == (70,)
        await until(lambda: "damage" in r.alarms())
        assert [p.read_bytes()[:7] for p in r.data.glob(f"{file}.damaged*")] == [b"rubbish"]
        assert await r.write("flow.y.Setpoint", 60) == "Good"


@pytest.mark.parametrize("file", ["journal.db", "ledger.db"])
async def test_a_newer_format_is_refused_and_left_alone(tmp_path, file):
    async with rig(tmp_path) as r:
        await r.stop()
        tamper(r.data / file, "PRAGMA user_version = 99")
        with pytest.raises(InputError, match="has format 99"):
            await r.start()
        tamper(r.data / file, "PRAGMA user_version = 1")
        await r.start()


async def test_an_unacknowledged_alarm_outlives_the_station(tmp_path):
    async with rig(tmp_path, RESUMING) as r:
        await (await r.worker()).scan(times=2, status="Bad")
        await r.stop()
        await r.start()
        await (await r.worker()).scan()
        assert r.read("flow.Alarms").startswith("[cleared] flow signal")


async def test_a_lost_journal_does_not_bring_back_an_old_request_for_auto(tmp_path):
    async with rig(tmp_path, head() + loop_text(extra='resume_within = "1 h"')) as r:
        worker = await r.worker()
        await r.write("flow.RequestedMode", "auto")
        await worker.scan()
        await worker.scan(denied="the permissive is off")
        await r.stop()
        (r.data / "journal.db").unlink()
        await r.start()
        assert (await (await r.worker()).scan()).mode == "off"


async def test_a_request_for_auto_that_may_have_led_to_an_unstored_trip_is_dropped(tmp_path):
    async with rig(tmp_path, head() + loop_text(extra='resume_within = "1 h"')) as r:
        await (await r.worker()).scan()
        await r.station.flush()
        await r.write("flow.RequestedMode", "auto")
        await r.stop(killed=True)
        mark = Mark(r.data, "flow")
        mark.follow(in_auto=True)
        mark.follow(in_auto=False)
        await until(lambda: marked(r.data))
        await r.start()
        assert (await (await r.worker()).scan()).mode == "manual"
        assert "command" in r.alarms()


async def test_a_loop_that_was_removed_and_is_added_again_starts_as_the_file_says(tmp_path):
    both = head() + loop_text("other") + loop_text(start_in="off")
    async with rig(tmp_path, both) as r:
        worker = await r.worker()
        await r.write("flow.RequestedMode", "manual")
        assert r.read("flow.ModeReason") == "the request takes effect at the next scan"
        assert (await worker.scan()).mode == "manual"
        for text in (head() + loop_text("other"), both):
            r.path.write_text(text)
            await r.write("Station.Reload", True)
            await until(lambda: worker.configs.keys() == r.station.loops.keys())
        assert ((await worker.scan()).mode, r.alarms()) == ("off", set())


async def test_a_loop_added_again_before_its_worker_heard_of_its_removal_starts_afresh(tmp_path):
    other = head() + loop_text("other")
    async with rig(tmp_path, other + loop_text(start_in="auto")) as r:
        worker = await r.worker()
        await r.write("flow.y.Setpoint", 70)
        assert (await worker.scan()).mode == "auto"
        await worker.disconnect()
        for text in (other, other + loop_text(start_in="off")):
            r.path.write_text(text)
            assert await r.write("Station.Reload", True) == "Good"
        await worker.connect(r)  # with a checkpoint of the loop that it still runs
        result = await worker.scan()
        assert (result.mode, result.setpoint, r.alarms("flow")) == ("off", (50,), set())


async def run_remove_and_add_again(r):
    """Leaves the loop in off, with its new state in the station's memory alone."""
    worker = await r.worker()
    await r.write("flow.y.Setpoint", 70)
    await worker.scan()
    await r.station.flush()
    again = RESUMING.replace('start_in = "auto"', 'start_in = "off"')
    for text in (head(), again):
        r.path.write_text(text + loop_text("other"))
        await r.write("Station.Reload", True)
        await until(lambda: worker.configs.keys() == r.station.loops.keys())
    assert (await worker.scan()).mode == "off"


@pytest.mark.parametrize("killed", [True, False])
async def test_a_loop_that_was_added_again_never_resumes_its_former_self(
    tmp_path, monkeypatch, killed
):
    monkeypatch.setattr(station, "FLUSH_S", 3600)
    async with rig(tmp_path, RESUMING + loop_text("other")) as r:
        await run_remove_and_add_again(r)
        await r.write("other.y.Setpoint", 60)  # stores the ledger, and not the journal
        await r.stop(killed)
        await r.start()
        result = await (await r.worker()).scan()
        assert (result.mode, result.write) == ("off", (False,))
        assert result.setpoint == (50,)
        assert r.alarms("flow") == ({"restore"} if killed else set())


async def test_a_new_start_in_holds_although_its_checkpoint_was_never_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(station, "FLUSH_S", 3600)
    async with rig(tmp_path, RESUMING) as r:
        await (await r.worker()).scan()
        await r.stop()
        r.edit('start_in = "auto"', 'start_in = "off"')
        await r.start()
        assert (await (await r.worker()).scan()).mode == "off"
        await r.write("flow.y.Setpoint", 60)
        await r.stop(killed=True)
        await r.start()
        result = await (await r.worker()).scan()
        assert (result.mode, result.setpoint) == ("off", (60,))


async def test_a_manual_value_is_not_restored_over_a_move_that_was_never_stored(tmp_path):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        assert (await worker.scan(times=2)).output == (50.0,)
        assert await r.write("flow.RequestedMode", "auto") == "Good"
        await r.stop()
        await r.start()
        worker = await r.worker()
        worker.mv["flow"] = 50.1  # its first move in auto, well within the read-back's tolerance
        result = await worker.scan(times=2)
        assert (result.mode.value, result.output) == ("manual", (50.1,))
