"""A loop's settings beside the file's: who may move each, what differs, and what limits cost."""

import asyncio
import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from controller.config.loops import build_loop
from controller.errors import InputError
from controller.laws.steady_state import Constraint
from controller.station.console.wire import Json, finite, shown
from controller.station.setting_tags import setting_tags
from controller.station.station import Station
from controller.station.tags import Change, Tag, Value
from controller.station.view import LoopView

_ENDS = Constraint.LOW, Constraint.HIGH
_LIMIT_TAGS = {"cv": ("ZoneLow", "ZoneHigh"), "mv": ("LowLimit", "HighLimit")}
_PATIENCE_S = 1.0


class Settings:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._filed: dict[str, tuple[object, asyncio.Future[dict[str, Value]]]] = {}

    async def as_filed(self, loop: str) -> Mapping[str, Value]:
        """By tag, the file's values. Empty while nothing was changed online.

        They need the file's own design. If that is slow, the first answers go without them.
        """
        source = self._station.sources[loop]
        if not source.changes:
            self._filed.pop(loop, None)
            return {}
        if self._filed.get(loop, (None,))[0] is not source.filed:
            task = asyncio.create_task(asyncio.to_thread(_values, loop, source.filed))
            self._filed[loop] = source.filed, task
        reading = self._filed[loop][1]
        await asyncio.wait([reading], timeout=_PATIENCE_S)
        return reading.result() if reading.done() else {}

    def listed(self, view: LoopView, filed: Mapping[str, Value]) -> list[Json]:
        return [
            {"tag": tag.name, "unit": tag.unit, "help": tag.help} | _setting(tag, filed)
            for tag in self._station.tags.of(view.name).values()
            if isinstance(tag.effect, Change) and tag.type is not str
        ]

    def add_to(self, loop: Json, filed: Mapping[str, Value]) -> None:
        """Give each CV and MV its writable tags, and the loop its ranked limits."""
        of_signal: dict[str, Json] = {signal["name"]: {} for signal in loop["cv"] + loop["mv"]}
        for tag in self._station.tags.of(loop["name"]).values():
            signal, _, own = tag.name.partition(".")[2].partition(".")
            if tag.role and signal in of_signal:
                of_signal[signal][own] = _setting(tag, filed)
        limits = []
        for kind, tags in _LIMIT_TAGS.items():
            for signal in loop[kind]:
                signal["tags"] = of_signal[signal["name"]]
                limits += [_limit(signal, *each) for each in zip(_ENDS, tags, strict=True)]
        loop["limits"] = sorted(filter(None, limits), key=lambda each: -each["cost_per_percent"])
        held_back = _held_back(loop)
        for limit in loop["limits"]:
            limit["holds_back"] = held_back.get((limit["signal"], limit["constraint"]), [])
        # While a CV is lost, the limit in its way matters more than money, and has no price.
        loop["limits"].sort(key=lambda each: not each["holds_back"])


def _held_back(loop: Json) -> dict[tuple[str, str], list[str]]:
    """By limit, the CVs that are not held although an MV goes as far as that limit for them."""
    lost = {cv["name"] for cv in loop["cv"] if not cv["held"]}
    found: dict[tuple[str, str], set[str]] = {}
    for mv in loop["mv"]:
        for stop, purpose in pairwise(mv.get("held_by", ())):
            if purpose["signal"] in lost and purpose["signal"] != stop["signal"]:
                found.setdefault((stop["signal"], stop["constraint"]), set()).add(purpose["signal"])
    return {limit: sorted(cvs) for limit, cvs in found.items()}


def _values(loop: str, filed: Mapping[str, Any]) -> dict[str, Value]:
    try:
        view = LoopView(build_loop(loop, filed))
    except InputError:
        return {}
    tags = setting_tags(view, dict)
    return {f"{loop}.{tag.name}": tag.read() for tag in tags if tag.effect}


def _setting(tag: Tag, filed: Mapping[str, Value]) -> Json:
    value = shown(tag.read())
    as_filed = shown(filed[tag.name]) if tag.name in filed else value
    return {"value": value, "role": tag.role} | ({} if as_filed == value else {"file": as_filed})


def _limit(signal: Json, end: Constraint, tag: str) -> Json:
    """Empty unless the limit holds its signal, or is tighter than the file's."""
    setting, inward = signal["tags"].get(tag), 1 if end is Constraint.LOW else -1
    if not setting or (value := setting["value"]) is None:
        return {}
    as_filed = setting.get("file", value)
    tighter_by = math.inf if as_filed is None else max(inward * (value - as_filed), 0.0)
    active = signal.get("constraint") == end
    if not (active or tighter_by):
        return {}
    price = (signal["shadow_price"] or 0.0) if active else 0.0
    low, high = signal["range"]
    return {
        "signal": signal["name"],
        "constraint": end,
        "value": value,
        "file": as_filed,
        "active": active,
        "tighter": tighter_by > 0,
        "shadow_price": price,
        # Prices per unit cannot be compared: a limit in kg/s would outrank the same one in kg/h.
        "cost_per_percent": price * (high - low) / 100,
        "cost_of_tightening": finite(price * tighter_by),
    }
