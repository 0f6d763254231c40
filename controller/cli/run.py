"""`steadyloop run`."""

import gc
import os
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from controller.config.load import Earlier
    from controller.config.settings import Config


@click.command("run")
@click.argument("config", type=click.Path(path_type=Path))
@click.option(
    "--host",
    metavar="NAME",
    help="Which host of [standby] this is. [default: $STEADYLOOP_HOST, or the machine's name]",
)
def command(config: Path, host: str | None) -> None:
    """Run the loops of CONFIG, until SIGTERM or Ctrl-C.

    SIGHUP reloads the file. Logs go to standard error.
    """
    started_at, stopping = time.time(), False

    def give_up(*_: object) -> None:
        nonlocal stopping
        stopping = True  # the exit is swallowed if it interrupts a finaliser
        sys.exit(0)

    # Until the supervisor takes over there is nothing to close, and nothing to reload.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, give_up)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from controller import logs
    from controller.config import HOST_VARIABLE
    from controller.supervisor.child import early_children

    if host:
        os.environ[HOST_VARIABLE] = host  # the station reads the file again on a reload
    with early_children() as early:
        gc.disable()  # a start makes a million objects, and little garbage
        from controller.supervisor.design_cache import DesignCache
        from controller.supervisor.supervisor import supervise

        designs = DesignCache(started_at)
        settings = _checked(config, designs.read, early.first_worker.start_early)
        gc.freeze()
        gc.enable()
        logs.configure("supervisor")
        if not stopping:
            supervise(settings, early, designs)


def _checked(path: Path, earlier: "Earlier", nearly_done: Callable[[], None]) -> "Config":
    from controller.config.load import load
    from controller.config.refusals import refuse_unsafe
    from controller.config.standby import stranger
    from controller.errors import InputError

    settings = load(path, earlier, nearly_done)
    if settings.standby and settings.standby.host not in settings.standby.hosts:
        raise InputError(f"{path}: standby.host: {stranger(settings.standby.hosts)}")
    refuse_unsafe(settings)
    return settings
