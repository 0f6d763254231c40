"""From the arguments that name data and its columns to the words of the commands' options."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from controller.errors import InputError
from controller.workbench.records.columns import Columns
from steadyloop._frames import column_of, columns_in, name_of
from steadyloop._values import listed, path_of, plain

Labels: TypeAlias = str | int | Iterable[str | int] | Mapping[str, str | int]
Words: TypeAlias = str | Iterable[str] | Mapping[str, Any]


def source_of(data: Any, time: Any, has_time_unit: bool) -> tuple[Path | Columns, str | None]:
    """With the column of its time, if one is given."""
    source: Path | Columns
    if isinstance(data, str | os.PathLike):
        source = path_of(data, "data")
    else:
        source = columns_in(data, has_time_unit)
    if len(listed(time)) > 1 and not isinstance(time, tuple):
        if isinstance(source, Path):
            raise InputError("time: must name a column of the file")
        source = replace(source, columns=[*source.columns, column_of("time", time)])
        time_column: str | None = str(len(source.columns))
    else:
        time_column = None if time is None else column_in(source, time)
    return source, time_column


def signals_in(source: Path | Columns, given: Labels, where: str) -> list[str]:
    if not listed(given):
        raise InputError(f"{where}: is empty; name at least one column")
    if isinstance(given, Mapping):
        return [f"{name}={column_in(source, label)}" for name, label in given.items()]
    return [column_in(source, label) for label in listed(given)]


def column_in(source: Path | Columns, label: object) -> str:
    """The reader counts columns from 1, so a label such as 0 or 1 must become its place."""
    name = name_of(label)
    names = [] if isinstance(source, Path) else [column.name for column in source.columns]
    if names.count(name) == 1:
        return str(names.index(name) + 1)
    if name.isdigit() and any(each.isdigit() for each in names):
        raise InputError(f"data: has no one column {name}; its columns are {', '.join(names[:40])}")
    return name


def word(value: object, where: str) -> str | None:
    return None if value is None else str(plain(value, where))


def words(given: Words) -> list[str]:
    if isinstance(given, Mapping):
        return [f"{key}={value}" for key, value in given.items()]
    return list(map(str, listed(given)))
