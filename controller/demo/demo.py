"""Starts an example and its plant in a temporary folder, and plays the operator."""

import asyncio
import contextlib
import math
import os
import shlex
import shutil
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from controller import logs
from controller.config.examples import example, example_plants
from controller.config.load import load
from controller.config.settings import Config
from controller.config.values import unknown
from controller.demo.display import Frame, showing
from controller.errors import InputError, SteadyloopError
from controller.loop.spec import CvSpec, LoopSpec
from controller.operator_client import DEFAULT_ENDPOINT, Operator, operator
from controller.supervisor.supervisor import POLL_S, Supervisor, supervising
from controller.workbench.simulation.emulator_process import running_emulator

USUAL_PORTS = {"plant": 4840, "opcua": 4841, "console": 8080}
SLOWEST_SPEED = 60.0
SCANS_PER_SECOND = 2
FIRST_STEP_S = 2.0  # wall seconds
STEP_EVERY_S = 30.0
RECONNECT_S = 0.5


def run_demo(plant: str, duration_s: float, ports: Mapping[str, int | None]) -> None:
    """Until `duration_s` of the running loop have been shown, or a signal ends it."""
    if plant not in example_plants():
        raise InputError(unknown(plant, "a built-in plant", example_plants()))
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: signals.append(number))
    os.environ.setdefault(logs.LEVEL_VARIABLE, "ERROR")
    logs.configure("demo")

    plant_port, station_port, console_port = _free_ports(ports)
    with tempfile.TemporaryDirectory(prefix="steadyloop-demo-") as folder:
        path = Path(folder) / f"{plant}.toml"
        text = example(
            plant,
            endpoint=f"opc.tcp://127.0.0.1:{plant_port}",
            opcua=f"opc.tcp://127.0.0.1:{station_port}",
            console=f"http://127.0.0.1:{console_port}",
            lock_step=True,
            start_in="auto",
        )
        path.write_text(text, encoding="utf-8")
        config = load(path)
        spec = next(iter(config.loops.values())).loop.spec
        speed = max(SCANS_PER_SECOND * spec.period_s, SLOWEST_SPEED)
        print(f"Starting the {plant} plant at {speed:g} times real time.", flush=True)
        with (
            running_emulator(plant, "--lock-step", "--speed", str(speed), port=plant_port),
            supervising(config) as supervisor,
        ):
            asyncio.run(_show(config, spec, supervisor, duration_s, lambda: bool(signals)))


async def _show(
    config: Config,
    spec: LoopSpec,
    supervisor: Supervisor,
    duration_s: float,
    interrupted: Callable[[], bool],
) -> None:
    operating, begun = None, asyncio.Event()
    end = math.inf
    while not interrupted() and time.monotonic() < end:
        supervisor.tend()
        if operating is None and supervisor.ready:
            print(_welcome(config, spec), flush=True)
            operating = asyncio.create_task(_operate(config, spec, begun))
        if begun.is_set():
            end = min(end, time.monotonic() + duration_s)
        if operating and operating.done():
            return operating.result()
        await asyncio.sleep(POLL_S)
    return None


async def _operate(config: Config, spec: LoopSpec, begun: asyncio.Event) -> None:
    """Outlives the station, which the supervisor restarts. Sets `begun` at its first output."""
    stepper, away = _Stepper(spec), False
    with showing(spec) as draw:

        def show(frame: Frame) -> None:
            draw(frame)
            begun.set()

        while True:
            try:
                async with operator(config.station.opcua) as station:
                    away = False
                    await _follow(station, spec, show, stepper)
            except SteadyloopError:
                if not away:
                    print("The station is away. The demo goes on when it is back.", flush=True)
                away = True
                begun.set()
                await asyncio.sleep(RECONNECT_S)


class _Stepper:
    """Steps the first setpoint up and down, until someone else changes it."""

    def __init__(self, spec: LoopSpec) -> None:
        self._cv = spec.cvs[0].name
        self._tag = f"{spec.name}.{self._cv}.Setpoint"
        self._rest, self._raised = _toward(spec.cvs[0], 0.0), _toward(spec.cvs[0], 0.4)
        self._mine = {self._rest}
        self._due = time.monotonic() + FIRST_STEP_S

    async def step(self, station: Operator, frame: Frame) -> None:
        found = frame.setpoints[self._cv]
        if time.monotonic() > self._due and found in self._mine:
            wanted = self._raised if found == self._rest else self._rest
            self._mine, self._due = {found, wanted}, time.monotonic() + STEP_EVERY_S
            await station.write(self._tag, wanted)  # without an answer, it may be either
            self._mine = {wanted}


async def _follow(
    station: Operator, spec: LoopSpec, show: Callable[[Frame], None], stepper: _Stepper
) -> None:
    shown = 0
    while True:
        await asyncio.sleep(0.2)
        if (scans := await station.read(f"{spec.name}.Scans")) not in (shown, None):
            shown, frame = scans, await _frame(station, spec, scans)
            show(frame)
            with contextlib.suppress(InputError):  # the user has narrowed the limits
                await stepper.step(station, frame)


async def _frame(station: Operator, spec: LoopSpec, scans: int) -> Frame:
    values = {cv.name: f"{spec.name}.{cv.name}.Value" for cv in spec.cvs}
    values |= {mv.name: f"{spec.name}.{mv.name}.Applied" for mv in spec.mvs}
    setpoints = {cv.name: f"{spec.name}.{cv.name}.Setpoint" for cv in spec.cvs if cv.has_setpoint}
    why = {mv.name: f"{spec.name}.{mv.name}.Why" for mv in spec.mvs}
    read = await station.read_all([*values.values(), *setpoints.values(), *why.values()])
    numbers = {tag: math.nan if value is None else value for tag, (value, _) in read.items()}
    return Frame(
        (scans - 1) * spec.period_s,
        await station.read(f"{spec.name}.Mode"),
        {name: numbers[tag] for name, tag in values.items()},
        {name: numbers[tag] for name, tag in setpoints.items()},
        {name: read[tag].value for name, tag in why.items() if read[tag].value},
    )


def _toward(cv: CvSpec, share: float) -> float:
    """A round setpoint, that share of the way to the upper limit, or to the lower if negative."""
    low, high = cv.setpoint_limits
    start = (low + high) / 2 if cv.setpoint is None else cv.setpoint
    step = share * (high - start if share > 0 else start - low)
    return float(round(start + step, -math.floor(math.log10(abs(step)))) if step else start)


def _welcome(config: Config, spec: LoopSpec) -> str:
    cv, station = spec.cvs[0], config.station
    command = [*_program(), "set", f"{spec.name}.{cv.name}.Setpoint", f"{_toward(cv, -0.4):g}"]
    if station.opcua != DEFAULT_ENDPOINT:
        command += ["--endpoint", station.opcua]
    return (
        f"\nConsole:  {station.console}\n"
        f"OPC UA:   {station.opcua} (operators), {next(iter(config.plants.values())).endpoint}"
        " (plant)\n"
        f"The demo moves the setpoint of {cv.name}. To move it yourself, in another terminal:\n\n"
        f"  {shlex.join(command)}\n\n"
        "Ctrl-C stops everything.\n"
    )


def _program() -> list[str]:
    """How to start this program from another terminal, where no environment is activated."""
    script, found = Path(sys.executable).with_name("steadyloop"), shutil.which("steadyloop")
    if not script.exists():
        return [sys.executable, "-m", "controller"]
    on_path = found and script.samefile(found) and "VIRTUAL_ENV" not in os.environ
    return ["steadyloop" if on_path else str(script)]


def _free_ports(asked: Mapping[str, int | None]) -> list[int]:
    """In the order of `USUAL_PORTS`. A port that was asked for has no substitute."""
    with contextlib.ExitStack() as held:
        ports = {}
        for name in sorted(USUAL_PORTS, key=lambda name: not asked.get(name)):
            port = asked.get(name) or USUAL_PORTS[name]
            try:
                listener = socket.create_server(("127.0.0.1", port))
            except OSError as error:
                if asked.get(name):
                    why = os.strerror(error.errno or 0).lower()
                    raise InputError(f"--{name}-port {port}: {why}; choose another") from None
                listener = socket.create_server(("127.0.0.1", 0))
            ports[name] = held.enter_context(listener).getsockname()[1]
    return [ports[name] for name in USUAL_PORTS]
