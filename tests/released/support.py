"""The only module here that names the product's internals: after a rename, mend it here."""

import asyncio
import io
import json
import shutil
import sys
from contextlib import AsyncExitStack, asynccontextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

from controller.cli.main import main, steadyloop
from controller.journal import codec
from controller.loop.inputs import Reading, ScanInputs
from controller.scan.worker import Worker
from controller.standby import records
from controller.station.console.server import serve_console
from controller.station.opcua.server import serve_opcua
from plant_emulator.cli import main as emulator_command
from tests.support.service import free_port
from tests.support.station import rig, until

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/laws.toml"))
COMMANDS = {"steadyloop": steadyloop, "steadyloop-emulator": emulator_command}
PASSWORD = "correct hörse"

# Scans are stored by position, so a field may be renamed. Released name: today's.
RENAMED_SCAN_FIELDS = {}

_ETCD_RECORDS = {
    "owner": records.Claim,
    "claim": records.Claim,
    "released": records.Stamp,
    "ready": records.Stamp,
    "alive": records.Stamp,
    "wish": records.HandoverRequest,
    "copy": records.Replica,
    "tuning": records.Tuning,
    "order": records.SharedOrder,
}


def run(*words):
    """`steadyloop WORDS...` in this process: its exit code, standard output and standard error."""
    out, err = io.StringIO(), io.StringIO()
    argv = patch.object(sys, "argv", ["steadyloop", *map(str, words)])
    with argv, redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as ending:
            return ending.code, out.getvalue(), err.getvalue()
    return 0, out.getvalue(), err.getvalue()


def output(*words):
    code, out, err = run(*words)
    assert code == 0, err
    return out


def json_output(*words):
    return json.loads(output(*words, "--json"))


def copy_of_data(source, folder):
    """SQLite writes beside a file even to read it, so no fixture is opened in place."""
    return shutil.copytree(source / "data", folder / "data")


def on_free_ports(text, plant=None):
    """Fixtures name the default ports, where something else may be listening."""
    text = text.replace("opc.tcp://127.0.0.1:4840", plant or "opc.tcp://127.0.0.1:4850")
    for port in (4841, 4850, 8080, 2379):
        text = text.replace(f"127.0.0.1:{port}", f"127.0.0.1:{free_port()}")
    return text


def scan_fields(line):
    """A journalled scan, with the name that today's code gives to each position."""

    def named(value):
        if names := getattr(value, "_fields", None) or getattr(value, "__struct_fields__", None):
            fields = {name: getattr(value, name) for name in names}
            fields |= {
                was: fields[now] for was, now in RENAMED_SCAN_FIELDS.items() if now in fields
            }
            return {name: named(field) for name, field in fields.items()}
        return list(map(named, value)) if isinstance(value, tuple) else value

    return named(codec.decode_scan(0, line))


def etcd_fields(key, text):
    return records.decoded(_ETCD_RECORDS[key.partition("/")[0]], key, text)._asdict()


class Running:
    """A station in this process. Nothing scans its loops until it is asked to."""

    def __init__(self, running, stack):
        self._rig, self._stack, self._station = running, stack, running.station
        self.opcua, self.console = self._station.settings.opcua, self._station.settings.console

    def tags(self):
        """Each one's type, the least role that may write it, and its value."""
        return {
            name: (tag.type.__name__, tag.role and tag.role.value, tag.read())
            for folder in ("Station", *self._station.loops)
            for name, tag in self._station.tags.of(folder).items()
        }

    def alarms(self):
        keys = ("id", "loop", "kind", "subject", "raised_at", "active", "acknowledged")
        return [{key: getattr(a, key) for key in keys} for a in self._station.alarms.listed()]

    async def write(self, tag, value):
        return await self._rig.write(tag, value)

    async def resume(self, downtime_s):
        self._worker = await self._rig.worker(downtime_s=downtime_s)
        self._stack.push_async_callback(self._worker.disconnect)
        views = self._station.loops
        await until(lambda: self._worker.states.keys() == views.keys())
        await until(lambda: self._station.fleet.definitions.keys() == views.keys())

    async def next_moves(self, loop, found, scans):
        """What each scan writes, while the CVs and DVs stay as `found` and the MVs obey."""
        worker, view = self._worker, self._station.loops[loop]
        spec, state = worker.configs[loop].loop.spec, worker.states[loop]
        await until(lambda: len(worker.orders.get(loop, ())) >= len(view.pending))
        commands = tuple(order.command for _, order in sorted(worker.orders.get(loop, {}).items()))
        mv, moves = [found[mv.name] for mv in spec.mvs], []
        for scan in range(1, scans + 1):
            inputs = ScanInputs(
                cv=tuple(Reading(found[cv.name], stamp=scan) for cv in spec.cvs),
                mv=tuple(Reading(value, stamp=scan) for value in mv),
                dv=tuple(Reading(found[dv.name], stamp=scan) for dv in spec.dvs),
                commands=commands,
            )
            state, result = worker.configs[loop].loop.step(state, inputs)
            outputs = zip(spec.mvs, result.output, result.write, strict=True)
            written = {mv.name: value for mv, value, write in outputs if write}
            mv = [written.get(each.name, was) for each, was in zip(spec.mvs, mv, strict=True)]
            moves.append({"mode": result.mode.value, "written": written})
        return moves

    async def serve_console(self):
        await self._stack.enter_async_context(serve_console(self._station))

    async def serve_opcua(self):
        tasks = await self._stack.enter_async_context(asyncio.TaskGroup())
        await self._stack.enter_async_context(serve_opcua(self._station, tasks))

    async def scan_the_plant(self):
        """Starts a real worker, and returns once every loop has been scanned."""
        stop = asyncio.Event()
        working = asyncio.create_task(Worker(0, self._rig.socket).run(stop))
        self._stack.push_async_callback(asyncio.wait, [working])
        self._stack.callback(stop.set)
        ticks = []
        self._station.scan_listeners.append(ticks.append)
        await until(lambda: len(ticks) > 1)


@asynccontextmanager
async def station(folder, text):
    async with rig(folder, text) as running, AsyncExitStack() as stack:
        yield Running(running, stack)
