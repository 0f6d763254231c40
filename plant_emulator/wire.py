"""Short cuts through asyncua's codec for what every scan sends: named tags that hold doubles.

The general codec costs several times as much as the plant behind a tag, and a scan waits for it.
Anything else still goes through it, and the bytes are the same either way.
"""

import struct
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.server import uaprocessor
from asyncua.ua import ua_binary

_COUNT = struct.Struct("<i")
_NUMBER = struct.Struct("<d")
_NAMED_NODE = struct.Struct("<BHi")  # its kind, its namespace, the length of its name
_READ_OPTIONS = struct.Struct("<di")
_STAMPED_DOUBLE = struct.Struct("<BBdIqq")
_VALUE_STATUS_AND_STAMPS = 0x0F
_DOUBLE_ID = ua.VariantType.Double.value
_STRING_ID = ua.NodeIdType.String.value
_STATUS = struct.Struct("<I")
_VALUE = _COUNT.pack(ua.AttributeIds.Value) + _COUNT.pack(-1)  # and no index range
_PLAIN_READ = _VALUE + b"\0\0" + _COUNT.pack(-1)
_PLAIN_WRITE = _VALUE + bytes((1, _DOUBLE_ID))
_KEPT_TAGS = 2**16
_LONGEST_NAME = 200

_ticks = lru_cache(maxsize=16)(ua.datetime_to_win_epoch)


class ClientRead(ua.ReadParameters):
    """Its results go through `encode`."""


class NumberWrite(NamedTuple):
    """In place of a WriteValue that gives a node's value a double, and nothing else."""

    node: ua.NodeId
    number: float


def install() -> None:
    """For every asyncua server in this process."""
    vars(uaprocessor).update(struct_from_binary=decode, struct_to_binary=encode)


def decode(kind: Any, body: Buffer) -> Any:
    if kind is ua.ReadParameters:
        age, stamps = _READ_OPTIONS.unpack(body.read(_READ_OPTIONS.size))
        items = _items(body, ua.ReadValueId, _PLAIN_READ, 0, _read_item)
        return ClientRead(age, ua.TimestampsToReturn(stamps), items)
    if kind is ua.WriteParameters:
        items = _items(body, ua.WriteValue, _PLAIN_WRITE, _NUMBER.size, _write_item)
        return ua.WriteParameters(items)
    return ua_binary.struct_from_binary(kind, body)


def encode(response: Any) -> bytes:
    each = _RESULT_ENCODERS.get(type(response))
    if each is None or response.DiagnosticInfos:
        return ua_binary.struct_to_binary(response)
    return b"".join(
        (
            ua_binary.nodeid_to_binary(response.TypeId),
            ua_binary.struct_to_binary(response.ResponseHeader),
            _COUNT.pack(len(response.Results)),
            *map(each, response.Results),
            _COUNT.pack(0),
        )
    )


def stamped_number(value: float, status: int, source: datetime, server: datetime) -> bytes:
    """A DataValue, already encoded. It may stand among the results of a ReadResponse."""
    fields = (_DOUBLE_ID, value, status, _ticks(source), _ticks(server))
    return _STAMPED_DOUBLE.pack(_VALUE_STATUS_AND_STAMPS, *fields)


def _items(
    body: Buffer, kind: type, plain: bytes, extra: int, quick: Callable[[bytes], Any]
) -> list[Any]:
    """`quick` gets each item that is a named node, then `plain`, then `extra` bytes."""
    (count,) = _COUNT.unpack(body.read(_COUNT.size))
    data, at, items = bytes(body), 0, []
    for _ in range(count):
        node_type, _, length = _NAMED_NODE.unpack_from(data, at)
        after = at + _NAMED_NODE.size + length
        named = node_type == _STRING_ID and 0 <= length <= _LONGEST_NAME
        end = after + len(plain) + extra
        if named and end <= len(data) and data.startswith(plain, after):
            items.append(quick(data[at:end]))
        else:
            rest = Buffer(data, at)
            items.append(ua_binary.struct_from_binary(kind, rest))
            end = len(data) - len(rest)
        at = end
    return items


@lru_cache(maxsize=_KEPT_TAGS)
def _read_item(item: bytes) -> ua.ReadValueId:
    return ua_binary.struct_from_binary(ua.ReadValueId, Buffer(item))


@lru_cache(maxsize=_KEPT_TAGS)
def _node(start_of_item: bytes) -> Any:
    return ua_binary.nodeid_from_binary(Buffer(start_of_item))


def _write_item(item: bytes) -> NumberWrite:
    return NumberWrite(_node(item[: -_NUMBER.size]), _NUMBER.unpack(item[-_NUMBER.size :])[0])


_RESULT_ENCODERS: dict[type, Callable[[Any], bytes]] = {
    ua.ReadResponse: lambda data: data if type(data) is bytes else ua_binary.struct_to_binary(data),
    ua.WriteResponse: lambda status: _STATUS.pack(status.value),
}
