"""Turns the values that Python users have at hand into those that a file could hold."""

import os
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from controller.config.toml_file import MAX_NESTING
from controller.config.units import format_duration
from controller.errors import InputError

T = TypeVar("T")
Duration: TypeAlias = str | timedelta | np.timedelta64
PathLike: TypeAlias = str | os.PathLike[str]


def plain(value: Any, where: str, depth: int = 0) -> Any:
    """A copy made of dictionaries, lists, text, numbers and switches. A key of None is left out."""
    if depth > MAX_NESTING:
        raise InputError(f"{where}: is nested deeper than the limit of {MAX_NESTING} levels")
    if isinstance(value, np.timedelta64):
        return format_duration(float(value / np.timedelta64(1, "s")), 1.0, digits=15)
    if isinstance(value, timedelta):
        return format_duration(value.total_seconds(), 1.0, digits=15)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str | os.PathLike):
        return str(os.fspath(value))
    if isinstance(value, int):
        return value
    if isinstance(value, Real | Decimal):
        return float(value)
    if hasattr(value, "_as_table"):  # a Model
        return value._as_table()
    if _is_table(value):
        items = ((str(key), item) for key, item in value.items() if item is not None)
        return {key: plain(item, f"{where}.{key}", depth + 1) for key, item in items}
    if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1:
        return [plain(item, where, depth + 1) for item in value]
    raise wrong_type(where, "a number, text, a list or a dictionary", value)


def _is_table(value: Any) -> bool:
    """A pandas Series is one if names label it, as in a row of a DataFrame."""
    is_series = getattr(value, "ndim", 0) == 1 and hasattr(value, "items")
    return isinstance(value, Mapping) or (
        is_series and all(isinstance(k, str) for k in value.index)
    )


def table(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(data := plain(value, where), dict):
        raise wrong_type(where, "a dictionary", value)
    return data


def listed(value: Any) -> list[Any]:
    """One item or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def checked(value: Any, where: str, convert: Callable[[Any], T]) -> T:
    """`convert` is a check from the configuration's reader, and raises ValueError."""
    try:
        return convert(plain(value, where))
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None


def number(value: Any, where: str) -> float:
    """NaN and infinity included."""
    data = value if type(value) is float else plain(value, where)
    if isinstance(data, list) and len(data) == 1:  # as a matrix product leaves it
        return number(data[0], where)
    if isinstance(data, bool) or not isinstance(data, int | float):
        raise wrong_type(where, "a number", value)
    try:
        return float(data)
    except OverflowError:
        raise InputError(f"{where}: is too large a number") from None


def path_of(value: Any, where: str, expected: str = "a path") -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise wrong_type(where, expected, value)
    return Path(value)


def wrong_type(where: str, expected: str, value: object) -> InputError:
    return InputError(f"{where}: must be {expected}, not {type(value).__name__}")
