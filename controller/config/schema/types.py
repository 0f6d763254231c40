"""The kinds of value that keys take. Each has a reader, whose errors give the fix."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from pydantic import GetPydanticSchema, ValidationInfo, WrapValidator, field_validator
from pydantic_core import core_schema

from controller.config import values
from controller.config.errors import KeyProblem, refuse
from controller.config.schema.table import (
    Context,
    Table,
    as_table,
    checked,
    context_of,
    key,
    validated,
)
from controller.config.units import parse_duration

TEXT, NUMBER = {"type": "string"}, {"type": "number"}
PAIR = {"type": "array", "items": NUMBER, "minItems": 2, "maxItems": 2}


def read_by(read: Callable[[Any], Any], json_schema: dict[str, Any] = TEXT) -> GetPydanticSchema:
    """For `Annotated`: `read` turns what the file gives into the value, or raises ValueError."""
    return read_in_context(lambda value, _: read(value), json_schema)


def read_in_context(
    read: Callable[[Any, Context], Any], json_schema: dict[str, Any] = TEXT
) -> GetPydanticSchema:
    schema = core_schema.with_info_plain_validator_function
    return GetPydanticSchema(
        lambda *_: schema(lambda value, info: read(value, context_of(info))),
        lambda *_: dict(json_schema),
    )


def one_of(*choices: str) -> GetPydanticSchema:
    """The value is the choice itself, which may be a member of an enum."""
    read = values.choice(*choices)
    return read_by(lambda v: choices[choices.index(read(v))], {"enum": list(map(str, choices))})


def whole(low: int, high: int) -> GetPydanticSchema:
    bounds = {"type": "integer", "minimum": low, "maximum": high}
    return read_by(partial(values.count, low=low, high=high), bounds)


def by_signal(*kinds: str) -> WrapValidator:
    """For a dictionary whose keys are any of the loop's signals of these kinds."""

    def check(value: object, handler: Callable[[Any], Any], info: ValidationInfo) -> Any:
        return checked(as_table(value), handler, context_of(info).names(*kinds), {})

    return WrapValidator(check)


def named(
    most: int,
    if_empty: str = "",
    check_name: Callable[[str, Context], object] = lambda name, _: values.name(name),
) -> WrapValidator:
    """For a dictionary of tables whose names the user chose."""

    def check(value: object, handler: Callable[[Any], Any], info: ValidationInfo) -> Any:
        data, misnamed = as_table(value), []
        if len(data) > most:
            raise ValueError(f"has more entries than the limit of {most}; split it")
        if {"period", "endpoint"} & {name for name in data if isinstance(data[name], str)}:
            raise ValueError("needs a name; write its header like [loop.level] or [plant.column]")
        if if_empty and not data:
            raise ValueError(f"is empty; {if_empty}")
        for name in data:
            try:
                as_table(data[name])
                check_name(name, context_of(info))
            except ValueError as error:
                misnamed.append(KeyProblem((name,), str(error)))
        return checked(data, handler, list(data), {}, misnamed)

    return WrapValidator(check)


def _some_time(value: object) -> float:
    if not (seconds := parse_duration(value)):
        raise ValueError("must be above zero; remove it to turn it off, or to use the default")
    return seconds


def _path(value: object, context: Context) -> Path:
    path = Path(values.text(value).replace("\\", "/"))
    if path.parts and path.parts[0].endswith(":") and not path.is_absolute():
        raise ValueError(f"{values.shown(value)} is a Windows path; give one on this machine")
    try:
        return context.folder / path.expanduser()
    except RuntimeError:
        raise ValueError(f"{values.shown(value)} names no known home folder") from None


Number: TypeAlias = Annotated[float, read_by(values.number, NUMBER)]
Positive: TypeAlias = Annotated[float, read_by(values.positive, NUMBER | {"exclusiveMinimum": 0})]
Interval: TypeAlias = Annotated[tuple[float, float], read_by(values.interval, PAIR)]
Switch: TypeAlias = Annotated[bool, read_by(values.switch, {"type": "boolean"})]
Text: TypeAlias = Annotated[str, read_by(values.text)]
Label: TypeAlias = Annotated[str, read_by(values.label)]
PlantTag: TypeAlias = Annotated[str, read_by(values.tag)]
Duration: TypeAlias = Annotated[float, read_by(parse_duration)]
PositiveDuration: TypeAlias = Annotated[float, read_by(_some_time)]
FilePath: TypeAlias = Annotated[Path, read_in_context(_path)]


class Versioned(Table):
    """The top of a file."""

    version: Annotated[int, read_by(values.version, {"const": values.FORMAT_VERSION})] = key(
        "The version of the file's format. A newer one is refused", values.FORMAT_VERSION
    )

    @classmethod
    def require_readable(cls, document: Mapping[str, Any], source: Path | str) -> None:
        """Call first: the keys of a newer format would only mislead. Raises InputError."""
        problems: list[KeyProblem] = []
        validated(Versioned, {"version": document.get("version")}, Context(), problems)
        refuse(problems, source)


class OnAPlant(Table):
    """A table that belongs to one of the file's plants."""

    plant: Text | None = key("The name of its `[plant]`", None, otherwise="the only one")

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        yield from super().needed(data, context)
        if len(context.plants) > 1:
            yield "plant", f'add plant = "{context.plants[0]}", or another plant\'s name'

    @field_validator("plant")
    @classmethod
    def _is_in_the_file(cls, plant: str | None, info: ValidationInfo) -> str:
        plants = context_of(info).plants
        if plant and plants and plant not in plants:
            raise ValueError(values.unknown(plant, "a plant in this file", plants))
        return plant or (plants[0] if plants else "")
