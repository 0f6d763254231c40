"""Real hosts, etcd and plant, judged by the plant's log of the writes that it was sent."""

import asyncio
import json
import os
import signal
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import aiohttp
import pytest
from asyncua import ua

from tests.support.browser import chromium
from tests.support.configs import steadyloop
from tests.support.emulator import tags
from tests.support.pair import COLUMN, FENCE, SPANS, pair
from tests.support.plc import Tag, plc
from tests.support.service import wait_until
from tests.support.station import until_service_level

pytestmark = [pytest.mark.tier2, pytest.mark.timeout(900)]

SETPOINT, FILTER = "column.xD.Setpoint", "column.Tuning.filter_time"


async def read(host, name):
    async with host.operator() as station:
        return await station.read(name)


async def expect(host, wanted):
    async with host.operator() as station:
        for name, value in wanted.items():
            await station.wait_for(name, value)


async def write(host, name, value):
    async with host.operator() as station:
        await station.write(name, value)


async def refusal(host, name, value):
    with pytest.raises(ua.UaStatusCodeError):
        await write(host, name, value)
    return await read(host, "column.LastRefusal")


async def preview(host, tag, value):
    async with aiohttp.ClientSession(host.console) as http:
        reply = await http.post("/api/preview", json={"tag": tag, "value": value})
        return reply.status, (await reply.json()).get("error")


def alarm(text):
    return lambda alarms: any(text in a and "[cleared]" not in a for a in alarms.splitlines())


def command(host, *arguments):
    with ThreadPoolExecutor() as thread:  # it runs an event loop of its own
        return thread.submit(steadyloop, *arguments, "--endpoint", host.endpoint).result()


def more_writes(both, count=10):
    before = len(both.accepted())
    wait_until(lambda: len(both.accepted()) >= before + count, "the plant being written")


async def settle(both, setpoint):
    async with tags(both.plant.endpoint) as plant:
        await plant.wait_for("Column.xD", lambda value: abs(value - setpoint) < 1e-4)
        await plant.wait_for("Column.xB", lambda value: abs(value - 0.5) < 1e-4)


async def start_in_auto(both):
    """Host a controls, away from the configured setpoint; host b stands by."""
    both.a.start()
    await expect(both.a, {"column.Owner": "a", "column.Mode": "manual"})
    await write(both.a, "column.RequestedMode", "auto")
    await write(both.a, SETPOINT, 96.5)
    both.b.start()
    await expect(both.a, {"column.Owner.Standbys": "b"})
    await expect(both.b, {SETPOINT: 96.5, "column.RequestedMode": "auto", "column.Mode": "off"})
    await settle(both, 96.5)


async def expect_owner(both, host, setpoint=96.5):
    await expect(host, {"column.Owner": host.name, "column.Mode": "auto"})
    assert await read(host, SETPOINT) == setpoint
    more_writes(both)


def assert_steady(writes):
    for tag, span in SPANS.items():
        values = [write["value"] for write in writes if write["tag"] == tag]
        assert max(values) - min(values) <= 0.001 * span


def owners_in_turn(writes):
    epochs = [write["epoch"] for write in writes]
    assert epochs == sorted(epochs), "the plant accepted a write from a stale owner"
    return len(set(epochs))


def assert_replays(*hosts):
    for host in hosts:
        host.stop()
        replayed = steadyloop("replay", host.data, "--json")
        assert replayed.code == 0, replayed.out + replayed.err


async def test_a_fenced_column_stays_steady_whatever_befalls_its_owner(tmp_path):
    with pair(tmp_path) as both:
        a, b = both.a, both.b
        await start_in_auto(both)
        await write(a, FILTER, 0.25)
        await expect(b, {FILTER: 0.25})
        assert "write to its owner, a" in await refusal(b, SETPOINT, 97.0)
        assert "write to its owner, a" in await refusal(b, FILTER, 1.0)
        steady_from = len(both.accepted())
        more_writes(both)

        a.signal_all(signal.SIGSTOP)
        await expect_owner(both, b)
        await expect(b, {"column.Alarms": alarm("took over from host a")})
        a.signal_all(signal.SIGCONT)
        await expect(a, {"column.Owner": "b", "column.Owner.Standbys": "a", "column.Mode": "off"})
        await expect(a, {"column.Alarms": alarm("took the unit over")})

        b.cable.cut = True
        await expect_owner(both, a)
        await expect(b, {"column.Mode": "off", "Station.Alarms": alarm("etcd is lost")})
        assert "does not own" in await refusal(b, SETPOINT, 97.0)
        b.cable.cut = False
        await expect(a, {"column.Owner.Standbys": "b"})

        assert command(a, "handover", "b").code == 0
        await expect_owner(both, b)
        (unit,) = command(a, "status", "--json").json["standby"]["units"]
        assert (unit["owner"], unit["standbys"], unit["here"]) == ("b", ["a"], False)
        assert "b (this host)" in command(b, "status").out
        assert "column.Owner" in steadyloop("export", a.data, "--what", "audit").out
        with urllib.request.urlopen(f"{b.console}/metrics") as reply:
            assert set(reply.read().decode().splitlines()) >= {
                "steadyloop_etcd_up 1.0",
                'steadyloop_unit_owned{unit="column"} 1.0',
                'steadyloop_unit_standbys{unit="column"} 1.0',
                'steadyloop_loop_standby{loop="column"} 0.0',
            }
        with urllib.request.urlopen(f"{a.console}/api/loops/column") as reply:
            assert json.load(reply)["ownership"]["owner"] == "b"
        assert await preview(b, FILTER, 0.7) == (200, None)
        status, error = await preview(a, FILTER, 0.7)
        assert (status, error.endswith("write to its owner, b")) == (409, True)

        b.signal_all(signal.SIGKILL)
        await expect_owner(both, a)
        await expect(a, {"Station.Alarms": alarm("no standby is ready")})
        assert_steady(both.accepted()[steady_from:])
        assert owners_in_turn(both.accepted()[steady_from:]) >= 5

        # The former owner's journal holds the old values.
        await write(a, SETPOINT, 96.1)
        await write(a, "column.Revert", True)
        b.start()
        await expect(b, {"column.Owner": "a", SETPOINT: 96.1, FILTER: 0.3})
        await expect(a, {"column.Owner.Standbys": "b"})
        assert a.stop() == 0
        await expect_owner(both, b, 96.1)
        await settle(both, 96.1)
        owners_in_turn(both.accepted())
        assert_replays(a, b)


@contextmanager
def a_move_held_up(cable):
    """The next Modbus write to the fence stays on the wire for the length of the block."""
    caught, released = threading.Event(), threading.Event()

    def admit(request):
        if request[7:10] == bytes([16, 0, 8]) and not caught.is_set():  # function 16, register 8
            caught.set()
            released.wait()

    cable.admit = admit
    try:
        wait_until(caught.is_set, "a write to the fence")
        yield
    finally:
        released.set()


async def test_over_modbus_a_takeover_makes_no_bump_and_the_fence_stops_a_late_move(tmp_path):
    with pair(tmp_path, modbus=True) as both:
        a, b = both.a, both.b
        await start_in_auto(both)
        steady_from = len(both.accepted())
        more_writes(both)
        first_epoch = await read(a, "column.Owner.Epoch")

        def refused():
            return [(each["tag"], each["epoch"]) for each in both.writes() if not each["accepted"]]

        with a_move_held_up(both.plant_cable):
            a.signal_all(signal.SIGSTOP)
            await expect_owner(both, b)
            assert refused() == []
        late_move = [(tag, first_epoch) for tag in SPANS]
        wait_until(lambda: refused() == late_move, lambda: f"the plant refused {refused()}")
        a.signal_all(signal.SIGCONT)
        await expect(a, {"column.Owner": "b", "column.Owner.Standbys": "a", "column.Mode": "off"})

        b.signal_all(signal.SIGKILL)
        await expect_owner(both, a)
        assert_steady(both.accepted()[steady_from:])
        assert owners_in_turn(both.accepted()[steady_from:]) >= 3
        await write(a, SETPOINT, 96.1)
        await settle(both, 96.1)


async def test_the_owner_controls_on_without_etcd_and_after_etcd_has_lost_everything(tmp_path):
    with pair(tmp_path) as both:
        a, b = both.a, both.b
        await start_in_auto(both)
        epoch = await read(a, "column.Owner.Epoch")
        both.etcd.lose_everything()
        await expect(b, {"Station.Alarms": alarm("etcd is lost")})
        checked = await asyncio.to_thread(steadyloop, "check", b.config, "--online")
        assert (checked.code, "standby.etcd" in checked.err) == (1, True)

        # Refused while a standby might be taking over, then taken on the owner's word alone.
        deadline = time.monotonic() + 60
        while command(a, "set", SETPOINT, "96.4").code:
            assert "try again" in await read(a, "column.LastRefusal")
            assert time.monotonic() < deadline
            await asyncio.sleep(0.5)
        await write(a, FILTER, 0.25)
        await settle(both, 96.4)
        assert {write["epoch"] for write in both.accepted()[-20:]} == {epoch}

        both.etcd.start()
        await expect(b, {"column.Owner.Epoch": lambda now: now > epoch, "column.Owner": "a"})
        await expect(b, {SETPOINT: 96.4, FILTER: 0.25})

        # Acknowledged, and never seen by a scan on this host.
        await expect(a, {"column.Owner.Standbys": "b", "Station.Etcd.Connected": True})
        async with a.operator() as station:
            os.kill(a.pids()["worker-0"], signal.SIGSTOP)
            await station.write(SETPOINT, 96.6)
            a.signal_all(signal.SIGKILL)
        await expect(b, {SETPOINT: 96.6})
        await expect_owner(both, b, 96.6)
        assert owners_in_turn(both.accepted()) >= 3


async def test_without_a_fence_a_takeover_waits_for_an_operator(tmp_path):
    with pair(tmp_path, fenced=False) as both:
        a, b = both.a, both.b
        await start_in_auto(both)
        steady_from = len(both.accepted())

        a.cable.cut = True
        await expect(a, {"column.Mode": "off", "column.ModeReason": lambda r: "lease" in r})
        async with tags(both.plant.endpoint) as plant:
            written, heartbeat = len(both.writes()), await plant.read("Column.Watchdog")
            await expect(b, {"Station.Alarms": alarm("host a is lost and there is no fence")})
            assert (len(both.writes()), await plant.read("Column.Watchdog")) == (written, heartbeat)
        assert "writes nothing" in await refusal(a, SETPOINT, 97.0)

        await write(b, "column.Owner", "b")
        await expect_owner(both, b)
        a.cable.cut = False
        await expect(a, {"column.Owner": "b", "column.Owner.Standbys": "a", "column.Mode": "off"})
        for host, level in ((a, 100), (b, 255)):
            async with host.operator() as station:
                await until_service_level(station, level)

        await write(b, "column.RequestedMode", "manual")
        await expect(a, {"column.RequestedMode": "manual"})
        async with chromium() as browser:
            page = await browser.new_page()
            await page.goto(f"{b.console}/#/loop/column")
            await page.get_by_role("button", name="Hand over to a").click()
            await page.locator("dialog button[value=confirm]").click()
            await page.get_by_role("button", name="Hand over to b").wait_for()
        await expect(a, {"column.Mode": "manual"})
        await expect(b, {"column.Mode": "off"})
        more_writes(both)
        assert_steady(both.accepted()[steady_from:])

        b.config.write_text(b.config.read_text().replace('"0.3 s"', '"0.4 s"'))
        assert command(b, "reload").code == 0
        await expect(b, {"Station.Alarms": alarm("its file differs from a's: law.filter_time")})
        b.config.write_text(b.config.read_text().replace('"2 s"', '"3 s"'))
        assert "needs a restart" in command(b, "reload").err
        assert_replays(a, b)


TWO_UNITS = """
[station]
security = "none"
workers = 2

[plant.plant]
endpoint = "{plant}"
security = "none"
namespace = "urn:steadyloop:emulator"
heartbeat = "Plant1.Watchdog"
timeout = "10 s"

[loop.outer]
period = "0.2 s"
start_in = "auto"
on_bad_measurement = {{ coast_for = "20 s", then = "manual" }}
cv.Y = {{ tag = "Plant1.Y", range = [0, 100], setpoint = 55 }}
mv.U = {{ cascade = "inner.Y", limits = [0, 100] }}
model = {{ time_unit = "s", Y.U = "1 / (0.3s + 1)" }}
law = {{ type = "imc", filter_time = "0.4 s" }}
"""
for name, copy in (("inner", 1), ("single", 2)):
    TWO_UNITS += """
[loop.NAME]
period = "0.1 s"
start_in = "auto"
on_bad_measurement = {{ coast_for = "20 s", then = "manual" }}
cv.Y = {{ tag = "Plant#.Y", range = [0, 100], setpoint = 45 }}
mv.U = {{ tag = "Plant#.U", readback = "Plant#.U.Applied", limits = [0, 100] }}
model = {{ time_unit = "s", Y.U = "exp(-0.01s) / (0.04s + 1)" }}
law = {{ type = "imc", filter_time = "0.2 s" }}

[standby.fence.NAME]
tag = "Plant#.Fence"
echo = "Plant#.Fence.Echo"
mvs = ["Plant#.U"]
""".replace("NAME", name).replace("#", str(copy))
TWO_UNITS += '[standby]\netcd = ["{etcd}"]\nlease = "2 s"\n'


async def test_units_move_one_by_one_and_a_long_outage_is_no_takeover(tmp_path):
    with pair(tmp_path, plant=("short-lag", "--copies", 2), text=TWO_UNITS) as both:
        a, b = both.a, both.b
        in_auto = {f"{loop}.Mode": "auto" for loop in ("outer", "inner", "single")}
        a.start()
        await expect(a, in_auto)
        assert "standby.fence.inner: contract 1 sends NaN" in a.log()
        b.start()
        await expect(a, {"outer.Owner.Standbys": "b", "single.Owner.Standbys": "b"})
        async with tags(both.plant.endpoint) as plant:
            await plant.wait_for("Plant1.Y", lambda value: abs(value - 55) < 1e-3)
        steady_from = len(both.accepted())

        assert command(b, "handover", "b", "--loop", "outer").code == 0
        await expect(b, {"outer.Mode": "auto", "inner.Mode": "auto", "single.Owner": "a"})
        os.kill(b.pids()["station"], signal.SIGKILL)  # its workers need no station to take over
        a.signal_all(signal.SIGKILL)
        wait_until(lambda: len(b.events("unit won")) == 2, "the second takeover")
        wait_until(lambda: len(b.events("alarm")) and "took over" in b.log(), "the new station")
        await asyncio.to_thread(wait_until, lambda: not command(b, "status").code, "its server")
        await expect(b, in_auto | {"outer.Y.Setpoint": 55.0})
        more_writes(both)
        for tag in ("Plant1.U", "Plant2.U"):
            writes = [write for write in both.accepted()[steady_from:] if write["tag"] == tag]
            values = [write["value"] for write in writes]
            assert max(values) - min(values) <= 0.1
            assert owners_in_turn(writes) >= 2

        b.signal_all(signal.SIGKILL)
        await asyncio.sleep(10)  # the outage itself: longer than a takeover may last
        a.start()
        await expect(a, {"single.Owner": "a", "single.Mode": "manual"})
        assert "resume_within" in await read(a, "single.ModeReason")
        assert_replays(a)


async def test_a_plant_that_ignores_its_fence_takes_the_loop_out_of_auto(tmp_path):
    held = {"xD": 96.25, "xB": 0.5, "Reflux.Applied": 1.95, "Steam.Applied": 1.71}
    held |= {"Fence.V2": Tag([0.0] * 7), "Fence.V2.Echo": Tag([-2.0] + [0.0] * 4)}
    held |= {"Permissive": 1.0, "Watchdog": 0.0}
    async with plc(**{f"Column.{name}": value for name, value in held.items()}) as server:
        settings, text = server.settings(), (COLUMN + FENCE).replace('"20 s"', '"1 s"')
        text = text.replace("{plant}", settings.endpoint).replace('"manual"\n', '"auto"\n')
        text = text.replace("urn:steadyloop:emulator", settings.namespace)
        with pair(tmp_path, text=text) as both:
            await asyncio.to_thread(both.a.start)
            await expect(both.a, {"Station.Alarms": alarm("not echoing"), "column.Mode": "manual"})
            assert "no echo from the fence" in await read(both.a, "column.ModeReason")
