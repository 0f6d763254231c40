"""Reads a configuration file. Raises InputError with every problem that it has."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from controller.config import values
from controller.config.errors import KeyProblem, refuse
from controller.config.loops import read_loop
from controller.config.refusals import loop_refusal
from controller.config.schema.connections import PlantTable, StationTable
from controller.config.schema.file import MAX_LOOPS, ConfigFile
from controller.config.schema.standby import StandbyTable
from controller.config.schema.table import Context, validated
from controller.config.settings import (
    Config,
    LoopConfig,
    PlantSettings,
    StandbySettings,
    StationSettings,
)
from controller.config.standby import stranger, this_host
from controller.config.toml_file import read_toml
from controller.config.wiring import cascade_problems, standby_problems, tag_problems
from controller.errors import InputError
from controller.loop.stages import Stages, in_groups
from controller.parallel import in_shares

# Given a data folder and the plants' names: loops that were designed for an earlier start.
Earlier: TypeAlias = Callable[[Path, Sequence[str]], Mapping[str, LoopConfig]]
_Call: TypeAlias = Callable[[], None] | None


def load(path: Path, earlier: Earlier | None = None, nearly_done: _Call = None) -> Config:
    """All that the service needs. `earlier` is for its start: it then may fork, designs only the
    loops whose tables have changed, and checks and packs each law. For `nearly_done`, see
    `in_shares`."""
    station, plants, loops, standby = _read(
        path, live=True, earlier=earlier, nearly_done=nearly_done
    )
    assert station
    return Config(path=path, station=station, plants=plants, loops=loops, standby=standby)


def load_loops(path: Path, adds_law: bool = False) -> dict[str, LoopConfig]:
    """For offline work, which needs no station, plant or tags. Any that are given are checked."""
    return _read(path, live=False, adds_law=adds_law)[2]


def data_folder(path: Path) -> Path:
    """The folder itself, or the one that a configuration names, even if its loops have errors."""
    if path.suffix == ".db" and path.is_file():
        raise InputError(f"{path}: name the data folder that holds it, or the configuration")
    return path if path.is_dir() else load_station(path).data


def load_station(path: Path) -> StationSettings:
    """The station's table alone, whatever is wrong with the rest."""
    document, problems = read_toml(path), list[KeyProblem]()
    if "station" not in document:
        fix = "missing; name the configuration that the service runs"
        refuse([KeyProblem(("station",), fix)], path)
    hosts = _hosts(document)
    if this_host() not in hosts and any(hosts.values()):
        problems.append(KeyProblem(("standby", "host"), stranger(hosts)))
    station = _station(document, Context(path.absolute().parent), problems)
    refuse(problems, path)
    assert station
    return station


def load_plant(path: Path, name: str | None) -> PlantSettings:
    """One plant's table alone, from a file that may have no loops yet."""
    tables, problems = _subtables(read_toml(path).get("plant")), list[KeyProblem]()
    if not tables:
        raise InputError(f"{path}: plant: missing; add a [plant.NAME], with its endpoint")
    if name is None and len(tables) > 1:
        raise InputError(f"{path}: has several plants; choose with --plant: {', '.join(tables)}")
    if (name := name or next(iter(tables))) not in tables:
        raise InputError(f"{path}: --plant: {values.unknown(name, 'one of its plants', tables)}")
    context = Context(path.absolute().parent, live=True)
    table = validated(PlantTable, tables[name], context, problems, ("plant", name))
    refuse(problems, path)
    assert table
    return table.settings(name)


def choose_loop(path: Path, loops: Mapping[str, LoopConfig], name: str | None) -> LoopConfig:
    """The loop that `--loop` names; without it, the only one that is no other's inner loop."""
    if name is not None:
        if name not in loops:
            raise InputError(f"{path}: --loop: {values.unknown(name, 'one of its loops', loops)}")
        return loops[name]
    inner = {mv.cascade[0] for c in loops.values() for mv in c.loop.spec.mvs if mv.cascade}
    outer = [name for name in loops if name not in inner]
    if len(outer) > 1:
        listed = ", ".join(outer[:10]) + (", ..." if len(outer) > 10 else "")
        raise InputError(f"{path}: has {len(loops)} loops; pick one with --loop: {listed}")
    return loops[outer[0]]


def _read(
    path: Path,
    *,
    live: bool,
    adds_law: bool = False,
    earlier: Earlier | None = None,
    nearly_done: _Call = None,
) -> tuple[
    StationSettings | None, dict[str, PlantSettings], dict[str, LoopConfig], StandbySettings | None
]:
    document, problems = read_toml(path), list[KeyProblem]()
    ConfigFile.require_readable(document, path)
    plant_tables, loop_tables = _subtables(document.get("plant")), _subtables(document.get("loop"))
    names = list(given) if isinstance(given := document.get("plant"), dict) else []
    context = Context(path.absolute().parent, live, adds_law=adds_law, plants=names)
    validated(ConfigFile, document, context, problems)
    if any(place == ("loop",) for place, _ in problems) or len(plant_tables) > MAX_LOOPS:
        refuse(problems, path)
    station = _station(document, context, problems) if "station" in document else None
    plants = {
        name: table.settings(name)
        for name, data in plant_tables.items()
        if (table := validated(PlantTable, data, context, problems, ("plant", name)))
    }
    _complete(loop_tables, context)
    ready = _unchanged(loop_tables, earlier(station.data, names)) if earlier and station else {}
    rest = {name: table for name, table in loop_tables.items() if name not in ready}
    ready |= _loops(rest, context, problems, earlier is not None, nearly_done)
    loops = {name: ready[name] for name in loop_tables if name in ready}
    problems += cascade_problems(loops, loop_tables)
    standby = None
    if "standby" in document:
        found = validated(StandbyTable, document["standby"], context, problems, ("standby",))
        standby = found.settings() if found else None
    problems += tag_problems(plants, loops, standby.fences if standby else ())
    if standby:
        problems += standby_problems(standby, plants, None if problems else loops)
    refuse(problems, path)
    return station, plants, loops, standby


def _unchanged(tables: Mapping[str, Any], loops: Mapping[str, LoopConfig]) -> dict[str, LoopConfig]:
    """Compared as text, since the order of the signals matters, and 1 is not true."""
    return {name: c for name, c in loops.items() if repr(c.definition) == repr(tables.get(name))}


def _loops(
    tables: Mapping[str, Any],
    context: Context,
    problems: list[KeyProblem],
    starting: bool,
    nearly_done: _Call,
) -> dict[str, LoopConfig]:
    def read_one(name: str) -> Stages[tuple[LoopConfig | None, list[KeyProblem]]]:
        found: list[KeyProblem] = []
        config = yield from read_loop(name, tables[name], context, found)
        if config and starting:
            loop_refusal(config)
            yield
            config.loop.pack()
        return config, found

    def size(name: str) -> int:
        return math.prod(len(_subtables(tables[name].get(kind))) for kind in ("cv", "mv"))

    def read(names: Sequence[str]) -> list[tuple[LoopConfig | None, list[KeyProblem]]]:
        results = []
        for _, result in in_groups({name: read_one(name) for name in names}, size):
            if isinstance(result, Exception):
                raise result
            results.append(result)
        return results

    results = in_shares(read, list(tables), nearly_done) if starting else read(list(tables))
    problems += [problem for _, found in results for problem in found]
    return {config.name: config for config, _ in results if config}


def _station(
    document: Mapping[str, Any], context: Context, problems: list[KeyProblem]
) -> StationSettings | None:
    """`[station]`, with this host's own keys laid over it. Every host's keys are checked."""
    shared, hosts = document["station"], _hosts(document)
    elsewhere = replace(context, live=False)  # another host's files are not on this machine
    found = validated(StationTable, shared, elsewhere if hosts else context, problems, ("station",))
    for name, own in hosts.items() if found else ():
        mine, at = name == this_host(), ("standby", "host", name)
        table = validated(StationTable, shared | own, context if mine else elsewhere, problems, at)
        found = table if mine else found
    return found.settings() if found else None


def _hosts(document: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    return _subtables(_subtables(document).get("standby", {}).get("host"))


def _complete(loops: Mapping[str, dict[str, Any]], context: Context) -> None:
    """Write into each loop the defaults that depend on the rest, so that it stands alone."""
    for loop in loops.values():
        if len(context.plants) == 1:
            loop.setdefault("plant", context.plants[0])
        for mv in _subtables(loop.get("mv")).values():
            if inner := loops.get(str(mv.get("cascade", "")).strip().partition(".")[0]):
                inner.setdefault("track_setpoint", True)


def _subtables(value: object) -> dict[str, dict[str, Any]]:
    items = value.items() if isinstance(value, dict) else ()
    return {name: table for name, table in items if isinstance(table, dict)}
