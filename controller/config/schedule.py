"""Reads a loop's schedule into its models and its law."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from controller.caching import shared
from controller.config.errors import KeyProblem, Place
from controller.config.model import model_of
from controller.config.schema.law import LawTable
from controller.config.schema.loop import KINDS, LoopTable
from controller.laws.catalogue import LAWS
from controller.laws.interface import Law, Problem
from controller.laws.schedule import ScheduledLaw
from controller.laws.schedule_design import Designer, PointError, ScheduledProblem
from controller.models.schedule import ModelSchedule, faults

Design = Callable[[str, Problem, Any], Law]


class ScheduleError(Exception):
    """Its problems' places are within the loop's table."""

    def __init__(self, *problems: KeyProblem) -> None:
        super().__init__(*problems)
        self.problems = problems


def schedule_of(table: LoopTable) -> ModelSchedule | None:
    """Raises ScheduleError."""
    if not (schedule := table.schedule):
        return None
    if schedule.on in table.dv and not table.dv[schedule.on].measured:
        why = f"{schedule.on} is not measured, so only its changes are known; use another signal"
        raise ScheduleError(KeyProblem(("schedule", "on"), why))
    for kind in KINDS:
        if "Schedule" in getattr(table, kind):
            why = "a scheduled loop's own tags use the name Schedule; choose another"
            raise ScheduleError(KeyProblem((kind, "Schedule"), why))
    names, own = (list(table.cv), list(table.mv), list(table.dv)), table.model
    points = [schedule.point[k] for k in schedule.rising]
    models = [model_of(*names, {**(own.entries if own else {}), **p.model.entries}) for p in points]
    if problems := [
        KeyProblem(("schedule", "point", schedule.rising[k], "model", cv, source), why)
        for k, cv, source, why in faults(models)
    ]:
        raise ScheduleError(*problems)
    return ModelSchedule(schedule.on, tuple(point.at for point in points), tuple(models))


def scheduled_problem(
    table: LoopTable, models: ModelSchedule, problem: Problem
) -> ScheduledProblem:
    assert table.schedule
    assert table.law
    points, tuning = [table.schedule.point[k] for k in table.schedule.rising], LAWS[table.law.type]

    def keys(law: LawTable | None) -> dict[str, Any]:
        return law.shared_with(tuning.tuning) if law else {}

    given = tuple(replace(table.law.given, **keys(point.law)) for point in points)
    changed = tuple(tuning.tuning(**keys(point.changed_law)) for point in points)
    return ScheduledProblem(problem, models, given, changed)


def scheduled_law(table: LoopTable, wanted: ScheduledProblem, design: Design) -> ScheduledLaw:
    """Raises ScheduleError."""
    assert table.law
    try:
        return _designed(table.law.type, wanted, design)
    except PointError as error:
        raise ScheduleError(KeyProblem(_place(table, error), str(error))) from error


@shared
def _designed(law_type: str, wanted: ScheduledProblem, design: Design) -> ScheduledLaw:
    return Designer(wanted, cache(partial(design, law_type))).law()


def _place(table: LoopTable, error: PointError) -> Place:
    assert table.schedule
    if "." in error.key:
        return tuple(error.key.split("."))
    if error.point is None:
        return ("schedule",)
    k = table.schedule.rising[error.point]
    if not error.key:
        return "schedule", "point", k
    law = table.schedule.point[k].law
    own = law is not None and law.value_of(error.key) is not None
    return ("schedule", "point", k, "law", error.key) if own else ("law", error.key)
