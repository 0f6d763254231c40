"""A loop's `from_plant` and `to_plant`: operator tags by name, each with a tag of the plant."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple

from controller.config import values
from controller.config.errors import KeyProblem, Place
from controller.config.schema.scale import Scaling, scale_key
from controller.config.schema.table import Context, Table, as_table, fail, key, validated
from controller.config.schema.types import Number, PlantTag, read_in_context, whole
from controller.config.settings import MappedTag
from controller.security.users import Role

MAX_TAGS = 2000  # in one table
_MAX_DEPTH = 4  # as in Tuning.Point1.move_weight.Steam
_JSON_SCHEMA = {"type": "object", "additionalProperties": {"type": ["string", "object"]}}


class MappedTable(Table):
    """A plant's tag, where its name is not enough."""

    tag: PlantTag = key("The plant's tag", example='"AIC301.SP"')
    scale: Scaling | None = scale_key()
    if_unknown: Number | None = key(
        "In `to_plant`: the raw number to show for NaN or a bad measurement",
        None,
        otherwise="the tag keeps its last value",
    )
    max_length: Annotated[int, whole(1, 10_000)] = key(
        "In `to_plant`: text is cut to this many characters", MappedTag.max_length
    )


class TagMap(NamedTuple):
    tags: tuple[MappedTag, ...] = ()
    role: Role = Role.OPERATOR


def _entries(table: Mapping[str, Any], at: Place = ()) -> Iterator[tuple[Place, Any]]:
    """`Moisture.Setpoint` without quotes is a table within a table, and means the same."""
    for name, value in table.items():
        is_folder = isinstance(value, dict) and value and len(at) + 1 < _MAX_DEPTH
        if is_folder and not value.keys() & MappedTable.declared().keys():
            yield from _entries(value, (*at, name))
        else:
            yield (*at, name), value


def _tag_map(value: object, context: Context, has_role: bool) -> TagMap:
    table, role, problems = as_table(value), Role.OPERATOR, list[KeyProblem]()
    if isinstance(table.get("role"), str):
        try:
            if not has_role:
                raise ValueError("showing a tag needs no role; move this to from_plant")
            role = Role(values.choice(Role.OPERATOR, Role.ENGINEER)(table["role"]))
        except ValueError as error:
            problems.append(KeyProblem(("role",), str(error)))
        del table["role"]
    if len(entries := list(_entries(table))) > MAX_TAGS:
        raise ValueError(f"has more entries than the limit of {MAX_TAGS}; remove some")
    tags: dict[str, MappedTag] = {}
    for place, entry in entries:
        name, found = ".".join(map(str, place)), list[KeyProblem]()
        is_table = isinstance(entry, dict)
        given = validated(MappedTable, entry if is_table else {"tag": entry}, context, found, place)
        problems += found if is_table else [problem._replace(place=place) for problem in found]
        if name in tags:
            problems.append(KeyProblem(place, "is mapped twice; keep one"))
        elif given:
            tags[name] = MappedTag(name=name, **given.shared_with(MappedTag))
    fail(problems)
    return TagMap(tuple(tags.values()), role)


FromPlant = Annotated[TagMap, read_in_context(lambda v, c: _tag_map(v, c, True), _JSON_SCHEMA)]
ToPlant = Annotated[TagMap, read_in_context(lambda v, c: _tag_map(v, c, False), _JSON_SCHEMA)]
