"""What the user asked for, in the words of the command's options."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Generic, TypeAlias, TypeVar

from controller.config import values
from controller.config.units import parse_duration
from controller.errors import InputError
from controller.workbench.assessment.from_data import LoggedLoop
from controller.workbench.assessment.operation import Cv
from controller.workbench.records.options import FileOptions
from controller.workbench.records.record import Reading, Record

T = TypeVar("T")
Window: TypeAlias = tuple[float, float]
ReadTime: TypeAlias = Callable[[str, str], float]  # given the text and its option

MAX_LOGGED_LOOPS = 200
AUTO_WORDS = ("auto", "aut", "automatic", "a", "cas", "casc", "cascade", "rcas", "1", "true", "on")


@dataclass(frozen=True, kw_only=True)
class Options(FileOptions):
    """As the user wrote them. docs/assessment.md explains each."""

    since: str | None = None
    until: str | None = None
    against: str | None = None
    loop: Sequence[str] = ()
    spec: Sequence[str] = ()
    dead_time: Sequence[str] = ()
    cv: Sequence[str] = ()
    mv: Sequence[str] = ()
    setpoint: Sequence[str] = ()
    mode: Sequence[str] = ()
    position: Sequence[str] = ()
    auto: Sequence[str] = ()
    limits: Sequence[str] = ()


def windows(given: Options, read: ReadTime) -> tuple[Window, Window | None]:
    """The time to assess, and the one to compare it with. The first follows the second, unless
    it is given."""

    def window(start: str | None, end: str | None, options: tuple[str, str]) -> Window:
        first = read(start, options[0]) if start and start.strip() else -math.inf
        last = read(end, options[1]) if end and end.strip() else math.inf
        if first >= last:
            raise InputError(f"{options[1]}: the time ends before it starts")
        return first, last

    now = window(given.since, given.until, ("--from", "--to"))
    if given.against is None:
        return now, None
    start, dots, end = given.against.partition("..")
    if not dots or not (start + end).strip():
        raise InputError('--against: write two times, like "2026-03-01..2026-03-08"')
    other = window(start, end, ("--against", "--against"))
    if given.since is None and other[1] < now[1]:
        return (math.nextafter(other[1], math.inf), now[1]), other
    if given.since is None and given.until is None:
        return (-math.inf, math.nextafter(other[0], -math.inf)), other
    return now, other


def time_in(record: Record) -> ReadTime:
    """Times on the record's own clock."""

    def read(text: str, option: str) -> float:
        text, start = text.strip(), record.start
        with suppress(ValueError, OverflowError):
            if text.endswith("ago"):
                return float(record.time_s[-1]) - parse_duration(text.removesuffix("ago"))
            if not re.match(r"\d{4}-", text):
                return 0.0 if text == "0" else parse_duration(text)
            moment = datetime.fromisoformat(text)
            if start and start.tzinfo:
                return (
                    moment.replace(tzinfo=moment.tzinfo or start.tzinfo).timestamp()
                    - start.timestamp()
                )
            if start and not moment.tzinfo:
                return (moment - start).total_seconds()
        dated = '"2026-03-01 14:30" (as in the file), ' if start else ""
        raise InputError(
            f'{option}: "{text[:40]}" is not a time in {record.source}; write it like {dated}'
            '"2 h" (after the first row) or "8 h ago" (before the last)'
        )

    return read


def logged_loops(given: Options) -> tuple[list[LoggedLoop], list[str], Reading]:
    """The loops of a data file, the columns to read for them, and how."""
    count = len(given.cv)
    if not (count and given.mv):
        raise InputError("a data file needs --cv COL and --mv COL, and if it can --setpoint COL")
    if count > MAX_LOGGED_LOOPS:
        raise InputError(f"the limit is {MAX_LOGGED_LOOPS} loops from one data file")
    if given.loop:
        raise InputError("--loop: picks from a journal; in a data file, --cv and --mv do that")
    named = [re.fullmatch(r"(?:([\w-]{1,64})=)?(.*)", text, re.S) for text in given.cv]
    columns: list[str] = []

    def places(option: str, texts: Sequence[str]) -> list[int | None]:
        if texts and len(texts) != count:
            raise InputError(f"{option}: is given {len(texts)} times; give one for each --cv")
        columns.extend(text for text in dict.fromkeys(texts) if text not in columns)
        return [columns.index(text) for text in texts] or [None] * count

    roles = {"cv": places("--cv", [match[2] for match in named if match])}
    for role in ("mv", "setpoint", "mode", "position"):
        taken = set(columns) & set(getattr(given, role))
        if taken:
            raise InputError(f"--{role}: column {taken.pop()!r} is given two roles")
        roles[role] = places(f"--{role}", getattr(given, role))
    loops = [
        LoggedLoop(name=match[1] or "", **{role: found[k] for role, found in roles.items()})  # type: ignore[arg-type]
        for k, match in enumerate(named)
        if match
    ]
    states = {place: given.auto or AUTO_WORDS for place in roles["mode"] if place is not None}
    return loops, columns, replace(given.reading(), states=states)


class Settings(Generic[T]):
    """The values of an option that is written `[NAME=]VALUE`. One without a name holds for all."""

    def __init__(self, option: str, texts: Sequence[str], read: Callable[[str], T]) -> None:
        self._option, self._asked = option, set[str]()
        self._values: dict[str, T] = {}
        for text in texts:
            name, _, value = text.rpartition("=")
            try:
                self._values[name.strip()] = read(value.strip())
            except ValueError as error:
                raise InputError(f"{option} {text}: {error}") from None

    def of(self, *names: str) -> T | None:
        self._asked.update(names)
        return next((self._values[n] for n in (*names, "") if n in self._values), None)

    def require_all_used(self) -> None:
        for name in self._values.keys() - self._asked - {""}:
            why = values.unknown(name, "a loop or a signal here", sorted(self._asked))
            raise InputError(f"{self._option}: {why}")


def interval(text: str) -> tuple[float, float]:
    low, dots, high = text.partition("..")
    with suppress(ValueError):
        ends = float(low or "-inf"), float(high or "inf")
        if dots and ends[0] < ends[1]:
            return ends
    raise ValueError("write LOW..HIGH, such as 0..100, or leave one end out")


def specification(text: str) -> tuple[float, float] | float:
    """Limits, or a distance from the setpoint."""
    with suppress(ValueError):
        return interval(text) if ".." in text else values.positive(float(text))
    raise ValueError("write the limits, such as 95..97 or ..0.5, or a distance from the setpoint")


def with_specification(cv: Cv, spec: tuple[float, float] | float | None) -> Cv:
    if isinstance(spec, tuple):
        return replace(cv, in_spec=(cv.value >= spec[0]) & (cv.value <= spec[1]))
    if spec is None or cv.setpoint is None:
        return cv
    return replace(cv, in_spec=abs(cv.value - cv.setpoint) <= spec)
