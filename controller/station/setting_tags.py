"""The tags through which engineers change a running loop's limits and tuning."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from controller.config.settings import LoopConfig
from controller.config.tuning import config_value
from controller.errors import InputError
from controller.laws.keys import Filter, Key, Kind, Per, keys_of
from controller.security.users import Role
from controller.station.configuration import Changes
from controller.station.tags import Change, Tag, Value
from controller.station.view import LoopView

_TYPES = {Kind.COUNT: int, Kind.SWITCH: bool}
_Pair = tuple[float, float]


def setting_tags(view: LoopView, changes: Callable[[], Changes]) -> Iterator[Tag]:
    yield Tag(
        "OnlineChanges",
        str,
        lambda: ", ".join(changes()),
        "The keys that differ from the configuration file",
    )
    yield _setting(
        "Revert", bool, lambda: False, "Write true to drop the online changes", "", _reverted
    )._replace(button=True)
    for i, cv in enumerate(view.spec.cvs):
        if cv.zone:
            names = (f"{cv.name}.ZoneLow", f"{cv.name}.ZoneHigh")
            yield from _pair(view, names, f"cv.{cv.name}.zone", cv.unit, cv.range, i)
        else:
            names = (f"{cv.name}.SetpointLow", f"{cv.name}.SetpointHigh")
            yield from _pair(view, names, f"cv.{cv.name}.setpoint_limits", cv.unit, cv.range, i)
    for j, mv in enumerate(view.spec.mvs):
        names = (f"{mv.name}.LowLimit", f"{mv.name}.HighLimit")
        yield from _pair(view, names, f"mv.{mv.name}.limits", mv.unit, view.config.mv_ranges[j], j)
        yield _rate(view, j)
    if law := view.config.loop.law:
        for key, (field, declared) in keys_of(type(law.tuning)).items():
            yield _tuning(view, key, field, declared, None)
            signals = _signals(view.config, declared)
            if len(signals) > 1:
                yield from (_tuning(view, key, field, declared, name) for name in signals)


def _setting(
    name: str,
    kind: type,
    read: Callable[[], Value],
    help: str,
    unit: str,
    edit: Callable[[LoopConfig, Any], Changes | None],
    span: _Pair | None = None,
) -> Tag:
    return Tag(name, kind, read, help, unit, span, Role.ENGINEER, Change(edit))


def _reverted(config: LoopConfig, value: bool) -> Changes | None:
    return None if value else {}


def _pair(
    view: LoopView, names: tuple[str, str], place: str, unit: str, span: _Pair, index: int
) -> Iterator[Tag]:
    group, signal, key = place.split(".")

    def current(config: LoopConfig) -> list[float]:
        spec = config.loop.spec
        return list(getattr((spec.cvs if group == "cv" else spec.mvs)[index], key))

    def end(which: int) -> Tag:
        def edit(config: LoopConfig, value: float) -> Changes:
            pair = current(config)
            pair[which] = value
            if key == "setpoint_limits" and (
                view.setpoint(index) < pair[0] or view.setpoint(index) > pair[1]
            ):
                raise InputError(f"the setpoint of {signal} would lie outside; move it first")
            return {place: pair}

        def read() -> float:
            return current(view.config)[which]

        help = f"The {('low', 'high')[which]} end of {key}"
        return _setting(names[which], float, read, help, unit, edit, span)

    return map(end, (0, 1))


def _rate(view: LoopView, j: int) -> Tag:
    mv = view.spec.mvs[j]

    def edit(config: LoopConfig, value: float) -> Changes:
        return {f"mv.{mv.name}.max_rate": None if value == math.inf else f"{value!r} per s"}

    return _setting(
        f"{mv.name}.MaxRate",
        float,
        lambda: float(f"{view.spec.mvs[j].max_step / view.spec.period_s:.15g}"),
        "The largest change per second; infinite for no limit",
        f"{mv.unit}/s" if mv.unit else "1/s",
        edit,
    )


def _tuning(view: LoopView, key: str, field: str, declared: Key, signal: str | None) -> Tag:
    """One number of a key: for one signal, or for all of them."""
    kind = _TYPES.get(declared.kind, float)
    signals = _signals(view.config, declared)
    chosen = [signals.index(signal)] if signal else range(max(len(signals), 1))

    def rows(config: LoopConfig) -> list[list[Any]]:
        """The key's value as rows of one entry per signal, whatever its shape."""
        value = getattr(config.loop.law and config.loop.law.tuning, field, None)
        if value is None:
            return []
        whole = value if declared.kind is Kind.WEIGHTS else [value]
        return [list(row) if signals else [row] for row in whole]

    def read() -> Value:
        numbers = {_number(row[i]) for row in rows(view.config) for i in chosen}
        unset = math.nan if kind is float else 0
        value: Value = kind(numbers.pop() if len(numbers) == 1 else unset)
        return value

    def edit(config: LoopConfig, value: Any) -> Changes:
        edited = rows(config) if signal else []
        edited = edited or [[None] * max(len(signals), 1)]
        for row in edited:
            for i in chosen:
                row[i] = Filter((value,)) if declared.kind is Kind.FILTER else value
        if None in edited[0]:
            raise InputError(f"{key} is not set; write Tuning.{key} first, for all signals")
        shaped = [tuple(row) if signals else row[0] for row in edited]
        whole = tuple(shaped) if declared.kind is Kind.WEIGHTS else shaped[0]
        return {f"law.{key}": config_value(declared, whole, signals, signals)}

    name = f"Tuning.{key}.{signal}" if signal else f"Tuning.{key}"
    unit = "s" if declared.kind is Kind.DURATION else ""
    return _setting(name, kind, read, declared.help, unit, edit, (declared.low, declared.high))


def _signals(config: LoopConfig, declared: Key) -> list[str]:
    spec = config.loop.spec
    return [s.name for s in {Per.LOOP: (), Per.CV: spec.cvs, Per.MV: spec.mvs}[declared.per]]


def _number(entry: Any) -> Any:
    if isinstance(entry, Filter):
        return entry.num[0] / entry.den[0] if len(entry.num + entry.den) == 2 else math.nan
    return entry
