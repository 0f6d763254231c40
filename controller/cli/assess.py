"""`steadyloop assess`: how well loops have performed, and what changed."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from controller.cli.file_options import file_options
from controller.cli.terminal import columns, echo_json, progress, warn
from controller.cli.trial_options import check_outputs
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.workbench.assessment.job import Assessment

_FILE = click.Path(path_type=Path, readable=False)
_LOOPS_IN_DETAIL, _LOOPS_IN_WORDS = 3, 20


@click.command("assess")
@click.argument("source", type=_FILE)
@click.option("--from", "since", metavar="TIME", help='Like "2026-03-01 14:30" or "8 h ago".')
@click.option("--to", "until", metavar="TIME", help="The end of the record by default.")
@click.option("--against", metavar="TIME..TIME", help="Compare with this earlier time.")
@click.option("--loop", multiple=True, metavar="NAME", help="Only these loops of the journal.")
@click.option(
    "--spec",
    multiple=True,
    metavar="[CV=]LOW..HIGH|X",
    help="The specification: limits, or a distance from the setpoint. A zone by default.",
)
@click.option(
    "--dead-time", multiple=True, metavar='[CV=]"14 s"', help="For Harris. The model's by default."
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--report", type=_FILE, metavar="FILE.html", help="Write a report with plots.")
@click.option("--cv", multiple=True, metavar="COL", help="In a data file: the measurement.")
@click.option("--mv", multiple=True, metavar="COL", help="The controller's output.")
@click.option("--setpoint", multiple=True, metavar="COL", help="The setpoint.")
@click.option("--mode", multiple=True, metavar="COL", help="The controller's mode.")
@click.option("--auto", multiple=True, metavar="WORD", help="A mode that counts as auto.")
@click.option("--position", multiple=True, metavar="COL", help="The valve's measured position.")
@click.option("--limits", multiple=True, metavar="[MV=]LOW..HIGH", help="The output's limits.")
@file_options
def command(source: Path, as_json: bool, report: Path | None, **options: Any) -> None:
    """Say how well loops have performed, the worst first.

    SOURCE is the service's configuration or its data folder, or a historian's export. For several
    loops in one export, repeat --cv, --mv and the other columns in the same order.
    """
    from controller.workbench.assessment import job, page, wording
    from controller.workbench.assessment.request import Options

    if report:
        if report.suffix.startswith(".db"):
            raise InputError(f"--report: {report} could be the service's own; name an .html file")
        check_outputs([report], [source])
    with progress("assessing") as advance:
        assessment = job.assess(source, Options(**options), advance)
    if report:
        page.report_of(assessment).write(report)
    if as_json:
        echo_json(wording.as_json(assessment))
        return
    _show(assessment)
    if report:
        click.echo(f"\nWrote {report}")


def _show(assessment: "Assessment") -> None:
    from controller.workbench.assessment import wording

    click.echo(columns(wording.ranking(assessment)))
    for loop in assessment.loops[:_LOOPS_IN_WORDS]:
        lines = [
            f"  {line}" for line in (*wording.changes(loop), *wording.findings(loop.now.figures))
        ]
        if len(assessment.loops) <= _LOOPS_IN_DETAIL:
            lines.insert(
                0, columns(wording.details(loop)[not loop.against :], "  ") + "\n" * bool(lines)
            )
        if lines:
            click.echo("\n".join(["", loop.name, *lines]))
    for warning in assessment.warnings:
        warn(warning)
