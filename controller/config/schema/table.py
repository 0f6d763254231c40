"""How a table and its keys are declared, and how all of a table's problems are found at once."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import InitErrorDetails, PydanticCustomError

from controller.config.errors import MAX_PROBLEMS_SHOWN, KeyProblem, Place
from controller.config.values import shown, suggestion
from controller.loop.spec import CvSpec
from controller.security.users import Role

T = TypeVar("T")
SomeTable = TypeVar("SomeTable", bound="Table")

MAX_PERIOD_S = 86400.0


@dataclass(frozen=True)
class Live:
    """How a key is changed while its loop runs."""

    tags: tuple[str, ...]  # one for a number; two for the ends of [low, high]
    role: Role = Role.ENGINEER  # the least that may write them
    offered: Callable[[Any], object] = lambda signal: True  # given the signal's table
    optimiser: bool = False  # as in `Key`, for a key that other laws accept and ignore
    absent: float = math.nan  # what the tag shows without the key. Writing inf removes the key
    spelled: Callable[[float], Any] = float  # a tag's value as the file would give it


@dataclass(frozen=True)
class Key:
    """What is declared about a key beside its type."""

    help: str
    unit: str = ""  # "{}" stands for the signal's own
    otherwise: str = ""  # the default in words, where it is not a plain value
    example: str = ""  # shown when the key is missing
    live: Live | None = None
    optimiser: bool = False  # only a law that optimises can use the key
    internal: bool = False  # only in a definition that was changed online, never in a file

    def __call__(self, schema: dict[str, Any]) -> None:
        """Adds to the key's JSON Schema."""
        if self.unit:
            schema["x-unit"] = self.unit.format("(the signal's unit)")
        if self.live:
            schema["x-live"] = {"tags": list(self.live.tags), "role": self.live.role.value}


def key(help: str, default: Any = ..., **about: Any) -> Any:
    """A table's field. `default` is spelled as in a file; without one, the key is required."""
    return Field(default, description=help, json_schema_extra=Key(help, **about))


@dataclass
class Context:
    """What a table cannot know by itself. Its validators find it in `info.context`."""

    folder: Path = Path()  # paths are relative to it
    live: bool = False  # the service will run it, so tags and key files must be there
    # It is a stored definition. Its online changes may contradict each other, as an operator may
    # move a limit past an ideal value.
    changed: bool = False
    adds_law: bool = False  # the command supplies a law, so a loop in auto may lack one
    plants: Sequence[str] = ()
    # Of one loop. A missing period reads as the longest, which causes no further complaint.
    period_s: float = MAX_PERIOD_S
    signals: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by "cv", "mv" and "dv"
    law: str = ""
    time_unit_s: float = 1.0
    has_model: bool = False  # of its own, beside those of a schedule
    some_entries: bool = False  # the model being read lies over another, and may leave entries out
    # Of a scenario: the CVs whose setpoints it may set. Its plant need not give every entry.
    scenario: Mapping[str, CvSpec] | None = None
    duration_s: float = math.inf

    @property
    def needs_every_entry(self) -> bool:
        return self.scenario is None and not self.some_entries

    def names(self, *kinds: str) -> list[str]:
        return [name for kind in kinds for name in self.signals.get(kind, ())]


def context_of(info: ValidationInfo) -> Context:
    assert isinstance(info.context, Context)
    return info.context


class Table(BaseModel):
    """A field named `period_s` holds seconds, and is the key `period`."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        defer_build=True,
        validate_default=True,
        alias_generator=lambda name: name.removesuffix("_s").removesuffix("_"),
    )

    @classmethod
    def declared(cls) -> dict[str, tuple[str, Key]]:
        """By key: its field's name and its declaration."""
        if cls not in _DECLARED:
            _DECLARED[cls] = {
                info.alias or name: (name, info.json_schema_extra)
                for name, info in cls.model_fields.items()
                if isinstance(info.json_schema_extra, Key)
            }
        return _DECLARED[cls]

    @classmethod
    def prepared(cls, data: dict[str, Any], context: Context) -> dict[str, Any]:
        """Runs first. It may respell keys, and tell the context what inner tables need."""
        return data

    @classmethod
    def known(cls, data: Mapping[str, Any], context: Context) -> Iterable[str]:
        """The keys that a user may give."""
        return (name for name, (_, about) in cls.declared().items() if not about.internal)

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        """The keys that must be there, given the others, each with how to add it."""
        for name, (field_name, about) in cls.declared().items():
            if about.example and cls.model_fields[field_name].is_required():
                yield name, f"add {name} = {about.example}"

    @classmethod
    def clashes(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        """The keys that are wrong beside the others whatever their values, each with the fix."""
        yield from ()

    @model_validator(mode="wrap")
    @classmethod
    def _all_at_once(cls, value: Any, handler: Callable[[Any], Self], info: ValidationInfo) -> Self:
        context = context_of(info)
        data = cls.prepared(as_table(value), context)
        clashes = [KeyProblem((name,), why) for name, why in cls.clashes(data, context)]
        declared = cls.declared().items() if context.changed else ()
        stored = [name for name, (_, about) in declared if about.internal]
        known, needed = list(cls.known(data, context)), dict(cls.needed(data, context))
        return checked(data, handler, known, needed, clashes, stored)

    def value_of(self, name: str) -> Any:
        """A key's value; None if this table has no such key."""
        declared = self.declared().get(name)
        return declared and getattr(self, declared[0])

    def shared_with(self, settings: type) -> dict[str, Any]:
        """Its values for the fields of the same name in a dataclass, except those not given."""
        own, fields = vars(self), dataclasses.fields(settings)
        return {each.name: value for each in fields if (value := own.get(each.name)) is not None}


_DECLARED: dict[type, dict[str, tuple[str, Key]]] = {}


def checked(
    data: Mapping[str, Any],
    handler: Callable[[Any], T],
    known: Sequence[str],
    needed: Mapping[str, str],
    clashes: Sequence[KeyProblem] = (),
    tolerated: Collection[str] = (),
) -> T:
    """Check which keys are there, then let pydantic's `handler` check their values."""
    allowed, blamed = {*known, *tolerated}, {problem.place[0] for problem in clashes}
    missing = {name: fix for name, fix in needed.items() if name not in data}
    problems = list(clashes)
    for name in (name for name in data if name not in allowed and name not in blamed):
        unused = [choice for choice in known if choice not in data]
        if len(problems) <= MAX_PROBLEMS_SHOWN and (meant := suggestion(name, unused)):
            missing.pop(meant, None)
            problems.append(KeyProblem((name,), f"unknown key; did you mean {meant}?"))
        else:
            fix = f"unknown key; use {', '.join(known[:100])}" if known else "unknown; remove it"
            problems.append(KeyProblem((name,), fix))
    problems += [KeyProblem((name,), f"missing; {fix}") for name, fix in missing.items()]
    try:
        table = handler({name: value for name, value in data.items() if name in allowed})
    except ValidationError as error:
        problems += [problem for problem in _problems(error) if problem.place[0] not in blamed]
        fail(problems)
        raise
    fail(problems)
    return table


def fail(problems: Iterable[KeyProblem]) -> None:
    """From inside a validator, report these, if there are any."""
    details = [
        InitErrorDetails(
            type=PydanticCustomError("key", "{why}", {"why": why}), loc=place, input=None
        )
        for place, why in problems
    ]
    if details:
        raise ValidationError.from_exception_data("table", details)


def validated(
    kind: type[SomeTable],
    data: object,
    context: Context,
    problems: list[KeyProblem],
    at: Place = (),
) -> SomeTable | None:
    """The table; or None, with all that is wrong with it added to `problems`."""
    try:
        return kind.model_validate(data, context=context)
    except ValidationError as error:
        problems += [KeyProblem((*at, *place), why) for place, why in _problems(error)]
        return None


def as_table(value: object) -> dict[str, Any]:
    """Without the keys that are None, which from Python means "not given"."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        raise ValueError("is a list of tables; write its header in single brackets, [name]")
    if not isinstance(value, Mapping):
        raise ValueError(f"must be a table, {{ key = value, ... }}, not {shown(value)}")
    return {str(name): item for name, item in value.items() if item is not None}


def _problems(error: ValidationError) -> Iterator[KeyProblem]:
    """`checked` has reported what is missing, with better words."""
    for each in error.errors(include_url=False, include_input=False):
        if each["type"] != "missing":
            yield KeyProblem(each["loc"], each["msg"].removeprefix("Value error, "))
