"""The tags that change a running loop's configuration: one for each key declared as live."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

from controller.config.loops import table_of
from controller.config.schema.loop import LoopTable
from controller.config.schema.signals import CvTable, MvTable
from controller.config.schema.table import Key as SignalKey
from controller.config.tuning import named_value
from controller.errors import InputError
from controller.laws.keys import Filter, Key, Kind, Per, keys_of
from controller.laws.schedule import designs_at_points
from controller.security.users import Role
from controller.station import changes
from controller.station.changes import ENDS, Changes, tuning_place
from controller.station.model_tags import model_tags
from controller.station.tags import Change, Tag, Value
from controller.station.view import LoopView

_TYPES = {Kind.COUNT: int, Kind.SWITCH: bool}
_ByPoint: TypeAlias = Mapping[float | None, Any]  # without a schedule, the one point is None


def setting_tags(view: LoopView, online: Callable[[], Changes]) -> Iterator[Tag]:
    """They show the loop's configuration as it is now: make them again when that changes."""
    yield Tag(
        "OnlineChanges",
        str,
        lambda: changes.keys_of(online()),
        "The keys that differ from the configuration file",
    )
    yield Tag(
        "Revert",
        bool,
        lambda: False,
        "Write true to drop the online changes",
        role=Role.ENGINEER,
        effect=Change(lambda wanted: None if wanted else {}),
        button=True,
    )
    yield from model_tags(view, online)
    table = table_of(view.config.definition)
    for kind in ("cv", "mv"):
        for name, signal in getattr(table, kind).items():
            for key, about in signal.live_keys(view.config.law_type):
                yield from _signal_tags(view, f"{kind}.{name}.{key}", signal, about)
    if law := view.config.loop.law:
        points = view.config.schedule.points if view.config.schedule else (None,)
        tunings = dict(zip(points, (each.tuning for each in designs_at_points(law)), strict=True))
        yield from _tuning_tags("Tuning", tunings, table)
        for n, point in enumerate(points, 1) if view.config.schedule else ():
            yield from _tuning_tags(f"Tuning.Point{n}", {point: tunings[point]}, table)


def _tuning_tags(folder: str, tunings: _ByPoint, table: LoopTable) -> Iterator[Tag]:
    for key, (field, declared) in keys_of(type(next(iter(tunings.values())))).items():
        names = {Per.LOOP: [], Per.CV: list(table.cv), Per.MV: list(table.mv)}[declared.per]
        values = {point: getattr(tuning, field) for point, tuning in tunings.items()}
        for signal in (None, *names) if len(names) > 1 else (None,):
            yield _tuning_tag(folder, key, declared, values, names, signal)


def _signal_tags(
    view: LoopView, place: str, signal: CvTable | MvTable, about: SignalKey
) -> Iterator[Tag]:
    assert about.live
    live, (_, name, key) = about.live, place.split(".")
    inner = "zone" if isinstance(signal, CvTable) else "limits"
    outer = signal.outer_limits if key == inner else None
    role = Role.OPERATOR if outer else live.role

    def tag(tag: str, place: str, shown: float, help: str, span: Any = None) -> Tag:
        def edit(value: float) -> Changes:
            if value == shown:
                return {}
            if key == "setpoint_limits":
                setpoint = view.setpoint(view.spec.names.cv.index(name))
                _require_inside((setpoint, setpoint), f"the setpoint of {name}", place, value)
            if outer and not outer[0] <= value <= outer[1]:
                said = f"{value:g} is not within the outer limits, {outer[0]:g} to {outer[1]:g}"
                raise InputError(f"{said}; an engineer can move those")
            if key == "outer_limits":
                _require_inside(signal.ends_of(inner), f"the {inner} of {name}", place, value)
            # The file only warns of this, but nobody would see a warning about a slip made live.
            low, high = signal.span
            if key == "ideal" and value != math.inf and not low <= value <= high:
                raise InputError(f"{value:g} is not within the MV's span, {low:g} to {high:g}")
            return {place: None if value == math.inf and not span else live.spelled(value)}

        unit = about.unit.format(signal.unit or "1") if about.unit != "{}" else signal.unit
        return Tag(f"{name}.{tag}", float, lambda: shown, help, unit, span, role, Change(edit))

    if len(live.tags) == 1:
        value = signal.value_of(key)
        shown = live.absent if value is None else float(f"{value:.15g}")
        yield tag(live.tags[0], place, shown, about.help.partition(". See")[0].replace("`", ""))
        return
    low, high = outer or signal.span
    span = max(low, signal.span[0]), min(high, signal.span[1])
    for own, end, shown in zip(live.tags, ENDS, signal.ends_of(key), strict=True):
        yield tag(own, f"{place}.{end}", shown, f"The {end} end of {key}", span)


def _require_inside(ends: tuple[float, float], what: str, place: str, limit: float) -> None:
    if ends[0] < limit if place.endswith(".low") else ends[1] > limit:
        raise InputError(f"{what} would lie outside; move it first")


def _tuning_tag(
    folder: str, key: str, declared: Key, values: _ByPoint, names: list[str], signal: str | None
) -> Tag:
    """One number of a law's key: for one signal or for all of them, at each point in `values`."""
    kind = _TYPES.get(declared.kind, float)
    chosen = [names.index(signal)] if signal else range(max(len(names), 1))

    def rows_of(value: Any) -> list[Any]:
        """The value as rows of one entry per signal, whatever its shape."""
        whole = [] if value is None else value if declared.kind is Kind.WEIGHTS else [value]
        return [row if names else [row] for row in whole]

    numbers = {_number(row[i]) for v in values.values() for row in rows_of(v) for i in chosen}
    is_one = len(numbers) == 1 and None not in values.values()
    shown: Value = kind(numbers.pop() if is_one else math.nan if kind is float else 0)

    def edited(value: Any, number: Any) -> Any:
        if signal and value is None:
            raise InputError(f"{key} is not set; write {folder}.{key} first, for all signals")
        entry = Filter((number,)) if declared.kind is Kind.FILTER else number
        rows = [
            tuple(entry if i in chosen else old for i, old in enumerate(row))
            for row in (rows_of(value) if signal else [chosen])
        ]
        shaped = [row if names else row[0] for row in rows]
        new = tuple(shaped) if declared.kind is Kind.WEIGHTS else shaped[0]
        return named_value(declared, new, names, names)

    def edit(number: Any) -> Changes:
        # Where points differ, a switch shows as off, and can still be switched off at all of them.
        if number == shown and (is_one or len(values) == 1 or None in values.values()):
            return {}
        return {tuning_place(key, point): edited(value, number) for point, value in values.items()}

    name = f"{folder}.{key}.{signal}" if signal else f"{folder}.{key}"
    unit, span = "s" if declared.kind is Kind.DURATION else "", (declared.low, declared.high)
    return Tag(name, kind, lambda: shown, declared.help, unit, span, Role.ENGINEER, Change(edit))


def _number(entry: Any) -> Any:
    if isinstance(entry, Filter):
        return entry.num[0] / entry.den[0] if len(entry.num + entry.den) == 2 else math.nan
    return entry
