"""Against an independent Modbus stack: libmodbus as the device, and mbpoll as the client."""

import asyncio
import math
import re
import subprocess
from pathlib import Path

import pytest

from controller.config.load import load
from controller.link.link import Link
from controller.link.ports import Move
from tests.support.configs import edited, saved, steadyloop
from tests.support.emulator import emulator, tags
from tests.support.scanning import scanning

pytestmark = pytest.mark.tier2

DRYER = """
[station]
security = "none"

[plant.skid]
endpoint = "modbus://127.0.0.1:PORT"
security = "none"
unit_id = 7
word_order = "high-first"
timeout = "20 s"
heartbeat = "holding:103:uint16"
permissive = "discrete:2"

[loop.dryer]
period = "0.05 s"
start_in = "auto"
on_bad_measurement.coast_for = "10 min"
mv.Air = { tag = "holding:100:float32", limits = [90, 160], available = "coil:5" }
model = { time_unit = "s", Moisture.Air = "-0.1 / (0.072s + 1)" }
law = { type = "imc", filter_time = "0.15 s" }

[loop.dryer.cv.Moisture]
tag = "input:10:int16"
scale = { raw = [0, 27648], to = [0, 25] }
quality = "discrete:0"
range = [0, 25]
setpoint = 10
"""


def compiled(name, tmp_path_factory):
    path, source = tmp_path_factory.mktemp("libmodbus") / "device", Path(__file__).with_name(name)
    subprocess.run(["cc", "-I/usr/include/modbus", source, "-lmodbus", "-o", path], check=True)
    return path


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return compiled("modbus_device.c", tmp_path_factory)


@pytest.fixture
def port(program):
    pipe = subprocess.PIPE
    with subprocess.Popen([program], stdin=pipe, stdout=pipe, text=True) as device:
        yield device.stdout.readline().strip()


def mbpoll(port, table, start, *options, write=()):
    """The numbers that it read, or else its complaint. Words are low-first without -B."""
    command = ["mbpoll", "-1", "-0", "-a", "7", "-o", "10", "-p", port, "-t", table, "-r", start]
    command += [*options, "127.0.0.1", *write]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=60)
    return done.stderr or [float(n) for n in re.findall(r"^\[\d+\]:\s+(\S+)", done.stdout, re.M)]


async def test_each_table_and_type_of_a_libmodbus_device(tmp_path, port):
    expected = {
        **{"input:11:int16": -2, "input:12:int32": -123456, "input:15:float32": -118.625},
        **{"input:17:float64": math.pi, "holding:102:bit2": 1, "holding:102:bit3": 0},
        **{"coil:5": 1, "coil:6": 0, "discrete:2": 1, "discrete:3": 0},
    }
    moves = {"holding:102:bit0": 1, "holding:104:int32": -7, "holding:106:float32": 2.5}
    moves |= {
        "holding:109:uint16": 9,
        "coil:0": 1,
        "coil:1": 1,
        "coil:5": 0,
        "holding:112:int16": 1,
    }
    async with Link(load(saved(tmp_path, edited(DRYER, "PORT", port))).plants["skid"]) as link:
        await link.first_attempt()
        readings = await link.read([*expected, "input:21:int16"])
        outcomes = await link.write([Move(*move) for move in moves.items()])
    assert "refuses this address" in readings.pop("input:21:int16").status
    assert {tag: reading.value for tag, reading in readings.items()} == expected
    assert [each.status == "Good" for each in outcomes.values()] == [True] * 7 + [False]
    assert mbpoll(port, 4, 102, "-c", 8) == [0x1235, 0, 0xFFFF, 0xFFF9, 0x4020, 0, 0, 9]
    assert mbpoll(port, 0, 0, "-c", 6) == [1, 1, 0, 0, 0, 0]


async def test_a_worker_controls_a_libmodbus_device(tmp_path, port):
    text = edited(DRYER, "PORT", port)
    for changes, code, words in (
        ((), 0, ""),
        (("high-first", "low-first"), 2, 'word_order = "high-first" it reads 120'),
        (("unit_id = 7", "unit_id = 1"), 1, "behind the gateway does not answer"),
    ):
        path = saved(tmp_path, edited(text, *changes))
        outcome = await asyncio.to_thread(steadyloop, "check", path, "--online")
        assert (outcome.code, words in outcome.err) == (code, True), outcome.err
    assert mbpoll(port, 4, 100, "-c", 4) == [0x42F0, 0, 0x1234, 0]  # nothing has been written
    config = load(saved(tmp_path, text))
    async with scanning() as desk:
        desk.assign(config.plants["skid"], config.loops["dryer"])
        await desk.next(lambda record: abs(record.inputs.cv[0].value - 10) < 0.005, "dryer")
    assert mbpoll(port, 3, 10) == [pytest.approx(27648 * 10 / 25, abs=20)]
    assert mbpoll(port, "4:float", 100, "-B") == [pytest.approx(145, abs=0.5)]
    own, heartbeat = mbpoll(port, 4, 102, "-c", 2)
    assert (own, heartbeat > 0) == (0x1234, True)


async def test_mbpoll_reads_and_writes_the_emulator():
    options = ("--modbus", 0, "--word-order", "low-first", "--lock-step", "--noise", 0)
    with emulator("wood-berry", *options) as plant:
        port = plant.modbus.rpartition(":")[2]
        assert mbpoll(port, "3:float", 0, "-c", 5) == [96.25, 0.5, 2.45, 1.95, 1.71]
        assert mbpoll(port, "4:float", 0, write=[2.25, 1.5]) == []
        assert mbpoll(port, "3:float", 6, "-c", 2) == [2.25, 1.5]
        assert mbpoll(port, 1, 0, "-c", 5) == [1, 1, 1, 1, 0]
        assert mbpoll(port, 0, 0, write=[0]) == []
        assert mbpoll(port, 1, 0) == mbpoll(port, 0, 0) == [0]
        assert "Illegal data address" in mbpoll(port, 3, 12)
        assert "Illegal data address" in mbpoll(port, 4, 0, write=[1])  # half of a float
        async with tags(plant.endpoint) as field:
            assert await field.read("Column.Reflux") == 2.25
