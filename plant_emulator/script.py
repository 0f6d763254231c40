"""Scripts: tag writes at set plant times, from a TOML file."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, cast

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, field_validator

from plant_emulator.errors import BadInput, Refused
from plant_emulator.files import Table, duration_seconds, read_toml, suggestion, validated
from plant_emulator.site import ADVANCE_TO, Event, Site

_RAMP_STEPS = 100


def read_script(path: Path, rehearsal: Site) -> list[Event]:
    """Each write is tried on `rehearsal`, a site to throw away, so a mistake shows at the start."""
    events = validated(path, ScriptFile, read_toml(path), rehearsal).event
    starts: list[Event] = []
    ends: list[Event] = []
    for event in sorted(events, key=lambda event: event.at):
        for tag, (value, normal) in event.set.items():
            if event.over_s:
                earlier = [e for e in ends + starts if e.tag == tag and e.time_s <= event.at]
                start = max(reversed(earlier), key=lambda e: e.time_s).value if earlier else normal
                starts += _ramp(event, tag, cast(float, start), value)
            starts.append(Event(event.at + event.over_s, tag, value))
            if event.lasts_s:
                ends.append(Event(event.at + event.over_s + event.lasts_s, tag, normal))
    return ends + starts  # at one instant, a fault ends before the next begins


def _ramp(event: "EventTable", tag: str, start: float, end: float) -> Iterator[Event]:
    for step in range(1, _RAMP_STEPS):
        share = step / _RAMP_STEPS
        yield Event(event.at + share * event.over_s, tag, start + share * (end - start))


def _length(text: object) -> float:
    if seconds := duration_seconds(text):
        return seconds
    raise BadInput("it must be longer than zero")


def _writes(table: object) -> dict[str, tuple[str, object]]:
    if not (table and isinstance(table, dict)):
        raise BadInput('give at = "10 min" and set = { "Tag.Name" = value }')
    return {tag: (tag, value) for tag, value in _flattened(table)}


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Without quotes, TOML reads a dotted tag name as nested tables."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _rehearse(write: tuple[str, object], info: ValidationInfo) -> tuple[object, object]:
    """Make the write and undo it. Returns its value, and the one that the tag has at the start."""
    (tag, value), site = write, cast(Site, info.context)
    if tag == ADVANCE_TO:
        raise BadInput("a script follows the clock and cannot move it")
    if not site.find(tag):
        folder = tag.partition(".")[0]
        known = site.names(folder if folder in site.folders() else site.folders()[0])
        raise BadInput(f"there is no such tag{suggestion(tag, known)}")
    normal = site.read(tag).value
    try:
        site.write(tag, value)
        site.write(tag, normal)
    except (Refused, OverflowError) as refusal:
        raise BadInput(f"{value!r} is refused: {refusal}") from None
    return value, normal


class EventTable(Table):
    at: Annotated[float, PlainValidator(duration_seconds)]
    lasts_s: Annotated[float, PlainValidator(_length)] = Field(0.0, alias="for")
    set: Annotated[dict[str, Annotated[Any, PlainValidator(_rehearse)]], BeforeValidator(_writes)]
    over_s: Annotated[float, PlainValidator(_length)] = Field(0.0, alias="over")

    @field_validator("over_s")
    @classmethod
    def _moves_numbers(cls, over_s: float, info: ValidationInfo) -> float:
        for tag, ends in info.data.get("set", {}).items():
            if not all(type(end) in (int, float) and math.isfinite(end) for end in ends):
                raise BadInput(f"{tag} cannot change gradually; give it an event of its own")
        return over_s


class ScriptFile(Table):
    event: list[EventTable]
