"""`[standby]`: etcd, the hosts and the fences."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import SkipValidation, ValidationInfo, field_validator

from controller.config import values
from controller.config.schema.connections import StationTable, is_absent, is_loopback, url
from controller.config.schema.table import Context, Table, context_of, key
from controller.config.schema.types import (
    TEXT,
    FilePath,
    OnAPlant,
    PlantTag,
    named,
    read_by,
)
from controller.config.settings import FenceSettings, StandbySettings
from controller.config.standby import this_host
from controller.config.units import format_duration, parse_duration

SHORTEST_LEASE_S = 2  # etcd's own, with its default election timeout
LONGEST_LEASE_S = 600
MAX_LISTED = 1000
_TEXTS = {"anyOf": [TEXT, {"type": "array", "items": TEXT}]}
_ADD_HOSTS = "add a [standby.host.NAME] for each machine"


def _listed(value: object, example: str) -> list[Any]:
    items = [value] if isinstance(value, str) else value
    if not (isinstance(items, list) and 0 < len(items) <= MAX_LISTED):
        raise ValueError(f"must be a list of 1 to {MAX_LISTED}, such as [{example}]")
    return items


def _endpoints(value: object) -> tuple[str, ...]:
    given = _listed(value, '"https://10.0.0.1:2379"')
    endpoints = tuple(url(("https", "http"), 2379, endpoint) for endpoint in given)
    for endpoint in endpoints:
        if endpoint.startswith("http:") and not is_loopback(endpoint):
            raise ValueError(f"{endpoint}: plain http is refused off loopback; write https://")
    return endpoints


def _tags(value: object) -> tuple[str, ...]:
    tags = tuple(map(values.tag, _listed(value, '"Column.Reflux", "Column.Steam"')))
    if len(set(tags)) < len(tags):
        raise ValueError("names a tag twice; give each its one place in the array")
    return tags


def _lease(value: object) -> int:
    seconds = parse_duration(value)
    whole = math.isclose(seconds, round(seconds))
    if not (whole and SHORTEST_LEASE_S <= seconds <= LONGEST_LEASE_S):
        raise ValueError(f'must be whole seconds, from "{SHORTEST_LEASE_S} s" to "10 min"')
    return round(seconds)


def _contract(value: object) -> int:
    if type(value) is not int or value not in (1, 2):
        raise ValueError("must be 2, or 1 for a PLC whose fence takes NaN for an untouched MV")
    return value


def _host_name(name: str, _: Context) -> None:
    if not re.fullmatch(r"[a-z0-9_-]{1,64}", name):
        raise ValueError("is not a host's name; use up to 64 small letters, digits, _ and -")


class FenceTable(OnAPlant):
    """An array in the plant through which only the newest owner can write."""

    tag: PlantTag = key("The array of Doubles that the owner writes", example='"Column.Fence"')
    echo: PlantTag = key(
        "The array in which the PLC reports the last message that it accepted",
        example='"Column.Fence.Echo"',
    )
    mvs: Annotated[tuple[str, ...], read_by(_tags, _TEXTS)] = key(
        "The MVs' tags in the array's order, spelled as in the loops",
        example="[the MVs' tags, in the order of the array]",
    )
    contract: Annotated[int, read_by(_contract, {"enum": [1, 2]})] = key(
        "[The arrays' layout](plc.md#the-fences-contract). The shipped PLC block needs 2",
        FenceSettings.contract,
    )

    @field_validator("echo")
    @classmethod
    def _is_another_tag(cls, echo: str, info: ValidationInfo) -> str:
        if echo == info.data.get("tag"):
            raise ValueError("is the tag itself; name the array in which the plant answers")
        return echo


class StandbyTable(Table):
    """Several hosts share this file, and one takes over when another is lost."""

    etcd: Annotated[tuple[str, ...], read_by(_endpoints, _TEXTS)] = key(
        "The members' client addresses; the next is tried when one fails. "
        "Plain `http` is refused off loopback",
        example='["https://10.0.0.1:2379", ...]',
    )
    authority: FilePath | None = key(
        "The certificate of the authority that signed etcd's",
        None,
        otherwise="required for `https`",
    )
    certificate: FilePath | None = key("This host's client certificate, in PEM", None)
    private_key: FilePath | None = key("Its unencrypted key, in PEM", None)
    lease_s: Annotated[int, read_by(_lease)] = key(
        "How long a silent owner keeps its units: whole seconds, from 2 s to 10 min",
        format_duration(StandbySettings.lease_s),
    )
    cluster: Annotated[str, read_by(lambda value: values.name(values.text(value)))] = key(
        "Keys live under `/steadyloop/CLUSTER/`. Give each configuration its own",
        StandbySettings.cluster,
    )
    # Each is checked once it has been laid over [station].
    host: Annotated[
        dict[str, SkipValidation[StationTable]], named(MAX_LISTED, _ADD_HOSTS, _host_name)
    ] = key("A table for each host, named in lower case. It may override any key of `[station]`")
    fence: Annotated[dict[str, FenceTable], named(MAX_LISTED, check_name=lambda *_: None)] = key(
        "A table for each fence", {}
    )

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        yield from super().needed(data, context)
        yield "host", _ADD_HOSTS
        if "https:" in str(data.get("etcd")).lower():
            yield "authority", "name the certificate of the authority that signed etcd's"
        if "certificate" in data or "private_key" in data:
            for name in ("certificate", "private_key"):
                yield name, "a client certificate needs both certificate and private_key"

    @field_validator("authority", "certificate", "private_key")
    @classmethod
    def _exists(cls, path: Any, info: ValidationInfo) -> Any:
        if path and context_of(info).live and is_absent(path):
            raise ValueError(f"there is no file {path}")
        return path

    def settings(self) -> StandbySettings:
        fences = (
            FenceSettings(name=name, **fence.shared_with(FenceSettings))
            for name, fence in self.fence.items()
        )
        own: dict[str, Any] = {
            "host": this_host(),
            "hosts": tuple(self.host),
            "fences": tuple(fences),
        }
        return StandbySettings(**self.shared_with(StandbySettings) | own)
