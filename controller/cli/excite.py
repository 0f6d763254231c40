"""`steadyloop excite`: a supervised test on the plant."""

import shlex
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from controller.cli.connection import credentials_for, login_options
from controller.cli.terminal import progress, warn
from controller.errors import InputError, SteadyloopError

if TYPE_CHECKING:
    from controller.config.settings import Config, LoopConfig
    from controller.loop.plan import Plan
    from controller.loop.result import Progress
    from controller.operator_client import Credentials

_FILE = click.Path(path_type=Path, readable=False)
_LOGIN = ("user", "password_file", "certificate", "private_key", "trusted")


@click.command("excite")
@click.argument("path", metavar="CONFIG", type=_FILE)
@click.option("--loop", metavar="NAME", help="The loop, where the file has several.")
@click.option("--mv", multiple=True, metavar="NAME", help="Test this MV. Repeats. [default: all]")
@click.option(
    "--signal",
    type=click.Choice(["step", "pulse", "prbs", "stairs"]),
    default="prbs",
    show_default=True,
)
@click.option(
    "--amplitude",
    multiple=True,
    metavar="[MV=]SIZE",
    help="In the MV's unit, or as 5% of the span between its limits. For stairs also LOW..HIGH."
    " [default: 4%; stairs go from limit to limit]",
)
@click.option("--stairs", type=int, metavar="N", help="How many, from end to end. [default: 8]")
@click.option(
    "--band",
    multiple=True,
    metavar="[CV=]SIZE|LOW..HIGH",
    help="Abort when the CV strays this far, or leaves LOW..HIGH. [default: 10% of its range]",
)
@click.option(
    "--settling-time",
    metavar='"20 min"',
    help="Roughly how long the CVs take to settle after a step. [default: the model's]",
)
@click.option("--switching-time", metavar="TIME", help="The shortest time between two moves.")
@click.option("--duration", metavar="TIME", help="Of a PRBS, in plant time.")
@click.option("-o", "--output", type=_FILE, help="A new file. [default: LOOP-DATE-TIME.csv]")
@click.option("-y", "--yes", is_flag=True, help="Start without asking.")
@click.option("--recover", is_flag=True, help="Only save the record of the loop's latest test.")
@login_options
def command(
    path: Path, loop: str | None, output: Path | None, yes: bool, recover: bool, **given: Any
) -> None:
    """Run a step, pulse, PRBS or stairs test on the plant, and save the record.

    It shows the plan, and asks before it moves anything. It uses the running service of CONFIG,
    or else starts one for the length of the test. Ctrl-C aborts, and puts the MVs back.
    """
    from controller.config.load import choose_loop, load
    from controller.excite.record import latest_test
    from controller.loop.result import Phase

    login = {key: given.pop(key) for key in _LOGIN}
    config = load(path)
    chosen = choose_loop(path, config.loops, loop)
    if output:
        _require_new(output)
    else:
        _require_new(_free_name(Path(f"{chosen.name}.csv")))
    if recover:
        test = latest_test(config.station.data, chosen.name)
        if test.phase is Phase.NONE:
            raise InputError(f"{path}: the journal has no plant test of loop {chosen.name}")
        click.echo(f"Test {test.name}: {'; '.join(filter(None, (test.phase, test.outcome)))}.")
        return _save(config, chosen, test, output)

    credentials = credentials_for(config.station, **login)
    test = _conducted(config, chosen, credentials, _agreed(config, chosen, credentials, given, yes))
    if test.phase is Phase.COMPLETE:
        _say("The test is complete, and the MVs are back where they were.")
    try:
        _save(config, chosen, test, output)
    finally:
        if test.phase is not Phase.COMPLETE:
            _say(f"error: the test was aborted: {test.outcome}")
    sys.exit(0 if test.phase is Phase.COMPLETE else SteadyloopError.exit_code)


def _say(text: str) -> None:
    with suppress(OSError):  # a lost terminal must not cost the record
        click.echo(text, err=True)


def _agreed(
    config: "Config",
    loop: "LoopConfig",
    credentials: "Credentials | None",
    given: dict[str, Any],
    yes: bool,
) -> "Plan":
    import asyncio
    import secrets

    from controller.cli.plan_text import plan_text
    from controller.excite.proposal import propose
    from controller.excite.request import read_request
    from controller.excite.situation import situation
    from controller.logs import quieten_asyncua
    from controller.workbench.excitation.dither import models_of

    request = read_request(loop, **given)
    quieten_asyncua()
    now = asyncio.run(situation(config, loop, credentials))
    name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    proposal = propose(name, request, now, models_of(loop))
    click.echo(plan_text(request, now, proposal))
    for warning in proposal.warnings:
        warn(warning)
    if not (yes or sys.stdin.isatty()):
        raise InputError("nothing was moved: there is no terminal to ask on; add --yes to start")
    if not (yes or click.confirm("Move the plant like this?", err=True)):
        raise SteadyloopError("not confirmed; nothing was moved")
    return proposal.plan


def _conducted(
    config: "Config", loop: "LoopConfig", credentials: "Credentials | None", plan: "Plan"
) -> "Progress":
    import asyncio

    from controller.config.refusals import refuse_unsafe
    from controller.excite.conduct import Conductor, Detached
    from controller.excite.host import hosted
    from controller.supervisor.instance import is_running

    with ExitStack() as stack:
        if not is_running(config.station.data):
            refuse_unsafe(config)
            _say("Starting the service for the length of the test, with no loop in auto.")
            stack.enter_context(hosted(config, loop.name))
        _say(f"Testing. To abort: Ctrl-C, or write true to {loop.name}.PlantTest.Abort.")
        show = stack.enter_context(progress("testing"))
        try:
            return asyncio.run(
                Conductor(config, credentials, loop.name, plan, show, _say).conduct()
            )
        except Detached as error:
            again = shlex.join(["steadyloop", "excite", str(config.path), "--loop", loop.name])
            raise SteadyloopError(f"{error}\nfor the record: {again} --recover") from None


def _save(config: "Config", loop: "LoopConfig", test: "Progress", output: Path | None) -> None:
    import io

    from controller.excite.record import write_record
    from controller.text import write_text

    table = io.StringIO()
    saved = write_record(config.station.data, loop.name, test.name, table)
    if not saved.rows:
        click.echo("The journal has no scans of this test, so there is no record.")
        return
    # A test takes hours, in which the name may have been taken.
    output = _free_name(output or Path(f"{loop.name}-{time.strftime('%Y%m%d-%H%M%S')}.csv"))
    try:
        write_text(output, table.getvalue())
    except InputError as error:
        raise InputError(str(error), "the record is in the journal; use --recover") from None
    click.echo(f"Wrote {output}: {saved.rows} rows.")
    if saved.mvs:
        words = ["steadyloop", "identify", str(output)]
        for option, names in (("--mv", saved.mvs), ("--cv", saved.cvs), ("--dv", saved.dvs)):
            words += [word for name in names for word in (option, name)]
        words += ["--into", str(config.path), *["--loop", loop.name] * (len(config.loops) > 1)]
        if loop.schedule and loop.schedule.on in saved.start:
            words += ["--at", f"{saved.start[loop.schedule.on]:.3g}"]
        click.echo(f"Next:\n  {shlex.join(words)}")


def _require_new(output: Path) -> None:
    from controller.text import check_writable

    check_writable(output)
    if output.is_file():
        raise InputError(f"{output}: exists, and a record is never overwritten; name another file")


def _free_name(wanted: Path) -> Path:
    path, copy = wanted, 1
    while path.is_file():
        copy += 1
        path = wanted.with_stem(f"{wanted.stem}-{copy}")
    return path
