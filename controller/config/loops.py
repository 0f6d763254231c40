"""Builds a loop from its table, and designs its law."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from controller.caching import shared
from controller.config.errors import KeyProblem, Place, refuse
from controller.config.model import model_of
from controller.config.schedule import ScheduleError, schedule_of, scheduled_law, scheduled_problem
from controller.config.schema.faceplate import TagMap
from controller.config.schema.loop import LoopTable
from controller.config.schema.table import Context, validated
from controller.config.settings import Availability, LoopConfig, LoopTags
from controller.laws.catalogue import LAWS
from controller.laws.interface import DesignError, Law, Problem
from controller.laws.objective import require_consistent, require_sound
from controller.laws.schedule import designs_at_points
from controller.loop.loop import Loop
from controller.loop.problem import limits_of, problem_of
from controller.loop.requests import configured_setpoint
from controller.loop.spec import LoopSpec
from controller.loop.stages import Stages, finished
from controller.models.responses import leading_gain
from controller.models.transfer import Model


def build_loop(name: str, definition: Mapping[str, Any], changed: bool = True) -> LoopConfig:
    """The loop of a `LoopConfig.definition`. Raises InputError.

    Unless it may have been `changed` online, it is held to all that a file is.
    The order of a definition's keys is the order of its signals, so it must be kept.
    """
    problems: list[KeyProblem] = []
    config = finished(read_loop(name, definition, Context(changed=changed), problems))
    refuse(problems)
    assert config
    return config


def table_of(definition: Mapping[str, Any], name: str = "") -> LoopTable:
    """A definition's typed form, for which nothing is designed. Raises InputError."""
    problems: list[KeyProblem] = []
    table = validated(LoopTable, definition, Context(changed=True), problems, ("loop", name))
    refuse(problems)
    assert table
    return table


def read_loop(
    name: str, definition: Mapping[str, Any], context: Context, problems: list[KeyProblem]
) -> Stages[LoopConfig | None]:
    """None if it has problems, which are added to `problems`."""
    found: list[KeyProblem] = []
    table = validated(LoopTable, definition, context, found)
    if found and not any(
        place[:1] in ((), ("model",), ("law",), ("schedule",)) for place, _ in found
    ):
        # What is sound may still be enough for a design, whose faults then show in the same pass.
        table = validated(LoopTable, _without(definition, [p.place for p in found]), context, [])
    yield
    config = None
    try:
        config = _built(name, table, definition) if table else None
        if config and config.loop.law:
            for law in designs_at_points(config.loop.law):
                _check_objective(config.loop.spec, law.problem, context)
    except ScheduleError as error:
        found += error.problems
    except DesignError as error:
        place = error.key.split(".") if "." in error.key else filter(None, ("law", error.key))
        found.append(KeyProblem(tuple(place), str(error)))
    problems += [KeyProblem(("loop", name, *place), why) for place, why in found]
    return None if found else config


@shared
def design(law_type: str, problem: Problem, tuning: Any) -> Law:
    """Laws are immutable, so equal loops share one. Raises DesignError."""
    try:
        with np.errstate(all="ignore"):
            return LAWS[law_type].design(problem, tuning)
    except (np.linalg.LinAlgError, ArithmeticError, ValueError) as error:
        raise DesignError(
            f"{law_type} cannot be computed for this model at this period ({error}); "
            "check the model's numbers and time_unit, the period and the law's keys"
        ) from error


def _built(name: str, table: LoopTable, definition: Mapping[str, Any]) -> LoopConfig:
    names = list(table.cv), list(table.mv), list(table.dv)
    model = model_of(*names, table.model.entries) if table.model else None
    if schedule := schedule_of(table):
        model = schedule.model_at(schedule.middle)
    spec, mv_ranges = _spec(name, table, model), tuple(mv.span for mv in table.mv.values())
    given = table.law and table.law.given
    law: Law | None = None
    if table.law and model and schedule:
        wanted = scheduled_problem(table, schedule, problem_of(model, spec, mv_ranges))
        law = scheduled_law(table, wanted, design)
        given = wanted.given[schedule.points.index(schedule.middle)]
    elif table.law and model:
        law = design(table.law.type, problem_of(model, spec, mv_ranges), given)
    from_plant, to_plant = table.from_plant or TagMap(), table.to_plant or TagMap()
    tags = LoopTags(
        plant=table.plant or "",
        cv=tuple(cv.tag or "" for cv in table.cv.values()),
        mv=tuple(mv.tags() for mv in table.mv.values()),
        dv=tuple(dv.tag or "" for dv in table.dv.values()),
        permissive=table.permissive,
        inputs={
            name: tuple(source.tag for source in signal.inputs.values())
            for signals in (table.cv, table.dv)
            for name, signal in signals.items()
            if signal.inputs
        },
        quality=_quality(table),
        from_plant=from_plant.tags,
        to_plant=to_plant.tags,
        plant_role=from_plant.role,
    )
    first = table.model or (table.schedule and table.schedule.point[0].model)
    return LoopConfig(
        loop=Loop(spec, law, schedule or model),
        tags=tags,
        model=model,
        law_type=table.law.type if table.law else None,
        given_tuning=given,
        time_unit_s=first.time_unit_s if first else 1.0,
        definition=definition,
        mv_ranges=mv_ranges,
        schedule=schedule,
    )


def _quality(table: LoopTable) -> tuple[tuple[str, Availability], ...]:
    sensors = [*table.cv.values(), *table.dv.values()]
    pairs = [(sensor.tag, sensor.quality) for sensor in sensors]
    pairs += [(each.tag, each.quality) for s in sensors for each in (s.inputs or {}).values()]
    pairs += [(mv.readback or mv.tag, mv.quality) for mv in table.mv.values()]
    return tuple(dict.fromkeys((tag, flag) for tag, flag in pairs if tag and flag))


def _check_objective(spec: LoopSpec, problem: Problem, context: Context) -> None:
    limits = limits_of(spec)
    require_sound(problem, limits)
    if not context.changed:
        require_consistent(problem, limits, [configured_setpoint(cv) for cv in spec.cvs])


def _spec(name: str, table: LoopTable, model: Model | None) -> LoopSpec:
    period_s, coast_s = table.period_s, table.on_bad_measurement.coast_for_s
    signs = [_signs(table, model, i) for i in range(len(table.cv))]
    mvs = (mv.spec(n, period_s, table.plant or "") for n, mv in table.mv.items())
    return LoopSpec(
        **table.shared_with(LoopSpec),
        name=name,
        cvs=tuple(cv.spec(n, period_s, signs[i]) for i, (n, cv) in enumerate(table.cv.items())),
        mvs=tuple(replace(mv, model_range=table.model_range.get(mv.name)) for mv in mvs),
        dvs=tuple(dv.spec(n, period_s) for n, dv in table.dv.items()),
        coast_ticks=3 if coast_s is None else int(coast_s / period_s + 1e-9),
        fallback=table.on_bad_measurement.then,
    )


def _signs(table: LoopTable, model: Model | None, cv: int) -> tuple[int, ...]:
    """In engineering units, where a falling transform reverses the model's."""
    if model is None:
        return ()
    own, channels = list(table.cv.values())[cv].direction, model.from_mv[cv]
    return tuple(
        own * mv.direction * int(np.sign(leading_gain(channel)))
        for mv, channel in zip(table.mv.values(), channels, strict=True)
    )


def _without(table: Any, places: list[Place]) -> Any:
    if not (places and isinstance(table, dict)):
        return table
    return {
        name: _without(value, [place[1:] for place in places if place[:1] == (name,)])
        for name, value in table.items()
        if (name,) not in places
    }
