"""The entry point: finds the subcommand and turns failures into exit codes."""

import importlib
import os
import sys

import click

from controller.errors import SteadyloopError

# Each is `controller.cli.<name>.command`, imported on use so that the light ones start quickly.
COMMANDS: tuple[str, ...] = (
    "demo",
    "init",
    "schema",
    "browse",
    "check",
    "simulate",
    "compare",
    "run",
    "status",
    "set",
    "reload",
    "handover",
    "replay",
    "export",
    "excite",
    "identify",
    "tune",
    "refit",
    "assess",
    "apply",
    "certificate",
    "user",
)


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"controller.cli.{cmd_name}").command
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="steadyloop")
def steadyloop() -> None:
    """Model-based control over OPC UA, from a step test to a live loop."""


def use_one_blas_thread() -> None:
    """More would add jitter, and change the last bits of a replay. Call before numpy loads."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"  # child processes inherit it


def main() -> None:
    use_one_blas_thread()
    try:
        steadyloop(prog_name="steadyloop")
    except SteadyloopError as error:
        for line in str(error).splitlines():
            click.echo(f"error: {line}", err=True)
        sys.exit(error.exit_code)
