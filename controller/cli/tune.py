"""`steadyloop tune`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.terminal import columns, echo_json, progress, warn
from controller.cli.trial_options import check_outputs
from controller.errors import SteadyloopError
from controller.text import write_text

if TYPE_CHECKING:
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
    help="The share by which gains and delays may be wrong.",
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
    max_effort: float | None,
    scenario: Path | None,
    loop: str | None,
    as_json: bool,
    report: Path | None,
) -> None:
    """Choose the settings of a loop's law.

    They give the lowest worst-case error over errors in the model's gains and delays, within bounds
    on the peak sensitivity and on the MVs' activity.
    """
    check_outputs([output], [scenario] if scenario else [])
    check_outputs([report] if report else [], [path, output, *filter(None, [scenario])])

    from controller.workbench.simulation.trials import read_designs
    from controller.workbench.tuning import results
    from controller.workbench.tuning.job import moved_paths, tune_design
    from controller.workbench.tuning.law_table import with_law

    (design,) = read_designs([path], loop, needs_law=False)
    with progress("tuning") as share_done:
        tuned, warnings = tune_design(
            design, scenario, max_sensitivity, mismatch, max_effort, share_done
        )
    if not tuned.broken:
        keys = tuned.study.keys(tuned.chosen.tuning)
        write_text(output, with_law(path, tuned.study.config.name, keys))
        warnings += moved_paths(path, output)
    if report:
        from controller.workbench.tuning.page import report_of

        report_of(tuned, warnings).write(report)
    if as_json:
        echo_json({**results.data(tuned), "warnings": warnings})
    else:
        _echo(tuned)
    for warning in warnings:
        warn(warning)
    if tuned.broken:
        raise SteadyloopError(results.failure(tuned))
    for written in filter(None, (output, report)):
        click.echo(f"Wrote {written}", err=True)


def _echo(tuned: "Tuned") -> None:
    from controller.workbench.tuning import results

    parts = [
        "\n".join(results.goal_lines(tuned)),
        "\n".join(f"  {line}" for line in results.law_lines(tuned, tuned.chosen)),
        columns(results.before_and_after(tuned)),
        f"Speed against robustness:\n{columns(results.trade_off(tuned))}",
        "\n".join(results.notes(tuned)),
    ]
    click.echo("\n\n".join(parts))
