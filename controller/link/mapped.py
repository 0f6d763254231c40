"""Converts between an operator tag's value and what a plant's tag holds, by the latter's type."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from controller.config.settings import MappedTag
from controller.config.uses import Use
from controller.ipc.messages import Shown
from controller.link.driver import Text
from controller.link.numbers import BOOLEAN, FLOAT, UNBOUNDED, Bounds, NumberType, fitted
from controller.loop.inputs import Reading, is_good
from controller.loop.spec import Mode

Raw: TypeAlias = float | str
Kind: TypeAlias = NumberType | None  # None for text

MODE_NUMBERS = {Mode.OFF: 0, Mode.MANUAL: 1, Mode.SHADOW: 2, Mode.AUTO: 3}
REQUESTED_MODE = "RequestedMode"
NO_LIMIT = 1e30  # stands for infinity, on which a PLC's arithmetic may fault


class Expected(NamedTuple):
    """What an operator tag holds."""

    type: type
    range: Bounds | None


def shown_mode(mode: Mode) -> Shown:
    return Shown(MODE_NUMBERS[mode], mode.value, mode is Mode.AUTO)


def raw_of(reading: Reading) -> Raw | None:
    """None if it cannot be used."""
    if isinstance(reading, Text):
        return reading.text
    return reading.value if is_good(reading.status) and not math.isnan(reading.value) else None


def is_same(one: Raw | None, other: Raw | None) -> bool:
    """Many servers keep a Float behind a Double."""
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1.2e-7)
    return one == other


def decoded(entry: MappedTag, kind: Kind, raw: Raw) -> float | str:
    """What an operator would have typed. It is not checked."""
    if isinstance(raw, str):
        return raw.strip().lower()
    if entry.name == REQUESTED_MODE:
        numbers = {Mode.OFF: 0, Mode.AUTO: 1} if kind is BOOLEAN else MODE_NUMBERS
        return next((mode.value for mode, n in numbers.items() if n == raw), f"{raw:g}")
    if kind is FLOAT:  # or 0.1 would lie above a limit of 0.1
        raw = float(str(np.float32(raw)))
    if entry.scale:
        raw = float(f"{entry.scale.value(raw):.12g}") if math.isfinite(raw) else raw
    return math.copysign(math.inf, raw) if abs(raw) >= NO_LIMIT * (1 - 1e-6) else raw


def encoded(entry: MappedTag, kind: Kind, shown: Shown) -> Raw | None:
    """None if there is nothing to show. Raises ValueError if the type cannot hold it."""
    number = float(shown.number)
    if kind is None:
        text = f"{number:.10g}" if shown.text is None else shown.text
        return text[: entry.max_length]
    if math.isnan(number):
        if entry.if_unknown is None:
            return None
        number = entry.if_unknown
    elif kind is BOOLEAN:
        return float(number != 0 if shown.flag is None else shown.flag)
    elif entry.scale:
        number = entry.scale.raw(number)
    if math.isinf(number):
        number = min(max(math.copysign(NO_LIMIT, number), kind.low), kind.high)
    elif isinstance(shown.number, int) and kind is not BOOLEAN and number > 0:
        number %= kind.cycle  # a count wraps, as the heartbeat does
    if (found := fitted(kind, number, UNBOUNDED, UNBOUNDED)) is None:
        raise ValueError(f"its type {kind.name} cannot hold {number:g}")
    return float(found)


def misfit(use: Use, kind: Kind, reading: Reading, expected: Expected) -> tuple[str, str]:
    """For `check --online`: the problem with a mapped tag, or else the warning."""
    entry, raw = use.mapped, raw_of(reading)
    assert entry
    if kind is None and reading.status == "BadTypeMismatch" and not isinstance(reading, Text):
        return "it holds neither a number, a Boolean nor a String; name a tag that does", ""
    if kind is None and use.read and entry.name != REQUESTED_MODE:
        return "it does not hold a number or a Boolean; name a tag that does", ""
    if kind is BOOLEAN and expected.type is float:
        return "it is a Boolean; name a tag that holds a number", ""
    ends = [end for end in expected.range or () if math.isfinite(end)]
    for end in (*ends, math.nan) if kind and use.written and expected.type is float else ():
        try:
            encoded(entry, kind, Shown(float(end)))
        except ValueError as error:
            return f"{error}; correct its scale, or name another tag", ""
    if use.read and raw is None:
        return "", f"its status is {reading.status}"
    value = decoded(entry, kind, raw) if use.read and raw is not None else None
    if value is not None and entry.name == REQUESTED_MODE and value not in MODE_NUMBERS:
        return "", f"it reads {value!r}, which is no mode"
    low, high = expected.range or UNBOUNDED
    if isinstance(value, float) and math.isfinite(value) and not low <= value <= high:
        return "", f"it reads {value:g}, outside {low:g} to {high:g}"
    if kind and kind.whole and expected.type is float and not entry.scale:
        return (
            "",
            f"its type {kind.name} holds only whole numbers; add a scale if that is too coarse",
        )
    return "", ""
