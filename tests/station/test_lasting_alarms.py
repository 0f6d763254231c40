"""Restarts clear no alarm, and a fault is not an operator's choice."""

import pytest

from controller.ipc.messages import LinkState
from controller.loop.inputs import Reading
from controller.station.console.views import detail
from controller.station.opcua.nodes import status_code
from tests.support.station import head, loop_text, rig, until

FROZEN = head() + loop_text().replace("setpoint = 50,", 'setpoint = 50, frozen_after = "5 s",')
OPTIONAL = f"""{head()}
[loop.flow]
period = "1 s"
start_in = "auto"
cv.y = {{ tag = "Y", range = [0, 100], setpoint = 50 }}
cv.z = {{ tag = "Z", range = [0, 100], zone = [40, 60], optional = true }}
mv.u = {{ tag = "U", limits = [5, 95] }}
model = {{ time_unit = "s", y.u = "1 / (4s + 1)", z.u = "1 / (9s + 1)" }}
law = {{ type = "dmc" }}
"""


def listed(running):
    alarms = running.station.alarms.listed()
    return {a.kind: (a.id, a.active, a.acknowledged) for a in alarms if a.kind != "restore"}


@pytest.mark.parametrize("journal_lost", [False, True])
async def test_acknowledged_alarms_stay_the_same_alarms_across_a_restart(tmp_path, journal_lost):
    async with rig(tmp_path, FROZEN) as running:
        worker = await running.worker()
        worker.channel.send(LinkState("rig", False, "it refuses the heartbeat"))
        await worker.scan(times=8, missed=1)
        running.station.alarms.acknowledge(running.station.alarms.listed(), "someone")
        before = listed(running)
        assert before.keys() == {"link", "signal", "overrun"}
        await running.stop()
        if journal_lost:
            (running.data / "journal.db").unlink()
        await running.start()
        worker = await running.worker()
        worker.channel.send(LinkState("another", True))
        await worker.scan(fault="no link")
        await worker.scan(times=2)
        assert before.items() <= listed(running).items()

        worker.channel.send(LinkState("rig", True))
        for k in range(21):
            await worker.scan(cv=51.0 + k)
        await until(lambda: not before.keys() & listed(running).keys())


async def test_the_alarm_of_a_lost_redundant_server_clears_only_when_it_is_back(tmp_path):
    async with rig(tmp_path, head() + loop_text()) as running:
        worker = await running.worker()
        worker.channel.send(LinkState("rig", True, spare_trouble="b: no answer"))
        worker.channel.send(LinkState("rig", False, "a: no answer; b: no answer"))
        await until(lambda: "link" in listed(running))
        assert listed(running)["spare"][1]
        worker.channel.send(LinkState("rig", True))
        await until(lambda: not listed(running)["spare"][1])


async def test_a_signal_that_a_fault_took_out_can_be_locked_out(tmp_path):
    good, bad = (Reading(50.0),) * 2, (Reading(50.0), Reading(0.0, "BadSensorFailure"))
    async with rig(tmp_path, OPTIONAL) as running:
        worker = await running.worker()

        async def in_service_and_in_use(readings):
            result = await worker.scan(times=6, cv=readings)
            return running.read("flow.z.InService"), "z" not in result.out_of_service

        assert await in_service_and_in_use(good) == (True, True)
        assert await in_service_and_in_use(bad) == (True, False)
        assert running.read("flow.z.InUse") is False
        assert await running.write("flow.z.InService", False) == "Good"
        assert await in_service_and_in_use(good) == (False, False)
        assert await running.write("flow.z.InService", True) == "Good"
        assert await in_service_and_in_use(good) == (True, True)
        assert running.read("flow.z.InUse") is True


async def test_operators_see_the_limit_bits_of_a_reading(tmp_path):
    async with rig(tmp_path) as running:
        await (await running.worker()).scan(status="Good [High]")
        station = running.station
        assert status_code(station.tags.find("flow.y.Value").status()).value == 0x600
        assert detail(station, station.loops["flow"])["cv"][0]["status"] == "Good [High]"
