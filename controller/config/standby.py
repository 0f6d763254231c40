"""Reads `[standby]`, and groups loops into the units that a host owns whole."""

import math
import os
import re
import socket
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from controller.config import values
from controller.config.connections import file_path, is_absent, is_loopback, read_station, url
from controller.config.settings import (
    HOST_VARIABLE,
    FenceSettings,
    LoopConfig,
    PlantSettings,
    StandbySettings,
    StationSettings,
    Unit,
)
from controller.config.table import Table
from controller.config.units import parse_duration
from controller.loop.units import units_of

SHORTEST_LEASE_S = 2  # etcd's own, with its default election timeout
LONGEST_LEASE_S = 600
MAX_LISTED = 1000
_HOST = re.compile(r"[a-z0-9_-]{1,64}")
_TLS_FILES = ("authority", "certificate", "private_key")


def this_host() -> str:
    return (os.environ.get(HOST_VARIABLE) or socket.gethostname().partition(".")[0]).strip().lower()


def read_host_station(file: Table, folder: Path, live: bool, insist: bool) -> StationSettings:
    """`[station]` with this host's own keys laid over it. Every host's keys are checked.

    Any other machine gets `[station]` as it stands, unless `insist` and the hosts differ from it.
    """
    shared, hosts = file.table("station"), file.table("standby").table("host")
    found = read_station(shared, folder, live=False)
    if insist and this_host() not in hosts and any(hosts.data.values()):
        hosts.error("", stranger(hosts.data))
    for name, own in hosts.tables():
        if not _HOST.fullmatch(name):
            own.error("", "is not a host's name; use up to 64 small letters, digits, _ and -")
        if shared.sound and own.sound:
            own.data, mine = {**shared.data, **own.data}, name == this_host()
            station = read_station(own, folder, live and mine)
            found = station if mine else found
    return found


def stranger(hosts: Collection[str]) -> str:
    return (
        f'this host is "{this_host()}", which is not one of {", ".join(hosts)}; '
        f"name it in ${HOST_VARIABLE}, or with `run --host`"
    )


def read_standby(
    file: Table,
    folder: Path,
    live: bool,
    plants: Mapping[str, PlantSettings],
    loops: Mapping[str, LoopConfig],
) -> StandbySettings:
    table = file.table("standby")
    if not table.sound:
        return StandbySettings(host="", hosts=(), etcd=())
    endpoints = table.need("etcd", _endpoints, '["https://10.0.0.1:2379", ...]') or ()
    files = {key: table.get(key, partial(file_path, folder), None) for key in _TLS_FILES}
    hosts = table.get("host", _names, ())
    if not hosts:
        table.require("host", "add a [standby.host.NAME] for each machine")
    fences = table.table("fence")
    settings = StandbySettings(
        host=this_host(),
        hosts=hosts,
        etcd=endpoints,
        cluster=table.get(
            "cluster", lambda v: values.name(values.text(v)), StandbySettings.cluster
        ),
        lease_s=table.get("lease", _lease, StandbySettings.lease_s),
        authority=files["authority"],
        certificate=files["certificate"],
        private_key=files["private_key"],
        fences=tuple(_read_fence(name, entry, plants) for name, entry in fences.tables()),
    )
    if any(endpoint.startswith("https:") for endpoint in endpoints):
        table.require("authority", "name the certificate of the authority that signed etcd's")
    if files["certificate"] or files["private_key"]:
        for key in ("certificate", "private_key"):
            table.require(key, "a client certificate needs both certificate and private_key")
    for key, path in files.items():
        if live and path and is_absent(path):
            table.error(key, f"there is no file {path}")
    for name in (name for name, plant in plants.items() if plant.lock_step):
        file.error(f"plant.{name}.clock", "a standby needs the wall clock; remove this key")
    table.close()
    if file.sound:
        _check_fences(fences, settings, loops)
    return settings


def owned_units(settings: StandbySettings, loops: Iterable[LoopConfig]) -> list[Unit]:
    """Loops that share an MV, a cascade or a fence. A unit is named after the first by name."""
    configs = {config.name: config for config in loops}
    fences = {(fence.plant, tag): fence for fence in settings.fences for tag in fence.mvs}
    groups: dict[FenceSettings | tuple[str, ...], list[LoopConfig]] = {}
    for wired in units_of(config.loop.spec for config in configs.values()):
        members = [configs[name] for name in wired if name in configs]
        fence = next(filter(None, map(fences.get, _actuators(members))), None)
        groups.setdefault(fence or wired, []).extend(members)
    return [
        Unit(
            loops=tuple(sorted(config.name for config in members)),
            plant=members[0].tags.plant,
            period_s=min(config.loop.spec.period_s for config in members),
            fence=key if isinstance(key, FenceSettings) else None,
        )
        for key, members in groups.items()
    ]


def _actuators(loops: Iterable[LoopConfig]) -> list[tuple[str, str]]:
    return [(loop.tags.plant, mv.tag) for loop in loops for mv in loop.tags.mv if mv.tag]


def _read_fence(name: str, table: Table, plants: Mapping[str, PlantSettings]) -> FenceSettings:
    only = next(iter(plants)) if len(plants) == 1 else ""
    if plants and not only:
        table.require("plant", f'add plant = "{next(iter(plants))}", or another plant\'s name')
    fence = FenceSettings(
        name=name,
        plant=table.get("plant", values.text, only),
        tag=table.need("tag", values.tag, '"Column.Fence"') or "",
        echo=table.need("echo", values.tag, '"Column.Fence.Echo"') or "",
        mvs=table.need("mvs", _tags, "[the MVs' tags, in the order of the array]") or (),
        contract=table.get("contract", _contract, FenceSettings.contract),
    )
    if plants and fence.plant and fence.plant not in plants:
        table.error("plant", values.unknown(fence.plant, "a plant in this file", plants))
    if fence.tag and fence.tag == fence.echo:
        table.error("echo", "is the tag itself; name the array in which the plant answers")
    table.close()
    return fence


def _check_fences(table: Table, settings: StandbySettings, loops: Mapping[str, LoopConfig]) -> None:
    used: dict[tuple[str, str], str] = {}
    written = set(_actuators(loops.values()))
    for fence in settings.fences:
        for tag in (fence.tag, fence.echo, *fence.mvs):
            if (other := used.setdefault((fence.plant, tag), fence.name)) != fence.name:
                table.error(fence.name, f'"{tag}" belongs to fence {other} too; keep it in one')
        if written.isdisjoint((fence.plant, tag) for tag in fence.mvs):
            table.error(f"{fence.name}.mvs", "no loop writes any of these; spell them as in `tag`")
    for unit in owned_units(settings, loops.values()):
        for _, tag in _actuators(loops[name] for name in unit.loops):
            if unit.fence and tag not in unit.fence.mvs:
                table.error(
                    f"{unit.fence.name}.mvs",
                    f'lacks "{tag}"; all MVs of {", ".join(unit.loops)} must pass one fence',
                )


def _listed(value: object, example: str) -> list[Any]:
    items = [value] if isinstance(value, str) else value
    if not (isinstance(items, list) and 0 < len(items) <= MAX_LISTED):
        raise ValueError(f"must be a list of 1 to {MAX_LISTED}, such as [{example}]")
    return items


def _endpoints(value: object) -> tuple[str, ...]:
    read = partial(url, ("https", "http"), 2379)
    endpoints = tuple(map(read, _listed(value, '"https://10.0.0.1:2379"')))
    for endpoint in endpoints:
        if endpoint.startswith("http:") and not is_loopback(endpoint):
            raise ValueError(f"{endpoint}: plain http is refused off loopback; write https://")
    return endpoints


def _tags(value: object) -> tuple[str, ...]:
    tags = tuple(map(values.tag, _listed(value, '"Column.Reflux", "Column.Steam"')))
    if len(set(tags)) < len(tags):
        raise ValueError("names a tag twice; give each its one place in the array")
    return tags


def _contract(value: object) -> int:
    if type(value) is not int or value not in (1, 2):
        raise ValueError("must be 2, or 1 for a PLC whose fence takes NaN for an untouched MV")
    return value


def _names(value: object) -> tuple[str, ...]:
    """Anything else has been reported by `read_host_station`."""
    if value == {}:
        raise ValueError("is empty; add a [standby.host.NAME] for each machine")
    return tuple(value) if isinstance(value, dict) else ()


def _lease(value: object) -> int:
    seconds = parse_duration(value)
    if not (
        SHORTEST_LEASE_S <= seconds <= LONGEST_LEASE_S and math.isclose(seconds, round(seconds))
    ):
        raise ValueError(f'must be whole seconds, from "{SHORTEST_LEASE_S} s" to "10 min"')
    return round(seconds)
