"""Runs a release on the hand-written files in its folder, and stores what it made of them."""

import asyncio
import base64
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import click

from controller.cli.main import use_one_blas_thread

use_one_blas_thread()

from tests.released import observe, surface  # noqa: E402
from tests.released.support import PASSWORD, copy_of_data, output, scan_fields  # noqa: E402
from tests.support.emulator import tags  # noqa: E402
from tests.support.service import Service  # noqa: E402

# By folder and plant time: what is written to the station. The last row meets no scan.
_WRITES = {
    "service": {
        3: {"tested.U.Manual": 52.0}
        | {f"{loop}.Y.Setpoint": 54.0 for loop in ("imc", "dmc", "factorised_imc", "inferential")}
        | {f"{loop}.Y.Setpoint": 47.0 for loop in ("mac", "stc", "ogunnaike_ray", "tripped")}
        | {"smith.Z.Setpoint": 51.0, "analyser.Y.Setpoint": 53.0},
        12: {
            "imc.Tuning.filter_time.Y": 6.0,
            "dmc.Tuning.move_suppression": 1.5,
            "dmc.Tuning.control_horizon": 4,
            "pid.Tuning.gain": 0.9,
            "stc.Tuning.forgetting": 0.98,
            "imc.U.HighLimit": 55.0,
            "mac.U.LowLimit": 40.0,
            "imc.Y.SetpointHigh": 70.0,
            "dmc.Z.SetpointLow": 20.0,
            "dmc.V.MaxRate": 0.25,
            "factorised_imc.U.MaxRate": float("inf"),
        },
        25: {"tested.PlantTest.Start": "plan.json", "analyser.RequestedMode": "auto"},
        50: {"forbidden.Acknowledge": True, "imc.V.InService": False, "mac.Y.Setpoint": 500.0},
        70: {"stc.Y.Setpoint": 52.0, "dmc.Z.Setpoint": 48.0, "inferential.RequestedMode": "manual"},
        76: {"inferential.U.Manual": 45.0},
        82: {"mac.Y.Setpoint": 49.5},
    },
    "corrected": {
        3: {"spare.Y.Setpoint": 53.0, "zone.Y.Setpoint": 58.0},
        12: {"zone.Z.ZoneHigh": 51.5, "spare.V.HighLimit": 70.0},
        150: {},
    },
}
# No two fields of a kind are alike here, as they are in most real scans.
_SCANS = [
    '[1.5,[[[1.0,"Good",2.0]],[[3.0,"Uncertain",4.0]],[[5.0,"Bad",6.0]],[[7.0,"BadTimeout"]],[2],8,'
    f'[[9,"setpoint","Y",10.0]],"fault","denied","hold",[[0,11.0]],{flags}],'
    '["auto","manual","reason",[12.0],[13.0],["stale"],[14.0],[15.0],[16.0],[true],["high"],["Z"],'
    '["V"],[17.0],[["signal","Y","message"]],[[18,"refused"]],[19,20,21,22],'
    '["name","running",23,24,"outcome"]]]'
    for flags in ("true,false", "false,true")
]


def store(path, value):
    """One line for each entry, so that the file is short and can be searched."""
    rows = (f"{json.dumps(str(key))}: {json.dumps(entry)}" for key, entry in value.items())
    path.write_text("{\n" + ",\n".join(rows) + "\n}\n")


def rounded(value):
    return json.loads(json.dumps(value), parse_float=lambda text: float(f"{float(text):.11g}"))


async def operate(release, source, folder):
    """A real run with one clean restart, which ends in `kill -9`."""
    with observe.plant(release, "--speed", 4) as plant:
        text = (source / "service.toml").read_text()
        running = Service(folder, text.replace("opc.tcp://127.0.0.1:4840", plant.endpoint))
        running.start()
        try:
            *rows, (end_s, last) = _WRITES[source.name].items()
            for time_s, writes in rows:
                await wait_for(plant, time_s)
                await write(running, source, writes)
                if time_s == 12:
                    running.stop()
                    running.start()
            await wait_for(plant, end_s)
            plant.process.send_signal(signal.SIGSTOP)
            await asyncio.sleep(1)
            await write(running, source, last)
        finally:
            for pid in (running.process.pid, *running.pids().values()):
                os.kill(pid, signal.SIGKILL)
            running.process.wait()
    await asyncio.sleep(1)
    keep(folder, source / "data")


async def wait_for(plant, time_s):
    async with tags(plant.endpoint) as rig:
        await rig.wait_for("Clock.Time", lambda now: now >= time_s, timeout=300)


async def write(running, source, writes):
    async with running.operator() as operator:
        for tag, value in writes.items():
            try:
                await operator.write(
                    tag, (source / value).read_text().strip() if value == "plan.json" else value
                )
            except Exception as refusal:
                print(f"refused: {tag} = {value}: {refusal}")


def keep(folder, data):
    """The ledger names this machine's folders: those are the only bytes that are changed."""
    shutil.rmtree(data, ignore_errors=True)
    with closing(sqlite3.connect(folder / "data" / "ledger.db")) as db:
        run = "json_set(replace(value, ?, '/srv/plant'), '$.run', 'an earlier run')"
        db.execute(f"UPDATE facts SET value = {run} WHERE kind = 'service'", (str(folder),))
        db.commit()
    for name in ("ledger.db", "journal.db"):
        with closing(sqlite3.connect(folder / "data" / name)) as db:
            db.execute("VACUUM")
    shutil.copytree(folder / "data", data, ignore=shutil.ignore_patterns("*lock*", "*.pid"))


async def etcd_records(release, folder):
    """The last value of every key that a pair stores, through commands and a handover."""
    found = {}

    async def watch(endpoint):
        while True:
            everything = observe.ask_etcd(endpoint, "range", key="\0", range_end="\0")
            for entry in everything.get("kvs", ()):
                key, value = (base64.b64decode(entry[k]).decode() for k in ("key", "value"))
                found[key.removeprefix(observe.ETCD_PREFIX)] = value
            await asyncio.sleep(0.01)

    with observe.standby_pair(release, folder) as hosts:
        hosts.a.start()
        hosts.b.start()
        watching = asyncio.create_task(watch(hosts.etcd.endpoint))
        async with hosts.a.operator() as a, hosts.b.operator() as b:
            await a.wait_for("column.Owner.Standbys", "b")
            await a.write("column.R.Manual", 1.96)
            await a.write("column.Owner", "b")
            await b.wait_for("column.Mode", "manual")
            await b.write("column.R.HighLimit", 2.5)
            await b.write("column.Tuning.filter_time", 2.0)
            await b.write("column.xD.Setpoint", 96.5)
            await b.write("column.RequestedMode", "auto")
            await a.wait_for("column.R.HighLimit", 2.5)
            await asyncio.sleep(2)
        watching.cancel()
    return dict(sorted(found.items()))


async def record(release, parts, scratch):
    def fresh():
        return Path(tempfile.mkdtemp(dir=scratch))

    if "moves" in parts:
        loops = observe.loops_of(release / "laws.toml")
        store(
            release / "moves.json", {loop: rounded(observe.moves(release, loop)) for loop in loops}
        )
        store(release / "scans.json", {line: scan_fields(line) for line in _SCANS})
    for source in (release / name for name in _WRITES if name in parts):
        await operate(release, source, fresh())
        loops = observe.loops_of(source / "service.toml")
        store(source / "exports.json", observe.history(copy_of_data(source, fresh()), loops))
        store(source / "resumed.json", await observe.resumption(source, fresh()))
    if "etcd" in parts:
        store(release / "etcd.json", await etcd_records(release, fresh()))
    if "surface" in parts:
        for role in ("viewer", "operator", "engineer"):
            output("user", "add", role, "--role", role, "--file", release / "users.toml")
        (log := release / "emulator" / "writes.jsonl").unlink(missing_ok=True)
        with observe.plant(release, "--write-log", log) as plant:
            readings = await observe.emulation(plant.endpoint)
        store(release / "emulator" / "readings.json", dict(enumerate(readings)))
        listing = [sys.executable, "-m", "plant_emulator", "--list"]
        plants = subprocess.check_output(listing, text=True).split()
        with observe.plant(release, "--speed", 4) as plant:
            lists = {
                "commands": surface.commands(),
                "examples": surface.examples(fresh(), plants),
                "offline": await asyncio.to_thread(surface.offline, release, fresh()),
                "emulator": await surface.emulator_tags(plant.endpoint),
                "live": await surface.live(release, fresh(), plant.endpoint),
                "secured": await surface.secured(release, fresh()),
            }
        (release / "surface").mkdir(exist_ok=True)
        for name, lines in lists.items():
            (release / "surface" / f"{name}.txt").write_text("\n".join(sorted(lines)) + "\n")


@click.command()
@click.argument("release", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.argument("parts", nargs=-1)
def command(release, parts):
    """PARTS are moves, service, corrected, etcd and surface; all by default."""
    os.environ.update(STEADYLOOP_PASSWORD=PASSWORD, LAB_PASSWORD=PASSWORD, STEADYLOOP_HOST="a")
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(record(release, parts or ("moves", *_WRITES, "etcd", "surface"), scratch))


if __name__ == "__main__":
    command()
