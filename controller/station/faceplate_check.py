"""Checks the operator tags that `from_plant` and `to_plant` name, without a running station."""

import math
from collections.abc import Iterator, Mapping

from controller.config import values
from controller.config.errors import KeyProblem, refuse
from controller.config.settings import Config, LoopConfig, MappedTag
from controller.journal.ledger import Ledger
from controller.link.mapped import REQUESTED_MODE, Expected, decoded
from controller.security.users import Role, User
from controller.station.alarm_tags import alarm_tags
from controller.station.alarms import Alarms
from controller.station.loop_tags import all_loop_tags
from controller.station.tags import STATION_FOLDER, Tag
from controller.station.view import LoopView

# A standby pair's tags that are worth showing. They cannot be made without etcd's settings.
_OF_A_PAIR = {"Owner": str, "Owner.Epoch": int, "Owner.Standbys": str, "Owner.Unit": str}


def expected_of(config: Config) -> dict[str, Expected]:
    """By the key of each entry, what its operator tag holds. Raises InputError."""
    problems, expected = list[KeyProblem](), dict[str, Expected]()
    for name, loop in config.loops.items():
        tags = _tags(config, loop) if loop.tags.mapped else {}
        for table in ("from_plant", "to_plant"):
            for entry in getattr(loop.tags, table):
                if why := _objection(loop, entry, tags, table == "from_plant"):
                    problems.append(KeyProblem(("loop", name, table, entry.name), why))
                else:
                    tag = tags[entry.name]
                    expected[f"loop.{name}.{table}.{entry.name}"] = Expected(tag.type, tag.range)
    refuse(problems, config.path)
    return expected


def unguarded_zeros(config: Config, expected: Mapping[str, Expected]) -> Iterator[str]:
    """Warns where a register that was zeroed would pass for an operator's entry."""
    for name, loop in config.loops.items():
        taken = {entry.tag for entry in loop.tags.from_plant}
        if any(entry.tag not in taken for entry in loop.tags.to_plant):
            continue
        for entry in loop.tags.from_plant:
            kind, span = expected[f"loop.{name}.from_plant.{entry.name}"]
            low, high = span or (-math.inf, math.inf)
            is_number = kind is float and low <= float(decoded(entry, None, 0.0)) <= high
            if is_number or entry.name == REQUESTED_MODE:
                yield (
                    f'loop {name}: if a PLC\'s restart zeroes "{entry.tag}", that may be taken for '
                    f"a new {entry.name}; show Scans in to_plant, so that a restart is noticed"
                )
                break


def _tags(config: Config, loop: LoopConfig) -> dict[str, Tag]:
    alarms = Alarms(Ledger(config.station.data))  # never opened
    tags = {tag.name: tag for tag in all_loop_tags(LoopView(loop), alarms, dict)}
    for tag in (tag for tag in alarm_tags(alarms, None) if tag.role is None):
        tags[f"{STATION_FOLDER}.{tag.name}"] = tag
    for name, kind in _OF_A_PAIR.items() if config.standby else ():
        tags[name] = Tag(name, kind, str, "")
    return tags


def _objection(loop: LoopConfig, entry: MappedTag, tags: Mapping[str, Tag], taken: bool) -> str:
    name, role = entry.name, Role(loop.tags.plant_role)
    if (tag := tags.get(name)) is None:
        if (own := name.removeprefix(f"{loop.name}.")) in tags:
            return f'leave out the loop\'s name: write "{own}"'
        return values.unknown(name, "an operator tag of this loop", tags)
    if entry.scale and tag.type is not float:
        return "only a measured quantity has a scale; remove it"
    if not taken:
        return ""
    if tag.role is None:
        fix = f"map {REQUESTED_MODE}" if name == "Mode" else "move it to to_plant"
        return f"{name} is read-only; {fix}"
    if tag.type is str and name != REQUESTED_MODE:
        return f"{name} takes text, which cannot come from a plant; remove it"
    if not User("", role).may(tag.role):
        is_limit = name.endswith((".LowLimit", ".HighLimit", ".ZoneLow", ".ZoneHigh"))
        other = ", or give the signal outer_limits" if is_limit else ""
        return f'{name} needs the role {tag.role}; add role = "{tag.role}" to this table{other}'
    return ""
