"""Turns a law's keys into its tuning, and back, from their declarations alone."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from controller.config import values
from controller.config.settings import LoopConfig
from controller.config.units import format_duration, parse_duration
from controller.laws.interface import Law
from controller.laws.keys import Filter, Key, Kind, Per, keys_of

EXACT = 17  # digits that give any double back
MAX_FILTER_TERMS = 20
MAX_WEIGHT_ROWS = 1000


def tuning_values(law: Law, time_unit_s: float = 1.0, digits: int = EXACT) -> dict[str, Any]:
    """Each key that the design uses, with its value as a configuration would give it."""
    model = law.problem.model
    return {
        key: config_value(declared, value, model.cvs, model.mvs, time_unit_s, digits)
        for key, (field, declared) in keys_of(type(law.tuning)).items()
        if (value := getattr(law.tuning, field)) is not None
    }


def law_text(config: LoopConfig) -> str:
    """The loop's law table with every default worked out, rounded for reading."""
    assert config.loop.law
    keys = {"type": config.law_type, **tuning_values(config.loop.law, config.time_unit_s, 4)}
    return "\n".join(f"{key} = {toml_value(value)}" for key, value in keys.items())


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{name} = {toml_value(item)}" for name, item in value.items()) + " }"
        )
    return json.dumps(value)


def config_value(
    declared: Key,
    value: Any,
    cvs: Sequence[str],
    mvs: Sequence[str],
    time_unit_s: float = 1.0,
    digits: int = EXACT,
) -> Any:
    """One field of a tuning, in the shortest form that reads back as the same."""
    names = _names(declared, cvs, mvs)
    single = partial(_write_single, declared.kind, time_unit_s, digits)

    def spread(row: Any) -> Any:
        if names is None:
            return single(row)
        each = [single(entry) for entry in row]
        return each[0] if each.count(each[0]) == len(each) else dict(zip(names, each, strict=True))

    if declared.kind is not Kind.WEIGHTS:
        return spread(value)
    if len(value) == 1:
        return spread(value[0])
    if names is None or len(names) == 1:
        return [spread(row) for row in value]
    return [[single(entry) for entry in row] for row in value]


def named_value(declared: Key, value: Any, cvs: Sequence[str], mvs: Sequence[str]) -> Any:
    """As `config_value`, in a form that means the same in any order of the signals."""
    names, written = _names(declared, cvs, mvs) or (), config_value(declared, value, cvs, mvs)
    if declared.kind is Kind.WEIGHTS and len(value) > 1 and len(names) > 1:
        return {name: [row[i] for row in written] for i, name in enumerate(names)}
    return written


def _write_single(kind: Kind, time_unit_s: float, digits: int, value: Any) -> Any:
    def rounded(number: float) -> float:
        return float(f"{number:.{digits}g}")

    match kind:
        case Kind.DURATION:
            return format_duration(value, time_unit_s, min(digits, 15))  # as they are read
        case Kind.COUNT:
            return int(value)
        case Kind.SWITCH:
            return bool(value)
        case Kind.FILTER:
            num, den = ([rounded(term) for term in terms] for terms in value)
            return {"num": num, "den": den} if den != [1.0] else num if len(num) > 1 else num[0]
        case _:
            return rounded(value)


def _names(declared: Key, cvs: Sequence[str], mvs: Sequence[str]) -> Sequence[str] | None:
    return {Per.LOOP: None, Per.CV: cvs, Per.MV: mvs}[declared.per]


def read_key(declared: Key, cvs: Sequence[str], mvs: Sequence[str], value: Any) -> Any:
    """One field of a tuning, from any of the forms that a file may give. Raises ValueError."""
    single, names = partial(_read_single, declared), _names(declared, cvs, mvs)
    if declared.kind is Kind.WEIGHTS:
        return tuple(_per_signal(single, names, row) for row in _weight_rows(names, value))
    is_one_filter = isinstance(value, list) or (isinstance(value, dict) and "num" in value)
    if declared.kind is Kind.FILTER and names and is_one_filter:
        return (single(value),) * len(names)
    return _per_signal(single, names, value)


def _weight_rows(names: Sequence[str] | None, value: Any) -> list[Any]:
    if isinstance(value, dict) and any(isinstance(steps, list) for steps in value.values()):
        columns = {n: v if isinstance(v, list) and v else [v] for n, v in value.items()}
        depth = min(max(map(len, columns.values())), MAX_WEIGHT_ROWS + 1)
        value = [{n: c[min(step, len(c) - 1)] for n, c in columns.items()} for step in range(depth)]
    if not isinstance(value, list):
        return [value]
    if not 0 < len(value) <= MAX_WEIGHT_ROWS:
        raise ValueError(f"must have from 1 to {MAX_WEIGHT_ROWS} rows, not {len(value)}")
    if names and len(names) > 1 and not any(isinstance(row, list | dict) for row in value):
        return [value]  # a flat list is one per signal
    return value


def _per_signal(single: Callable[[Any], Any], names: Sequence[str] | None, value: Any) -> Any:
    if names is None:
        return single(value)
    if isinstance(value, dict):
        for name in value.keys() - set(names):
            raise ValueError(values.unknown(name, "a signal that this key covers", names))
        if missing := [name for name in names if name not in value]:
            raise ValueError(f"has no value for {', '.join(missing)}; give one each, or just one")
        return tuple(single(value[name]) for name in names)
    if isinstance(value, list):
        if len(value) != len(names):
            raise ValueError(
                f"has {len(value)} values; give one for all, or one each for {', '.join(names)}"
            )
        return tuple(single(entry) for entry in value)
    return (single(value),) * len(names)


def _read_single(declared: Key, value: Any) -> Any:
    low, high = declared.low, declared.high
    match declared.kind:
        case Kind.DURATION:
            seconds = parse_duration(value)
            if not low <= seconds <= high:
                side, bound = ("least", low) if seconds < low else ("most", high)
                raise ValueError(f'must be at {side} "{format_duration(bound)}", not "{value}"')
            return seconds
        case Kind.COUNT:
            return values.count(value, low, high)
        case Kind.SWITCH:
            return values.switch(value)
        case Kind.FILTER:
            return _filter(value)
        case _:
            return values.number(value, low, high)


def _filter(value: Any) -> Filter:
    parts = value if isinstance(value, dict) else {"num": value}
    if isinstance(value, str) or set(parts) not in ({"num"}, {"num", "den"}):
        raise ValueError(
            "must be a number, coefficients in rising powers of the delay such as [2, -1], "
            "or { num = [...], den = [...] }"
        )
    num, den = (
        values.numbers(terms if isinstance(terms, list) else [terms], MAX_FILTER_TERMS)
        for terms in (parts["num"], parts.get("den", 1.0))
    )
    if den[0] == 0:
        raise ValueError("the first coefficient of den must not be zero")
    return Filter(num, den)
