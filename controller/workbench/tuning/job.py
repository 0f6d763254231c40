"""From a design and a scenario to a tuning, with what the user should be told."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from controller.config.refusals import loop_refusal
from controller.config.toml_file import read_toml
from controller.errors import InputError
from controller.laws.analysis.facts import singularity
from controller.loop.problem import problem_of
from controller.models.sampling import whole_delay
from controller.workbench.simulation.default_scenario import default_scenario
from controller.workbench.simulation.scenario import Scenario
from controller.workbench.simulation.trials import (
    Design,
    GivenScenario,
    scenario_for,
    source_of,
    with_default_law,
)
from controller.workbench.tuning.study import LARGE_PAIRS, Study
from controller.workbench.tuning.tuner import Tuned, tune

MAX_SCANS = 100_000  # and fewer in proportion for a large loop
MAX_DELAY_PERIODS = 1000  # beyond it a search takes many minutes, and no default scenario settles


def tune_design(
    design: Design,
    scenario: GivenScenario | None,
    max_sensitivity: float,
    mismatch: float,
    max_effort: float | None,
    progress: Callable[[float], None] = lambda share: None,
) -> tuple[Tuned, list[str]]:
    """The tuning and any warnings. Raises InputError."""
    _check_numbers(max_sensitivity, mismatch, max_effort)
    study, warnings = study_of(design, scenario, mismatch)
    return tune(study, max_sensitivity, max_effort, progress), warnings


def study_of(
    design: Design, given: GivenScenario | None, mismatch: float
) -> tuple[Study, list[str]]:
    """The study and any warnings. Raises InputError."""
    warnings: list[str] = []
    design = _tunable(design, warnings)
    scenario = None if given is None else _scenario(given, design, warnings)
    study, source = Study(design.loops, scenario, mismatch), source_of(design, given)
    if study.scans > (most := MAX_SCANS * LARGE_PAIRS // max(study.pairs, LARGE_PAIRS)):
        raise InputError(
            f"{source}: the scenario has {study.scans:,} scans, and tune takes at most"
            f" {most:,}; give a --scenario with a shorter duration"
        )
    try:
        run = study.run(study.given, 0)
    except InputError as error:
        raise InputError(*(f"{source}: {problem}" for problem in error.problems)) from None
    if scenario and not run.error:
        raise InputError(f"{source}: leaves no error to lower; add an [[event]] that upsets a CV")
    # Leaving auto is a fault of the given tuning, not of the scenario.
    warnings += (warning for warning in run.warnings if "out of auto" not in warning)
    warnings += [*_untested_cvs(study), *_untested_learning(study)]
    return study, [*warnings, *_other_loops(design)]


def moved_paths(path: Path, output: Path) -> Iterator[str]:
    """A warning if the new file would look elsewhere for its journal and its certificates."""
    folders = {file.absolute().parent.resolve() for file in (path, output)}
    if len(folders) > 1 and "station" in read_toml(path):
        yield (
            f"{output} is not in the folder of {path}, and relative paths (the data folder, "
            "certificates, users) start from the file's own: move it there before you run it"
        )


def _check_numbers(max_sensitivity: float, mismatch: float, max_effort: float | None) -> None:
    problems = []
    if not max_sensitivity > 1:
        problems.append(
            f"--max-sensitivity: must be above 1, not {max_sensitivity:g};"
            " 1.2 is very robust, 2 is bold, and inf is no bound"
        )
    if not 0 <= mismatch < 1:
        problems.append(
            f"--mismatch: must be at least 0 and below 1, not {mismatch:g}; 0.2 is 20 %"
        )
    if max_effort is not None and not max_effort > 0:
        problems.append(f"--max-effort: must be above 0, not {max_effort:g}; inf is no bound")
    if problems:
        raise InputError(*problems)


def _tunable(design: Design, warnings: list[str]) -> Design:
    config, path = design.loops[0], design.source
    spec = config.loop.spec
    assert config.model
    delay = max(whole_delay(c, spec.period_s) for row in config.model.from_mv for c in row)
    if delay > MAX_DELAY_PERIODS:
        raise InputError(
            f"{path}: loop.{config.name}.period: the dead time is {delay:,} periods, and tune takes"
            f" at most {MAX_DELAY_PERIODS:,}; lengthen the period, since 20 to 100 are ample"
        )
    if singular := singularity(problem_of(config.model, spec, config.mv_ranges)):
        raise InputError(f"{path}: loop.{config.name}.model: {singular}")
    if config.loop.law:
        return design
    plain = len(spec.cvs) == len(spec.mvs) and not any(cv.zone or cv.optional for cv in spec.cvs)
    design = with_default_law(design, "imc" if plain else "dmc")
    if design.refused:
        raise InputError(f"{path}: loop.{config.name}.law: missing, and {design.refused}")
    warnings.append(f'loop {config.name} had no law, so it is given type = "{design.label}"')
    return design


def _scenario(given: GivenScenario, design: Design, warnings: list[str]) -> Scenario:
    scenario = scenario_for(design, given)
    if not scenario.duration_s:
        scenario = default_scenario(design.loops, scenario)
    if not scenario.emulator:
        return scenario
    if scenario.layout(design.loops).unmodelled_cvs():
        source = source_of(design, given)
        raise InputError(f"{source}: emulator: tune needs a model of the plant; give a [plant]")
    warnings.append("the scenario's emulator is not used: its events run on the model")
    return replace(scenario, emulator=None)


def _untested_cvs(study: Study) -> Iterator[str]:
    events = study.scenario.events
    if any(event.input_load or event.dv for event in events) or not events:
        return
    tested = {name for event in events for name in (*event.setpoint, *event.output_load)}
    if names := ", ".join(cv for cv in study.problem.model.cvs if cv not in tested):
        yield f"the scenario neither steps nor loads {names}, whose own response may come out slow"


def _untested_learning(study: Study) -> Iterator[str]:
    learns = study.law_type == "stc" and study.given.adapt is not False
    if learns and not any(e.input_load or e.output_load for e in study.scenario.events):
        yield (
            "the scenario has no load, and a self-tuner that is tuned for setpoints alone may"
            " swing its MV widely after one: add an output_load after a setpoint step"
        )


def _other_loops(design: Design) -> Iterator[str]:
    name = design.loops[0].name
    for other in design.others:
        if any(mv.cascade and mv.cascade[0] == name for mv in other.loop.spec.mvs):
            yield f"the model of loop {other.name} has {name} closed inside it: identify it again"
        if reason := loop_refusal(other):
            yield f"`run` would refuse loop {other.name}: {reason}"
