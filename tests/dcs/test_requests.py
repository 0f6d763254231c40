"""Values from the plant: who wins, and what is never taken."""

import asyncio
import itertools
import re

import pytest

from controller.journal.history import History
from controller.journal.replay import replay
from controller.scan import faceplate, faceplate_tag
from controller.station import faceplates
from tests.dcs.rig import BOTH_WAYS, ONE_WAY, Connection, service, text
from tests.support.station import until

OFF, MANUAL, SHADOW, AUTO = range(4)
MODE, SETPOINT = "flow.RequestedMode", "flow.y.Setpoint"


async def test_the_last_change_wins_and_no_write_comes_back_as_an_echo(tmp_path, plant):
    plant.update(SP=70, Request=OFF)  # left over from before
    async with service(tmp_path, text()) as s:
        await until(lambda: (plant["SP"], plant["Request"], plant["State"]) == (50, AUTO, AUTO))
        plant["SP"] = 60
        await s.shows("y.Setpoint", 60)
        assert await s.write(SETPOINT, 55) == "Good"
        await until(lambda: plant["SP"] == 55)
        plant["SP"] = 60
        await s.shows("y.Setpoint", 60)
        await plant.polled()
        assert [value for tag, value in plant.writes if tag == "SP"] == [50, 55]
        assert await s.audit() == [("write", SETPOINT, "60.0")] * 2
        assert not s.alarm("dcs")


async def test_a_refused_value_jumps_back_and_is_flagged_until_the_next_is_taken(tmp_path, plant):
    async with service(tmp_path, text()) as s:
        plant["SP"] = 95
        await until(lambda: (plant["SP"], plant["Refused"]) == (50, 2))
        assert "between 10 and 90" in s.read("flow.FromPlant.Reason")
        plant["SP"] = 52
        await until(lambda: plant["Refused"] == 0)
        plant["Request"] = 7
        await until(lambda: (plant["Request"], plant["Refused"]) == (AUTO, 1))
        assert [row[:2] for row in await s.audit()] == [
            ("refusal", SETPOINT),
            ("write", SETPOINT),
            ("refusal", MODE),
        ]


@pytest.mark.parametrize("maps", [BOTH_WAYS, ONE_WAY], ids=["both ways", "one way"])
async def test_auto_that_only_stands_in_the_plant_is_never_obeyed(tmp_path, plant, maps):
    async def stays(mode):
        await plant.polled()
        assert (s.read("flow.Mode"), plant["Request"]) == (mode, AUTO)

    async with service(tmp_path, text(maps)) as s:
        await s.shows("Mode", "auto")
        plant["Permit"] = 0
        await s.shows("Mode", "off")
        plant["Permit"] = 1
        await stays("off")
        await plant.outage()
        await stays("off")
        s.rig.edit('"3 s"', '"4 s"')
        assert await s.write("Station.Reload", True) == "Good"
        await stays("off")
        assert await s.audit() == []

        plant["Request"] = MANUAL
        await s.shows("Mode", "manual")
        plant["Request"] = AUTO
        await s.shows("Mode", "auto")
        await s.restart()  # it has no resume_within
        await stays("manual")


async def test_of_what_changed_unseen_only_a_lesser_mode_is_taken(tmp_path, plant):
    async with service(tmp_path, text(ONE_WAY, extra='resume_within = "1 h"')) as s:
        await plant.outage(SP=60, Request=MANUAL)
        await s.shows("Mode", "manual")
        await until(lambda: "SP shows 60.0 for y.Setpoint, but 50 is in force" in s.alarm("dcs"))
        await plant.outage(Request=AUTO)
        plant.statuses["SP"], plant["SP"] = "BadSensorFailure", 70
        await until(lambda: "BadSensorFailure" in s.alarm("dcs"))
        plant.statuses.clear()
        await plant.polled()
        assert await s.audit() == [("write", MODE, "manual")]

        # An off from before the restart has been dealt with. One from during it has not.
        plant["Request"] = OFF
        await s.shows("Mode", "off")
        assert await s.write(MODE, "auto") == "Good"
        await s.shows("Mode", "auto")
        await plant.polled()
        await s.restart()
        await plant.polled()
        assert s.read("flow.Mode") == "auto"
        await s.restart(lambda: (plant.update(Request=SHADOW), plant.writes.clear()))
        await s.shows("Mode", "shadow")
        assert not plant.writes


async def test_an_unseen_entry_is_not_reverted_in_silence(tmp_path, plant, monkeypatch):
    monkeypatch.setattr(faceplate, "TROUBLE_S", 600)
    plant["SP"] = 70  # left over from before, and no news
    async with service(tmp_path, text()) as s:
        await until(lambda: (plant["SP"], plant["State"]) == (50, AUTO))
        await plant.polled()
        await plant.outage(SP=60, Request=MANUAL)
        await until(lambda: "SP changed to 60.0 unseen, so y.Setpoint was not" in s.alarm("dcs"))
        await until(lambda: (plant["SP"], plant["State"]) == (50, MANUAL))
        assert s.alarm("dcs").count("unseen") == 1


async def test_a_changeover_is_no_lost_connection(tmp_path, plant, monkeypatch):
    monkeypatch.setattr(faceplate, "TROUBLE_S", 600)
    read, failing = Connection.read, []

    async def read_or_fail(self, tags):
        if "SP" in tags and "Request" in tags and len(tags) > 2 and failing:
            raise failing.pop()
        return await read(self, tags)

    monkeypatch.setattr(Connection, "read", read_or_fail)
    pair = 'endpoint = ["opc.tcp://127.0.0.1:4840", "opc.tcp://127.0.0.1:4850"]'
    async with service(tmp_path, re.sub(r"endpoint = .*", pair, text())) as s:
        await until(lambda: (plant["State"], len(plant.connections)) == (AUTO, 4))
        failing.append(ConnectionResetError())
        await until(lambda: not failing)
        await plant.polled()
        plant["SP"] = 60
        await s.shows("y.Setpoint", 60)
        assert s.alarm("dcs") == ""


async def test_the_zeros_of_a_restarted_plc_are_not_taken(tmp_path, plant, monkeypatch):
    monkeypatch.setattr(faceplate, "RESTORE_S", 600)
    async with service(tmp_path, text().replace("[10, 90]", "[0, 90]")) as s:
        await until(lambda: plant["Period"] and plant["State"] == AUTO)
        await plant.polled(2)
        plant.update(dict.fromkeys(("SP", "Request", "State", "Period"), 0))
        await s.shows("Mode", "off")
        await until(lambda: plant["SP"] == 50 and "fell to zero" in s.alarm("dcs"))
        assert await s.audit() == [("write", MODE, "off")]
        plant["Request"] = AUTO  # the PLC has loaded what it had retained
        await until(lambda: plant["Request"] == OFF and "restored" in s.alarm("command"))
        await until(lambda: plant["Period"] == 0.05)
        plant["SP"] = 0  # an operator's own zero
        await s.shows("y.Setpoint", 0)


async def test_logic_that_holds_the_tag_at_auto_does_not_overrule_an_operator(
    tmp_path, plant, monkeypatch
):
    monkeypatch.setattr(faceplate, "BOUNCE_S", 600)
    async with service(tmp_path, text()) as s:
        assert await s.write(MODE, "off") == "Good"
        for _ in range(2):
            await until(lambda: plant["Request"] == OFF)
            await plant.polled(2)
            plant["Request"] = AUTO
        await until(lambda: plant["Request"] == OFF and "straight back" in s.alarm("command"))
        assert (s.read("flow.Mode"), await s.audit("write")) == ("off", [])


@pytest.mark.parametrize("habit", ["late", "clamps"])
async def test_a_server_that_alters_or_delays_a_write_starts_no_loop(
    tmp_path, plant, habit, monkeypatch
):
    monkeypatch.setattr(faceplate_tag, "ECHO_S", 600)
    held = []
    async with service(tmp_path, text()) as s:
        await until(lambda: plant["State"] == AUTO)
        keep = plant.store

        def store(tag, value):
            if tag == "SP" and habit == "late":
                held.append(value)
            else:
                keep(tag, min(value, 52) if tag == "SP" else value)

        plant.store = store
        for value in (53, 54):
            assert await s.write(SETPOINT, value) == "Good"
            await until(lambda: ("SP", value) in plant.writes)  # noqa: B023
        for plant["SP"] in list(held):
            await plant.polled(3)
        await plant.polled()
        assert (s.read(SETPOINT), await s.audit()) == (54, [])


async def test_a_chattering_value_is_bounded_and_its_last_value_counts(
    tmp_path, plant, monkeypatch
):
    monkeypatch.setattr(faceplate_tag, "MOVING_S", 0)
    monkeypatch.setattr(faceplate_tag, "BURST", 3)
    monkeypatch.setattr(faceplate_tag, "INTERVAL_S", 600)
    async with service(tmp_path, text(ONE_WAY)) as s:
        for plant["SP"] in itertools.islice(itertools.cycle((51, 52, 53)), 30):
            await plant.polled(1)
        await until(lambda: "changes too often" in s.alarm("dcs"))
        assert len(await s.audit()) == 3
        plant["Request"] = OFF
        await s.shows("Mode", "off")
        plant["SP"] = 66
        monkeypatch.setattr(faceplate_tag, "BURST", 5)  # as if time had passed
        await s.shows("y.Setpoint", 66)


async def test_off_needs_no_station_and_is_audited_and_replayed_later(tmp_path, plant, monkeypatch):
    async with service(tmp_path, text()) as s:
        await until(lambda: plant["State"] == AUTO)
        await s.rig.stop()
        plant.update(Request=OFF, SP=58)
        await until(lambda: plant["State"] == OFF)
        plant.writes.clear()
        plant["Request"] = AUTO
        await plant.polled()
        assert not plant.writes
        monkeypatch.setattr(faceplates, "GRACE_S", 0)  # as if the station stayed away for long
        await s.rig.start(restarted=True)
        await until(lambda: (plant["Request"], plant["Refused"]) == (OFF, 1))
        await s.shows("y.Setpoint", 58)
        assert sorted(await s.audit()) == [
            ("refusal", MODE, "auto"),
            ("write", MODE, "off"),
            ("write", SETPOINT, "58.0"),
        ]
        assert "flow.U" not in dict(plant.writes)
    with History(s.rig.data) as history:
        found = replay(history, "flow", 0, lambda done: None)
    assert found.scans > 0
    assert not found.difference


async def test_off_does_not_wait_for_a_station_that_hangs(tmp_path, plant, monkeypatch):
    monkeypatch.setattr(faceplate, "STATION_WAIT_S", 0.05)
    async with service(tmp_path, text()) as s:
        await until(lambda: plant["State"] == AUTO)
        async with s.rig.station.commands.in_order:
            plant["Request"] = MANUAL
            await until(lambda: plant["State"] == MANUAL)
        await until(lambda: s.rig.station.ledger.fact("order", MODE))
        assert await s.audit() == [("write", MODE, "manual")]


async def test_limits_that_move_together_and_flags_and_buttons(tmp_path, plant):
    maps = """
    [loop.flow.from_plant]
    u.LowLimit = { tag = "Low", scale = { raw = [0, 1000], to = [0, 100] } }
    u.HighLimit = "High"
    u.InService = "Use"
    Acknowledge = "Ack"
    [loop.flow.to_plant]
    Acknowledge = "Ack"
    """
    limits = "range = [0, 100], limits = [5, 55], outer_limits = [0, 90.1], optional = true"
    plant.update(Low=50, High=55, Use=1)
    plant.types |= {"Low": "Int16", "High": "Float", "Use": "Boolean", "Ack": "Boolean"}
    async with service(tmp_path, text(maps, "off").replace("limits = [5, 95]", limits)) as s:
        plant.update(Low=601, High=90.0999984741211, Use=0)  # 90.1 as a Float holds it
        await s.shows("u.LowLimit", 60.1)
        assert (s.read("flow.u.HighLimit"), s.read("flow.u.InService")) == (90.1, False)
        plant["High"] = 91
        await until(lambda: "outer limits" in s.alarm("command"))
        plant["Ack"] = 1
        await until(lambda: not plant["Ack"] and not s.alarm("command"))
        assert len(await s.audit("refusal")) == 1


async def test_only_the_owner_takes_and_shows_and_a_takeover_keeps_only_a_stop(tmp_path, plant):
    async with service(tmp_path, text()) as s:
        await until(lambda: plant["State"] == AUTO)
        owner = asyncio.Event()
        s.worker._redundancy.owns = lambda *_: owner.is_set()
        await plant.polled(2)
        plant.update(SP=60, Request=MANUAL, State=SHADOW)
        await plant.polled()
        assert (s.read("flow.Mode"), plant["SP"], plant["State"]) == ("auto", 60, SHADOW)
        owner.set()
        await until(lambda: (plant["SP"], plant["State"]) == (50, MANUAL))
        assert await s.audit() == [("write", MODE, "manual")]
