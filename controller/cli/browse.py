"""`steadyloop browse`."""

import asyncio
import json
import os
import re
from collections.abc import Awaitable, Callable
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from controller.cli.connection import PASSWORD_VARIABLE, password_file_option, read_password
from controller.cli.terminal import columns, echo_json, warn
from controller.errors import InputError, SteadyloopError

if TYPE_CHECKING:
    from controller.config.settings import PlantSettings
    from controller.link.opcua.browse import Entry

T = TypeVar("T")
_PATH = click.Path(path_type=Path)
_WIDEST_VALUE = 40


@click.command("browse")
@click.argument("endpoint")
@click.argument("pattern", required=False)
@click.option("--plant", metavar="NAME", help="Which of a configuration's plants.")
@click.option("--namespace", metavar="URI", help="Spell its tags bare. [default: the largest]")
@click.option(
    "--security",
    type=click.Choice(["none", "sign", "sign-and-encrypt"]),
    help="[default: sign-and-encrypt with a certificate, otherwise none]",
)
@click.option("--certificate", type=_PATH, help="This client's certificate.")
@click.option("--private-key", type=_PATH, help="Its key. [default: the same name, as .key]")
@click.option("--trusted", type=_PATH, help="The server's certificate, or a folder with it.")
@click.option("--user", metavar="NAME", help="Log in as this user.")
@password_file_option
@click.option("--unit-id", type=click.IntRange(0, 255), help="Modbus: which device. [default: 1]")
@click.option("--limit", type=click.IntRange(1), default=1000, show_default=True, help="Of rows.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(
    endpoint: str, pattern: str | None, plant: str | None, limit: int, as_json: bool, **given: Any
) -> None:
    """List a server's tags with type, value and access. Writes nothing.

    ENDPOINT is an address, or a configuration whose [plant] says how to connect. PATTERN is a part
    of a name, or a whole name with * and ?. For Modbus it is addresses, as in holding:100-119.
    """
    from controller.logs import quieten_asyncua

    quieten_asyncua()
    settings = _with_options(_plant(endpoint, plant), **given)
    if settings.is_modbus:
        _browse_modbus(settings, pattern, as_json)
    else:
        _browse_opcua(settings, pattern, limit, as_json)


def _plant(endpoint: str, name: str | None) -> "PlantSettings":
    from controller.config.load import load_plant
    from controller.config.schema.connections import endpoint_of
    from controller.config.settings import PlantSettings

    if "://" not in endpoint and endpoint.lower().endswith(".toml"):
        return load_plant(Path(endpoint), name)
    try:
        return PlantSettings(name="", endpoint=endpoint_of(endpoint), secure=False)
    except ValueError as error:
        raise InputError(f"ENDPOINT: {error}") from None


def _with_options(
    settings: "PlantSettings", security: str | None, password_file: Path | None, **given: Any
) -> "PlantSettings":
    given = {name: value for name, value in given.items() if value is not None}
    if settings.is_modbus and (security not in (None, "none") or given.keys() - {"unit_id"}):
        raise InputError("Modbus has no security, users or namespaces; leave those options out")
    if certificate := given.get("certificate"):
        given.setdefault("private_key", certificate.with_name(f"{certificate.stem}.key"))
        security = security or (None if settings.secure else "sign-and-encrypt")
    if security:
        given |= {"secure": security != "none", "encrypt": security != "sign"}
    # The tags of a server that has lost its data are still worth listing.
    settings = replace(settings, **given, min_service_level=0, lock_step=False)
    if settings.secure and not (settings.certificate and settings.trusted):
        raise InputError("security needs --certificate and --trusted; see `steadyloop certificate`")
    if password_file and not settings.user:
        raise InputError("--password-file needs --user")
    if "user" in given or password_file:
        os.environ[PASSWORD_VARIABLE] = read_password(password_file)
        settings = replace(settings, password_file=None, password_env=PASSWORD_VARIABLE)
    return settings


def _ask(settings: "PlantSettings", work: Callable[[Any], Awaitable[T]]) -> T:
    """`work` is given the driver."""
    from controller.link.link import Link, LinkDown

    async def connected() -> T:
        async with Link(settings) as link:
            await link.first_attempt()
            with link.using() as driver:
                for warning in filter(None, [driver.warning, driver.fault]):
                    warn(f"{link.endpoint}: {warning}")
                return await work(driver)

    try:
        return asyncio.run(connected())
    except LinkDown as down:
        hint = "; give --certificate and --trusted" * ("security" in str(down))
        where = " or ".join(settings.endpoints)
        raise SteadyloopError(
            f"cannot use {where}: {down}{'' if settings.secure else hint}"
        ) from None


def _browse_opcua(
    settings: "PlantSettings", pattern: str | None, limit: int, as_json: bool
) -> None:
    from controller.link.opcua.browse import MAX_NODES, browse

    glob = (pattern or "").casefold().replace("[", "[[]")
    glob = glob if re.search(r"[*?]", glob) else f"*{glob}*"
    owner = re.sub(r"\[\d+\]$", "", pattern or "").casefold()  # an element finds its array

    def wanted(name: str) -> bool:
        return fnmatchcase(name.casefold(), glob) or name.casefold() == owner

    listing = _ask(settings, lambda driver: browse(driver, settings.namespace, wanted, limit))
    if as_json:
        echo_json(listing._asdict() | {"tags": [entry._asdict() for entry in listing.tags]})
    elif listing.tags:
        if any(entry.tag != entry.node_id for entry in listing.tags):
            click.echo(f"namespace = {json.dumps(listing.namespace)}\n")
        header = ["Tag", "Type", "Value", "Access", "Path"]
        rows = [_row(entry) for entry in listing.tags]
        click.echo(columns([header if any(row[-1] for row in rows) else [*header[:-1], ""], *rows]))
        if array := next((entry for entry in listing.tags if entry.type.endswith("]")), None):
            click.echo(f"\nName an element of an array like {_spelled(f'{array.tag}[0]')}.")
    else:
        click.echo(f"No tag matches {pattern}." if pattern else "This user can see no tags.")
    if listing.matching > limit:
        warn(f"{listing.matching - limit} more tags match; narrow the PATTERN, or raise --limit")
    if not listing.complete:
        warn(f"only the first {MAX_NODES} nodes of the server were searched")


def _row(entry: "Entry") -> list[str]:
    """The path is shown where the tag does not tell it, as with a numeric id."""
    value = "" if entry.value is None else _value(entry.value)
    value = value if len(value) <= _WIDEST_VALUE else value[: _WIDEST_VALUE - 3] + "..."
    value = value if entry.status == "Good" else f"{value} {entry.status}".strip()
    path = "" if entry.path.rpartition("/")[2] in entry.tag else _spelled(entry.path)
    return [_spelled(entry.tag), entry.type, value, entry.access, path]


def _value(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value[:_WIDEST_VALUE]))}]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return json.dumps(value, ensure_ascii=not str(value).isprintable())


def _spelled(tag: str) -> str:
    """As a TOML string, if it could not simply be put between double quotes."""
    if tag.isprintable() and not {'"', "\\"} & set(tag):
        return tag
    return f"'{tag}'" if tag.isprintable() and "'" not in tag else json.dumps(tag)


def _browse_modbus(settings: "PlantSettings", pattern: str | None, as_json: bool) -> None:
    from controller.link.modbus.browse import addresses, browse

    table, span = addresses(pattern)
    rows = _ask(settings, lambda driver: browse(driver, table, span))
    if as_json:
        echo_json({"tags": rows})
        return
    kinds = list(dict.fromkeys(kind for row in rows for kind in row if kind != "status"))
    cells = (
        [row["tag"], *(_value(row[kind]) for kind in kinds[1:] if kind in row)]
        if row["status"] == "Good"
        else [row["tag"], row["status"]]
        for row in rows
    )
    click.echo(columns([["Address", *kinds[1:]], *cells]))
    if "int16" in kinds:
        click.echo(f'\nAdd the type to make a tag, as in "{table}:{span[0]}:int16".')
