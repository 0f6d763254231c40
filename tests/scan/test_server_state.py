"""A server may serve its last values as Good, and say only elsewhere that they are dead."""

import asyncio
import itertools

import pytest
from asyncua import ua

from controller.config.examples import CUSTOM, example, example_plants
from controller.ipc.messages import LinkState
from controller.loop.spec import Mode
from tests.support.configs import edited, saved, steadyloop
from tests.support.plc import NAMESPACE, Tag, plc, until
from tests.support.scanning import in_auto, loop_config, scanning
from tests.support.station import head, loop_text

STATES = ua.ServerState


@pytest.mark.parametrize(
    ("state", "level", "words"),
    [
        (STATES.Suspended, 255, "state is Suspended"),
        (STATES.Failed, 255, "state is Failed"),
        (STATES.CommunicationFault, None, "state is CommunicationFault"),
        (STATES.Running, 1, "ServiceLevel is 1 (no data)"),
        (None, 0, "ServiceLevel is 0 (maintenance)"),
    ],
)
async def test_an_unfit_server_gets_no_write_and_trips_the_loop(state, level, words):
    async with plc(y=50.0, u=50.0, beat=0.0) as server, scanning() as desk:
        desk.assign(server.settings(heartbeat="beat"), loop_config(coast_ticks=5))
        await until(lambda: server.written("u"))
        server.state, server.service_level = state, level
        first = (await desk.scans(3))[-1]
        writes = len(server.writes)
        assert words in first.inputs.fault
        assert (await desk.scans(6))[-1].result.mode is Mode.MANUAL
        assert len(server.writes) == writes
        assert words in desk.of(LinkState)[-1].reason
        server.state, server.service_level = STATES.Running, 255
        await until(lambda: desk.of(LinkState)[-1].up and len(server.writes) > writes)
    assert len(server.network.attempts) == 1


@pytest.mark.parametrize(
    ("state", "level", "keys", "trusted"),
    [
        (None, None, {}, True),
        (STATES.Running, 2, {}, True),
        (STATES.Running, 0, {"min_service_level": 0}, True),
        (STATES.Running, 199, {"min_service_level": 200}, False),
        (STATES.Suspended, 0, {"min_service_level": 0}, False),
    ],
)
async def test_the_level_that_is_needed_can_be_set(state, level, keys, trusted):
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        server.state, server.service_level = state, level
        desk.assign(server.settings(**keys), loop_config())
        records = await desk.scans(4)
    assert any(map(in_auto, records)) == bool(server.writes) == trusted
    assert set(server.reads) == {4}  # one request a scan


async def test_a_running_plant_heartbeat_raises_no_alarm_at_the_start():
    pulse = Tag(itertools.count().__next__, "UInt32")
    async with plc(y=50.0, u=50.0, pulse=pulse) as server, scanning() as desk:
        desk.assign(server.settings(plant_heartbeat="pulse"), loop_config(period_s=3600.0))
        await until(desk.records)
    assert in_auto(desk.records()[0])


async def test_check_online_fails_on_an_unfit_server(tmp_path):
    async with plc(**{"flow.Y": 50.0, "flow.U": 50.0}) as server:
        where = ("opc.tcp://127.0.0.1:2", server.network.endpoint)
        text = edited(head(plant_port=2), *where, "urn:steadyloop:emulator", NAMESPACE)
        path = saved(tmp_path, text + 'timeout = "20 s"\n' + loop_text())
        fit = await asyncio.to_thread(steadyloop, "check", path, "--online")
        server.state = STATES.Suspended
        unfit = await asyncio.to_thread(steadyloop, "check", path, "--online")
    assert (fit.code, unfit.code) == (0, 1)
    assert "plant.rig" in unfit.err
    assert "state is Suspended" in unfit.err


@pytest.mark.parametrize(
    ("plant", "cv", "warns"),
    [
        ("", "", True),
        ('plant_heartbeat = "Pulse"\n', "", False),
        ("", 'frozen_after = "1 min", ', False),
        ("", 'stale_after = "1 min", ', False),
    ],
)
def test_check_warns_of_a_loop_with_no_guard_against_frozen_values(tmp_path, plant, cv, warns):
    text = head(2) + plant + edited(loop_text(), "cv.y = { ", "cv.y = { " + cv)
    outcome = steadyloop("check", saved(tmp_path, text))
    assert outcome.code == 0
    assert ("loop flow: nothing guards against frozen values" in outcome.err) == warns


@pytest.mark.parametrize("plant", [CUSTOM, example_plants()[0]])
def test_the_examples_are_guarded(tmp_path, plant):
    outcome = steadyloop("check", saved(tmp_path, example(plant)))
    assert (outcome.code, "frozen" in outcome.err) == (0, False)
