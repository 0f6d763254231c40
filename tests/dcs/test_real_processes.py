"""The whole service against the emulator's spare tags, which an OPC UA client plays the DCS on."""

import os
import signal

import pytest

from tests.support.configs import steadyloop
from tests.support.emulator import emulator, tags
from tests.support.pair import COLUMN, FENCE, pair
from tests.support.service import service

pytestmark = [pytest.mark.tier2, pytest.mark.timeout(900)]

REQUEST, SETPOINT, STATE, SCANS = (f"Server.Spare.Number{n}" for n in range(1, 5))
MAPS = """
[loop.column.from_plant]
RequestedMode = "{0}"
"xD.Setpoint" = "{1}"

[loop.column.to_plant]
RequestedMode = "{0}"
"xD.Setpoint" = "{1}"
Mode = "{2}"
Scans = "{3}"
"""
OVER_MODBUS = """
[plant.column]
endpoint = "{}"
security = "none"
word_order = "high-first"
timeout = "20 s"

[loop.column]
period = "200 ms"
start_in = "manual"
on_bad_measurement = {{ coast_for = "10 min" }}
cv.xD = {{ tag = "input:0:float32", range = [0, 100], setpoint = 96.25 }}
mv.R = {{ tag = "holding:0:float32", limits = [1.2, 2.7] }}
model = {{ time_unit = "min", xD.R = "12.8 exp(-1s) / (16.7s + 1)" }}
law = {{ type = "imc" }}
"""


async def enter(dcs, tag, value):
    """Once the service has been seen to poll, as an operator would find it."""
    for _ in range(3):
        scans = await dcs.read(SCANS)
        await dcs.wait_for(SCANS, lambda now, scans=scans: now != scans)
    await dcs.write(tag, value)


async def test_a_faceplate_over_modbus_outlasts_a_frozen_station_and_a_plc_restart(tmp_path):
    maps = MAPS.format(*(f"holding:{65000 + 2 * k}:float32" for k in range(4)))
    with (
        emulator("wood-berry", "--modbus", 0) as plant,
        service(tmp_path, OVER_MODBUS.format(plant.modbus) + maps) as running,
    ):
        async with tags(plant.endpoint) as dcs, running.operator() as station:
            await enter(dcs, SETPOINT, 96.3)
            await station.wait_for("column.xD.Setpoint", 96.3)
            await enter(dcs, "Server.Spare.Reset", True)
            await dcs.wait_for(SETPOINT, lambda value: value == pytest.approx(96.3))
            await station.wait_for("column.Mode", "off")
            await enter(dcs, REQUEST, 3)
            await dcs.wait_for(STATE, 3)
        frozen = running.pids()["station"]
        os.kill(frozen, signal.SIGSTOP)
        try:
            async with tags(plant.endpoint) as dcs:
                await dcs.write(REQUEST, 1)
                await dcs.wait_for(STATE, 1)
        finally:
            os.kill(frozen, signal.SIGKILL)
        async with tags(plant.endpoint) as dcs:
            await enter(dcs, SETPOINT, 101)
            await dcs.wait_for(SETPOINT, lambda value: value == pytest.approx(96.3))
            running.stop()
            assert await dcs.read(STATE) == 0
    written = [(e["user"], e["new"]) for e in running.events("write")]
    assert written == [("plant column", new) for new in ("96.3", "off", "auto", "manual")]
    assert steadyloop("replay", running.config).code == 0


async def test_an_off_that_is_asked_for_during_a_takeover_is_not_lost(tmp_path):
    text = COLUMN + FENCE + MAPS.format(REQUEST, SETPOINT, STATE, SCANS)
    with pair(tmp_path, text=text) as both:
        both.a.start()
        async with tags(both.plant.endpoint) as dcs:
            await dcs.wait_for(STATE, 1)
            both.b.start()
            async with both.a.operator() as a:
                await a.wait_for("column.Owner.Standbys", "b")
            await enter(dcs, REQUEST, 3)
            await enter(dcs, SETPOINT, 96.5)
            async with both.b.operator() as b:
                await b.wait_for("column.xD.Setpoint", 96.5)
                await b.wait_for("column.RequestedMode", "auto")
                both.a.signal_all(signal.SIGKILL)
                await dcs.write(SETPOINT, 97)
                await dcs.write(REQUEST, 0)
                await b.wait_for("column.RequestedMode", "off")
            await dcs.wait_for(STATE, 0)
            await dcs.wait_for(SETPOINT, 96.5)
        assert [event["new"] for event in both.b.events("write") if "user" in event] == ["off"]
        assert not both.b.events("refusal")
