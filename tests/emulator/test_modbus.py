"""The emulator's Modbus side, and the commands that a new user runs on it."""

import csv
import json
import socket
import struct
import subprocess
import sys
from itertools import groupby

import pytest

from controller.config.load import load
from controller.link.link import Link
from controller.link.ports import Move
from plant_emulator.catalogue import BUILT_IN
from plant_emulator.clock import Clock
from plant_emulator.errors import BadInput, Refused
from plant_emulator.plant_file import find_plant
from plant_emulator.registers import Registers
from plant_emulator.site import Site
from plant_emulator.unit import Options
from tests.support.configs import edited, saved, steadyloop
from tests.support.emulator import emulator, tags
from tests.support.service import Service


def site(plant="wood-berry", copies=None, **options):
    return Site(find_plant(plant), Options(noise=0, **options), Clock(None, True), copies)


@pytest.fixture(scope="module")
def column(tmp_path_factory):
    """The emulator, the example for it, and its folder."""
    folder = tmp_path_factory.mktemp("modbus")
    assert steadyloop("init", "modbus", folder).code == 0
    options = ("--modbus", 0, "--lock-step", "--noise", 0, "--write-log", folder / "writes")
    with emulator("wood-berry", *options) as plant:
        text = (folder / "modbus.toml").read_text()
        text = edited(text, "modbus://127.0.0.1:5020", plant.modbus, "# clock", "clock")
        yield plant, text, folder


def test_the_example_names_the_emulators_registers(column):
    outcome = steadyloop("check", saved(column[2], column[1]), "--online", "--json")
    assert (outcome.code, outcome.err) == (0, "")
    names = dict(map(str.split, Registers(site()).listing().splitlines()))
    found = {tag["key"].split(".", 2)[2]: names[tag["tag"]] for tag in outcome.json["tags"]}
    assert {key: name.removeprefix("Column.") for key, name in found.items()} == {
        **{"heartbeat": "Watchdog", "plant_heartbeat": "Heartbeat", "permissive": "Permissive"},
        **{"cv.xD.tag": "xD", "cv.xD.quality": "xD.Good", "cv.xB.tag": "xB"},
        **{"cv.xB.quality": "xB.Good", "dv.F.tag": "Feed", "dv.F.quality": "Feed.Good"},
        **{"mv.R.tag": "Reflux", "mv.R.readback": "Reflux.Applied", "mv.S.tag": "Steam"},
        **{"mv.S.readback": "Steam.Applied", "clock": "Clock.AdvanceTo"},
    }


async def test_faults_show_over_modbus(column):
    plant, text, folder = column
    faults = {"xD.Fault.Status": ("BadSensorFailure", "Good"), "Steam.Fault.RefuseWrites": (1, 0)}
    settings = load(saved(folder, text)).plants["column"]
    async with tags(plant.endpoint) as field, Link(settings) as link:
        await link.first_attempt()
        for k, well in enumerate((False, True)):
            for name, values in faults.items():
                await field.write(f"Column.{name}", values[k] if "Status" in name else not well)
            assert (await link.read(["discrete:1"]))["discrete:1"].value == well
            moves = [Move("holding:0:float32", 1.95), Move("holding:2:float32", 1.71)]
            outcomes = (await link.write(moves)).values()
            assert [written.status == "Good" for written in outcomes] == [True, well]


def test_requests_are_answered_in_order_however_they_are_cut_up(column):
    def frame(number, pdu, protocol=0):
        return struct.pack(">HHHB", number, protocol, 1 + len(pdu), 1) + pdu

    signature, absent = struct.pack(">BHH", 4, 65520, 2), struct.pack(">BHH", 4, 60000, 2)
    requests = frame(1, signature) + frame(2, absent) + frame(3, signature)
    replies = [frame(1, b"\4\4STLP"), frame(2, b"\x84\2"), frame(3, b"\4\4STLP")]
    address = "127.0.0.1", int(column[0].modbus.rpartition(":")[2])
    for cut in range(len(requests)):
        with socket.create_connection(address, 60) as device, device.makefile("rb") as answers:
            device.sendall(requests[:cut])
            early, late = b"".join(replies[: cut // 12]), b"".join(replies[cut // 12 :])
            assert answers.read(len(early)) == early
            device.sendall(requests[cut:] + frame(4, signature, protocol=1))
            assert answers.read() == late  # and it hangs up on what is not Modbus


@pytest.mark.tier2
def test_a_plant_test_runs_over_modbus_in_lock_step(column):
    _, text, folder = column
    config = Service(folder, text).config
    options = ["--mv", "R", "--signal", "step", "--amplitude", "0.1", "--switching-time", "2 h"]
    command = [sys.executable, "-m", "controller", "excite", config, *options, "--yes"]
    done = subprocess.run(
        [*command, "--output", folder / "test.csv"], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stdout + done.stderr
    writes = map(json.loads, (folder / "writes").read_text().splitlines())
    reflux = (round(write["value"], 5) for write in writes if write["tag"] == "Column.Reflux")
    assert [value for value, _ in groupby(reflux)][-2:] == [2.05, 1.95]
    with (folder / "test.csv").open() as file:
        top = max(float(row["xD"]) for row in csv.DictReader(file))
    assert top == pytest.approx(96.25 + 12.8 * 0.1, abs=0.01)  # the published gain


def test_low_first_reverses_the_words_of_each_number():
    plant = site(fenced=True)
    high, low = Registers(plant), Registers(plant, low_first=True)
    assert high.read_words("input", 0, 4).hex(" ", 2) == "42c0 8000 3f00 0000"  # 96.25, 0.5
    assert low.read_words("input", 1, 3).hex(" ", 2) == "42c0 0000 3f00"
    message = [-2, 1, 1, 1, 2.5, 0, 0]
    words = {-2: "c000", 1: "3ff0", 2.5: "4004", 0: "0000"}
    low.write_words(8, b"".join(bytes(6) + bytes.fromhex(words[number]) for number in message))
    assert plant.read("Column.Reflux").value == 2.5


def test_half_a_value_and_a_hole_are_refused_and_so_are_too_many_copies():
    plant = site()
    for start, data in ((1, bytes(4)), (0, bytes(2)), (6, bytes(8))):
        with pytest.raises(Refused):
            Registers(plant).write_words(start, data)
    assert plant.read("Column.Feed").value == 2.45
    with pytest.raises(BadInput, match="lower --copies"):
        Registers(site(copies=1900, fenced=True))


def test_every_built_in_plant_has_a_map_that_can_be_read():
    for name in BUILT_IN:
        registers = Registers(site(name))
        last = max(e.end for e in registers.entries if e.table == "input" and e.start < 65000)
        assert len(registers.read_words("input", 0, last)) == 2 * last
