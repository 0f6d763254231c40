"""Read and Write in OPC UA's binary encoding (Part 6, 5.2), for numbers and their arrays.

asyncua builds and walks a tree of objects for each item, which costs more than the control law
that the item feeds. Here each tag is encoded once, and replies go straight to readings.
"""

import functools
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary
from asyncua.ua.status_codes import get_name_and_doc

from controller.link.driver import Doubles, Numbers, Text
from controller.link.numbers import NUMBER_TYPES, NumberType
from controller.loop.inputs import GOOD, LIMIT_SUFFIXES, Reading, is_good

MISMATCH = "BadTypeMismatch"
Span = tuple[int, int]  # the first and the last index of a part of an array

_COUNT = struct.Struct("<i")
_STATUS = struct.Struct("<I")
_TIME = struct.Struct("<q")
_NULL_STRING = _COUNT.pack(-1)
_VALUE = ua.AttributeIds.Value
_FRESH_WITH_SOURCE_TIME = struct.pack("<di", 0.0, ua.TimestampsToReturn.Source)
_UNIX_EPOCH = 116_444_736_000_000_000  # in OPC UA's steps of 100 ns since 1601
# Bits of a DataValue's encoding mask.
_HAS_VALUE, _HAS_STATUS, _HAS_SOURCE_TIME = 1, 2, 4
_IS_ARRAY, _HAS_DIMENSIONS = 0x80, 0x40  # of a Variant's
_TRAILING_BYTES = [8 * bool(m & 8) + 2 * bool(m & 16) + 2 * bool(m & 32) for m in range(256)]
_new = tuple.__new__
_TYPE_IDS = {name: ua.VariantType[name].value for name in NUMBER_TYPES}
_UNPACK = {_TYPE_IDS[n]: (k.layout.unpack_from, 1 + k.layout.size) for n, k in NUMBER_TYPES.items()}
_DOUBLES = _TYPE_IDS["Double"] | _IS_ARRAY
_ARRAY_CODES = {
    _TYPE_IDS[name] | _IS_ARRAY | dimensions: kind.layout.format[-1]
    for name, kind in NUMBER_TYPES.items()
    for dimensions in (0, _HAS_DIMENSIONS)
}


class EncodedParameters(bytes):
    """A request's parameters, ready to send."""


# asyncua finds a field's encoder here, by the name of its type.
setattr(ua_binary.Primitives, EncodedParameters.__name__, SimpleNamespace(pack=bytes))


@dataclass(kw_only=True)
class Request:
    TypeId: ua.NodeId
    RequestHeader: ua.RequestHeader = field(default_factory=ua.RequestHeader)
    Parameters: EncodedParameters


_READ = ua.ReadRequest().TypeId
_WRITE = ua.WriteRequest().TypeId


def read_item(node: bytes, attribute: int = _VALUE, span: Span | None = None) -> bytes:
    no_data_encoding = b"\0\0" + _NULL_STRING
    return node + _STATUS.pack(attribute) + _index_range(span) + no_data_encoding


def write_prefix(
    node: bytes, kind: NumberType | None = None, count: int = 0, span: Span | None = None
) -> bytes:
    """All of an item but its numbers, of which an array has `count`; without a `kind`, all but
    its `variant`. No status or timestamp: many servers refuse them."""
    head = node + _STATUS.pack(_VALUE) + _index_range(span) + bytes((_HAS_VALUE,))
    if kind and count:
        return head + bytes((_TYPE_IDS[kind.name] | _IS_ARRAY,)) + _COUNT.pack(count)
    return head + bytes((_TYPE_IDS[kind.name],)) if kind else head


def variant(value: str | tuple[float, ...]) -> bytes:
    """A String, or an array of Doubles."""
    if isinstance(value, str):
        return bytes((ua.VariantType.String.value,)) + _string(value)
    return struct.pack(f"<Bi{len(value)}d", _DOUBLES, len(value), *value)


def reply_bytes(numbers: int) -> int:
    """The most that a result takes, with its status and both timestamps."""
    return 38 + 8 * numbers


def _index_range(span: Span | None) -> bytes:
    if span is None:
        return _NULL_STRING
    first, last = span
    return _string(f"{first}:{last}" if last > first else str(first))


def _string(text: str) -> bytes:
    encoded = text.encode(errors="replace")
    return _COUNT.pack(len(encoded)) + encoded


def read_request(items: list[bytes]) -> Request:
    body = _FRESH_WITH_SOURCE_TIME + _COUNT.pack(len(items)) + b"".join(items)
    return Request(TypeId=_READ, Parameters=EncodedParameters(body))


def write_request(items: Sequence[bytes]) -> Request:
    body = _COUNT.pack(len(items)) + b"".join(items)
    return Request(TypeId=_WRITE, Parameters=EncodedParameters(body))


def results(reply: Buffer, expected: int) -> bytes:
    """The encoded results of a reply. Raises UaError if the request failed as a whole."""
    ua_binary.nodeid_from_binary(reply)
    ua_binary.struct_from_binary(ua.ResponseHeader, reply).ServiceResult.check()
    (count,) = _COUNT.unpack(reply.read(_COUNT.size))
    if count != expected:
        raise ua.UaError(f"the server gave {count} results for {expected} items")
    return bytes(reply)


def readings(data: bytes, count: int) -> list[Reading]:
    """Anything but a scalar number or Boolean reads as NaN, with a bad status."""
    found, at = [], 0
    for _ in range(count):
        mask = data[at]
        at += 1
        value, status, stamp, lack, other = math.nan, GOOD, 0.0, "BadNoValue", None
        if mask & _HAS_VALUE:
            if number := _UNPACK.get(data[at]):
                value, lack = float(number[0](data, at + 1)[0]), ""
                at += number[1]
            else:
                kind = data[at]
                lack = MISMATCH if kind else lack
                other, at = _other(data, at)
        if mask & _HAS_STATUS:
            status = _reading_status(_STATUS.unpack_from(data, at)[0])
            at += 4
        if mask & _HAS_SOURCE_TIME:
            steps = _TIME.unpack_from(data, at)[0]
            stamp = (steps - _UNIX_EPOCH) / 1e7 if steps else 0.0
            at += 8
        at += _TRAILING_BYTES[mask]
        # As Reading(...), in half the time.
        found.append(_new(Reading, (value, lack if lack and is_good(status) else status, stamp)))
        if other is not None:
            found[-1] = _holding(found[-1], other, kind, status)
    return found


def _other(data: bytes, at: int) -> tuple[Any, int]:
    """A variant that is no single number, and where it ends. Numbers come as a tuple."""
    if code := _ARRAY_CODES.get(data[at]):
        count = max(_COUNT.unpack_from(data, at + 1)[0], 0)
        numbers = struct.unpack_from(f"<{count}{code}", data, at + 5)
        end = at + 5 + count * struct.calcsize("<" + code)
        if data[at] & _HAS_DIMENSIONS:
            dimensions = max(_COUNT.unpack_from(data, end)[0], 0)
            end += 4 + 4 * dimensions
            if dimensions > 1:
                return None, end
        return (numbers if code in "fd" else tuple(map(float, numbers))), end
    rest = Buffer(data, at)
    found = ua_binary.variant_from_binary(rest)
    is_text = data[at] == ua.VariantType.String.value
    return (found.Value or "" if is_text else None), len(data) - len(rest)


def _holding(reading: Reading, other: str | tuple[float, ...], kind: int, status: str) -> Reading:
    if isinstance(other, str):
        text = Text(*reading)
        text.text = other
        return text if is_good(status) else reading
    is_doubles = kind & ~_HAS_DIMENSIONS == _DOUBLES and is_good(status)
    array = Doubles(*reading) if is_doubles else Numbers(*reading)
    array.numbers, array.quality = other, status
    return array


def data_values(data: bytes, count: int) -> list[ua.DataValue]:
    """Of any type."""
    rest = Buffer(data)
    return [ua_binary.struct_from_binary(ua.DataValue, rest) for _ in range(count)]


def statuses(data: bytes, count: int) -> list[str]:
    return [status_name(code) for code in struct.unpack_from(f"<{count}I", data)]


@functools.lru_cache(maxsize=1024)
def status_name(code: int) -> str:
    """Without the flags that the low half of a code holds."""
    return get_name_and_doc(code & 0xFFFF0000)[0]


@functools.lru_cache(maxsize=1024)
def _reading_status(code: int) -> str:
    """With the limit bits of a Good value (Part 4, StatusCode), even if InfoType is left unset."""
    name = status_name(code)
    return name + LIMIT_SUFFIXES[code >> 8 & 3] if is_good(name) else name
