"""Checks single values from a file. Each raises ValueError, which gives the fix."""

import difflib
import json
import math
import re
from collections.abc import Callable, Iterable
from typing import TypeAlias

Interval: TypeAlias = tuple[float, float]

FORMAT_VERSION = 1
MAX_MAGNITUDE = 1e30
MAX_TEXT = 1000

_NAME = re.compile(r"\w[\w-]{0,63}")
_NODE_ID = re.compile(r"(ns=[0-9]{1,5};|nsu=[^;]+;)?(i=[0-9]{1,10}(\[[0-9]{1,9}\])?|[sgb]=.+)")


def shown(value: object) -> str:
    """A value as the file would spell it, cut short."""
    if isinstance(value, int) and abs(value) > 1e100:
        return "a number that large"
    spelling = json.dumps(value, default=str, ensure_ascii=False)
    return spelling if len(spelling) <= 60 else spelling[:57] + "..."


def suggestion(word: str, choices: Iterable[str]) -> str | None:
    folded = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word[:100].lower(), folded, n=1, cutoff=0.65)
    return folded[close[0]] if close else None


def unknown(word: str, what: str, choices: Iterable[str]) -> str:
    """The message for a name that is none of the choices."""
    names = list(choices)
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    meant = suggestion(word, names)
    fix = f'did you mean "{meant}"?' if meant else f"use {listed}" if names else "there is none"
    return f"{shown(word)} is not {what}; {fix}"


def number(value: object, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?[0-9.]+\s*", value):
        raise ValueError(f"{shown(value)} is text; write the number without quotes")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be a number, not {shown(value)}")
    if not abs(value) <= MAX_MAGNITUDE:
        raise ValueError(f"must be a finite number within {MAX_MAGNITUDE:g}, not {shown(value)}")
    if value < low:
        raise ValueError(f"must be at least {low:g}, not {value:g}")
    if value > high:
        raise ValueError(f"must be at most {high:g}, not {value:g}")
    return float(value)


def positive(value: object) -> float:
    if (amount := number(value)) <= 0:
        raise ValueError(f"must be above zero, not {amount:g}")
    return amount


def count(value: object, low: float = 1, high: float = math.inf) -> int:
    if not (amount := number(value, low, high)).is_integer():
        raise ValueError(f"must be a whole number, not {amount:g}")
    return int(amount)


def numbers(value: object, most: int) -> tuple[float, ...]:
    if not isinstance(value, list) or not value:
        raise ValueError(f"must be a list of numbers, such as [0.1, 0.3], not {shown(value)}")
    if len(value) > most:
        raise ValueError(f"has {len(value)} numbers, more than the limit of {most}")
    return tuple(number(item) for item in value)


def interval(value: object) -> Interval:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f"must be [low, high], with a point in decimals, not {shown(value)}")
    low, high = map(number, value)
    if not high - low > 1 / MAX_MAGNITUDE:
        raise ValueError(f"must be [low, high] with low below high, not {shown(value)}")
    return low, high


def switch(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"must be true or false, without quotes, not {shown(value)}")
    return value


def label(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"must be text in quotes, not {shown(value)}")
    if len(value) > MAX_TEXT:
        raise ValueError(f"is longer than the limit of {MAX_TEXT} characters")
    if re.search(r"[\x00-\x1f\x7f-\x9f]", value):
        raise ValueError(
            f"{shown(value)} has a control character; put text with a \\ in single quotes"
        )
    return value.strip()


def text(value: object) -> str:
    if not (words := label(value)):
        raise ValueError("is empty; fill it in or remove it")
    return words


def choice(*choices: str) -> Callable[[object], str]:
    def convert(value: object) -> str:
        if (word := text(value).lower()) not in choices:
            raise ValueError(unknown(word, "one of the choices", choices))
        return word

    return convert


def name(value: str) -> str:
    """Names become parts of node ids, which dots separate."""
    if not _NAME.fullmatch(value):
        raise ValueError(f"{shown(value)} is not a name; use up to 64 letters, digits, _ and -")
    return value


def is_node_id(tag: str) -> bool:
    """Otherwise it is a bare string id, in the plant's namespace."""
    return bool(_NODE_ID.fullmatch(tag))


def tag(value: object) -> str:
    node = text(value)
    if re.match(r"nsu?\s*=", node, re.IGNORECASE) and not is_node_id(node):
        raise ValueError(
            f'{shown(node)} is not a node id; write it like "ns=3;i=7", "ns=2;s=Name" '
            'or "nsu=urn:vendor;s=Name"'
        )
    return node


def version(value: object) -> int:
    if count(value) > FORMAT_VERSION:
        raise ValueError(
            f"{value} is newer than the {FORMAT_VERSION} that this release reads; "
            "upgrade Steadyloop"
        )
    return FORMAT_VERSION
