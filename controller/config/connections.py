"""Reads the station's and the plants' tables: addresses, security and files."""

import ipaddress
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from controller.config import values
from controller.config.settings import PlantSettings, StationSettings
from controller.config.table import Table
from controller.config.units import parse_duration, parse_size
from controller.text import MIB

DEFAULT_OPCUA = "opc.tcp://127.0.0.1:4841"
MAX_WORKERS = 64
_SECURITY = values.choice("none", "sign-and-encrypt")
_FILES = {
    "certificate": "pki/station.pem",
    "private_key": "pki/station.key",
    "trusted": "pki/trusted",
    "users": "users.toml",
}
_KEY_FILES = ("certificate", "private_key", "trusted")


def read_station(table: Table, folder: Path, live: bool) -> StationSettings:
    opcua = table.get("opcua", partial(url, ("opc.tcp",), 4841), DEFAULT_OPCUA)
    console = table.get("console", partial(url, ("http", "https"), 8080), None)
    secure, files = _security(table, folder, (*_KEY_FILES, "users"), live)
    for key, address in (("opcua", opcua), ("console", console)):
        if not address or is_loopback(address):
            continue
        if not secure:
            table.error(
                key,
                'security = "none" is refused off loopback; listen on 127.0.0.1, '
                'or use security = "sign-and-encrypt"',
            )
        elif address.startswith("http:"):
            table.error(key, "off loopback the console needs TLS; write https://")
    if console and urlsplit(console).port == urlsplit(opcua).port:
        table.error("console", "has the same port as opcua; give each its own")
    if live and not secure and console and console.startswith("https:"):
        for key in ("certificate", "private_key"):
            if is_absent(files[key]):
                table.error(key, f"an https console needs {files[key]}; create it, or use http://")
    settings = StationSettings(
        opcua=opcua,
        console=console,
        secure=secure,
        data=table.get("data", partial(file_path, folder), folder / "data"),
        certificate=files["certificate"],
        private_key=files["private_key"],
        trusted=files["trusted"],
        users=files["users"],
        retention_s=table.get("retention", _some_time, StationSettings.retention_s),
        max_journal_bytes=table.get("max_journal_size", _size, StationSettings.max_journal_bytes),
        workers=table.get("workers", partial(values.count, high=MAX_WORKERS), None),
    )
    table.close()
    return settings


def read_plant(name: str, table: Table, folder: Path, live: bool) -> PlantSettings:
    endpoint = table.need(
        "endpoint", partial(url, ("opc.tcp",), 4840), '"opc.tcp://127.0.0.1:4840"'
    )
    secure, files = _security(table, folder, _KEY_FILES, live)
    settings = PlantSettings(
        name=name,
        endpoint=endpoint or "",
        secure=secure,
        namespace=table.get("namespace", values.text, None),
        lock_step=table.get("clock", values.choice("wall", "plant"), "wall") == "plant",
        timeout_s=table.get("timeout", _some_time, PlantSettings.timeout_s),
        heartbeat=table.get("heartbeat", values.tag, None),
        plant_heartbeat=table.get("plant_heartbeat", values.tag, None),
        plant_heartbeat_timeout_s=table.get(
            "plant_heartbeat_timeout", _some_time, PlantSettings.plant_heartbeat_timeout_s
        ),
        min_service_level=table.get(
            "min_service_level",
            partial(values.count, low=0, high=255),
            PlantSettings.min_service_level,
        ),
        permissive=table.get("permissive", values.tag, None),
        certificate=files["certificate"],
        private_key=files["private_key"],
        trusted=files["trusted"],
        user=table.get("user", values.text, None),
        password_file=table.get("password_file", partial(file_path, folder), None),
        password_env=table.get("password_env", values.text, None),
    )
    _check_login(table)
    table.close()
    return settings


def is_loopback(address: str) -> bool:
    host = urlsplit(address).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _security(
    table: Table, folder: Path, keys: tuple[str, ...], live: bool
) -> tuple[bool, dict[str, Path]]:
    security = table.get("security", _SECURITY, None)
    files = {key: table.get(key, partial(file_path, folder), folder / _FILES[key]) for key in keys}
    if live and (security == "sign-and-encrypt" or "security" not in table):
        # The folder of trusted certificates may come later: until then, nothing is trusted.
        missing = [str(files[key]) for key in keys if key != "trusted" and is_absent(files[key])]
        if missing:
            commands = "`steadyloop certificate station`"
            commands += " and `steadyloop user add`" if "users" in keys else ""
            table.error(
                "security",
                f"sign-and-encrypt, the default, needs {', '.join(missing)}; "
                f'create them with {commands}, or spell out security = "none"',
            )
    return security != "none", files


def is_absent(path: Path) -> bool:
    try:
        return not path.is_file()
    except OSError:
        return True


def _check_login(table: Table) -> None:
    sources = [key for key in ("password_file", "password_env") if key in table]
    if "password" in table:
        table.get("password", _no_password, None)
    elif "user" in table and len(sources) != 1:
        table.error("user", "needs one of password_file and password_env")
    elif sources:
        table.require("user", 'a password needs one; add user = "..."')


def _no_password(_: object) -> None:
    raise ValueError("a configuration holds no secret; use password_file or password_env")


def url(schemes: tuple[str, ...], usual_port: int, value: object) -> str:
    address = values.text(value)
    if "@" in address:
        raise ValueError("must not hold a user or a password; remove all up to the @")
    try:
        parts = urlsplit(address)
        if parts.scheme in schemes and parts.hostname and parts.port and " " not in parts.netloc:
            return parts.geturl()
    except ValueError:
        pass
    raise ValueError(
        f"{values.shown(address)} is not an address with a port; "
        f'write it like "{schemes[0]}://127.0.0.1:{usual_port}"'
    )


def file_path(folder: Path, value: object) -> Path:
    path = Path(values.text(value).replace("\\", "/"))
    if path.parts and path.parts[0].endswith(":") and not path.is_absolute():
        raise ValueError(f"{values.shown(value)} is a Windows path; give one on this machine")
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError(f"{values.shown(value)} names no known home folder") from None


def _some_time(value: object) -> float:
    if not (seconds := parse_duration(value)):
        raise ValueError("must be above zero")
    return seconds


def _size(value: object) -> int:
    if (size := parse_size(value)) < MIB:
        raise ValueError('must be at least "1 MiB"')
    return size
