"""The station's life: start, serve workers first and operators next, flush, stop."""

import argparse
import asyncio
import gc
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path

from controller import logs
from controller.config.load import load
from controller.config.settings import Config, LoopConfig
from controller.errors import SteadyloopError
from controller.ipc import channel, startup_config
from controller.ipc.lifeline import Lifeline
from controller.journal.ledger import Event, Ledger
from controller.journal.restore import Restored, restored_ahead
from controller.security.users import Role, User
from controller.station.alarms import STATION
from controller.station.certificate_alarms import watch_certificates
from controller.station.change_audit import edits_while_stopped
from controller.station.configuration import Configuration, stored_sources
from controller.station.console.server import serve_console
from controller.station.listening import require_able_to_serve
from controller.station.opcua.server import serve_opcua
from controller.station.station import Station

DRAIN_S = 1.0  # for the workers' last checkpoints
COLLECT_EVERY_S = 60.0
_SIGHUP = User("SIGHUP", Role.ENGINEER)


def main(lifeline: Lifeline) -> None:
    parser = argparse.ArgumentParser(prog="python -m controller.station")
    parser.add_argument("config", type=Path)
    parser.add_argument("--socket", type=Path, required=True)
    parser.add_argument("--workers", type=int, required=True)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--restarted", action="store_true")
    parser.add_argument("--no-auto", action="store_true")
    arguments = parser.parse_args(lifeline.arguments())
    logs.configure("station")
    last_run, filed = _last_stored(arguments.data), startup_config.received()
    loops = filed.loops if filed else {}
    found = restored_ahead(arguments.data, list(loops.values())) if last_run else {}
    ahead = {name: (loops[name], found.pop(name)) for name in list(found)}
    try:
        asyncio.run(_run(arguments, lifeline, filed, ahead, last_run))
    except SteadyloopError as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        sys.exit(error.exit_code)


async def open_station(
    path: Path,
    data: Path,
    run: str,
    workers: int,
    restarted: bool = False,
    filed: Config | None = None,
    last_run: float | None = None,
    is_restored: bool = False,
) -> Station:
    """`filed` is the file at `path`, if it has been read already. `last_run` is from before the
    journal was read, if it has been. `is_restored` says that this gave the loops' states."""
    last_run = _last_stored(data) if last_run is None else last_run
    ledger = Ledger(data)
    await ledger.open()
    configuration = Configuration.stored(path, ledger, run) or Configuration.of_file(
        filed or load(path), stored_sources(ledger), starting=True
    )
    edited = Event(time.time(), "write", message="the file was edited")
    edits, events = edits_while_stopped(ledger, configuration, edited)
    station = Station(configuration, ledger, run, workers, restarted)
    if not (restarted or station.standby):
        station.starts.last_run = dict.fromkeys(station.loops, last_run)
    if station.users:
        station.users.accounts()
    await station.journal.open(seal_later=is_restored)
    for edit in edits:
        edit.announce(station.alarms)
    for event in events:
        ledger.note(event)
    if restarted:
        message = "the station died and was restarted; its workers controlled on"
        station.alarms.happened(STATION, "restart", "", message)
    else:
        station.alarms.condition(STATION, "reload", "", "")
    ledger.note(Event(time.time(), "service", message="the station started"))
    await station.flush()
    return station


def _last_stored(data: Path) -> float:
    """When an earlier run last wrote to its ledger or its journal; 0 if there was none."""
    try:
        files = (*data.glob("*.db"), *data.glob("*.db-wal"))
        return max((file.stat().st_mtime for file in files), default=0.0)
    except OSError:
        return time.time()


async def close_station(station: Station) -> None:
    station.ledger.note(Event(time.time(), "service", message="the station stopped"))
    await station.flush(seal=True)
    await station.journal.database.close()
    await station.ledger.database.close()


async def _run(
    arguments: argparse.Namespace,
    lifeline: Lifeline,
    filed: Config | None,
    ahead: dict[str, tuple[LoopConfig, Restored]],
    last_run: float,
) -> None:
    stop, reload, loop = asyncio.Event(), asyncio.Event(), asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.add_signal_handler(signal.SIGINT, stop.set)
    loop.add_signal_handler(signal.SIGHUP, reload.set)
    station = await open_station(
        arguments.config,
        arguments.data,
        str(arguments.socket),
        arguments.workers,
        arguments.restarted,
        filed,
        last_run,
        bool(ahead),
    )
    station.starts.ahead = ahead
    station.starts.auto_allowed = not arguments.no_auto
    try:
        if not arguments.restarted:
            await require_able_to_serve(station.settings)
        async with asyncio.TaskGroup() as tasks, AsyncExitStack() as stack:
            duties = (station.keep_books(), station.keep_watch(), station.fleet.keep_assigned())
            for duty in (*duties, watch_certificates(station), _reload_on(reload, station)):
                stack.callback(tasks.create_task(duty).cancel)
            if station.standby:
                stack.callback(tasks.create_task(station.standby.follow()).cancel)
            stack.callback((await channel.serve(arguments.socket, station.fleet.serve)).close)
            with _quick_turns():
                await stack.enter_async_context(serve_opcua(station, tasks))
            if station.settings.console:
                await stack.enter_async_context(serve_console(station))
            gc.freeze()
            # Or the records of every large tick would be searched for cycles, several times.
            gc.set_threshold(max(5_000, 50 * len(station.loops)))
            gc.enable()
            for duty in (lifeline.beat(), _collect_garbage()):
                stack.callback(tasks.create_task(duty).cancel)
            await stop.wait()
            await _drain(station)
    except* SteadyloopError as errors:
        raise errors.exceptions[0] from None
    finally:
        await close_station(station)


@contextmanager
def _quick_turns() -> Iterator[None]:
    """While a thread makes OPC UA's standard nodes, the loops go to the workers in many small
    writes. Each would wait 5 ms for its turn."""
    usual_s = sys.getswitchinterval()
    sys.setswitchinterval(usual_s / 50)
    try:
        yield
    finally:
        sys.setswitchinterval(usual_s)


async def _collect_garbage() -> None:
    """By itself, Python would leave hours' worth of ended sessions uncollected."""
    while True:
        await asyncio.sleep(COLLECT_EVERY_S)
        gc.collect()


async def _reload_on(asked: asyncio.Event, station: Station) -> None:
    while True:
        await asked.wait()
        asked.clear()
        await station.write(_SIGHUP, "Station.Reload", True)


async def _drain(station: Station) -> None:
    deadline = time.monotonic() + DRAIN_S
    while station.fleet.workers and time.monotonic() < deadline:
        await asyncio.sleep(0.02)
