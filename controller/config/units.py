"""Durations, rates and sizes as people write them. Bad text raises ValueError with the fix."""

import math
import re
from functools import lru_cache

_SPELLINGS = {
    0.001: ("ms", "msec", "millisecond", "milliseconds"),
    1.0: ("s", "sec", "secs", "second", "seconds"),
    60.0: ("min", "mins", "minute", "minutes"),
    3600.0: ("h", "hr", "hrs", "hour", "hours"),
    86400.0: ("d", "day", "days"),
}
_SECONDS = {name: seconds for seconds, names in _SPELLINGS.items() for name in names}
_BYTES = {"kb": 10**3, "mb": 10**6, "gb": 10**9, "tb": 10**12}
_BYTES |= {"kib": 2**10, "mib": 2**20, "gib": 2**30, "tib": 2**40}

_NUMBER = r"(?:[0-9]{1,20}(?:\.[0-9]{0,30})?|\.[0-9]{1,30})(?:e[-+]?[0-9]{1,2})?"
_QUANTITY = re.compile(rf"({_NUMBER}) ?([a-z]+) ?")
_RATE = re.compile(rf"({_NUMBER}) ?(?:per|/) ?({_NUMBER})? ?([a-z]+)")
MAX_DURATION_S = 100 * 365 * 86400.0


def time_unit_s(name: object) -> float:
    """The seconds in a unit such as "min"."""
    seconds = _SECONDS.get(name.strip().lower()) if isinstance(name, str) else None
    if seconds is None:
        raise ValueError(f'{_shown(name)} is not a unit of time; use "ms", "s", "min", "h" or "d"')
    return seconds


def time_unit_name(seconds: float) -> str:
    return _SPELLINGS[seconds][0]


def parse_duration(text: object) -> float:
    """The seconds in "90 s", "1.5 min" or "1 h 30 min"."""
    return _seconds(_plain(text), _shown(text))


@lru_cache(maxsize=256)  # thousands of loops give the same few
def _seconds(words: str, shown: str) -> float:
    if re.fullmatch(_NUMBER, words):
        raise ValueError(f'{words} has no unit; write "{words} s" or "{words} min"')
    if words.startswith("-"):
        raise ValueError(f"{shown} is negative; a duration is zero or more")
    if not words or _QUANTITY.sub("", words):
        raise ValueError(f'{shown} is not a duration; write it like "30 s" or "1.5 min"')
    seconds = sum(float(number) * time_unit_s(unit) for number, unit in _QUANTITY.findall(words))
    if seconds > MAX_DURATION_S:
        raise ValueError(f"{shown} is longer than the limit of 100 years")
    return _rounded(seconds)


def parse_rate(text: object) -> float:
    """The change per second in "0.1 per min", "0.1/min" or "5 per 10 s"."""
    words = _plain(text)
    if re.fullmatch(_NUMBER, words):
        raise ValueError(f'{words} has no unit; write "{words} per s" or "{words} per min"')
    match = _RATE.fullmatch(words)
    if not match or not float(match[1]) or not float(match[2] or 1):
        raise ValueError(f'{_shown(text)} is not a rate above zero; write it like "0.1 per min"')
    return float(match[1]) / (float(match[2] or 1) * time_unit_s(match[3]))


def parse_size(text: object) -> int:
    """The bytes in "500 MB" or "2 GiB"."""
    match = _QUANTITY.fullmatch(_plain(text))
    if not match or match[2] not in _BYTES:
        raise ValueError(f'{_shown(text)} is not a size; write it like "500 MB" or "2 GiB"')
    return round(float(match[1]) * _BYTES[match[2]])


def format_duration(seconds: float, unit_s: float | None = None, digits: int = 6) -> str:
    """Text for `parse_duration`: in the unit given, else in the largest that reads well."""
    if unit_s is None:
        whole = (u for u in (86400.0, 3600.0, 60.0) if seconds % u == 0 or seconds >= 10 * u)
        unit_s = next(whole, 0.001 if seconds < 1 else 1.0) if seconds else 1.0
    return f"{seconds / unit_s:.{digits}g} {time_unit_name(unit_s)}"


def round_down(size: float, digits: int) -> float:
    """Towards zero, to so many significant digits: a size that is easy to read, and no larger."""
    last = 10.0 ** (math.floor(math.log10(abs(size) * (1 + 1e-9))) - digits + 1)
    whole = math.floor(abs(size) / last + 1e-6)
    return float(f"{math.copysign(whole * last, size):.{digits}g}")


def _rounded(seconds: float) -> float:
    """So that "0.1 min" is the same number as "6 s"."""
    return float(f"{seconds:.15g}")


def _plain(text: object) -> str:
    words = " ".join(str(text)[:200].lower().split())
    if re.search(r"[0-9],[0-9]", words):
        raise ValueError(f"{_shown(text)} has a comma; write decimals with a point")
    return words


def _shown(value: object) -> str:
    return f'"{value[:40]}"' if isinstance(value, str) else str(value)[:40]
