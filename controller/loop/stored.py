"""Named tuples to JSON's plain data and back, guided by their type annotations.

To store something new, add a field with a default at the end of its class: data from before then
reads as that default. Scans are stored by position, so their fields must never be reordered.
"""

from collections.abc import Callable, Mapping
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeAlias, Union, get_args, get_origin, get_type_hints

import numpy as np

Reader: TypeAlias = Callable[[Any], Any]


def by_name(value: Any) -> Any:
    """With each named tuple as a dictionary, and each array with its type and shape."""
    if isinstance(value, tuple):
        parts = [by_name(part) if isinstance(part, _NESTED) else part for part in value]
        return dict(zip(value._fields, parts, strict=True)) if hasattr(value, "_fields") else parts
    if isinstance(value, dict):
        return {name: by_name(np.asarray(array)) for name, array in value.items()}
    return {"type": value.dtype.name, "shape": value.shape, "values": value.ravel().tolist()}


_NESTED = (tuple, dict, np.ndarray)


@cache
def reader(kind: Any) -> Reader:
    """What makes a `kind` of its plain data. A named tuple may be given by name or by position.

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
    if issubclass(origin, tuple):
        return _named_tuple_reader(kind)
    return origin if issubclass(origin, Enum) else _plain


def _named_tuple_reader(kind: Any) -> Reader:
    reads = {name: reader(hint) for name, hint in get_type_hints(kind).items()}
    nested = [(k, read) for k, read in enumerate(reads.values()) if read is not _plain]

    def read_fields(data: Any) -> Any:
        if type(data) is dict:
            return kind(**{name: reads[name](value) for name, value in data.items()})
        fields = list(data)
        for k, read in nested:
            if k < len(fields):
                fields[k] = read(fields[k])
        return kind(*fields)

    return read_fields


def _plain(data: Any) -> Any:
    return data
