"""A table of model entries, `cv.input = "..."`, for a loop or for a scenario's plant."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Annotated, Any

from pydantic import ConfigDict, ValidationInfo, WrapValidator

from controller.config import units
from controller.config.model import Entries, read_entry
from controller.config.schema.table import Context, Table, as_table, checked, context_of, key
from controller.config.schema.types import NUMBER, TEXT, read_by, read_in_context
from controller.models.transfer import Channel

_SERIES = {
    "type": "object",
    "properties": {
        kind: {"type": "array", "items": NUMBER} for kind in ("step_response", "pulse_response")
    },
    "additionalProperties": False,
}
_Entry = Annotated[
    Channel,
    read_in_context(
        lambda value, context: read_entry(value, context.time_unit_s, context.period_s),
        {"anyOf": [TEXT, NUMBER, _SERIES]},
    ),
]


def _row(value: object, handler: Callable[[Any], Any], info: ValidationInfo) -> Any:
    context = context_of(info)
    inputs = context.names("mv", "dv")
    needed = dict.fromkeys(inputs, 'add its entry, which is "0" if it has no effect')
    return checked(as_table(value), handler, inputs, needed if context.needs_every_entry else {})


class ModelTable(Table):
    """An entry `cv.input` for each CV and each MV and DV, in deviations from rest."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[dict[str, _Entry], WrapValidator(_row)]]

    time_unit_s: Annotated[float, read_by(units.time_unit_s)] = key(
        'The unit of the entries\' times: "ms", "s", "min", "h" or "d"', "s"
    )

    @classmethod
    def known(cls, data: Mapping[str, Any], context: Context) -> Iterable[str]:
        return [*super().known(data, context), *context.names("cv")]

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        for cv in context.names("cv") if context.needs_every_entry else ():
            yield cv, f'add {cv}.{context.names("mv")[0]} = "...", or "0" if it has no effect'
        entries = (e for row in data.values() if isinstance(row, dict) for e in row.values())
        if any(isinstance(entry, str) and "s" in entry.lower() for entry in entries):
            yield "time_unit", 'add time_unit = "s" or "min", the unit of its times'

    @classmethod
    def prepared(cls, data: dict[str, Any], context: Context) -> dict[str, Any]:
        """A quoted "cv.input" is one key, where the bare spelling makes a table."""
        for name in [name for name in data if "." in name]:
            cv, _, source = name.partition(".")
            row = data.get(cv, {})
            if cv in context.names("cv") and isinstance(row, dict) and source not in row:
                data[cv] = {**row, source: data.pop(name)}
        with suppress(ValueError):  # its own field reports that
            context.time_unit_s = units.time_unit_s(data.get("time_unit", "s"))
        return data

    @property
    def entries(self) -> Entries:
        rows = self.__pydantic_extra__.items()
        return {(cv, source): channel for cv, row in rows for source, channel in row.items()}
