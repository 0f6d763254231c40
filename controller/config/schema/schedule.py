"""A loop's schedule: its models, and perhaps its tunings, at several values of one signal."""

from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Any

from pydantic import BeforeValidator, ValidationInfo, WrapValidator, field_validator

from controller.config import values
from controller.config.errors import KeyProblem
from controller.config.schema.law import LAW_TABLES, LawTable
from controller.config.schema.model import ModelTable
from controller.config.schema.table import Context, Table, as_table, context_of, fail, key
from controller.config.schema.types import Number, read_in_context

MAX_POINTS = 20


def _signal(value: object, context: Context) -> str:
    name, names = values.text(value), context.names("cv", "mv", "dv")
    if name not in names:
        raise ValueError(values.unknown(name, "a CV, MV or DV of this loop", names))
    return name


def _law_keys(value: object, context: Context) -> LawTable | None:
    data = as_table(value)
    if not context.law:
        raise ValueError('needs the loop\'s own law table; add law = { type = "imc" } to the loop')
    if data.setdefault("type", context.law) != context.law:
        why = f"must be the loop's own, {context.law}, at every point; remove it"
        fail([KeyProblem(("type",), why)])
    return LAW_TABLES[context.law].model_validate(data, context=context)


_LawKeys = Annotated[LawTable, read_in_context(_law_keys, {"type": "object"})]


class PointTable(Table):
    """The plant at one value of the scheduling signal."""

    at: Number = key("The signal's value, in engineering units", example="0.5, the signal's value")
    model: ModelTable = key(
        "As the loop's. If the loop has one too, only the entries that differ",
        example="{ ... }, the loop's model at this value",
    )
    law: _LawKeys | None = key("Keys of the law, over those of the loop's own law table", None)
    changed_law: _LawKeys | None = key("The law's keys that were changed", None, internal=True)


def _counted(value: object) -> object:
    if not isinstance(value, list | tuple):
        raise ValueError("must be a list of tables; write each header in double brackets, [[...]]")
    if len(value) > MAX_POINTS:
        raise ValueError(f"has {len(value)} points, and the limit is {MAX_POINTS}; leave some out")
    if not value:
        raise ValueError("is empty; add a point, or remove the schedule and use a plain model")
    return value


def _distinct(value: object, read: Callable[[Any], list[PointTable]]) -> list[PointTable]:
    points = read(value)
    for (was, _), (at, k) in pairwise(sorted((point.at, k) for k, point in enumerate(points))):
        if at - was <= 1e-9 * max(abs(at), abs(was), 1e-100):
            fail([KeyProblem((k, "at"), f"another point is at {was:g} too; give each its own")])
    return points


class ScheduleTable(Table):
    """Makes the loop's model and tuning follow one of its signals."""

    on: Annotated[str, read_in_context(_signal)] = key(
        "The CV, MV or DV to follow", example='"Flow", the signal to follow'
    )
    point: Annotated[list[PointTable], BeforeValidator(_counted), WrapValidator(_distinct)] = key(
        f"From 1 to {MAX_POINTS} tables, in any order",
        example="[{ at = ..., model = { ... } }, ...]",
    )

    @field_validator("point", mode="wrap")
    @classmethod
    def _over_own_model(
        cls, value: object, read: Callable[[Any], Any], info: ValidationInfo
    ) -> Any:
        context = context_of(info)
        context.some_entries = context.has_model
        try:
            return read(value)
        finally:
            context.some_entries = False

    @property
    def rising(self) -> list[int]:
        """The points' places in the file, in the order of their values."""
        return sorted(range(len(self.point)), key=lambda k: self.point[k].at)
