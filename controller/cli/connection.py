"""The options by which a command finds the operators' server and logs in to it."""

import asyncio
import os
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from controller.errors import InputError

if TYPE_CHECKING:
    from controller.config.settings import StationSettings
    from controller.operator_client import Credentials, Operator

PASSWORD_VARIABLE = "STEADYLOOP_PASSWORD"

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
_PATH = click.Path(path_type=Path)

password_file_option = click.option(
    "--password-file",
    type=_PATH,
    help=f"Holds the password. Otherwise it is ${PASSWORD_VARIABLE}, or asked for.",
)
_OPTIONS = (
    click.option("--endpoint", metavar="URL", help="[default: opc.tcp://127.0.0.1:4841]"),
    click.option("--config", type=_PATH, help="Take the address and certificates from this file."),
)
_LOGIN_OPTIONS = (
    click.option("--user", metavar="NAME", help="Log in, signed and encrypted."),
    password_file_option,
    click.option("--certificate", type=_PATH, help="This client's certificate."),
    click.option("--private-key", type=_PATH, help="Its key. [default: the same name, as .key]"),
    click.option("--trusted", type=_PATH, help="The station's certificate, or a folder with it."),
)


def connection_options(command: F) -> F:
    """The command receives them as keywords, to pass on to `with_operator`."""
    command = login_options(command)
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def login_options(command: F) -> F:
    """The command receives them as keywords, to pass on to `credentials_for`."""
    for option in reversed(_LOGIN_OPTIONS):
        command = option(command)
    return command


def with_operator(
    work: Callable[["Operator"], Awaitable[T]],
    endpoint: str | None,
    config: Path | None,
    **login: Any,
) -> T:
    from controller.logs import quieten_asyncua
    from controller.operator_client import DEFAULT_ENDPOINT, operator

    station = None
    if config:
        from controller.config.load import load_station

        station = load_station(config)
    address = _checked(endpoint or (station.opcua if station else DEFAULT_ENDPOINT))
    credentials = credentials_for(station, **login)

    async def connected() -> T:
        async with operator(address, credentials) as client:
            return await work(client)

    quieten_asyncua()
    return asyncio.run(connected())


def read_password(file: Path | None, confirm: bool = False) -> str:
    """Never an argument, which every user of the machine can see."""
    from controller.text import read_text

    if file:
        return read_text(file).partition("\n")[0]
    if PASSWORD_VARIABLE in os.environ:
        return os.environ[PASSWORD_VARIABLE]
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=confirm, err=True))
    if piped := sys.stdin.readline(1024).rstrip("\r\n"):
        return piped
    raise InputError(f"a password is needed; give --password-file, or set {PASSWORD_VARIABLE}")


def _checked(endpoint: str) -> str:
    from urllib.parse import urlsplit

    if "@" in endpoint:
        raise InputError("--endpoint: must not hold a user or a password; use --user")
    try:
        parts = urlsplit(endpoint)
        if parts.scheme == "opc.tcp" and (parts.hostname or "").encode("idna") and parts.port:
            return endpoint
    except ValueError:
        pass
    raise InputError(f"--endpoint: write it like opc.tcp://127.0.0.1:4841, not {endpoint!r}")


def credentials_for(
    station: "StationSettings | None",
    user: str | None,
    password_file: Path | None,
    certificate: Path | None,
    private_key: Path | None,
    trusted: Path | None,
) -> "Credentials | None":
    from controller.operator_client import Credentials

    if user is None:
        if (station and station.secure) or certificate or private_key or trusted or password_file:
            raise InputError("a secure station needs a login; give --user NAME")
        return None
    if certificate:
        private_key = private_key or certificate.with_name(f"{certificate.stem}.key")
    elif station:  # on the station's own machine, its own certificate will do
        certificate, private_key = station.certificate, station.private_key
    trusted = trusted or (station.certificate if station else None)
    if not (certificate and private_key and trusted):
        raise InputError("--user needs --config, or else --certificate and --trusted")
    return Credentials(certificate, private_key, trusted, user, read_password(password_file))
