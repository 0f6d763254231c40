"""Reads the further plants that a tuning must hold on."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from controller.config.model import Entries
from controller.config.toml_file import read_toml
from controller.errors import InputError
from controller.workbench.simulation.scenario_file import build_scenario, read_scenario
from controller.workbench.simulation.trials import Design
from controller.workbench.tuning.plants import Plant

# A file, or plain data shaped like a model's table.
GivenPlant: TypeAlias = Path | Mapping[str, Any]

MAX_PLANTS = 20


def read_plants(given: Sequence[GivenPlant], design: Design) -> list[Plant]:
    """Each has the entries that were given, which may be only some. Raises InputError."""
    plants: list[Plant] = []
    for k, each in enumerate(given):
        if isinstance(each, Path):
            plants += _in_file(each, design)
        else:
            entries = _entries(each, design, f"plants[{k}]")
            plants.append(Plant(f"the model of plants[{k}]", entries))
        if len(plants) > MAX_PLANTS:
            raise InputError(f"--plant: the limit is {MAX_PLANTS} plants; give only the extremes")
    return plants


def _in_file(path: Path, design: Design) -> Iterator[Plant]:
    """A scenario's [plant], a loop's model, or the model at each point of its schedule."""
    document, name = read_toml(path), design.loops[0].name
    loops = document.get("loop")
    if "plant" in document and loops is None:
        yield Plant(f"the model of {path.name}", read_scenario(path, design.loops).plant)
        return
    if isinstance(loops, dict) and len(loops) == 1:
        (name,) = loops
    model, points = _at(loops, name, "model"), _at(loops, name, "schedule", "point")
    own = {} if model is None else _entries(model, design, f"{path}: loop.{name}.model")
    if points and isinstance(points, list):
        for k, point in enumerate(points, 1):
            place = f"{path}: loop.{name}.schedule.point[{k}].model"
            entries = _entries(_at(point, "model") or {}, design, place)
            yield Plant(f"the model of {path.name} at {point.get('at')}", {**own, **entries})
    elif own:
        yield Plant(f"the model of {path.name}", own)
    else:
        raise InputError(
            f"{path}: has neither [loop.{name}.model] nor a scenario's [plant]; give a file that"
            " `steadyloop identify --output` wrote"
        )


def _at(table: Any, *keys: str) -> Any:
    for key in keys:
        table = table.get(key) if isinstance(table, dict) else None
    return table


def _entries(table: object, design: Design, place: str) -> Entries:
    try:
        entries = build_scenario({"plant": table}, design.loops[:1]).plant
    except InputError as error:
        problems = (place + problem.removeprefix("scenario: plant") for problem in error.problems)
        raise InputError(*problems) from None
    if not entries:
        raise InputError(f'{place}: has no entries; add those that differ, as cv.input = "..."')
    return entries
