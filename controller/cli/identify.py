"""`steadyloop identify`: a model from the record of a plant test."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from controller.cli.file_options import file_options
from controller.cli.terminal import columns, echo_json, progress, warn
from controller.errors import InputError, SteadyloopError
from controller.text import check_writable, write_text

if TYPE_CHECKING:
    from controller.workbench.identification.model_table import Style
    from controller.workbench.identification.result import Identification

_FILE = click.Path(path_type=Path, readable=False)


@click.command("identify")
@click.argument("data", type=_FILE)
@click.option("--mv", multiple=True, required=True, metavar="COL", help="A manipulated input.")
@click.option("--cv", multiple=True, required=True, metavar="COL", help="A controlled output.")
@click.option("--dv", multiple=True, metavar="COL", help="A measured disturbance.")
@file_options
@click.option("--inputs-before", is_flag=True, help="Inputs held before their row, not after it.")
@click.option("--was", multiple=True, metavar="INPUT=VALUE", help="An input before the first row.")
@click.option("--cut", multiple=True, metavar="FROM..TO", help='Leave out "10 min..15 min".')
@click.option("--sign", multiple=True, metavar="[CV[.MV]=]+|-", help="Fix a gain's sign.")
@click.option("--zero", multiple=True, metavar="CV.MV", help="Fix a channel at zero.")
@click.option(
    "--form",
    multiple=True,
    metavar="[CV[.MV]=]FORM",
    help="Fix a form: first-order, second-order, oscillating, lead, integrating, self-regulating.",
)
@click.option("--drift", is_flag=True, help="Allow for a steady drift of each CV.")
@click.option(
    "--transform", multiple=True, metavar="SIGNAL", help="Fit a monotonic curve on this signal."
)
@click.option("--schedule-on", metavar="SIGNAL", help="Fit a model at each operating point.")
@click.option("--at", type=float, metavar="X", help="With --into: store one point of a schedule.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--report", type=_FILE, metavar="FILE.html", help="Plot the data against the model.")
@click.option("--output", type=_FILE, metavar="FILE", help="Write the model's table.")
@click.option("--into", type=_FILE, metavar="CONFIG", help="Put the model into a configuration.")
@click.option("--force", is_flag=True, help="With --into: even a model that is not believed.")
@click.option(
    "--extrapolate",
    type=float,
    metavar="X",
    help="With --into: costs may take each MV only X times its tested span beyond the test.",
)
@click.option("--loop", metavar="NAME", help="The loop that the model is for.")
@click.option("--model-unit", metavar="UNIT", help="The model's time unit; s by default.")
@click.option(
    "--series",
    type=click.Choice(["correlation", "arx"]),
    help="Give this estimate's pulse response in place of transfer functions.",
)
@click.option(
    "--loop-period", metavar='"1 min"', help="The period of --series; the data's by default."
)
def command(
    data: Path,
    as_json: bool,
    report: Path | None,
    output: Path | None,
    into: Path | None,
    force: bool,
    **options: Any,
) -> None:
    """Fit a model to the record of a plant test.

    DATA is a text table or an .xlsx workbook. COL is a header, a tag in a column of tags, or a
    number from 1, or NAME=COL to rename it. --mv, --cv and --dv repeat.
    """
    from controller.workbench.identification import presentation
    from controller.workbench.identification.destination import Destination
    from controller.workbench.identification.job import Options, identify_data
    from controller.workbench.identification.model_table import tables_text

    _check_outputs(data, {"into": into, "report": report, "output": output})
    destination = Destination(into, options["loop"]) if into else None
    with progress("identifying") as share_done:
        found, style = identify_data(data, Options(**options), destination, share_done)
    is_refused = bool(into and found.doubts and not force)
    if report:
        presentation.report_of(found, style).write(report)
    if output:
        write_text(output, tables_text(found, style))
    if destination and not is_refused:
        placing = (options[key] for key in ("schedule_on", "at", "extrapolate"))
        found.warnings.extend(destination.write(found, style, *placing))
    if as_json:
        echo_json(presentation.as_json(found, style))
    else:
        _show(
            found, style, [path for path in (report, output, None if is_refused else into) if path]
        )
    if is_refused:
        raise SteadyloopError(
            f"{into} was left as it is, because this model cannot be believed: "
            f"{'; '.join(found.doubts)}. The warnings say what would help; --force writes it."
        )


def _check_outputs(data: Path, given: dict[str, Path | None]) -> None:
    """Before the work, and so that no output replaces an input."""
    taken = {data.resolve(): "the data file"}
    for key, path in given.items():
        if path:
            if (owner := taken.setdefault(path.resolve(), f"--{key}")) != f"--{key}":
                raise InputError(f"--{key}: {path} is also {owner}; name another file")
            check_writable(path)
    output = given["output"]
    text = output.read_bytes()[:1_000_000] if output and output.is_file() else b""
    # A table of a CV with nothing but its transform is what an earlier run wrote.
    if b".cv" in re.sub(rb"(?m)^\[.*\]\r?\ntransform = .*\n\r?\n", b"", text):
        raise InputError(f"--output: would replace the configuration {output}; use --into for that")


def _show(found: "Identification", style: "Style", written: list[Path]) -> None:
    from controller.workbench.identification import presentation
    from controller.workbench.identification.model_table import tables_text

    click.echo(presentation.summary(found) + "\n")
    click.echo(columns(presentation.channel_table(found, style.unit_s)) + "\n")
    click.echo(columns(presentation.fit_table(found)) + "\n")
    click.echo(tables_text(found, style))
    for warning in found.warnings:
        warn(warning)
    for path in written:
        click.echo(f"Wrote {path}")
