import asyncio
import itertools
import subprocess
import sys
import time
from dataclasses import replace

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import nodeid_to_binary

from controller.config.settings import MvTags, PlantSettings
from controller.ipc.messages import (
    Checkpoint,
    LinkState,
    Placement,
    Scanned,
    StateReply,
    StateRequest,
)
from controller.loop.inputs import Action
from controller.loop.snapshot import restore
from controller.loop.spec import Mode
from controller.scan import clocks, outbox, runner
from tests.support.emulator import NAMESPACE, emulator, tags
from tests.support.loops import IntegralLaw
from tests.support.plc import plc, until
from tests.support.proxy import Proxy, listening, proxy
from tests.support.scanning import in_auto, loop_config, scanning


class Unwilling(IntegralLaw):
    def adopt(self, previous, state):
        raise KeyError("a bug")


def assert_replays(messages, loop):
    """Every record follows from the checkpoint before it."""
    state = None
    for message in messages:
        if isinstance(message, Checkpoint):
            state = restore(message.snapshot)
        for record in message.records if isinstance(message, Scanned) else ():
            state, result = loop.step(state, record.inputs)
            assert repr(result) == repr(record.result)


async def test_each_loop_keeps_its_own_period():
    async with plc(y=50.0, u=50.0, v=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config(), loop_config("slow", u="v", period_s=0.15))
        await desk.scans(5, "slow")
    last = next(s for s in reversed(desk.of(Scanned)) if len(s.records) == 2)
    ticks = {r.loop: r.result.counters.scans + r.result.counters.overruns - 1 for r in last.records}
    assert ticks["loop"] == 3 * ticks["slow"]


async def test_orders_reach_the_loop_in_order_once_and_only_in_time():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config())
        desk.order(3, Action.SETPOINT, "y", 53.0)
        desk.order(2, Action.SETPOINT, "y", 52.0)
        desk.order(4, Action.SETPOINT, "y", 54.0, expires_at=time.time() - 1)
        await desk.next()
        desk.order(2, Action.SETPOINT, "y", 52.0, expires_at=0)
        last = (await desk.scans(3))[-1]
    assert [c.id for record in desk.records() for c in record.inputs.commands] == [2, 3]
    assert [number for scanned in desk.of(Scanned) for number in scanned.expired] == [4]
    assert last.result.setpoint == (53.0,)


async def test_a_master_is_scanned_before_its_slave():
    master = loop_config("master", "z", MvTags(tag=None), mv={"cascade": ("loop", "y")})
    async with plc(y=50.0, z=40.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config(), master)
        await desk.next(in_auto, "master")
    both = next(s.records for s in desk.of(Scanned) if in_auto(s.records[0]))
    assert [record.loop for record in both] == ["master", "loop"]
    assert both[1].result.setpoint == both[0].result.output == (pytest.approx(51.11),)


async def test_a_changed_loop_is_swapped_in_without_a_bump_and_a_removed_one_stops():
    async with plc(y=50.0, u=50.0, v=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config(), loop_config("other", u="v"))
        await desk.scans(3)
        for gain in (0.5, 0.02):  # the first is replaced before it has ever run
            desk.assign(server.settings(), loop_config(law=IntegralLaw(gain)))
        desk.assign(server.settings(), removed=("other",))
        await desk.scans(3)
        others = len(desk.records("other"))
        await until(lambda: server.tags["u"].value > 50.2)
    steps = {round(b - a, 6) for a, b in itertools.pairwise(server.written("u"))}
    assert steps - {0.0} == {0.01, 0.02}
    assert [r.result.counters.scans for r in desk.records()] == [*range(1, len(desk.records()) + 1)]
    assert len(desk.records("other")) == others
    assert len(server.network.attempts) == 1


async def test_a_manual_value_is_not_carried_to_another_server():
    async with (
        plc(y=50.0, u=50.0) as server,
        scanning() as desk,
        proxy(server.network.target) as other,
    ):
        desk.assign(server.settings(), loop_config(start_in=Mode.MANUAL))
        await until(lambda: server.written("u"))
        # The same server stands in for another: its valve is elsewhere when it is first read.
        server.tags["u"].store = lambda value: 20.0 if not other.clients else value
        await until(lambda: server.tags["u"].value == 20.0)
        desk.assign(replace(server.settings(), endpoint=other.endpoint))
        await until(lambda: other.clients)
        await desk.scans(3)
        assert server.tags["u"].value == 20.0


async def test_another_sensor_for_a_dv_is_no_step():
    def reading(tag):
        config = loop_config(dv={}, cv={"setpoint": 50.0})
        return replace(config, tags=replace(config.tags, dv=(tag,)))

    async with plc(y=50.0, u=50.0, old=10.0, new=12.0) as server, scanning() as desk:
        desk.assign(server.settings(), reading("old"))
        await desk.next(in_auto)
        desk.assign(server.settings(), reading("new"))
        await desk.next(lambda record: record.inputs.dv[0].value == 12.0)
        await desk.scans(2)
        assert set(server.written("u")) == {50.0}


async def test_a_changed_endpoint_reconnects_and_the_loop_stays_in_auto():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config())
        await desk.next(in_auto)
        async with proxy(server.network.target) as other:
            desk.assign(replace(server.settings(), endpoint=other.endpoint))
            await until(lambda: other.clients and not server.network.clients)
            await desk.next(in_auto)


@pytest.mark.parametrize(("down_s", "mode"), [(5, Mode.AUTO), (5000, Mode.MANUAL)])
async def test_a_stopped_loop_resumes_from_its_last_checkpoint(down_s, mode):
    loop = loop_config(resume_within_s=1000)
    async with plc(y=50.0, u=50.0) as server:
        async with scanning() as desk:
            desk.assign(server.settings(), loop)
            desk.order(1, Action.SETPOINT, "y", 52.0)
            await desk.next(in_auto)
        await until(lambda: len(desk.of(Checkpoint)) > 1)
        last = desk.of(Checkpoint)[-1]
        assert last.snapshot["counters"]["scans"] == len(desk.records())
        async with scanning() as desk:
            desk.assign(
                server.settings(), Placement(loop, restore(last.snapshot), last.time - down_s)
            )
            first = await desk.next(lambda record: not record.inputs.fault)
    assert (first.result.mode, first.result.setpoint) == (mode, (52.0,))


async def test_control_goes_on_without_the_station_and_the_gap_is_marked():
    loop = loop_config()
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop)
        await desk.next(in_auto)
        desk.channels[0].close()
        await until(lambda: len(desk.hellos) == 2)
        await desk.scans(3)
    assert desk.hellos[1].running == {"loop": loop.definition}
    assert desk.messages.count(LinkState("plc", True)) > 1
    assert [checkpoint.after_gap for checkpoint in desk.of(Checkpoint)][:2] == [False, True]
    assert_replays(desk.messages, loop.loop)


async def test_a_station_that_stops_listening_costs_records_and_never_a_scan(monkeypatch):
    monkeypatch.setattr(outbox, "MAX_BYTES", 300_000)
    monkeypatch.setattr(runner, "CHECKPOINT_EVERY_SCANS", 2)
    loop = replace(loop_config(), definition={"bulk": "x" * 200_000})
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.listening.clear()
        desk.assign(server.settings(), loop)
        await until(lambda: len(server.writes) > 25)
        desk.listening.set()
        await until(lambda: any(checkpoint.after_gap for checkpoint in desk.of(Checkpoint)))
        await desk.scans(2)
    assert len(desk.records()) < desk.records()[-1].result.counters.scans
    assert_replays(desk.messages, loop.loop)


async def test_lock_step_waits_for_the_station_and_outlives_the_emulator(monkeypatch):
    monkeypatch.setattr(outbox, "MAX_BYTES", 50_000)
    loop = loop_config(y="Plant.Y", u="Plant.U", period_s=60.0, coast_ticks=0)
    async with scanning() as desk:
        with emulator("mp", "--lock-step") as plant:
            where = {"endpoint": plant.endpoint, "namespace": NAMESPACE}
            desk.assign(PlantSettings(name="plc", secure=False, lock_step=True, **where), loop)
            await desk.next(in_auto)
            desk.listening.clear()
            async with tags(plant.endpoint) as field:
                stood_at = None
                while stood_at != (stood_at := await field.read("Clock.Time")):
                    await asyncio.sleep(0.2)
            desk.listening.set()
            await until(lambda: len(desk.records()) > stood_at / 60 + 10)
        await desk.next(lambda record: record.result.mode is Mode.MANUAL)
        with emulator("mp", "--lock-step", port=plant.port):
            await desk.next(lambda record: not record.inputs.fault)
            await desk.scans(10)
    times = [scanned.time for scanned in desk.of(Scanned)]
    assert {round(b - a, 3) for a, b in itertools.pairwise(times)} == {60}
    counters = desk.records()[-1].result.counters
    assert (counters.scans, counters.overruns) == (len(times), 0)
    assert_replays(desk.messages, loop.loop)


async def test_lock_step_takes_a_heartbeat_on_trust_until_it_has_had_time_to_change():
    loop = loop_config(y="Plant.Y", u="Plant.U", period_s=60.0)
    watch = {"plant_heartbeat": "Plant.Permissive", "plant_heartbeat_timeout_s": 90}
    async with scanning() as desk:
        with emulator("mp", "--lock-step") as plant:
            where = {"endpoint": plant.endpoint, "namespace": NAMESPACE, **watch}
            desk.assign(PlantSettings(name="plc", secure=False, lock_step=True, **where), loop)
            await until(lambda: len(desk.records()) > 2)
    first, second, third = desk.records()[:3]
    assert (first.result.alarms, second.result.alarms) == ((), ())
    assert "has stopped" in third.inputs.fault


async def test_lock_step_writes_nothing_to_a_plant_that_does_not_follow():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(lock_step=True), loop_config())
        records = await desk.scans(3)
    assert all("--lock-step" in record.result.reason for record in records)
    assert server.written("u") == []


def test_a_worker_imports_no_command_line_web_plotting_or_metrics_library():
    code = "import sys, controller.logs, controller.scan.worker, controller.laws.catalogue;"
    code += "print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "asyncua" in loaded.split()
    assert not {"click", "aiohttp", "plotly", "prometheus_client"} & set(loaded.split())


async def test_a_swap_that_fails_trips_its_loop_and_stops_no_other():
    async with plc(y=50.0, u=50.0, v=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config(), loop_config("other", u="v"))
        await desk.next(in_auto)
        desk.assign(server.settings(), loop_config(law=Unwilling()))
        tripped = await desk.next(lambda record: record.result.mode is Mode.OFF)
        await desk.next(in_auto, "other")
    assert "its state was lost" in tripped.result.reason


class Gated(Proxy):
    """Holds back the first request of one type, once `gate` is cleared."""

    def __init__(self, port, request):
        super().__init__(port)
        self.gate, self.holding = asyncio.Event(), False
        self.gate.set()
        self._type = nodeid_to_binary(ua.FourByteNodeId(request))

    async def admit(self, request):
        if request[24:28] == self._type and not self.gate.is_set():
            self.holding = True
            await self.gate.wait()


@pytest.fixture
def patient(monkeypatch):
    """A tick waits for its plant for as long as the test holds a request back."""
    monkeypatch.setattr(clocks.WallClock, "time_limits", lambda *_: clocks.TimeLimits(600, 600))


async def test_a_loop_that_changes_plant_in_mid_tick_keeps_its_records_in_order(patient):
    write = ua.ObjectIds.WriteRequest_Encoding_DefaultBinary
    loop = loop_config()
    async with (
        plc(y=50.0, u=50.0, v=50.0) as server,
        scanning() as desk,
        listening(Gated(server.network.target, write)) as slow,
    ):
        plants = [replace(server.settings(), endpoint=slow.endpoint), server.settings(name="new")]
        desk.assign(plants, loop)
        await desk.next(in_auto)
        slow.gate.clear()
        await until(lambda: slow.holding)
        desk.assign(plants, loop_config(plant="new"))
        await until(lambda: desk.of(Scanned)[-1].plant == "new")
        slow.gate.set()
        await until(lambda: not slow.clients)
        await desk.scans(2)
    assert [r.result.counters.scans for r in desk.records()] == [*range(1, len(desk.records()) + 1)]
    assert_replays(desk.messages, loop.loop)


async def test_an_order_that_follows_a_change_in_mid_tick_is_judged_by_the_new_limits(patient):
    read = ua.ObjectIds.ReadRequest_Encoding_DefaultBinary
    async with (
        plc(y=50.0, u=50.0) as server,
        scanning() as desk,
        listening(Gated(server.network.target, read)) as slow,
    ):
        plant = replace(server.settings(), endpoint=slow.endpoint)
        desk.assign(plant, loop_config(cv={"setpoint": 51.0, "setpoint_limits": (40.0, 60.0)}))
        await desk.next(in_auto)
        slow.gate.clear()
        await until(lambda: slow.holding)
        desk.assign(plant, loop_config(cv={"setpoint": 51.0, "setpoint_limits": (40.0, 80.0)}))
        desk.order(1, Action.SETPOINT, "y", 70.0)
        desk.channels[0].send(StateRequest("loop"))
        await until(lambda: desk.of(StateReply))  # so the worker has all that went before
        slow.gate.set()
        await until(lambda: any(record.inputs.commands for record in desk.records()))
        assert (await desk.next()).result.setpoint == (70.0,)
