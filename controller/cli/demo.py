"""`steadyloop demo`."""

import math
import signal
import sys

import click

from controller.config.units import parse_duration
from controller.errors import InputError

_PORT = click.IntRange(1, 65535)


@click.command("demo")
@click.argument("plant", default="wood-berry")
@click.option("--duration", help='How long to show it, in wall time, e.g. "30 s".')
@click.option("--console-port", type=_PORT, help="For the console; 8080 or any free port.")
@click.option("--opcua-port", type=_PORT, help="For operators' clients; 4841 or any free port.")
@click.option("--plant-port", type=_PORT, help="For the emulator; 4840 or any free port.")
def command(
    plant: str,
    duration: str | None,
    console_port: int | None,
    opcua_port: int | None,
    plant_port: int | None,
) -> None:
    """Watch a loop control an emulated plant, until Ctrl-C.

    PLANT is wood-berry, or another that `steadyloop-emulator --list` names. Nothing is kept.
    """
    try:
        duration_s = math.inf if duration is None else parse_duration(duration)
    except ValueError as error:
        raise InputError(f"--duration: {error}") from None
    signal.signal(signal.SIGINT, lambda *_: sys.exit(0))
    from controller.demo.demo import run_demo

    run_demo(plant, duration_s, {"plant": plant_port, "opcua": opcua_port, "console": console_port})
