"""Reads a scenario file. docs/simulation.md gives its keys."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from controller.config.errors import KeyProblem, refuse
from controller.config.model import Entries
from controller.config.schema.scenario import ScenarioFile
from controller.config.schema.table import Context, validated
from controller.config.settings import LoopConfig
from controller.config.toml_file import read_toml
from controller.models.transfer import ZERO
from controller.workbench.simulation.ageing import obstacle
from controller.workbench.simulation.scenario import Event, Load, Scenario


def read_scenario(path: Path, loops: Sequence[LoopConfig]) -> Scenario:
    return build_scenario(read_toml(path), loops, path)


def build_scenario(
    document: Mapping[str, Any], loops: Sequence[LoopConfig], path: Path | None = None
) -> Scenario:
    """`loops` is a loop and any beneath it. Raises InputError with every problem.

    `document` is plain data shaped like the file, and `path` the file that it came from, if any.
    The duration is 0 if the document leaves the steps to the default scenario.
    """
    source, problems = path or "scenario", list[KeyProblem]()
    ScenarioFile.require_readable(document, source)
    # These two keys decide which loops run, and so which signals the others may name.
    emulator, inner = document.get("emulator"), document.get("inner_loops")
    layout = Scenario(emulator=emulator, inner_loops=inner).layout(loops)
    cvs = {cv.name: cv for cv in layout.outer.loop.spec.cvs}
    names: dict[str, Iterable[str]] = {
        "cv": layout.cvs,
        "mv": layout.mvs,
        "dv": layout.dvs,
        "setpoint": cvs,
    }
    context = Context(
        folder=path.parent if path else Path(),
        period_s=layout.outer.loop.spec.period_s,
        signals={kind: list(signals) for kind, signals in names.items()},
        scenario=cvs,
    )
    file = validated(ScenarioFile, document, context, problems)
    plant = file.plant.entries if file and file.plant else {}
    for cv in layout.unmodelled_cvs() if file and not file.emulator else ():
        fix = 'missing; no model gives it, so add it here, or "0"'
        problems += [
            KeyProblem(("plant", cv, mv), fix) for mv in layout.mvs if (cv, mv) not in plant
        ]
    refuse(problems, source)
    assert file
    events = tuple(
        replace(Event(**event.shared_with(Event)), plant=event.plant.entries if event.plant else {})
        for event in file.event
    )
    refuse(list(_not_gradual(events, {**layout.modelled(), **plant})), source)
    load = {name: Load(**table.shared_with(Load)) for name, table in file.load.items()}
    return replace(Scenario(**file.shared_with(Scenario)), events=events, plant=plant, load=load)


def _not_gradual(events: Sequence[Event], plant: Entries) -> Iterator[KeyProblem]:
    entries = dict(plant)
    for n, event in sorted(enumerate(events), key=lambda each: each[1].at_s):
        for entry, channel in event.plant.items():
            if event.over_s and (why := obstacle(entries.get(entry, ZERO), channel)):
                yield KeyProblem(("event", n, "plant", *entry), f"{why}; remove over")
            entries[entry] = channel
