"""Named tuples and `Frozen` values to JSON's plain data and back, guided by their type annotations.

To store something new, add a field with a default at the end of its class: data from before then
reads as that default. Scans are stored by position, so their fields must never be reordered.
"""

from collections.abc import Callable, Mapping
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeAlias, Union, get_args, get_origin, get_type_hints

import numpy as np
from msgspec.structs import astuple, fields

from controller.frozen import Frozen

Reader: TypeAlias = Callable[[Any], Any]


def by_name(value: Any) -> Any:
    """With whatever has fields as a dictionary, and each array with its type and shape."""
    if isinstance(value, (tuple, Frozen)):
        given = astuple(value) if isinstance(value, Frozen) else value
        parts = [part if type(part) in _PLAIN else by_name(part) for part in given]
        names = field_names(type(value))
        return dict(zip(names, parts, strict=True)) if names else parts
    if isinstance(value, dict):
        return {name: by_name(np.asarray(array)) for name, array in value.items()}
    if isinstance(value, np.ndarray):
        return {"type": value.dtype.name, "shape": value.shape, "values": value.ravel().tolist()}
    return value


@cache
def field_names(kind: type) -> tuple[str, ...]:
    return getattr(kind, "_fields", None) or getattr(kind, "__struct_fields__", ())


@cache
def field_defaults(kind: Any) -> dict[str, Any]:
    if not issubclass(kind, Frozen):
        return dict(kind._field_defaults)
    return {field.name: field.default for field in fields(kind) if not field.required}


_PLAIN = frozenset((float, int, str, bool, NoneType))  # these save a call


@cache
def reader(kind: Any) -> Reader:
    """What makes a `kind` of its plain data. Fields may be given by name or by position.

    On damaged data the reader raises KeyError, TypeError, AttributeError or ValueError.
    """
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if hasattr(origin, "__value__"):  # an alias, such as numpy's NDArray
        return reader(origin.__value__)
    if origin in (Union, UnionType):
        # An optional value, or else a choice of plain ones.
        read = reader(next(part for part in parts if part is not NoneType))
        return read if read is _plain else lambda data: None if data is None else read(data)
    if origin is np.ndarray:
        return lambda data: np.array(data["values"], dtype=data["type"]).reshape(data["shape"])
    if origin is Mapping:
        read = reader(parts[1])
        return lambda data: {name: read(value) for name, value in data.items()}
    if origin is tuple and parts[-1] is ...:
        read = reader(parts[0])
        return tuple if read is _plain else lambda data: tuple(map(read, data))
    if origin is tuple:
        reads = [reader(part) for part in parts]
        return lambda data: tuple([read(part) for read, part in zip(reads, data, strict=True)])
    if issubclass(origin, tuple | Frozen):
        return _fields_reader(kind)
    return origin if issubclass(origin, Enum) else _plain


def _fields_reader(kind: Any) -> Reader:
    hints = get_type_hints(kind)
    reads = {name: reader(hints[name]) for name in field_names(kind)}
    nested = [(k, read) for k, read in enumerate(reads.values()) if read is not _plain]

    def read_fields(data: Any) -> Any:
        if type(data) is dict:
            return kind(**{name: reads[name](value) for name, value in data.items()})
        given = list(data)
        for k, read in nested:
            if k < len(given):
                given[k] = read(given[k])
        return kind(*given)

    return read_fields


def _plain(data: Any) -> Any:
    return data
