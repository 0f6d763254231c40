"""Puts one or several designs through one scenario."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from controller.config.load import choose_loop, load_loops
from controller.config.loops import build_loop
from controller.config.operating_point import with_laws
from controller.config.refusals import loop_refusal
from controller.config.schema.law import law_type_of
from controller.config.settings import LoopConfig
from controller.errors import InputError
from controller.laws.analysis import ClosedLoop
from controller.laws.catalogue import LAWS
from controller.laws.schedule import ScheduledLaw
from controller.laws.schedule_design import frozen_laws
from controller.workbench.review import slow_default, unfinished_series
from controller.workbench.simulation.default_scenario import default_scenario
from controller.workbench.simulation.layout import cascade_of
from controller.workbench.simulation.model_plant import rest_values
from controller.workbench.simulation.run import Run
from controller.workbench.simulation.runner import simulate
from controller.workbench.simulation.scenario import Event, Scenario
from controller.workbench.simulation.scenario_file import build_scenario, read_scenario

# A scenario's file, or plain data of the same shape.
GivenScenario: TypeAlias = Path | Mapping[str, Any]


@dataclass(frozen=True)
class Design:
    label: str
    source: str  # what messages call it: its file, if it has one
    loops: tuple[LoopConfig, ...]  # a loop, then any beneath it
    others: tuple[LoopConfig, ...] = ()  # every other loop of its configuration
    refused: str = ""  # why no law could be built


@dataclass(frozen=True)
class Trial:
    label: str
    run: Run
    peak_sensitivity: float  # on the loop's own model
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Comparison:
    scenario: Scenario
    trials: tuple[Trial, ...]
    refused: tuple[Design, ...] = ()
    warnings: tuple[str, ...] = ()


def read_designs(paths: Sequence[Path], loop: str | None, needs_law: bool = True) -> list[Design]:
    """Raises InputError with the problems of all the files."""
    stems = [path.stem for path in paths]
    designs, problems = [], list[str]()
    for path in dict.fromkeys(paths):
        label = path.stem if stems.count(path.stem) == 1 else str(path)
        try:
            loops = load_loops(path, adds_law=not needs_law)
            name = choose_loop(path, loops, loop).name
            designs.append(design_of(label, str(path), loops, name, needs_law))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return designs


def design_of(
    label: str, source: str, loops: Mapping[str, LoopConfig], name: str, needs_law: bool = True
) -> Design:
    """The loop `name` of a configuration's `loops`. Raises InputError if it cannot be run."""
    config = loops[name]
    parts = (("model", config.model), ("law", config.loop.law or not needs_law))
    if missing := [f"loop.{name}.{key}" for key, part in parts if not part]:
        raise InputError(
            *(f"{source}: {key}: missing; a simulation needs [{key}]" for key in missing)
        )
    others = tuple(other for other in loops.values() if other is not config)
    return Design(label, source, cascade_of(config, loops), others)


def law_types(text: str) -> list[str]:
    """The laws in "imc, dmc", or in "all"."""
    if text.strip().lower() == "all":
        return list(LAWS)
    try:
        return list(dict.fromkeys(map(law_type_of, text.replace(",", " ").split() or [""])))
    except ValueError as error:
        raise InputError(f"--laws: {error}") from None


def with_default_laws(designs: Sequence[Design], laws: Sequence[str]) -> list[Design]:
    """The designs that have a law, then the first design under each of `laws`."""
    configured = [design for design in designs if design.loops[0].loop.law]
    return configured + [with_default_law(designs[0], law_type) for law_type in laws]


def with_default_law(design: Design, law_type: str) -> Design:
    """The same loop under another law, with no key but its type."""
    config, *inner = design.loops
    try:
        config = build_loop(config.name, with_laws(config.definition, {"type": law_type}))
    except InputError as error:
        reason = error.problems[0].removeprefix(f"loop.{config.name}.").removeprefix("law: ")
        return replace(design, label=law_type, refused=reason)
    return replace(design, label=law_type, loops=(config, *inner))


def scenario_for(design: Design, given: GivenScenario) -> Scenario:
    if isinstance(given, Path):
        return read_scenario(given, design.loops)
    return build_scenario(given, design.loops)


def source_of(design: Design, given: GivenScenario | None) -> str:
    """What a message about a run blames: its scenario or, with none, its design."""
    if given is None:
        return design.source
    return str(given) if isinstance(given, Path) else "scenario"


def compare(
    designs: Sequence[Design],
    given: GivenScenario | None,
    progress: Callable[[float], None] = lambda share: None,
) -> Comparison:
    """Scores are in the first design's time unit."""
    ready = [design for design in designs if not design.refused]
    if not ready:
        raise InputError(*(f"{d.source}: {d.label}: {d.refused}" for d in designs))
    _check_same_signals(ready)
    scenario = Scenario() if given is None else _read_for_all(given, ready)
    if not scenario.duration_s:
        scenario = _shared_default(ready, scenario)

    def report(done: int, share: float) -> None:
        progress((done + share) / len(ready))

    trials = []
    for done, design in enumerate(ready):
        outer = replace(design.loops[0], time_unit_s=ready[0].loops[0].time_unit_s)
        try:
            run = simulate((outer, *design.loops[1:]), scenario, partial(report, done))
        except InputError as error:
            source = source_of(design, given)
            raise InputError(*(f"{source}: {problem}" for problem in error.problems)) from None
        peak = peak_sensitivity(outer)
        warnings = (*_unsafe(design), *slow_default(outer), *run.warnings)
        trials.append(Trial(design.label, run, peak, warnings))
    refused = tuple(design for design in designs if design.refused)
    return Comparison(scenario, tuple(trials), refused, tuple(_unfair(ready, scenario)))


def peak_sensitivity(config: LoopConfig) -> float:
    """On the loop's own model; for a schedule, the highest at or between its points."""
    law = config.loop.law
    assert law
    laws = dict(frozen_laws(law)).values() if isinstance(law, ScheduledLaw) else [law]
    return max(ClosedLoop(each).held_sensitivity for each in laws)


def _check_same_signals(designs: Sequence[Design]) -> None:
    def names(design: Design) -> str:
        return ", ".join(sorted(cv.name for cv in design.loops[0].loop.spec.cvs))

    for design in designs:
        if names(design) != names(designs[0]):
            raise InputError(
                f"{design.source}: controls {names(design)}, but {designs[0].source} controls "
                f"{names(designs[0])}; compare loops whose CVs have the same names"
            )


def _read_for_all(given: GivenScenario, designs: Sequence[Design]) -> Scenario:
    first, *others = (scenario_for(design, given) for design in designs)
    if any(other.plants() != first.plants() for other in others):
        raise InputError(
            f"{source_of(designs[0], given)}: plant: a series has one term per period, and the "
            "designs' periods differ; write it as a transfer function"
        )
    return first


def _shared_default(designs: Sequence[Design], setting: Scenario) -> Scenario:
    """The first design's, with the others made to start where it does."""
    scenario = default_scenario(designs[0].loops, setting)
    first, *others = (scenario.layout(design.loops) for design in designs)
    (loaded,) = scenario.events[-1].input_load
    for design, layout in zip(designs[1:], others, strict=True):
        if loaded not in layout.mvs:
            raise InputError(f"{design.source}: has no MV {loaded} to load; give a --scenario")
    rest = rest_values(first, {})
    start = {cv.name: rest[cv.name] for cv in first.outer.loop.spec.cvs}
    if all(start.items() <= rest_values(layout, {}).items() for layout in others):
        return scenario
    held = {name: value for name, value in start.items() if first.cvs[name].has_setpoint}
    initial = setting.initial if setting.emulator else {**start, **setting.initial}
    return replace(scenario, initial=initial, events=(Event(0.0, held), *scenario.events))


def _unsafe(design: Design) -> Iterator[str]:
    for config in design.loops:
        yield from unfinished_series(config)
        if reason := loop_refusal(config):
            yield f"`run` would refuse loop {config.name}: {reason}"


def _unfair(designs: Sequence[Design], scenario: Scenario) -> Iterator[str]:
    if scenario.emulator:
        return
    plants = [{**scenario.layout(design.loops).modelled(), **scenario.plant} for design in designs]
    shared = set(plants[0]).intersection(*plants)
    schedules = {design.loops[0].schedule for design in designs}
    if any(plant[entry] != plants[0][entry] for plant in plants for entry in shared) or (
        len(schedules) > 1 and not shared <= scenario.plant.keys()
    ):
        yield (
            "the models differ, and each design ran on its own; "
            "to put them on one plant, give the scenario a [plant] or an emulator"
        )
