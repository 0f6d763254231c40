"""python -m benchmarks [--quick] [ROW]..."""

import os
import signal
import time
from functools import partial

# As in a worker, and before numpy loads. Peers get the same.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import click

from benchmarks import capacity, lateness, release, scale, schedules, steps
from benchmarks.report import HEADER, Row, conditions, note, unmeasured
from controller.logs import quieten_asyncua

ROWS = {
    "small-dmc": steps.small_dmc,
    "large-dmc": steps.large_dmc,
    "unit": release.large_unit,
    "release": release.small_loops,
    "schedule": schedules.scheduled_step,
    "loops": capacity.most_loops,
    "arrays": partial(capacity.most_loops, tags="arrays"),
    "modbus": partial(capacity.most_loops, tags="modbus"),
    "start": release.starts,
    "lateness": lateness.under_load,
    "scale": scale.many_loops,
    "isolation": lateness.beside_large_dmc,
    "period": capacity.shortest_period,
}


@click.command()
@click.argument("rows", nargs=-1, type=click.Choice(list(ROWS)))
@click.option("--quick", is_flag=True, help="Shorter runs, whose figures are only rough.")
def main(rows: tuple[str, ...], quick: bool) -> None:
    """Measure these rows, or all of them, and print a Markdown table.

    A missed target is a result. The exit code is 1 only if a row could not be measured.
    """
    quieten_asyncua()
    started, load = time.monotonic(), os.getloadavg()[0]
    table: list[Row] = []
    for name in rows or ROWS:
        note(f"{name}:")
        try:
            table += ROWS[name](quick)
        except Exception as error:  # one row's trouble must not lose the others
            table.append(unmeasured(name, error))
        note(table[-1].markdown())
    print(HEADER, *(row.markdown() for row in table), sep="\n")
    print(f"\n{conditions(load, time.monotonic() - started, quick)}")
    raise SystemExit(not all(row.measured for row in table))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that its services are stopped
    main()
