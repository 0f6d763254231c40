"""The `steadyloop-emulator` command."""

import gc
import math
import os
import signal
import sys
from pathlib import Path
from typing import Any

import click

from plant_emulator.environment import PASSWORD_VARIABLE
from plant_emulator.errors import BadInput

MAX_COPIES = 10_000
MAX_SPEED = 100_000
_FILE = click.Path(dir_okay=False, path_type=Path)


class _Range(click.FloatRange):
    """click's own range lets NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("give a number", param, ctx)
        return number


def _list_plants(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from plant_emulator.catalogue import BUILT_IN

        click.echo("\n".join(BUILT_IN))
        context.exit()


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.argument("plant")
@click.option(
    "--list",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_list_plants,
    help="Name the built-in plants and exit.",
)
@click.option("--port", type=click.IntRange(0, 65535), default=4840, help="0 picks a free one.")
@click.option("--host", default="127.0.0.1", help="The address to listen on.")
@click.option(
    "--backup", type=click.IntRange(0, 65535), metavar="PORT", help="Serve a redundant pair."
)
@click.option(
    "--modbus", type=click.IntRange(0, 65535), metavar="PORT", help="Serve Modbus TCP too."
)
@click.option(
    "--word-order",
    type=click.Choice(["high-first", "low-first"]),
    default="high-first",
    help="Of Modbus values.",
)
@click.option("--register-map", is_flag=True, help="Print the tags' Modbus addresses and exit.")
@click.option("--seed", type=int, default=0, help="Seeds the sensor noise.")
@click.option("--noise", type=_Range(0, 1e6), default=1.0, help="Scales the noise; 0 is none.")
@click.option(
    "--speed",
    type=_Range(0.001, MAX_SPEED),
    help="Plant seconds per wall second.  [default: 1; in lock-step, unpaced]",
)
@click.option("--lock-step", is_flag=True, help="Stand at time 0 until Clock.AdvanceTo is written.")
@click.option("--copies", type=click.IntRange(1, MAX_COPIES), help="Play N numbered copies.")
@click.option("--watchdog", metavar="DURATION", help='Its timeout in plant time, e.g. "5 s".')
@click.option("--fenced", is_flag=True, help="Take MVs through the Fence tag only.")
@click.option("--script", type=_FILE, help="A TOML file of timed faults and disturbances.")
@click.option("--write-log", type=_FILE, help="Append every MV write received, as JSON lines.")
@click.option("--certificate", type=_FILE, help="The server's; demands sign-and-encrypt.")
@click.option("--private-key", type=_FILE, help="The certificate's key.")
@click.option(
    "--trust",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with the certificates of the clients to admit.",
)
@click.option("--allow-sign", is_flag=True, help="With a certificate, offer Sign as well.")
@click.option("--user", help=f"Demand this user, with the password in ${PASSWORD_VARIABLE}.")
@click.option("--exit-with-stdin", is_flag=True, help="Stop when standard input closes.")
def main(**arguments: Any) -> None:
    """Play PLANT, a built-in name or a TOML file, as an OPC UA and Modbus TCP server."""
    for stop in (signal.SIGINT, signal.SIGTERM):  # until the server runs, nothing needs closing
        signal.signal(stop, lambda *_: os._exit(0))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()  # starting makes many objects and no garbage; on again once serving
    from plant_emulator.launch import Arguments, launch

    try:
        launch(Arguments(**arguments, password=os.environ.get(PASSWORD_VARIABLE, "")))
    except (BadInput, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, BadInput) else 1)
