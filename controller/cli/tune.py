"""`steadyloop tune`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from controller.cli.terminal import columns, echo_json, progress, warn
from controller.cli.trial_options import check_outputs
from controller.errors import SteadyloopError
from controller.text import write_text

if TYPE_CHECKING:
    from controller.workbench.tuning.schedules import TunedSchedule
    from controller.workbench.tuning.tuner import Tuned

_FILE = click.Path(path_type=Path)


@click.command("tune")
@click.argument("path", metavar="CONFIG", type=_FILE)
@click.option(
    "--output",
    "-o",
    type=_FILE,
    required=True,
    metavar="NEW.toml",
    help="The tuned configuration; it may be CONFIG itself.",
)
@click.option(
    "--max-sensitivity",
    default=1.6,
    show_default=True,
    help="The highest peak sensitivity, Ms; inf for any.",
)
@click.option(
    "--mismatch",
    default=0.2,
    show_default=True,
    help="The share by which gains and delays may be wrong; 1 is from half to double.",
)
@click.option(
    "--plant",
    "plants",
    type=_FILE,
    multiple=True,
    metavar="FILE",
    help="Another model that the tuning must hold on. May be repeated.",
)
@click.option(
    "--max-effort",
    type=float,
    help="The highest effort, as simulate scores it; it replaces the bound on noise gain.",
)
@click.option("--scenario", type=_FILE, metavar="FILE", help="The events to tune for.")
@click.option("--loop", metavar="NAME", help="The loop, where a file has several.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@click.option("--report", type=_FILE, metavar="FILE.html", help="Write a report with plots.")
def command(
    path: Path,
    output: Path,
    max_sensitivity: float,
    mismatch: float,
    plants: tuple[Path, ...],
    max_effort: float | None,
    scenario: Path | None,
    loop: str | None,
    as_json: bool,
    report: Path | None,
) -> None:
    """Choose the settings of a loop's law.

    They give the lowest worst-case error over errors in the model's gains and delays, within bounds
    on the peak sensitivity and on the MVs' activity. A schedule is tuned at each point, and
    checked between them.
    """
    check_outputs([output], [*plants, *filter(None, [scenario])])
    check_outputs([report] if report else [], [path, output, *plants, *filter(None, [scenario])])

    from controller.workbench.simulation.trials import read_designs
    from controller.workbench.tuning.job import (
        data_of,
        failure_of,
        laws_of,
        moved_paths,
        nonlinearity,
        tune_design,
    )
    from controller.workbench.tuning.law_table import with_law

    (design,) = read_designs([path], loop, needs_law=False)
    source = click.get_current_context().get_parameter_source("mismatch")
    given = None if source is ParameterSource.DEFAULT else mismatch
    # Before the search, so that there is time to stop it before anything is written.
    for warning in (said := nonlinearity(design.loops[0])):
        warn(warning)
    with progress("tuning") as share_done:
        tuned, warnings = tune_design(
            design, scenario, max_sensitivity, given, max_effort, plants, share_done
        )
    if not tuned.broken:
        write_text(output, with_law(path, design.loops[0].name, *laws_of(tuned)))
        warnings += moved_paths(path, output)
    if report:
        from controller.workbench.tuning.page import report_of

        report_of(tuned, warnings).write(report)
    if as_json:
        echo_json({**data_of(tuned), "warnings": warnings})
    else:
        _echo(tuned)
    for warning in warnings:
        if warning not in said:
            warn(warning)
    if tuned.broken:
        raise SteadyloopError(failure_of(tuned))
    for written in filter(None, (output, report)):
        click.echo(f"Wrote {written}", err=True)


def _echo(tuned: "Tuned | TunedSchedule") -> None:
    from controller.workbench.tuning import results, schedule_results
    from controller.workbench.tuning.tuner import Tuned

    if isinstance(tuned, Tuned):
        parts = [
            "\n".join(results.goal_lines(tuned)),
            "\n".join(f"  {line}" for line in results.law_lines(tuned, tuned.chosen)),
            columns(results.before_and_after(tuned)),
            f"Speed against robustness:\n{columns(results.trade_off(tuned))}",
            "\n".join(results.notes(tuned)),
        ]
    else:
        parts = [
            "\n".join(schedule_results.goal_lines(tuned)),
            "\n".join(f"  {line}" for line in schedule_results.law_lines(tuned)),
            columns(schedule_results.places(tuned)),
            "\n".join(schedule_results.notes(tuned)),
        ]
    click.echo("\n\n".join(parts))
