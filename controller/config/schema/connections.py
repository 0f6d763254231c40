"""The station's and the plants' tables: addresses, security and files."""

import ipaddress
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import ValidationInfo, field_validator

from controller.config import values
from controller.config.schema.table import Context, Table, context_of, key
from controller.config.schema.types import (
    TEXT,
    FilePath,
    PlantTag,
    PositiveDuration,
    Text,
    one_of,
    read_by,
    whole,
)
from controller.config.settings import DEFAULT_OPCUA, PlantSettings, StationSettings
from controller.config.units import format_duration, parse_size
from controller.text import MIB

MAX_WORKERS = 64
MAX_SERVERS = 4  # of one plant
_SECURE = "sign-and-encrypt"
_PASSWORD_KEYS = {"password_file", "password_env"}
_MODBUS_KEYS = ("unit_id", "word_order", "max_registers", "max_requests")
_OPCUA_KEYS = (
    *("certificate", "private_key", "trusted", "user", "password_file", "password_env"),
    *("namespace", "min_service_level", "connect_timeout"),
)
_NO_SECURITY = 'Modbus has no security; spell that out with security = "none"'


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


def _names_modbus(endpoint: object) -> bool:
    """Of a plant's `endpoint` as the file gives it, right or wrong."""
    first = endpoint[0] if isinstance(endpoint, list) and endpoint else endpoint
    return str(first).strip().lower().startswith("modbus")


def endpoint_of(value: object) -> str:
    return url(("modbus",), 502, value) if _names_modbus(value) else url(("opc.tcp",), 4840, value)


def _endpoints(value: object) -> tuple[str, ...]:
    given = value if isinstance(value, list | tuple) else [value]
    if not 0 < len(given) <= MAX_SERVERS:
        raise ValueError(f"must be one address, or a list of up to {MAX_SERVERS} redundant servers")
    endpoints = tuple(map(endpoint_of, given))
    if len(endpoints) > 1 and any(map(_names_modbus, endpoints)):
        raise ValueError(
            "only OPC UA servers can be redundant, since Modbus cannot say which is in charge; "
            "give one address"
        )
    if len({endpoint.lower().rstrip("/") for endpoint in endpoints}) < len(endpoints):
        raise ValueError("names a server twice; give each of the redundant servers once")
    return endpoints


_ENDPOINTS = {"anyOf": [TEXT, {"type": "array", "items": TEXT, "maxItems": MAX_SERVERS}]}


def is_loopback(address: str) -> bool:
    host = urlsplit(address).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_absent(path: Path) -> bool:
    try:
        return not path.is_file()
    except OSError:
        return True


def _size(value: object) -> int:
    if (size := parse_size(value)) < MIB:
        raise ValueError('must be at least "1 MiB"')
    return size


class _Secured(Table):
    certificate: FilePath = key(
        "The service's certificate; see [Security](security.md)", "pki/station.pem"
    )
    private_key: FilePath = key("Its private key", "pki/station.key")
    trusted: FilePath = key("The folder of trusted certificates", "pki/trusted")

    @field_validator("security", check_fields=False)
    @classmethod
    def _has_its_files(cls, security: str, info: ValidationInfo) -> str:
        # The folder of trusted certificates may come later: until then, nothing is trusted.
        needed = security != "none" and context_of(info).live
        if needed and (missing := _missing(info, "certificate", "private_key", "users")):
            commands = "`steadyloop certificate station`"
            commands += " and `steadyloop user add`" if "users" in info.data else ""
            name = f"{_SECURE}, the default," if security == _SECURE else security
            raise ValueError(
                f"{name} needs {missing}; "
                f'create them with {commands}, or spell out security = "none"'
            )
        return security


def _missing(info: ValidationInfo, *keys: str) -> str:
    paths = (info.data[name] for name in keys if name in info.data)
    return ", ".join(str(path) for path in paths if is_absent(path))


class StationTable(_Secured):
    """The operators' side of the service."""

    users: FilePath = key("The users, with their roles and passwords", "users.toml")
    security: Annotated[str, one_of("none", _SECURE)] = key(
        '`"sign-and-encrypt"`, or on loopback only, `"none"`', _SECURE
    )
    opcua: Annotated[str, read_by(partial(url, ("opc.tcp",), 4841))] = key(
        "The address of the station's OPC UA server", DEFAULT_OPCUA
    )
    console: Annotated[str, read_by(partial(url, ("http", "https"), 8080))] | None = key(
        "The web console's address. It must be `https://` unless it is on loopback", None
    )
    data: FilePath = key("The folder of the journal and the ledger", "data")
    retention_s: PositiveDuration = key(
        "How long history is kept", format_duration(StationSettings.retention_s)
    )
    max_journal_size: Annotated[int, read_by(_size)] = key(
        "The journal's size limit. The oldest history is deleted first", "2 GiB"
    )
    workers: Annotated[int, whole(1, MAX_WORKERS)] | None = key(
        f"Scan processes, up to {MAX_WORKERS}", None, otherwise="from the cores and loops"
    )

    @field_validator("opcua", "console")
    @classmethod
    def _is_safe_to_serve(cls, address: str | None, info: ValidationInfo) -> str | None:
        unsecured = info.data.get("security") == "none"
        if address is None:
            return None
        if unsecured and not is_loopback(address):
            raise ValueError(
                'security = "none" is refused off loopback; listen on 127.0.0.1, '
                'or use security = "sign-and-encrypt"'
            )
        if address.startswith("http:") and not is_loopback(address):
            raise ValueError("off loopback the console needs TLS; write https://")
        if urlsplit(address).port == urlsplit(info.data.get("opcua", "")).port:
            raise ValueError("has the same port as opcua; give each its own")
        needs_files = unsecured and address.startswith("https:") and context_of(info).live
        if needs_files and (missing := _missing(info, "certificate", "private_key")):
            raise ValueError(f"an https console needs {missing}; create it, or use http://")
        return address

    def settings(self) -> StationSettings:
        return StationSettings(
            **self.shared_with(StationSettings),
            secure=self.security == _SECURE,
            max_journal_bytes=self.max_journal_size,
        )


class PlantTable(_Secured):
    """A server through which loops read and write their plant."""

    endpoint: Annotated[tuple[str, ...], read_by(_endpoints, _ENDPOINTS)] = key(
        '`"opc.tcp://host:port"`, a list of [redundant servers](plant-link.md#redundant-servers), '
        'or `"modbus://host:port"`',
        example='"opc.tcp://127.0.0.1:4840"',
    )
    security: Annotated[str, one_of("none", "sign", _SECURE)] = key(
        '`"sign-and-encrypt"`, `"sign"` or `"none"`', _SECURE
    )
    user: Text | None = key("The user name to log in with", None, otherwise="anonymous")
    password_file: FilePath | None = key("A file that holds the user's password", None)
    password_env: Text | None = key("An environment variable that holds the password", None)
    namespace: Text | None = key("The namespace URI for tags that do not give one", None)
    unit_id: Annotated[int, whole(0, 255)] = key(
        "Modbus: which device answers, behind a gateway", PlantSettings.unit_id
    )
    word_order: Annotated[str, one_of("high-first", "low-first")] | None = key(
        'Modbus: `"high-first"` or `"low-first"`',
        None,
        otherwise="required once a tag has two registers",
    )
    max_registers: Annotated[int, whole(4, 125)] = key(
        "Modbus: the most registers in one request", PlantSettings.max_registers
    )
    max_requests: Annotated[int, whole(1, 16)] = key(
        "Modbus: the most [requests in flight](modbus.md#requests) at once",
        PlantSettings.max_requests,
    )
    timeout_s: PositiveDuration = key(
        "The time limit for each request", format_duration(PlantSettings.timeout_s)
    )
    connect_timeout_s: PositiveDuration = key(
        "OPC UA: the time limit for each step of connecting. At least `timeout`",
        format_duration(PlantSettings.connect_timeout_s),
    )
    heartbeat: PlantTag | None = key("A tag that each completed scan advances", None)
    plant_heartbeat: PlantTag | None = key(
        "A tag that the plant advances. If it stops, the plant's data is not used", None
    )
    plant_heartbeat_timeout_s: PositiveDuration = key(
        "How long `plant_heartbeat` may stay unchanged",
        format_duration(PlantSettings.plant_heartbeat_timeout_s),
    )
    min_service_level: Annotated[int, whole(0, 255)] = key(
        "The lowest usable [ServiceLevel](plant-link.md#a-server-that-has-lost-its-data). 0 "
        "ignores the level",
        PlantSettings.min_service_level,
    )
    permissive: PlantTag | None = key("Nothing is written while this tag is false", None)
    clock: Annotated[str, one_of("wall", "plant")] = key(
        '`"plant"` runs in lock-step with the [emulator](emulator.md#time)', "wall"
    )

    @classmethod
    def clashes(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        modbus = _names_modbus(data.get("endpoint"))
        foreign, whose = (_OPCUA_KEYS, "an OPC UA") if modbus else (_MODBUS_KEYS, "a Modbus")
        for name in (name for name in foreign if name in data):
            yield name, f"only {whose} plant has this key; remove it, or change the endpoint"
        if modbus and str(data.get("security", _SECURE)).strip().lower() != "none":
            yield "security", _NO_SECURITY
        elif "password" in data:
            yield "password", "a configuration holds no secret; use password_file or password_env"
        elif "user" in data and not modbus and len(_PASSWORD_KEYS & data.keys()) != 1:
            yield "user", "needs one of password_file and password_env"

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        yield from super().needed(data, context)
        if _PASSWORD_KEYS & data.keys() and not _names_modbus(data.get("endpoint")):
            yield "user", 'a password needs one; add user = "..."'

    def settings(self, name: str) -> PlantSettings:
        shared = self.shared_with(PlantSettings)
        shared.update(endpoint=self.endpoint[0], backups=self.endpoint[1:])
        return PlantSettings(
            **shared,
            name=name,
            secure=self.security != "none",
            encrypt=self.security != "sign",
            lock_step=self.clock == "plant",
        )
