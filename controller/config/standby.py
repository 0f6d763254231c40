"""Which host this is, and the units of loops that a host owns whole."""

import os
import socket
from collections.abc import Collection, Iterable

from controller.config import HOST_VARIABLE
from controller.config.settings import (
    FenceSettings,
    LoopConfig,
    StandbySettings,
    Unit,
)
from controller.loop.units import units_of


def this_host() -> str:
    return (os.environ.get(HOST_VARIABLE) or socket.gethostname().partition(".")[0]).strip().lower()


def stranger(hosts: Collection[str]) -> str:
    return (
        f'this host is "{this_host()}", which is not one of {", ".join(hosts)}; '
        f"name it in ${HOST_VARIABLE}, or with `run --host`"
    )


def owned_units(settings: StandbySettings, loops: Iterable[LoopConfig]) -> list[Unit]:
    """Loops that share an MV, a cascade or a fence. A unit is named after the first by name."""
    configs = {config.name: config for config in loops}
    fences = {(fence.plant, tag): fence for fence in settings.fences for tag in fence.mvs}
    groups: dict[FenceSettings | tuple[str, ...], list[LoopConfig]] = {}
    for wired in units_of(config.loop.spec for config in configs.values()):
        members = [configs[name] for name in wired if name in configs]
        fence = next(filter(None, map(fences.get, written_tags(members))), None)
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


def written_tags(loops: Iterable[LoopConfig]) -> list[tuple[str, str]]:
    return [(loop.tags.plant, mv.tag) for loop in loops for mv in loop.tags.mv if mv.tag]
