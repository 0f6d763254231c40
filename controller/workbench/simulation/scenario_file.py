"""Reads a scenario file. docs/simulation.md gives its keys."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from controller.config import values
from controller.config.model import Entries, read_entries
from controller.config.settings import LoopConfig
from controller.config.table import Convert, Table
from controller.config.toml_file import read_toml
from controller.config.units import format_duration, parse_duration
from controller.loop.spec import CvSpec
from controller.workbench.simulation.layout import PlantLayout
from controller.workbench.simulation.scenario import Event, Scenario

MAX_EVENTS = 10_000


def read_scenario(path: Path, loops: Sequence[LoopConfig]) -> Scenario:
    return build_scenario(read_toml(path), loops, path)


def build_scenario(
    document: Mapping[str, Any], loops: Sequence[LoopConfig], path: Path | None = None
) -> Scenario:
    """`loops` is a loop and any beneath it. Raises InputError with every problem.

    `document` is plain data shaped like the file, and `path` the file that it came from, if any.
    The duration is 0 if the document leaves the steps to the default scenario.
    """
    source, folder = (path, path.parent) if path else ("scenario", Path())
    file = Table(document)
    file.get("version", values.version, None)
    file.raise_problems(source)
    period_s = loops[0].loop.spec.period_s
    if "event" in file or not any(key in file for key in ("plant", "emulator", "noise")):
        file.require("duration", 'add duration = "100 min"')
    duration_s = file.get("duration", partial(_duration, period_s), None)
    emulator = file.get("emulator", partial(_emulator, folder), None)
    inner_loops = file.get("inner_loops", values.switch, None)
    layout = Scenario(emulator=emulator, inner_loops=inner_loops).layout(loops)
    rows = file.rows("event")
    if len(rows) > MAX_EVENTS:
        file.error("event", f"has more events than the limit of {MAX_EVENTS}")
    scenario = Scenario(
        duration_s or 0.0,
        tuple(_event(row, layout, duration_s) for row in rows[:MAX_EVENTS]),
        initial=_numbers(file, "initial", [*layout.cvs, *layout.mvs, *layout.dvs]),
        plant=_plant(file, layout),
        emulator=emulator,
        noise=_numbers(file, "noise", [*layout.cvs, *layout.dvs], partial(values.number, low=0)),
        seed=file.get("seed", partial(values.count, low=0, high=2**32 - 1), 0),
        inner_loops=inner_loops,
    )
    file.close()
    file.raise_problems(source)
    return scenario


def _duration(period_s: float, value: object) -> float:
    if (seconds := parse_duration(value)) < period_s:
        raise ValueError(f'must be at least one period, "{format_duration(period_s)}"')
    return seconds


def _emulator(folder: Path, value: object) -> str:
    name = values.text(value).replace("\\", "/")
    return str((folder / name).absolute()) if name.lower().endswith(".toml") else name


def _plant(file: Table, layout: PlantLayout) -> Entries:
    table = file.table("plant")
    if "emulator" in file:
        if "plant" in file:
            file.error("plant", "the emulator takes the place of [plant]; remove one of the two")
        return {}
    cvs, inputs = list(layout.cvs), [*layout.mvs, *layout.dvs]
    period_s = layout.outer.loop.spec.period_s
    entries = read_entries(table, cvs, inputs, period_s, complete=False).entries
    for cv in layout.unmodelled_cvs() if table.sound else ():
        for mv in layout.mvs:
            if (cv, mv) not in entries:
                table.error(f"{cv}.{mv}", 'missing; no model gives it, so add it here, or "0"')
    return entries


def _event(row: Table, layout: PlantLayout, duration_s: float | None) -> Event:
    at_s = row.need("at", parse_duration, '"0 min"')
    if at_s and duration_s and at_s > duration_s:
        row.error("at", f"is after the end, {format_duration(duration_s)}; lengthen duration")
    table, setpoints = row.table("setpoint"), {}
    for cv in layout.outer.loop.spec.cvs:
        if (value := table.get(cv.name, partial(_setpoint, cv), None)) is not None:
            setpoints[cv.name] = value
    table.close()
    event = Event(
        at_s or 0.0,
        setpoints,
        input_load=_numbers(row, "input_load", layout.mvs),
        output_load=_numbers(row, "output_load", layout.cvs),
        dv=_numbers(row, "dv", layout.dvs),
    )
    row.close()
    return event


def _setpoint(cv: CvSpec, value: Any) -> float:
    if cv.zone:
        raise ValueError(f"{cv.name} has a zone in place of a setpoint; remove this")
    low, high = cv.setpoint_limits
    if not low <= (setpoint := values.number(value)) <= high:
        raise ValueError(
            f"{setpoint:g} is outside the setpoint limits, {low:g} to {high:g}; "
            "give the setpoint itself, not its change"
        )
    return setpoint


def _numbers(
    parent: Table, key: str, names: Iterable[str], convert: Convert[float] = values.number
) -> dict[str, float]:
    table = parent.table(key)
    given = {name: table.get(name, convert, None) for name in names}
    table.close()
    return {name: value for name, value in given.items() if value is not None}
