"""What commands print: tables and JSON on standard output, progress and warnings beside it."""

import json
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from controller.text import json_data

_QUIET_S = 1.0  # work that is over this soon shows no progress
LOG_EVERY_S = 5.0


def warn(message: str) -> None:
    click.echo(f"warning: {message}", err=True)


def echo_json(data: Any) -> None:
    click.echo(json.dumps(json_data(data), allow_nan=False))


def columns(rows: Iterable[Sequence[object]], indent: str = "") -> str:
    """A plain table. A short row's last cell runs on over the columns that it lacks."""
    cells = [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    count = max(map(len, cells))
    widths = [max((len(r[n]) for r in cells if n < len(r) - 1), default=0) for n in range(count)]
    lines = ("  ".join(map(str.ljust, row, widths)) for row in cells)
    return "\n".join((indent + line).rstrip() for line in lines)


@contextmanager
def progress(what: str) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the share done. A terminal gets a bar, and a log lines."""
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    live = sys.stderr.isatty()
    parts = (*Progress.get_default_columns(), TimeElapsedColumn())
    bar = Progress(*parts, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(what, total=1.0)
    due = time.monotonic() + LOG_EVERY_S
    # By a timer, since the first step of the work may be a long one.
    start = threading.Timer(_QUIET_S, bar.start)

    def report(share: float) -> None:
        nonlocal due
        if live:
            bar.update(task, completed=share)
        elif time.monotonic() >= due:
            click.echo(f"{what}: {share:.0%}", err=True)
            due = time.monotonic() + LOG_EVERY_S

    if live:
        start.start()
    try:
        yield report
    finally:
        start.cancel()
        if start.is_alive():
            start.join()
        if bar.live.is_started:
            bar.stop()
