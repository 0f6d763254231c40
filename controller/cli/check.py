"""`steadyloop check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from controller.cli.terminal import columns, echo_json, progress, warn
from controller.errors import InputError, SteadyloopError

if TYPE_CHECKING:
    from controller.config.settings import Config, LoopConfig, StandbySettings
    from controller.link.mapped import Expected
    from controller.link.survey import Finding


@click.command("check")
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option("--loop", metavar="NAME", help="Describe this loop only.")
@click.option("--online", is_flag=True, help="Check every tag on its server. Writes nothing.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(path: Path, loop: str | None, online: bool, as_json: bool) -> None:
    """Validate a configuration, and print each model as understood and its margins.

    Exit 0 means that `run` accepts the file.
    """
    from controller.config.load import choose_loop
    from controller.config.refusals import refusals
    from controller.workbench.review import review

    config, loops, errors = _load(path)
    errors += refusals(config) if config else []
    chosen = [choose_loop(path, loops, loop)] if loop and loops else list(loops.values())
    reviews = {}
    with progress("checking") as report:
        for each in chosen:
            reviews[each.name] = review(each)
            report(len(reviews) / len(chosen))
    expected = _maps(config, errors) if config else {}
    findings, unreachable = _survey(config, chosen, expected) if online and config else ([], [])
    errors += [f'{path}: {f.key}: "{f.tag}": {f.problem}' for f in findings if f.problem]

    if as_json:
        tags = [finding._asdict() for finding in findings]
        echo_json({"errors": errors + unreachable, "loops": reviews, "tags": tags})
    else:
        _print(chosen, reviews, findings)
    for warning in _cautions(config, chosen) if config else ():
        warn(f"{path}: {warning}")
    if errors:
        raise InputError(*errors, *unreachable)
    if unreachable:
        raise SteadyloopError("\n".join(unreachable))
    if not as_json:
        click.echo(f"{path} is valid" + (f", as are its {len(findings)} tags." if online else "."))


def _load(path: Path) -> tuple["Config | None", dict[str, "LoopConfig"], list[str]]:
    """A file that lacks only what the service needs still has loops to describe."""
    from controller.config.load import load, load_loops

    try:
        config = load(path)
        return config, dict(config.loops), []
    except InputError as error:
        errors = list(error.problems)
    try:
        return None, load_loops(path), errors
    except InputError:
        return None, {}, errors


def _maps(config: "Config", errors: list[str]) -> dict[str, "Expected"]:
    """What the entries of from_plant and to_plant hold. Their problems are added to `errors`."""
    if any(loop.tags.mapped for loop in config.loops.values()):
        from controller.station.faceplate_check import expected_of, unguarded_zeros

        try:
            expected = expected_of(config)
        except InputError as error:
            errors += error.problems
        else:
            for warning in unguarded_zeros(config, expected):
                warn(f"{config.path}: {warning}")
            return expected
    return {}


def _cautions(config: "Config", loops: list["LoopConfig"]) -> list[str]:
    from controller.config.cautions import certificates_in_use, expiring, unguarded
    from controller.journal.capacity import shortfall
    from controller.link.fence_contract import contract_warnings

    certificates = expiring(certificates_in_use(config)).values()
    fences = contract_warnings(config.standby) if config.standby else ()
    return [*filter(None, [shortfall(config)]), *unguarded(config, loops), *certificates, *fences]


def _survey(
    config: "Config", loops: list["LoopConfig"], expected: dict[str, "Expected"]
) -> tuple[list["Finding"], list[str]]:
    """What each plant's server says of its tags, and why any could not be asked."""
    import asyncio
    from contextlib import closing

    from controller.link.survey import survey
    from controller.logs import quieten_asyncua

    findings, unreachable = [], []
    fences = config.standby.fences if config.standby else ()

    async def ask(plant: str) -> None:
        try:
            findings.extend(await survey(config.plants[plant], loops, fences, warn, expected))
        except SteadyloopError as error:
            unreachable.append(str(error))

    async def ask_etcd(standby: "StandbySettings") -> None:
        from controller.standby.etcd import Etcd

        try:
            with closing(Etcd(standby)) as etcd:
                await etcd.revision()
        except SteadyloopError as error:
            unreachable.append(f"standby.etcd: {error}")

    async def ask_all() -> None:
        if config.standby:
            await ask_etcd(config.standby)
        await asyncio.gather(*map(ask, dict.fromkeys(loop.tags.plant for loop in loops)))

    quieten_asyncua()
    asyncio.run(ask_all())
    return findings, unreachable


def _print(
    loops: list["LoopConfig"], reviews: dict[str, dict[str, Any]], findings: list["Finding"]
) -> None:
    from controller.cli.review_text import review_text

    alike: dict[str, list[LoopConfig]] = {}
    for loop in loops:
        alike.setdefault(repr(reviews[loop.name]), []).append(loop)
    for group in alike.values():
        data = reviews[group[0].name]
        click.echo(review_text([loop.name for loop in group], group[0], data) + "\n")
        for warning in data["warnings"]:
            warn(f"loop {group[0].name}: {warning}")
    if findings:
        rows = [
            (f.key, f.tag, "WRONG" if f.problem else f"{f.value:g}".replace("nan", "-"))
            for f in findings
        ]
        click.echo(f"Tags\n{columns(rows, '  ')}\n")
    for finding in findings:
        if finding.warning:
            warn(f'{finding.key}: "{finding.tag}": {finding.warning}')
