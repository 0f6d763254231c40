"""Reads a scenario file. docs/simulation.md gives its keys."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from controller.config.errors import KeyProblem, refuse
from controller.config.model import Entries
from controller.config.schema.scenario import ExciteTable, ScenarioFile
from controller.config.schema.table import Context, validated
from controller.config.settings import LoopConfig
from controller.config.toml_file import read_toml
from controller.errors import InputError
from controller.loop.plan import plan_error, too_long
from controller.models.transfer import ZERO
from controller.workbench.excitation.dither import (
    Band,
    Dither,
    dither_plan,
    modelled_settling_s,
    undithered,
)
from controller.workbench.excitation.patterns import Kind, shape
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
    tests = {}
    for n, event in enumerate(file.event if file else ()):
        try:
            tests[n] = _dither(event.excite, layout.outer) if event.excite else None
        except ValueError as error:
            problems.append(KeyProblem(("event", n, "excite"), str(error)))
    refuse(problems, source)
    assert file
    events = tuple(
        replace(
            Event(**event.shared_with(Event)),
            plant=event.plant.entries if event.plant else {},
            excite=tests[n],
        )
        for n, event in enumerate(file.event)
    )
    refuse(list(_not_gradual(events, {**layout.modelled(), **plant})), source)
    load = {name: Load(**table.shared_with(Load)) for name, table in file.load.items()}
    return replace(Scenario(**file.shared_with(Scenario)), events=events, plant=plant, load=load)


def _dither(table: ExciteTable, config: LoopConfig) -> Dither:
    """Raises ValueError with the fix."""
    spec = config.loop.spec
    if not table.amplitude:
        raise ValueError("its amplitude is empty; name a signal, as in { y = 0.3 }")
    if why := next(filter(None, (undithered(config, name) for name in table.amplitude)), ""):
        raise ValueError(why)
    if not (settling_s := table.settling_time_s or modelled_settling_s(config, spec.names.mv)):
        raise ValueError('the model does not say when it settles; add settling_time = "20 min"')
    times = settling_s, table.switching_time_s, table.duration_s
    try:
        timed = shape(Kind.PRBS, len(table.amplitude), spec.period_s, *times, in_auto=True)
    except InputError as error:  # which names the command's options
        raise ValueError(str(error).replace("--", "").replace("-time", "_time")) from None
    names = (name for name in (*spec.names.cv, *spec.names.mv) if name in table.amplitude)
    bands = {cv: Band(low, high, relative=False) for cv, (low, high) in table.band.items()}
    dither = Dither({name: table.amplitude[name] for name in names}, timed, bands)
    plan = dither_plan("scenario", config, dither, {}, {})
    if why := too_long(plan) or plan_error(plan, spec, config.loop.law):
        raise ValueError(why)
    return dither


def _not_gradual(events: Sequence[Event], plant: Entries) -> Iterator[KeyProblem]:
    entries = dict(plant)
    for n, event in sorted(enumerate(events), key=lambda each: each[1].at_s):
        for entry, channel in event.plant.items():
            if event.over_s and (why := obstacle(entries.get(entry, ZERO), channel)):
                yield KeyProblem(("event", n, "plant", *entry), f"{why}; remove over")
            entries[entry] = channel
