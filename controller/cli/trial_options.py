"""What `simulate` and `compare` share: their options and their output."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.terminal import columns, echo_json, progress, warn
from controller.errors import InputError
from controller.text import check_writable

if TYPE_CHECKING:
    from controller.workbench.simulation.run import Run
    from controller.workbench.simulation.trials import Design

_FILE = click.Path(path_type=Path)
_OPTIONS = (
    click.option("--scenario", type=_FILE, metavar="FILE", help="The events, and the plant."),
    click.option("--loop", metavar="NAME", help="The loop, where a file has several."),
    click.option("--json", "as_json", is_flag=True, help="Print scores and series as JSON."),
    click.option("--csv", type=_FILE, metavar="FILE.csv", help="Write every scan."),
    click.option("--report", type=_FILE, metavar="FILE.html", help="Write a report with plots."),
)


def trial_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def run_trials(
    designs: list["Design"],
    *,
    side_by_side: bool,
    scenario: Path | None,
    as_json: bool,
    csv: Path | None,
    report: Path | None,
) -> None:
    from controller.workbench.simulation import results
    from controller.workbench.simulation.trials import compare

    outputs = [path for path in (csv, report) if path]
    inputs = [Path(design.source) for design in designs]
    check_outputs(outputs, [*inputs, *filter(None, [scenario])])
    with progress("simulating") as share_done:
        comparison = compare(designs, scenario, share_done)
    if csv:
        results.write_csv(csv, comparison, labelled=side_by_side)
    if report:
        from controller.workbench.simulation.page import report_of

        report_of(comparison).write(report)

    if as_json and side_by_side:
        echo_json(results.comparison_data(comparison))
    elif as_json:
        echo_json(results.trial_data(comparison.trials[0]))
    else:
        click.echo("\n".join(results.scenario_lines(comparison)))
        click.echo(f"\n{columns(results.score_rows(comparison))}\n")
        for design in comparison.refused:
            click.echo(f"{design.label} is refused: {design.refused}")
        click.echo(results.score_note(comparison))
        if not side_by_side:
            _echo_explanation(comparison.trials[0].run)
    for warning in results.warnings_of(comparison):
        warn(warning)
    for path in outputs:
        click.echo(f"Wrote {path}", err=True)


def _echo_explanation(run: "Run") -> None:
    from controller.workbench.simulation.results import explanation_lines, explanation_rows

    rows, lines = explanation_rows(run), list(explanation_lines(run))
    if lines:
        click.echo("\nAt the end:")
        click.echo(
            "\n".join([*([columns(rows, "  "), ""] if rows else []), *map("  {}".format, lines)])
        )


def check_outputs(outputs: list[Path], inputs: list[Path]) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        check_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path}: this command already uses that file; name another to write")
        taken.add(path.resolve())
