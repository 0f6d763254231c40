"""A loop's online changes, and how they are laid over its table in the file."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from controller.config.loops import build_loop, table_of
from controller.config.model_message import Tables, context_of, tables_of, with_tables
from controller.config.refusals import loop_refusal
from controller.config.schema.law import LawTable
from controller.config.schema.loop import LoopTable
from controller.config.settings import LoopConfig
from controller.config.tuning import named_value, tuning_values
from controller.errors import InputError
from controller.laws.keys import keys_of as law_keys
from controller.laws.schedule import designs_at_points

# By place, a value as a file would give it; None removes the key. A place is one of:
#   "mv.Steam.max_rate"      a signal's key
#   "mv.Steam.limits.high"   one end of a signal's key
#   "tuning.filter_time"     a key of the law
#   "tuning.0.4.filter_time" the same at one point of a schedule, the one that is at 0.4
#   "model"                  a model with its tuning, as `model_change` gives it
Changes: TypeAlias = Mapping[str, Any]

TUNING = "tuning."
MODEL = "model"
ENDS = ("low", "high")


class Source(NamedTuple):
    """What a running loop is made from."""

    filed: Mapping[str, Any]
    changes: Changes

    @property
    def base(self) -> Mapping[str, Any]:
        """The file's table with any model that was applied. The other changes lie over this."""
        applied = self.changes.get(MODEL)
        return with_tables(self.filed, applied["tables"]) if applied else self.filed

    def definition(self) -> Mapping[str, Any]:
        definition = base = self.base
        changes = {p: value for p, value in self.migrated().changes.items() if p != MODEL}
        of_law = {_law_key(p): value for p, value in changes.items() if p.startswith(TUNING)}
        if of_law and "schedule" in self.filed:
            definition = _with_changed_points(definition, of_law)
        elif tuning := {key: value for (_, key), value in of_law.items()}:
            # A law's defaults depend on the keys that it is given. Fixing them all at the values
            # that the file leads to keeps a change to the one key that was written.
            law = {**_resolved(base, written=tuning), **base["law"], **tuning}
            definition = _with(definition, ["law"], {k: v for k, v in law.items() if v is not None})
        if keys := {p: value for p, value in changes.items() if not p.startswith(TUNING)}:
            table = table_of(self.filed)
            for place, value in keys.items():
                definition = _with_signal_key(definition, table, place, value)
        return definition

    def built(self, name: str) -> LoopConfig:
        """Raises InputError, also for a design that is unstable on its own model."""
        config = build_loop(name, self.definition())
        if refusal := loop_refusal(config):
            raise InputError(refusal)
        return config

    def changed(self, name: str, changes: Changes) -> "Source":
        """With these on top. A key that is back at the file's value is a change no longer."""
        merged, table = {**self.migrated().changes, **changes}, table_of(self.filed)
        if MODEL in changes:  # it brings its own tuning
            as_filed = changes[MODEL]["tables"] == tables_of(self.filed)
            dropped = (TUNING, MODEL) if as_filed else TUNING
            return Source(
                self.filed, {p: v for p, v in merged.items() if not p.startswith(dropped)}
            )
        with_all = table_of(Source(self.filed, merged).definition(), name)
        tuning = {place: value for place, value in changes.items() if place.startswith(TUNING)}
        back = [p for p in changes if p not in tuning and _value(table, p) == _value(with_all, p)]
        if as_based := [p for p, value in tuning.items() if value == _as_designed(self.base, p)]:
            # Another change may have redefined the key's default, and then this one must stay.
            rest = Source(self.filed, {p: v for p, v in merged.items() if p not in as_based})
            back += [p for p in as_based if tuning[p] == _as_designed(rest.definition(), p)]
        return Source(self.filed, {p: value for p, value in merged.items() if p not in back})

    def under(self, filed: Mapping[str, Any]) -> "Source":
        """Keep each change, unless the file has changed that same key or dropped its subject."""
        changes = self.migrated().changes
        if changes and filed != self.filed:
            was, now = table_of(self.filed), table_of(filed)
            applied, others = changes.get(MODEL), (p for p in changes if p != MODEL)
            changes = {p: changes[p] for p in others if _value(was, p) == _value(now, p)}
            if applied and _modelled(self.filed, was) == _modelled(filed, now):
                changes[MODEL] = _with_edited_law(applied, filed, was, now)
        return Source(filed, changes)

    def migrated(self) -> "Source":
        """Release 0.1.0 stored both ends of a key as one change, and laid changes of "law.KEY"
        over the law's table as given. The same loop results from what this returns."""
        changes: dict[str, Any] = {}
        law = {p.partition(".")[2]: v for p, v in self.changes.items() if p.startswith("law.")}
        for place, value in self.changes.items():
            if place.startswith(("cv.", "mv.")) and isinstance(value, list):
                ends = zip(ENDS, value, _value(table_of(self.filed), place), strict=True)
                changes |= {f"{place}.{end}": new for end, new, old in ends if new != old}
            elif not place.startswith("law."):
                changes[place] = value
        if law:
            with suppress(InputError):  # `built` reports it
                then = _resolved(_with(self.filed, ["law"], {**self.filed["law"], **law}))
                law |= {key: new for key, _, new in differences(_resolved(self.filed), then, 1)}
            changes |= {TUNING + key: value for key, value in law.items()}
        return Source(self.filed, changes)


def model_change(tables: Tables, previous: Tables | None) -> Changes:
    return {MODEL: {"tables": tables, "previous": previous}}


def previous_model(changes: Changes) -> Tables | None:
    """What the applied model and its tuning took the place of, until that has been put back."""
    return changes[MODEL]["previous"] if MODEL in changes else None


def _modelled(filed: Mapping[str, Any], table: LoopTable) -> object:
    """All that an applied model stands in for or depends on, but for the keys of the law."""
    entries, law = table.model and table.model.entries, table.law and table.law.type
    return entries, filed.get("model_range"), filed.get("schedule"), context_of(filed), law


def _with_edited_law(applied: Any, filed: Mapping[str, Any], was: LoopTable, now: LoopTable) -> Any:
    """A key of the law that was edited in the file wins, and the applied model stays."""
    tables = applied["tables"]
    for key in law_keys(type(now.law.given)) if now.law else ():
        if _given(was, key) != _given(now, key):
            tables = _with(tables, ["law", key], filed["law"].get(key))
    return {**applied, "tables": tables}


def file_key(place: str) -> list[str]:
    """The path, in the loop's table, of the key that a change alters."""
    if not place.startswith(TUNING):
        return place.split(".")[:3]
    point, key = _law_key(place)
    return ["schedule", "point", point, "law", key] if point else ["law", key]


def tuning_place(key: str, point: float | None = None) -> str:
    """Of a law's key, or of that key at the schedule's point that has this value."""
    return TUNING + (key if point is None else f"{_named(point)}.{key}")


def _named(point: float) -> str:
    return repr(float(point)).removesuffix(".0")


def _law_key(place: str) -> tuple[str, str]:
    """The point's name, which is empty without a schedule, and the key."""
    point, _, key = place.removeprefix(TUNING).rpartition(".")
    return point, key


def keys_of(changes: Changes) -> str:
    """The keys that they alter, as the file names them."""
    return ", ".join(dict.fromkeys(".".join(file_key(place)) for place in changes))


def in_force(config: LoopConfig) -> Mapping[str, Any]:
    """The loop's table, with the default of each key that can be changed live."""
    definition, law = dict(config.definition), config.loop.law
    if config.schedule:
        definition["schedule"] = _schedule_in_force(config)
    elif law:
        definition["law"] = {**tuning_values(law), **definition["law"]}
    for kind in ("cv", "mv"):
        definition[kind] = {
            name: {key: value for key, value in table.items() if not key.startswith("configured_")}
            for name, table in definition[kind].items()
        }
    for cv in config.loop.spec.cvs:
        definition["cv"][cv.name]["setpoint_limits"] = list(cv.setpoint_limits)
    return definition


def _schedule_in_force(config: LoopConfig) -> dict[str, Any]:
    """With its points by name, so that a difference can be told key by key."""
    assert config.schedule
    given = config.definition["schedule"]["point"]
    points = {_named(point["at"]): {"model": point["model"]} for point in given}
    designs = designs_at_points(config.loop.law) if config.loop.law else ()
    for at, law in zip(config.schedule.points, designs, strict=False):
        points[_named(at)]["law"] = tuning_values(law)
    return {"on": config.schedule.on, "point": points}


def differences(old: Any, new: Any, depth: int = -1, place: str = "") -> list[tuple[str, Any, Any]]:
    """Each key at which two definitions differ, with both values; at most `depth` tables down."""
    if not (depth and isinstance(old, Mapping) and isinstance(new, Mapping)):
        return [] if old == new else [(place, old, new)]
    return [
        difference
        for key in {**old, **new}
        for difference in differences(
            old.get(key), new.get(key), depth - 1, f"{place}.{key}".lstrip(".")
        )
    ]


def _resolved(definition: Mapping[str, Any], written: Collection[str] = ()) -> dict[str, Any]:
    """The law's keys as designed, less those that the `written` ones redefine."""
    law = build_loop("", definition).loop.law
    if law is None:
        return {}
    declared = law_keys(type(law.tuning))
    free = [key for name in written if name in declared for key in declared[name][1].redefines]
    return {key: value for key, value in tuning_values(law).items() if key not in free}


def _as_designed(definition: Mapping[str, Any], place: str) -> Any:
    point, key = _law_key(place)
    if not point:
        return _resolved(definition).get(key)
    return _schedule_in_force(build_loop("", definition))["point"][point]["law"].get(key)


def _with_changed_points(
    definition: Mapping[str, Any], changes: Mapping[tuple[str, str], Any]
) -> Mapping[str, Any]:
    """The changes stay apart from the file's keys, which still decide every other default."""
    points = []
    for point in definition["schedule"]["point"]:
        own = {key: value for (at, key), value in changes.items() if at == _named(point["at"])}
        own = {**point.get("changed_law", {}), **own}
        points.append({**point, "changed_law": own} if own else point)
    return _with(definition, ["schedule", "point"], points)


def _law_value(table: LoopTable, point: str, key: str) -> Any:
    law, schedule = table.law, table.schedule
    if not law or bool(point) != bool(schedule):
        return math.nan
    if not schedule:
        return law.type, _given(table, key)
    for each in schedule.point:
        if _named(each.at) == point:
            return law.type, schedule.on, _given(table, key, each.law)
    return math.nan


def _given(table: LoopTable, key: str, own: LawTable | None = None) -> Any:
    """A law's key, by the signals' names, since their order in the file may change."""
    assert table.law
    value = own and own.value_of(key)
    if (value := table.law.value_of(key) if value is None else value) is None:
        return None
    declared = law_keys(type(table.law.given))[key][1]
    return named_value(declared, value, list(table.cv), list(table.mv))


def _value(table: LoopTable, place: str) -> Any:
    """What a table says at a place, however it is spelled. NaN if the place's subject is gone."""
    if place.startswith(TUNING):
        return _law_value(table, *_law_key(place))
    kind, name, key, *end = place.split(".")
    signal = getattr(table, kind).get(name)
    if signal is None:
        return math.nan
    return signal.ends_of(key)[ENDS.index(end[0])] if end else signal.value_of(key)


def _with_signal_key(
    definition: Mapping[str, Any], filed: LoopTable, place: str, value: Any
) -> Mapping[str, Any]:
    kind, name, key, *end = place.split(".")
    signal = definition[kind][name]
    if end:
        as_filed = getattr(filed, kind)[name].ends_of(key)
        # The file's own limits still set the span, and still bound the file's own setpoint.
        if key in ("limits", "setpoint_limits"):
            signal = {**signal, f"configured_{key}": list(as_filed)}
        ends = list(signal.get(key) or as_filed)
        ends[ENDS.index(end[0])], value = value, ends
    return _with(definition, [kind, name], _with(signal, [key], value))


def _with(table: Mapping[str, Any], path: list[str], value: Any) -> dict[str, Any]:
    key, *deeper = path
    changed = {**table, key: _with(table[key], deeper, value) if deeper else value}
    return {key: entry for key, entry in changed.items() if entry is not None}
