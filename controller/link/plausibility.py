"""Judges a register by its value, since a device without types serves a wrong tag too."""

import math
from collections.abc import Mapping

from controller.config.uses import Use
from controller.link.driver import SWAPPED, is_absurd
from controller.loop.inputs import Reading, is_good
from controller.loop.spec import MvSpec

_NO_LIMIT = 1e30  # stands for infinity in the plant
_TINY = 1e-6  # of a signal's span


def looks_wrong(use: Use, reading: Reading) -> bool:
    """`reading` is raw. Until its first write, an MV's own register may hold 0."""
    if use.doubles or not (reading.value or use.read):
        return False
    if not use.signal and math.isclose(abs(reading.value), _NO_LIMIT, rel_tol=1e-6):
        return False
    return reading.status == SWAPPED or (is_good(reading.status) and not _fits(use, reading.value))


def verdict(use: Use, reading: Reading, alternatives: Mapping[str, float]) -> tuple[str, str]:
    """The problem or else the warning, for a reading that `looks_wrong`."""
    raw, (low, high) = reading.value, _span(use)
    said = f"it reads {raw:g}"
    if use.scale:
        said += f", which its scale makes {_value(use, raw):g}"
    if outside := math.isfinite(raw) and not low <= _value(use, raw) <= high:
        said += f", outside {low:g} to {high:g}"
    better = False
    for how, other in alternatives.items():
        fits = other != 0 and _fits(use, other)
        if fits or "word_order" in how:
            said += f"; {how} it reads {_value(use, other):g}"
            better = better or (fits and "word_order" in how)
    if not (better or reading.status == SWAPPED or _impossible(use, raw)):
        return "", f"{said}; check that this is right"
    fix = "check its address, type, word order and scale"
    if outside and isinstance(use.signal, MvSpec) and not (better or is_absurd(raw)):
        fix += ", or give it a range that holds this value"
    return f"{said}; {fix}", ""


def _impossible(use: Use, raw: float) -> bool:
    """A NaN is not: many devices mark a failed sensor so."""
    low, high = use.signal.range if use.signal else _span(use)
    return not math.isnan(raw) and (is_absurd(raw) or not low <= _value(use, raw) <= high)


def _fits(use: Use, raw: float) -> bool:
    (low, high), value = _span(use), _value(use, raw)
    tiny = 0 < abs(raw) < min(1, _TINY * (high - low)) and math.isfinite(high - low)
    return low <= value <= high and not (tiny or is_absurd(raw))


def _span(use: Use) -> tuple[float, float]:
    if isinstance(use.signal, MvSpec):
        return use.signal.limits
    return use.signal.range if use.signal else (-math.inf, math.inf)


def _value(use: Use, raw: float) -> float:
    return use.scale.value(raw) if use.scale else raw
