"""What the code does with a release's files. record.py stores it, and the tests compare with it."""

import base64
import csv
import io
import json
import re
import tomllib
import urllib.request
import zlib

from tests.released.support import copy_of_data, json_output, on_free_ports, output, station
from tests.support.emulator import emulator, tags
from tests.support.pair import pair

COPIES = 12
NEXT_SCANS = 8
ETCD_PREFIX = "/steadyloop/default/"
_SETTING = re.compile(r"\.(Setpoint|RequestedMode|InService|Manual|PlantTest\.(State|Name))$")


def loops_of(config):
    return [name for name in tomllib.loads(config.read_text())["loop"] if name != "inner"]


def simulation(release, config, loop):
    scenario = release / "scenarios" / f"{loop.partition('-')[0]}.toml"
    return json_output("simulate", config, "--loop", loop, "--scenario", scenario)


def moves(release, loop):
    found = simulation(release, release / "laws.toml", loop)
    return {key: found[key] for key in ("law", "left_auto_s", "mv")}


def exported(data, *options):
    return list(csv.DictReader(io.StringIO(output("export", data, *options), newline="")))


def history(data, loops):
    """Each column of each export, as its length and a checksum."""
    tables = {loop: exported(data, "--loop", loop) for loop in loops}
    tables |= {what: exported(data, "--what", what) for what in ("audit", "alarms")}
    return {
        name: {
            column: f"{len(rows)} rows, {zlib.crc32(repr([r[column] for r in rows]).encode()):x}"
            for column in rows[0]
        }
        for name, rows in tables.items()
        if rows
    }


def last_values(data, loop):
    """By signal, as the plant was left."""
    found = {}
    for row in exported(data, "--loop", loop):
        for column, text in row.items():
            if text and column.endswith((".Value", ".Applied", ".Output")):
                found[column.partition(".")[0]] = float(text)
    return found


async def resumption(source, folder):
    """A start on the stored data, two seconds after the service was killed."""
    data, config = copy_of_data(source, folder), source / "service.toml"
    found = {loop: last_values(data, loop) for loop in loops_of(config)}
    async with station(folder, on_free_ports(config.read_text())) as running:
        alarms = [alarm for alarm in running.alarms() if alarm["loop"]]
        await running.resume(downtime_s=2.0)
        shown = running.tags()
        return {
            "alarms": {str(alarm["id"]): alarm for alarm in alarms},
            "settings": {
                name: value
                for name, (kind, role, value) in shown.items()
                if (role == "engineer" and kind != "str") or _SETTING.search(name)
            },
            "changed": [loop for loop in found if shown[f"{loop}.OnlineChanges"][2]],
            "found": found,
            "moves": {
                loop: await running.next_moves(loop, found[loop], NEXT_SCANS) for loop in found
            },
        }


def plant(release, *options):
    files = release / "emulator"
    script = ("--script", files / "script.toml")
    return emulator(files / "plant.toml", "--lock-step", "--copies", COPIES, *script, *options)


async def emulation(endpoint):
    """Readings from a fixed run of writes, through the script's faults."""
    readings = []
    async with tags(endpoint) as rig:
        for step, time_s in enumerate(range(5, 55, 5), 1):
            await rig.write("Rig1.U", 50.0 + step)
            await rig.write("Rig11.V", 50.0 - step)
            await rig.write("Rig2.Fence", [3.0, float(step), 48.0, 50.0 + step])
            await rig.write("Clock.AdvanceTo", float(time_s))
            names = ("Rig1.Y", "Rig1.D", "Rig2.Z", "Rig6.Y", "Rig10.Y", "Rig11.V.Applied")
            found = {name: await rig.read_data(name) for name in names}
            readings.append({n: [d.StatusCode.name, d.Value.Value] for n, d in found.items()})
    return readings


def lines_of(write_log):
    return [json.loads(line) for line in write_log.read_text().splitlines()]


def standby_pair(release, folder):
    return pair(folder, period=0.5, lease=5, text=(release / "pair.toml.in").read_text())


def ask_etcd(endpoint, call, **fields):
    body = {name: base64.b64encode(text.encode()).decode() for name, text in fields.items()}
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"{endpoint}/v3/kv/{call}", json.dumps(body).encode(), 60) as answer:
        return json.load(answer)
