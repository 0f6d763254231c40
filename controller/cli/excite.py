"""`steadyloop excite`: a supervised test on the plant."""

import shlex
import sys
import time
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from controller.cli.connection import credentials_for, login_options
from controller.cli.terminal import echo_json, progress, warn
from controller.errors import InputError, SteadyloopError

if TYPE_CHECKING:
    from controller.config.settings import Config, LoopConfig
    from controller.excite.record import Recorded
    from controller.excite.request import Request
    from controller.loop.plan import Plan
    from controller.loop.result import Progress
    from controller.operator_client import Credentials

_FILE = click.Path(path_type=Path, readable=False)
_LOGIN = ("user", "password_file", "certificate", "private_key", "trusted")
_OF_THE_COMMAND = ("output", "yes", "until", "recover", "grades", "dry_run")


@click.command("excite")
@click.argument("path", metavar="CONFIG", type=_FILE)
@click.option("--loop", metavar="NAME", help="The loop, where the file has several.")
@click.option(
    "--in-auto", is_flag=True, help="Keep the loop in auto, and dither setpoints or MV targets."
)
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
    metavar="[NAME=]SIZE",
    help="In the MV's unit, or as 5% of the span between its limits. For stairs also LOW..HIGH."
    " In auto it is required, and names CVs or MVs. [default: 4%, or less to stay within --band;"
    " stairs go from limit to limit]",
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
@click.option(
    "--until",
    type=click.Choice(["good", "fair"]),
    help="End early, once every channel has this grade.",
)
@click.option("-o", "--output", type=_FILE, help="A new file. [default: LOOP-DATE-TIME.csv]")
@click.option("-y", "--yes", is_flag=True, help="Start without asking.")
@click.option("--recover", is_flag=True, help="Only save the record of the loop's latest test.")
@click.option("--grades", is_flag=True, help="Only grade the loop's latest test, as far as it is.")
@click.option("--dry-run", is_flag=True, help="Only show the plan.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@login_options
def command(path: Path, loop: str | None, as_json: bool, **given: Any) -> None:
    """Run a test on the plant, in manual or in auto, and save the record.

    It shows the plan, and asks before it moves anything. It uses the running service of CONFIG,
    or else starts one for the length of the test. Ctrl-C aborts, and puts the MVs back.
    """
    from controller.config.load import choose_loop, load

    login = {key: given.pop(key) for key in _LOGIN}
    output, yes, until, recover, grades, dry_run = map(given.pop, _OF_THE_COMMAND)
    if dry_run and (recover or grades):
        raise InputError("--dry-run: is for a new test; leave out --recover and --grades")
    config = load(path)
    job = _Job(config, choose_loop(path, config.loops, loop), login, as_json)
    saves = recover or not (grades or dry_run)
    if saves:
        _require_new(output or _free_name(Path(f"{job.loop.name}.csv")))
    aborted = None
    if recover or grades:
        job.report(job.latest(), saves, output, grades)
    elif dry_run:
        job.planned(given)
    else:
        planned = job.planned(given)
        _require_consent(yes)
        test = job.conducted(*planned, until)
        aborted = None if test.phase == "complete" else test.outcome
        try:
            job.report(test, saves, output, graded=bool(until) and aborted is None)
        finally:
            if aborted is not None:
                _say(f"error: the test was aborted: {aborted}")
    if as_json:
        echo_json(job.data)
    sys.exit(0 if aborted is None else SteadyloopError.exit_code)


def _say(text: str) -> None:
    with suppress(OSError):  # a lost terminal must not cost the record
        click.echo(text, err=True)


def _require_consent(yes: bool) -> None:
    if not (yes or sys.stdin.isatty()):
        raise InputError("nothing was moved: there is no terminal to ask on; add --yes to start")
    if not (yes or click.confirm("Move the plant like this?", err=True)):
        raise SteadyloopError("not confirmed; nothing was moved")


class _Job:
    """The command's steps. Each shows its result in words, and adds it to `data`."""

    def __init__(
        self, config: "Config", loop: "LoopConfig", login: dict[str, Any], as_json: bool
    ) -> None:
        self.config, self.loop, self._login = config, loop, login
        self.data: dict[str, Any] = {"loop": loop.name}
        self._show = _say if as_json else click.echo

    @cached_property
    def _credentials(self) -> "Credentials | None":
        return credentials_for(self.config.station, **self._login)

    def latest(self) -> "Progress":
        from controller.excite.record import latest_test

        test = latest_test(self.config.station.data, self.loop.name)
        if not test.name:
            where = f"{self.config.path}: the journal"
            raise InputError(f"{where} has no plant test of loop {self.loop.name}")
        self._show(f"Test {test.name}: {'; '.join(filter(None, (test.phase, test.outcome)))}.")
        return test

    def planned(self, given: dict[str, Any]) -> "tuple[Plan, Request]":
        import asyncio
        import secrets

        from controller.cli.plan_text import plan_data, plan_text
        from controller.excite.in_auto import rehearse, running
        from controller.excite.proposal import propose
        from controller.excite.request import read_request
        from controller.excite.situation import Situation, situation
        from controller.logs import quieten_asyncua
        from controller.workbench.excitation.dither import models_of

        quieten_asyncua()
        name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
        if given["in_auto"]:
            found = running(self.config, self.loop.name)
            request = read_request(found.config, **given)
            now = Situation(found.config.loop.spec, found.start)
            with progress("rehearsing") as show:
                proposal = rehearse(name, request, found, show)
        else:
            request = read_request(self.loop, **given)
            now = asyncio.run(situation(self.config, self.loop, self._credentials))
            proposal = propose(name, request, now, models_of(self.loop))
        self._show(plan_text(request, now, proposal))
        for warning in proposal.warnings:
            warn(warning)
        self.data["plan"] = plan_data(request, now, proposal)
        return proposal.plan, request

    def conducted(self, plan: "Plan", request: "Request", until: str | None) -> "Progress":
        import asyncio

        from controller.config.refusals import refuse_unsafe
        from controller.excite.conduct import Conductor, Detached
        from controller.excite.grading import Grader, first_grading
        from controller.excite.host import hosted
        from controller.supervisor.instance import is_running
        from controller.workbench.identification.grades import Grade

        config, loop, credentials = self.config, self.loop.name, self._credentials
        with ExitStack() as stack:
            if not (plan.in_auto or is_running(config.station.data)):
                refuse_unsafe(config)
                _say("Starting the service for the length of the test, with no loop in auto.")
                stack.enter_context(hosted(config, loop))
            _say(f"Testing. To abort: Ctrl-C, or write true to {loop}.PlantTest.Abort.")
            show = stack.enter_context(progress("testing"))
            conductor = Conductor(config, credentials, loop, plan, show, _say)
            if until:
                due = first_grading(plan, request.settling_s, self.loop.loop.spec.period_s)
                grader = Grader(config.station.data, loop, plan.name, Grade(until), due, _say)
                conductor.is_enough = grader.is_satisfied
            try:
                test = asyncio.run(conductor.conduct())
            except Detached as error:
                again = shlex.join(["steadyloop", "excite", str(config.path), "--loop", loop])
                raise SteadyloopError(f"{error}\nfor the record: {again} --recover") from None
        if test.phase == "complete":
            after = (
                "the loop goes on as before" if plan.in_auto else "the MVs are back where they were"
            )
            _say(f"The test is complete, and {after}.")
        return test

    def report(self, test: "Progress", saves: bool, output: Path | None, graded: bool) -> None:
        from controller.cli.plan_text import grades_text
        from controller.excite.grading import grades_of
        from controller.excite.record import read_record

        facts = {"name": test.name, "state": test.phase, "outcome": test.outcome}
        self.data["test"] = facts | {"progress": 100 * test.share}
        if not (record := read_record(self.config.station.data, self.loop.name, test.name)):
            self._show("The journal has no scans of this test, so there is no record.")
            return
        self.data["test"] |= {"began": record.began, "rows": len(record.time_s)}
        if saves:
            self._save(record, output)
        if graded:
            with progress("grading") as show:
                grades = grades_of(record, show)
            self.data["grades"] = [each._asdict() for each in grades]
            self._show(grades_text(grades))
        if saves and record.mvs:
            self.data["next"] = self._next(record, self.data["record"])
            self._show(f"Next:\n  {shlex.join(self.data['next'])}")

    def _save(self, record: "Recorded", output: Path | None) -> None:
        from controller.text import write_text

        # A test takes hours, in which the name may have been taken.
        output = _free_name(
            output or Path(f"{self.loop.name}-{time.strftime('%Y%m%d-%H%M%S')}.csv")
        )
        try:
            write_text(output, record.csv())
        except InputError as error:
            raise InputError(str(error), "the record is in the journal; use --recover") from None
        self.data["record"] = str(output)
        self._show(f"Wrote {output}: {len(record.time_s)} rows.")

    def _next(self, record: "Recorded", output: str) -> list[str]:
        config, schedule = self.config, self.loop.schedule
        where = [str(config.path), *["--loop", self.loop.name] * (len(config.loops) > 1)]
        if record.dithered:
            proposed = _free_name(config.path.with_stem(f"{config.path.stem}-refitted"))
            return ["steadyloop", "refit", *where, "--output", str(proposed)]
        words, cvs = ["steadyloop", "identify", output], record.config.loop.spec.names.cv
        for option, names in (("--mv", record.mvs), ("--cv", cvs), ("--dv", record.dvs)):
            words += [word for name in names for word in (option, name)]
        at = record.first(schedule.on) if schedule else None
        return [*words, "--into", *where, *([] if at is None else ["--at", f"{at:.3g}"])]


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
