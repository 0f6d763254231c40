"""From the command's arguments to a running server."""

import asyncio
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

from plant_emulator.clock import Clock
from plant_emulator.environment import PASSWORD_VARIABLE
from plant_emulator.errors import BadInput
from plant_emulator.modbus import serving_modbus
from plant_emulator.plant import Plant
from plant_emulator.plant_file import find_plant, watchdog_seconds
from plant_emulator.processes.ode import SteppedProcess
from plant_emulator.registers import Registers
from plant_emulator.script import read_script
from plant_emulator.security import Security
from plant_emulator.server import serving
from plant_emulator.site import Site
from plant_emulator.unit import Options
from plant_emulator.write_log import WriteLog

# However fast the plant, the default watchdog outlasts a hiccup of the controller's machine.
SHORTEST_WALL_TIMEOUT_S = 2.0
# Past this, integrating a second of wall time would soon take longer than a second.
MAX_STEPPED_SPEED = 5000


@dataclass(frozen=True)
class Arguments:
    plant: str
    port: int
    host: str
    backup: int | None
    modbus: int | None
    word_order: str
    register_map: bool
    seed: int
    noise: float
    speed: float | None
    lock_step: bool
    copies: int | None
    watchdog: str | None
    fenced: bool
    script: Path | None
    write_log: Path | None
    certificate: Path | None
    private_key: Path | None
    trust: Path | None
    allow_sign: bool
    user: str | None
    password: str = field(repr=False)
    exit_with_stdin: bool


def launch(arguments: Arguments) -> None:
    """Serve until stopped. Raises BadInput, or OSError for any other failure."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    plant = find_plant(arguments.plant)
    _check_pace(plant, arguments)
    security, watchdog_s = _security(arguments), _watchdog_s(plant, arguments)
    script = []
    if arguments.script:
        rehearsal = Site(plant, Options(noise=0), Clock(None, lock_step=True), arguments.copies)
        script = read_script(arguments.script, rehearsal)
    log = WriteLog(arguments.write_log) if arguments.write_log else None
    options = Options(arguments.seed, arguments.noise, watchdog_s, arguments.fenced, log)
    site = Site(plant, options, Clock(None, lock_step=True), arguments.copies, script)
    if arguments.register_map:
        print(Registers(site).listing())
    else:
        asyncio.run(_serve(site, arguments, security))
    if log:
        log.close()
        if log.failed:
            raise OSError(f"{arguments.write_log} is incomplete: some writes could not be logged")


def _check_pace(plant: Plant, arguments: Arguments) -> None:
    pace = (arguments.speed or 1) * (arguments.copies or 1)
    stepped = isinstance(plant.new_process(), SteppedProcess)
    if stepped and not arguments.lock_step and pace > MAX_STEPPED_SPEED:
        raise BadInput(
            f"{arguments.plant} is integrated step by step and would fall behind the wall clock; "
            f"keep --speed times --copies within {MAX_STEPPED_SPEED}, or use --lock-step"
        )


def _watchdog_s(plant: Plant, arguments: Arguments) -> float:
    if arguments.watchdog is not None:
        try:
            return watchdog_seconds(arguments.watchdog)
        except BadInput as error:
            raise BadInput(f"--watchdog: {error}") from None
    if arguments.lock_step:
        return plant.watchdog_s
    return max(plant.watchdog_s, SHORTEST_WALL_TIMEOUT_S * (arguments.speed or 1))


def _security(arguments: Arguments) -> Security | None:
    certificate, key, trust = arguments.certificate, arguments.private_key, arguments.trust
    if not (certificate or key or trust or arguments.user or arguments.allow_sign):
        return None
    if arguments.modbus is not None:
        raise BadInput("Modbus has no security, and would let anyone in; remove --modbus")
    if not (certificate and key and trust):
        raise BadInput("sign-and-encrypt needs all of --certificate, --private-key and --trust")
    if arguments.user and not arguments.password:
        raise BadInput(f"--user needs a password; put it in the variable {PASSWORD_VARIABLE}")
    login = arguments.user or None, arguments.password
    return Security(certificate, key, trust, *login, arguments.allow_sign)


async def _serve(site: Site, arguments: Arguments, security: Security | None) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    host, endpoints = arguments.host, []
    async with AsyncExitStack() as stack:
        servers = [serving(site, host, arguments.port, security)]
        if arguments.backup is not None:
            servers.append(serving(site, host, arguments.backup, security, backup=True))
        if arguments.modbus is not None:
            registers = Registers(site, arguments.word_order == "low-first")
            servers.append(serving_modbus(site, registers, host, arguments.modbus))
        for server in servers:
            endpoints.append(await stack.enter_async_context(server))
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stop.set)
        if arguments.exit_with_stdin:
            _when_stdin_closes(lambda: loop.call_soon_threadsafe(stop.set))
        gc.freeze()
        gc.enable()
        site.clock = Clock(arguments.speed, arguments.lock_step)  # plant time starts here
        if not security and arguments.host not in ("127.0.0.1", "::1", "localhost"):
            print(f"Anyone who can reach {arguments.host} can write every tag.", file=sys.stderr)
        print(f"Serving {arguments.plant} at {' and '.join(endpoints)}", flush=True)
        await stop.wait()


def _when_stdin_closes(action: Callable[[], object]) -> None:
    def watch() -> None:
        with suppress(OSError):
            while os.read(0, 4096):
                pass
        with suppress(RuntimeError):  # the loop has stopped already
            action()

    threading.Thread(target=watch, daemon=True).start()
