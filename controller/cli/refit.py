"""`steadyloop refit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from controller.cli.terminal import columns, echo_json, progress, warn
from controller.cli.trial_options import check_outputs
from controller.text import write_text

if TYPE_CHECKING:
    from controller.workbench.refit.proposal import Proposal

_FILE = click.Path(path_type=Path)


@click.command("refit")
@click.argument("path", metavar="CONFIG", type=_FILE)
@click.option("--loop", metavar="NAME", help="The loop, where a file has several.")
@click.option(
    "--from",
    "since",
    metavar="TIME",
    help='Like "2026-03-01 14:30" or "8 h ago". [default: the latest test, or the latest scans]',
)
@click.option("--to", "until", metavar="TIME", help="The end of the journal by default.")
@click.option("--at", type=float, metavar="X", help="The point of a schedule to refit.")
@click.option(
    "--output", "-o", type=_FILE, metavar="NEW.toml", help="CONFIG with the new model and tuning."
)
@click.option("--keep-tuning", is_flag=True, help="Leave the law's keys as they are.")
@click.option("--max-sensitivity", type=float, help="As for tune.  [default: 1.6]")
@click.option("--mismatch", type=float, help="As for tune.  [default: 0.2]")
@click.option("--json", "as_json", is_flag=True, help="Print the proposal as JSON.")
@click.option("--report", type=_FILE, metavar="FILE.html", help="Write a report with plots.")
def command(
    path: Path, output: Path | None, as_json: bool, report: Path | None, **request: Any
) -> None:
    """Propose a better model and tuning from the service's journal.

    Each channel gets a grade, and those that the data cannot improve are kept. The running loop is
    not changed: `steadyloop apply` does that.
    """
    check_outputs([output] if output else [], [])
    check_outputs([report] if report else [], [path, *filter(None, [output])])

    from controller.workbench.refit import page, results
    from controller.workbench.refit.proposal import Request, propose
    from controller.workbench.tuning.job import moved_paths

    with progress("refitting") as share_done:
        proposal = propose(path, Request(**request), share_done)
    if as_json:
        echo_json(results.data(proposal))
    else:
        parts = [results.heading(proposal), *map(columns, results.tables(proposal))]
        if proposal.benefit:
            parts.append("\n  ".join(["Proposed tuning:", *results.law_lines(proposal)]))
        click.echo("\n\n".join([*parts, _next_step(proposal, output)]))
    for warning in proposal.warnings:
        warn(warning)
    if output:
        write_text(output, proposal.file_text())
        for warning in moved_paths(path, output):
            warn(warning)
    if report:
        page.report_of(proposal).write(report)
    for written in filter(None, (output, report)):
        click.echo(f"Wrote {written}", err=True)


def _next_step(proposal: "Proposal", output: Path | None) -> str:
    loop = f"--loop {proposal.present.name}"
    if proposal.changed:
        first = "" if output else "run this again with --output NEW.toml, then "
        apply = f"steadyloop apply {output or 'NEW.toml'} {loop}"
        return f"The running loop was not changed. To change it, {first}run `{apply}`."
    if proposal.review.confirms(proposal.present.loop.spec.names.mv):
        return "No change is proposed: the data bears the present model out."
    test = f"steadyloop excite {proposal.path} {loop} --in-auto --amplitude NAME=SIZE"
    return f"No change is proposed. For data that can judge every channel, run `{test}`."
