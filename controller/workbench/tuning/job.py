"""From a design and a scenario to a tuning, with what the user should be told."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from controller.config.operating_point import plain_at
from controller.config.refusals import loop_refusal
from controller.config.settings import LoopConfig
from controller.config.toml_file import read_toml
from controller.errors import InputError
from controller.laws.analysis.facts import singularity
from controller.laws.schedule_design import place_of
from controller.loop.problem import problem_of
from controller.loop.spec import Mode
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
from controller.workbench.tuning import results, schedule_results
from controller.workbench.tuning.law_table import Laws
from controller.workbench.tuning.plant_files import GivenPlant, read_plants
from controller.workbench.tuning.plants import Plant
from controller.workbench.tuning.schedules import TunedSchedule, tune_schedule
from controller.workbench.tuning.study import LARGE_PAIRS, Study
from controller.workbench.tuning.tuner import Tuned, tune

MAX_SCANS = 100_000  # and fewer in proportion for a large loop
MAX_DELAY_PERIODS = 1000  # beyond it a search takes many minutes, and no default scenario settles
USUAL_MISMATCH, NONLINEAR_MISMATCH = 0.2, 1.0
MISMATCH_LIMIT = 10.0  # anything more is a percentage typed as a share


def tune_design(
    design: Design,
    given: GivenScenario | None,
    max_sensitivity: float,
    mismatch: float | None,
    max_effort: float | None,
    plants: Sequence[GivenPlant] = (),
    progress: Callable[[float], None] = lambda share: None,
) -> tuple[Tuned | TunedSchedule, list[str]]:
    """The tuning and any warnings. Raises InputError."""
    check_numbers(max_sensitivity, mismatch or 0.0, max_effort)
    warnings: list[str] = []
    design = _tunable(design, warnings)
    scenario = None if given is None else _scenario(given, design)
    others, source = _others(plants, design, scenario), source_of(design, given)
    if scenario and any(event.excite for event in scenario.events):
        raise InputError(
            f"{source}: dither would count as error, and favour a slow tuning; remove excite"
        )
    config, nonlinear = design.loops[0], bool(scenario and scenario.is_nonlinear)
    warnings += (found := nonlinearity(config))
    if mismatch is None and found and not (others or nonlinear):
        mismatch = NONLINEAR_MISMATCH
        warnings.append(
            "since the plant is nonlinear, this tuning is a cautious one, for half to twice the"
            " model's gains and delays; for a bolder one, give --mismatch, --plant or an emulator"
        )
    mismatch = USUAL_MISMATCH if mismatch is None else mismatch

    tuned: Tuned | TunedSchedule
    if not config.schedule:
        study = Study(_frozen(design, scenario, 0.0, warnings), scenario, mismatch, others)
        warnings += _checked(study, scenario, source)
        tuned = tune(study, max_sensitivity, max_effort, progress)
    else:
        whole = scenario if scenario and _leaves_the_point(scenario, config.schedule.on) else None
        each, studies = None if whole else scenario, {}
        for at in config.schedule.points:
            studies[at] = Study(_frozen(design, each, at, warnings), each, mismatch)
            warnings += _checked(studies[at], each, design.source if whole else source)
        try:
            tuned = tune_schedule(
                design.loops, studies, whole, max_sensitivity, max_effort, progress
            )
        except InputError as error:
            raise InputError(*(f"{source}: {problem}" for problem in error.problems)) from None
        warnings += tuned.runs["tuned"].warnings if whole else ()
    return tuned, [*dict.fromkeys(warnings), *_other_loops(design)]


def nonlinearity(config: LoopConfig) -> list[str]:
    """A warning for each CV whose model was fitted to a record that it could not explain."""
    found = config.definition.get("nonlinear", {}).items()
    return [f"{cv} is marked as nonlinear. {how}" for cv, how in found]


def laws_of(tuned: Tuned | TunedSchedule) -> Laws:
    return Laws(tuned.study.keys(tuned.chosen.tuning)) if isinstance(tuned, Tuned) else tuned.laws


def data_of(tuned: Tuned | TunedSchedule) -> dict[str, Any]:
    return results.data(tuned) if isinstance(tuned, Tuned) else schedule_results.data(tuned)


def failure_of(tuned: Tuned | TunedSchedule) -> str:
    return results.failure(tuned) if isinstance(tuned, Tuned) else schedule_results.failure(tuned)


def _others(plants: Sequence[GivenPlant], design: Design, scenario: Scenario | None) -> list[Plant]:
    if plants and design.loops[0].schedule:
        raise InputError(
            f"--plant: loop {design.loops[0].name} has a schedule, and each point is tuned on its"
            " own model; add the plant as a point, or raise --mismatch"
        )
    if plants and scenario and len(scenario.layout(design.loops).loops) > 1:
        raise InputError(
            "--plant: stands for the master's model, with the inner loops closed inside it;"
            " add inner_loops = false to the scenario"
        )
    return read_plants(plants, design)


def _leaves_the_point(scenario: Scenario, on: str) -> bool:
    """Whether it belongs to one operating point or moves between them, and so cannot serve all."""
    moved = any(on in (*event.dv, *event.setpoint) for event in scenario.events)
    return moved or scenario.is_nonlinear or bool(scenario.plant) or on in scenario.initial


def _frozen(
    design: Design, scenario: Scenario | None, at: float, warnings: list[str]
) -> list[LoopConfig]:
    """The loop at one point of any schedule. A study's plants are linear, so a schedule beneath it
    stands still too."""
    loops = [plain_at(design.loops[0], at)]
    on_models = scenario and not scenario.emulator and scenario.layout(design.loops).loops[1:]
    for inner in design.loops[1:]:
        if inner.schedule and on_models:
            place = place_of(inner.schedule, inner.schedule.middle)
            warnings.append(f"loop {inner.name} does not follow its schedule, but stays {place}")
            loops.append(plain_at(inner, inner.schedule.middle))
        else:
            loops.append(inner)
    return loops


def _checked(study: Study, scenario: Scenario | None, source: str) -> list[str]:
    """Its warnings. Raises InputError."""
    entries = (entry for plant in study.linear().plants for entry in plant.entries.items())
    from_mvs = (channel for (_, name), channel in entries if name in study.layout.mvs)
    delay = max((whole_delay(channel, study.problem.period_s) for channel in from_mvs), default=0)
    if (study.mismatch >= 1 or study.others) and delay > 2 * MAX_DELAY_PERIODS:
        raise InputError(
            f"{source}: a plant's dead time comes to {delay:,} periods, and tune takes at most"
            f" {2 * MAX_DELAY_PERIODS:,}; lower --mismatch, or lengthen the period"
        )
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
    warnings = [warning for warning in run.warnings if "out of auto" not in warning]
    return [*warnings, *_untested_cvs(study), *_untested_learning(study)]


def moved_paths(path: Path, output: Path) -> Iterator[str]:
    """A warning if the new file would look elsewhere for its journal and its certificates."""
    folders = {file.absolute().parent.resolve() for file in (path, output)}
    if len(folders) > 1 and "station" in read_toml(path):
        yield (
            f"{output} is not in the folder of {path}, and relative paths (the data folder, "
            "certificates, users) start from the file's own: move it there before you run it"
        )


def check_numbers(max_sensitivity: float, mismatch: float, max_effort: float | None) -> None:
    problems = []
    if not max_sensitivity > 1:
        problems.append(
            f"--max-sensitivity: must be above 1, not {max_sensitivity:g};"
            " 1.2 is very robust, 2 is bold, and inf is no bound"
        )
    if not 0 <= mismatch < MISMATCH_LIMIT:
        problems.append(
            f"--mismatch: must be at least 0 and below {MISMATCH_LIMIT:g}, not {mismatch:g};"
            " 0.2 is 20 %, and 1 is from half to double"
        )
    if max_effort is not None and not max_effort > 0:
        problems.append(f"--max-effort: must be above 0, not {max_effort:g}; inf is no bound")
    if problems:
        raise InputError(*problems)


def _tunable(design: Design, warnings: list[str]) -> Design:
    config, path = design.loops[0], design.source
    spec = config.loop.spec
    assert config.model
    models = config.schedule.models if config.schedule else [config.model]
    delay = max(whole_delay(c, spec.period_s) for m in models for row in m.from_mv for c in row)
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


def _scenario(given: GivenScenario, design: Design) -> Scenario:
    scenario = scenario_for(design, given)
    return scenario if scenario.duration_s else default_scenario(design.loops, scenario)


def _untested_cvs(study: Study) -> Iterator[str]:
    events = study.scenario.events
    if any(event.input_load or event.dv for event in events) or not events or study.scenario.load:
        return
    tested = {name for event in events for name in (*event.setpoint, *event.output_load)}
    if names := ", ".join(cv for cv in study.problem.model.cvs if cv not in tested):
        yield f"the scenario neither steps nor loads {names}, whose own response may come out slow"


def _untested_learning(study: Study) -> Iterator[str]:
    learns = study.law_type == "stc" and study.given.adapt is not False
    loaded = any(e.input_load or e.output_load for e in study.scenario.events)
    if learns and not (loaded or study.scenario.load):
        yield (
            "the scenario has no load, and a self-tuner that is tuned for setpoints alone may"
            " swing its MV widely after one: add an output_load after a setpoint step"
        )


def _other_loops(design: Design) -> Iterator[str]:
    name = design.loops[0].name
    for other in design.others:
        if any(mv.cascade and mv.cascade[0] == name for mv in other.loop.spec.mvs):
            yield f"the model of loop {other.name} has {name} closed inside it: identify it again"
        if not other.loop.law and (mode := other.loop.spec.start_in) in (Mode.AUTO, Mode.SHADOW):
            yield f"loop {other.name} starts in {mode} and has no law yet: tune it before `run`"
        if reason := loop_refusal(other):
            yield f"`run` would refuse loop {other.name}: {reason}"
