"""Putting what was identified into a loop of an existing configuration."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from tomlkit.exceptions import TOMLKitError

from controller.config import values
from controller.config.schema.transform import read_transform
from controller.config.toml_file import read_toml, toml_text, with_line_ends_of
from controller.config.units import parse_duration, time_unit_name, time_unit_s
from controller.errors import InputError
from controller.models.transforms import Interval, Transform
from controller.text import check_writable, write_text
from controller.workbench.drafts import loops_of_draft, text_with_keys
from controller.workbench.identification.grades import Grade
from controller.workbench.identification.model_table import (
    Entry,
    Style,
    covering,
    entries_of,
    point_text,
    range_around,
    schedule_head,
)
from controller.workbench.identification.result import FoundSchedule, Identification, Signal
from controller.workbench.records.layout import matching

_KINDS = ("cv", "mv", "dv")


class Destination:
    """A loop in a configuration file. Its model may be missing or unfinished so far."""

    def __init__(self, path: Path, loop: str | None) -> None:
        self.path = path
        loops = _tables(read_toml(path).get("loop"))
        check_writable(path)
        if loop is None and len(loops) != 1:
            raise InputError(f"{path}: has {len(loops)} loops; name one with --loop")
        self.loop = loop or next(iter(loops))
        if self.loop not in loops:
            raise InputError(f"{path}: --loop: {values.unknown(self.loop, 'a loop', loops)}")
        self._table = loops[self.loop]

    def style(self, series: str | None, unit_s: float | None) -> Style:
        """Entries that stay must keep their meaning, so the file's own time unit wins."""
        unit_s = self._unit_s(self._model) or unit_s or 1.0
        try:
            return Style(self.loop, unit_s, series, parse_duration(self._table.get("period", "")))
        except ValueError as error:
            raise InputError(f"{self._place}: {error}") from None

    def renamed(self, signals: Sequence[Signal], kinds: Sequence[str]) -> tuple[Signal, ...]:
        """Each signal under the name of the loop's own that has its name or its tag."""
        known = {n: t for kind in kinds for n, t in _tables(self._table.get(kind)).items()}
        names, tags = list(known), [str(table.get("tag", "")) for table in known.values()]
        renamed: list[Signal] = []
        for signal in signals:
            found = matching(names, signal.key) or matching(tags, signal.label)
            if len(found) != 1 or any(each.key == names[found[0]] for each in renamed):
                raise InputError(
                    f"{self.path}: loop.{self.loop} has no {' or '.join(kinds)} like "
                    f"{signal.label!r}, only {', '.join(names)}; pair them up, as in "
                    f'--{kinds[0]} "{next(iter(names), "NAME")}={signal.label}"'
                )
            renamed.append(Signal(signal.label, names[found[0]], signal.is_dv))
        return tuple(renamed)

    def transforms(self) -> dict[str, Transform]:
        """By signal. The loop's model runs between their values."""
        found = {}
        for name, (kind, keys) in self._signals().items():
            if "transform" in keys:
                span, unit = self._span(name), str(keys.get("unit"))
                try:
                    found[name] = read_transform(keys["transform"], span, unit)
                except ValueError as error:
                    raise InputError(f"{self._place}.{kind}.{name}.transform: {error}") from None
        return found

    def require_room(self, on: str | None, at: float | None, has_curves: bool) -> None:
        """Before the work: whether the loop can take a plain model, a schedule or one point."""
        has = self._schedule.get("on")
        if has_curves and self._schedule:
            raise InputError(
                f"{self._place}: has a schedule, whose points would be wrong behind a new "
                "transform; remove the schedule, fit the curve, and then fit the points again"
            )
        if at is None and on is None and self._schedule:
            raise InputError(
                f"{self._place}: has a schedule, whose points would hide this model; give --at to "
                f"store it as one point, --schedule-on {has} to fit them all, or use --output"
            )
        if at is None:
            return
        if not (on or has):
            raise InputError(f"{self._place}: has no schedule yet; add --schedule-on SIGNAL")
        if on and on not in self._signals():
            unknown = values.unknown(on, "a CV, MV or DV of this loop", self._signals())
            raise InputError(f"{self._place}: --schedule-on: {unknown}")
        if on and has and on != has:
            raise InputError(f"{self._place}: is scheduled on {has}, not {on}; remove one of them")

    def write(
        self,
        found: Identification,
        style: Style,
        on: str | None = None,
        at: float | None = None,
        extrapolate: float | None = None,
    ) -> list[str]:
        """Only what was identified changes. With `at`, it is a point of the schedule on `on`.
        Returns warnings."""
        text, remarks = toml_text(self.path), list[str]()
        if found.schedule:
            text = self._with_schedule(text, found.schedule, style, remarks)
        elif at is not None:
            text = self._with_point(text, found, style, on or self._schedule["on"], at, remarks)
        else:
            text = self._with_model(text, found, style, remarks)
        keys = self._other_keys(found)
        if extrapolate is not None:
            keys["model_range"] = self._model_range(found, extrapolate)
        elif "model_range" in self._table:
            remarks.append("model_range is as it was; --extrapolate would set it from this test.")
        text = text_with_keys(text, self.path, self.loop, keys)
        self._check(text)
        write_text(self.path, with_line_ends_of(self.path, text))
        return list(dict.fromkeys(remarks))

    @property
    def _place(self) -> str:
        return f"{self.path}: loop.{self.loop}"

    @property
    def _model(self) -> Mapping[str, Any]:
        return _tables(self._table).get("model", {})

    @property
    def _schedule(self) -> Mapping[str, Any]:
        return _tables(self._table).get("schedule", {})

    @property
    def _points(self) -> list[Mapping[str, Any]]:
        points = self._schedule.get("point", [])
        if not (isinstance(points, list) and all(isinstance(point, dict) for point in points)):
            raise InputError(f"{self._place}.schedule.point: must be a list of tables")
        return points

    def _signals(self) -> dict[str, tuple[str, Mapping[str, Any]]]:
        """By name, each one's kind and keys."""
        tables = ((kind, _tables(self._table.get(kind))) for kind in _KINDS)
        return {name: (kind, keys) for kind, table in tables for name, keys in table.items()}

    def _unit_s(self, model: Mapping[str, Any]) -> float | None:
        try:
            return time_unit_s(unit) if (unit := model.get("time_unit")) else None
        except ValueError as error:
            raise InputError(f"{self._place}: {error}") from None

    def _span(self, name: str) -> Interval:
        kind, keys = self._signals()[name]
        key = "limits" if "limits" in keys and "range" not in keys else "range"
        try:
            return values.interval(keys.get(key))
        except ValueError as error:
            raise InputError(f"{self._place}.{kind}.{name}.{key}: {error}") from None

    def _entries(
        self, found: Identification, style: Style, remarks: list[str], was: Mapping[str, Any]
    ) -> list[Entry]:
        """Those to write into the model `was`, which lies over the loop's own or is that one."""

        def has(cv: str, source: str) -> bool:
            return any(_entry(model, cv, source) is not None for model in (was, self._model))

        kept = [key for key in _unseen(found) if has(*key)]
        entries = [entry for entry in entries_of(found, style) if entry[0] not in kept]
        # A DV that was not tested can safely be given no effect; an MV cannot.
        unknown = [
            [cv, dv]
            for cv in _tables(self._table.get("cv"))
            for dv in _tables(self._table.get("dv"))
            if all(key != [cv, dv] for key, _ in entries) and not has(cv, dv)
        ]
        said = {
            "not identified, so written as 0: no feedforward": unknown,
            f"not tested, or too weakly, so left as in {self.path}": kept,
        }
        remarks += [f"{', '.join(map('.'.join, k))}: {text}." for text, k in said.items() if k]
        return entries + [(key, '"0"') for key in unknown]

    def _with_model(
        self, text: str, found: Identification, style: Style, remarks: list[str]
    ) -> str:
        entries = self._entries(found, style, remarks, self._model)
        self._require_same_units(found, entries)
        return self._with_entries(text, ["model"], style, entries)

    def _require_same_units(self, found: Identification, entries: Sequence[Entry]) -> None:
        """A new curve changes the meaning of every entry that its signal has."""
        curved, signals = {curve.signal.key for curve in found.curves}, self._signals()
        stale = [
            f"{cv}.{source}"
            for cv in _tables(self._table.get("cv"))
            for source in signals
            if curved & {cv, source}
            and all(key != [cv, source] for key, _ in entries)
            and _entry(self._model, cv, source) not in (None, 0, "0")
        ]
        if stale:
            raise InputError(
                f"{self._place}: is unchanged, as {', '.join(stale)} would be wrong behind the new "
                'transform; identify these from the same record, or set them to "0" first'
            )

    def _with_entries(
        self, text: str, place: Sequence[str | int], style: Style, entries: Sequence[Entry]
    ) -> str:
        try:
            document: Any = tomlkit.parse(text)
            if "model" not in document["loop"][self.loop] and len(place) == 1:
                document["loop"][self.loop]["model"] = tomlkit.table()
            for key, value in [(["time_unit"], f'"{time_unit_name(style.unit_s)}"'), *entries]:
                model = reduce(getitem, place, document["loop"][self.loop])
                _put(model, key, tomlkit.value(value))
            return tomlkit.dumps(document)
        except TOMLKitError as error:
            raise InputError(f"{self.path}: cannot be edited ({error}); use --output") from None

    def _with_schedule(
        self, text: str, schedule: FoundSchedule, style: Style, remarks: list[str]
    ) -> str:
        if any("law" in point for point in self._points):
            remarks.append("The old points' tunings went with them; run `steadyloop tune` again.")
        tables = [schedule_head(style, schedule.on.key)]
        for at, point in schedule.points.items():
            tables.append(point_text(style, at, self._entries(point, style, remarks, {})))
        text = text_with_keys(text, self.path, self.loop, {"schedule": None})
        return self._with_tables(text, "\n".join(tables), {})

    def _with_point(
        self, text: str, found: Identification, style: Style, on: str, at: float, remarks: list[str]
    ) -> str:
        remarks += _misplaced(found, on, at, self.transforms().get(on))
        for k, point in enumerate(self._points):
            if point.get("at") == at and (was := _tables(point).get("model")) is not None:
                style = replace(style, unit_s=self._unit_s(was) or style.unit_s)
                entries = self._entries(found, style, remarks, was)
                return self._with_entries(text, ["schedule", "point", k, "model"], style, entries)
        added = point_text(style, at, self._entries(found, style, remarks, {}))
        if not self._schedule:
            added = f"{schedule_head(style, on)}\n{added}"
        return self._with_tables(text, added, {"on": on, **self._schedule, "point": self._points})

    def _with_tables(self, text: str, added: str, schedule: Mapping[str, Any]) -> str:
        """`added` goes on from `schedule`. It follows the loop's last table, if TOML allows."""
        new = tomllib.loads(added)["loop"][self.loop]["schedule"]
        whole = {**schedule, **new, "point": [*schedule.get("point", []), *new["point"]]}
        expected = tomllib.loads(text)
        expected["loop"][self.loop]["schedule"] = whole
        # Each match is a table, with the comments above it.
        heads = list(re.finditer(r"^(?:[ \t]*#.*\n)*[ \t]*\[+(.*?)\]", text, re.MULTILINE))
        own = [n for n, h in enumerate(heads) if h[1].split(".")[:2] == ["loop", self.loop]]
        end = heads[own[-1] + 1].start() if own and own[-1] + 1 < len(heads) else len(text)
        edited = f"{text[:end].rstrip()}\n\n{added}\n{text[end:]}".rstrip() + "\n"
        with suppress(tomllib.TOMLDecodeError):
            if tomllib.loads(edited) == expected:
                return edited
        return text_with_keys(text, self.path, self.loop, {"schedule": whole})

    def _other_keys(self, found: Identification) -> dict[str, Any]:
        """The new transforms, and what the record showed of each CV's nonlinearity."""
        anew = {output.cv.key for output in found.outputs}
        was = _tables(self._table).get("nonlinear", {})
        notes = {cv: note for cv, note in was.items() if cv not in anew} | found.nonlinear
        keys: dict[str, Any] = {"nonlinear": notes or None}
        for curve in found.curves:
            name = curve.signal.key
            kind, own = self._signals()[name]
            signals = keys.setdefault(kind, dict(self._table[kind]))
            signals[name] = {**own, "transform": covering(curve.table, self._span(name))}
        return keys

    def _model_range(self, found: Identification, extrapolate: float) -> dict[str, Any]:
        """For each MV that moved: the values that were tested, and so many times more each way."""
        ranges = dict(_tables(self._table).get("model_range", {}))
        curves = self.transforms() | {curve.signal.key: curve.table for curve in found.curves}
        for signal, column in zip(found.inputs, found.record.columns, strict=False):
            ends = np.nanpercentile(column, [0, 100])
            low, high = sorted(
                curves[signal.key].inverse_all(ends) if signal.key in curves else ends
            )
            if signal.key in _tables(self._table.get("mv")) and high > low:
                ranges[signal.key] = range_around(
                    (low + high) / 2, (1 + 2 * extrapolate) * (high - low)
                )
        return ranges

    def _check(self, text: str) -> None:
        try:
            loops_of_draft(text, self.path)
        except InputError as error:
            raise InputError(
                f"{self.path}: is unchanged, as it would not be valid with this model:",
                *error.problems,
            ) from None


def _unseen(found: Identification) -> list[list[str]]:
    """Channels whose 0 says nothing. A model with doubts is written only by force, and as shown."""
    return [
        [output.cv.key, channel.source.key]
        for output in found.outputs
        for channel in output.channels
        if channel.interval is None
        or (not channel.gain and channel.grade is Grade.UNDETERMINED and not found.doubts)
    ]


def _misplaced(found: Identification, on: str, at: float, curve: Transform | None) -> Iterator[str]:
    """A point at the wrong value would give the loop the wrong gain without a word."""
    keys = [signal.key for signal in (*found.inputs, *(output.cv for output in found.outputs))]
    if on in keys:
        column = found.record.columns[keys.index(on)]
        column = curve.inverse_all(column) if curve else column
        low, high = np.nanmin(column), np.nanmax(column)
        if not low - 0.02 * abs(low) <= at <= high + 0.02 * abs(high):
            yield f"--at is {at:g}, but the record has {on} from {low:.4g} to {high:.4g}; check it."


def _entry(model: Mapping[str, Any], cv: str, source: str) -> object:
    return _tables(model).get(cv, {}).get(source, model.get(f"{cv}.{source}"))


def _put(model: Any, key: list[str], value: Any) -> None:
    """Replace an entry where it stands, in whichever way it is spelled, or add it."""
    if ".".join(key) in model or len(key) == 1:
        model[".".join(key)] = value
    elif key[0] in model and (key[1] in model[key[0]] or not _is_dotted(model, key[0])):
        model[key[0]][key[1]] = value
    else:
        model.append(tomlkit.key(key), value)


def _is_dotted(model: Any, cv: str) -> bool:
    return any(key and key.key == cv and key.is_dotted() for key, _ in model.value.body)


def _tables(value: object) -> dict[str, Mapping[str, Any]]:
    items = value.items() if isinstance(value, Mapping) else ()
    return {name: table for name, table in items if isinstance(table, Mapping)}
