"""`steadyloop replay`: prove that the journal's inputs give the journal's moves."""

import math
from dataclasses import asdict
from pathlib import Path

import click

from controller.errors import InputError, SteadyloopError


@click.command("replay")
@click.argument("source", type=click.Path(path_type=Path))
@click.option("--loop", metavar="NAME", help="Only this loop.")
@click.option(
    "--tolerance",
    type=float,
    default=0.0,
    help="Exact by default. Use 1e-9 for a journal from another machine.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(source: Path, loop: str | None, tolerance: float, as_json: bool) -> None:
    """Run the journal again, and name the first scan that differs. It connects to nothing.

    SOURCE is the service's configuration file, or its data folder.
    """
    from controller.cli.terminal import echo_json, progress
    from controller.config.load import data_folder
    from controller.config.values import unknown
    from controller.journal.export import reporting_damage
    from controller.journal.history import History
    from controller.journal.replay import ROUNDING, replay

    if not 0 <= tolerance < math.inf:
        raise InputError("--tolerance: must be a finite number, 0 or more")
    folder, outcomes = data_folder(source), {}
    with reporting_damage(folder), History(folder) as history, progress("replaying") as report:
        names = history.loops()
        if loop is not None and loop not in names:
            raise InputError(f"{folder}: --loop: {unknown(loop, 'a loop in the journal', names)}")
        names = names if loop is None else [loop]
        for done, name in enumerate(names):

            def report_loop(share: float, done: int = done) -> None:
                report((done + share) / len(names))

            outcomes[name] = replay(history, name, tolerance, report_loop)

    if as_json:
        echo_json({"loops": {name: asdict(outcome) for name, outcome in outcomes.items()}})
    for name, outcome in () if as_json else outcomes.items():
        line = f"{name}: {outcome.scans} scans, {outcome.moves} with a move, reproduced "
        line += f"within {tolerance:g}" if tolerance else "exactly"
        if outcome.rounded:
            line += f", except {outcome.rounded} by an earlier release, within {ROUNDING:g}"
        line += f"; {outcome.gaps} gap(s) in the journal" if outcome.gaps else ""
        line += f"; {outcome.skipped} scans have no checkpoint" if outcome.skipped else ""
        click.echo(line + ("; then a difference" if outcome.difference else ""))
        if outcome.revised:
            click.echo(f"{name}: {outcome.revised} scans differ on purpose: {outcome.revision}")
    if differences := [f"{name}: {o.difference}" for name, o in outcomes.items() if o.difference]:
        raise SteadyloopError("\n".join(differences))
    if not any(outcome.scans or outcome.revised for outcome in outcomes.values()):
        raise InputError(f"{folder}: the journal has no scan to replay; run the service first")
