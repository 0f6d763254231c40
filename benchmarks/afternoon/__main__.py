"""python -m benchmarks.afternoon [PLANT]...: the figures of docs/first-tuning.md."""

import os
import signal
import tempfile
from contextlib import ExitStack
from pathlib import Path

# As in the commands, and before numpy loads.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import click

from benchmarks.afternoon.cases import PASSED, SILENT, WARNED, Case, cases_of
from benchmarks.afternoon.commands import STAGES, Commands
from benchmarks.afternoon.plants import PLANTS, job_of
from controller.logs import quieten_asyncua


@click.command()
@click.argument("plants", nargs=-1, type=click.Choice(PLANTS), metavar="[PLANT]...")
@click.option("--seed", "seeds", multiple=True, type=int, default=(1, 2, 3), help="Repeats.")
@click.option("--cache", type=click.Path(path_type=Path), help="Keep and reuse results here.")
@click.option("--again", multiple=True, type=click.Choice(STAGES), help="Rerun this stage.")
def main(plants: tuple[str], seeds: tuple[int], cache: Path | None, again: tuple[str]) -> None:
    """Test, identify, tune and run each plant, or all of them. Exits with 1 on a silent failure."""
    quieten_asyncua()
    cases: list[Case] = []
    with ExitStack() as stack:
        folder = cache or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        commands = Commands(folder.absolute(), again)
        for plant in plants or PLANTS:
            for case in cases_of(job_of(plant), seeds, commands):
                cases.append(case)
                _show(case)
    for verdict in (PASSED, WARNED, SILENT):
        count = sum(case.verdict == verdict for case in cases)
        click.echo(f"{verdict}: {count} of {len(cases)}, {count / len(cases):.0%}")
    false = sum(case.verdict == PASSED and bool(case.warnings) for case in cases)
    click.echo(f"passed in spite of a warning: {false}")
    raise SystemExit(any(case.verdict == SILENT for case in cases))


def _show(case: Case) -> None:
    times = ", ".join(f"{stage} {done['cpu_s']:.0f}" for stage, done in case.stages.items())
    verdict = ": ".join(filter(None, (case.verdict, case.fault)))
    click.echo(
        f"{case.plant}, seed {case.seed}: {verdict}; error x {case.ratio:.2f}; CPU s: {times}"
    )
    for warning in case.warnings:
        click.echo(f"    {warning}")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that its services are stopped
    main()
