"""`steadyloop compare`."""

from pathlib import Path
from typing import Any

import click

from controller.cli.trial_options import run_trials, trial_options


@click.command("compare")
@click.argument(
    "paths", metavar="CONFIG...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@click.option(
    "--laws",
    metavar="all|LAW,...",
    help="Also try these laws, with their defaults, on the first configuration.",
)
@trial_options
def command(paths: tuple[Path, ...], laws: str | None, loop: str | None, **options: Any) -> None:
    """Run several designs through one scenario, side by side."""
    from controller.workbench.simulation.trials import law_types, read_designs, with_default_laws

    extra = law_types(laws) if laws is not None else []
    designs = read_designs(paths, loop, needs_law=not extra or len(paths) > 1)
    run_trials(with_default_laws(designs, extra), side_by_side=True, **options)
