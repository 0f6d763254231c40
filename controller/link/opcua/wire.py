"""Read and Write in OPC UA's binary encoding (Part 6, 5.2), for scalar numbers.

asyncua builds and walks a tree of objects for each item, which costs more than the control law
that the item feeds. Here each tag is encoded once, and replies go straight to readings.
"""

import functools
import math
import struct
from dataclasses import dataclass, field
from types import SimpleNamespace

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary
from asyncua.ua.status_codes import get_name_and_doc

from controller.link.driver import Doubles
from controller.link.numbers import NUMBER_TYPES, NumberType
from controller.loop.inputs import GOOD, LIMIT_SUFFIXES, Reading, is_good

_COUNT = struct.Struct("<i")
_STATUS = struct.Struct("<I")
_TIME = struct.Struct("<q")
_NULL_STRING = _COUNT.pack(-1)
_VALUE_ATTRIBUTE = _STATUS.pack(ua.AttributeIds.Value) + _NULL_STRING
_FRESH_WITH_SOURCE_TIME = struct.pack("<di", 0.0, ua.TimestampsToReturn.Source)
_UNIX_EPOCH = 116_444_736_000_000_000  # in OPC UA's steps of 100 ns since 1601
# Bits of a DataValue's encoding mask.
_HAS_VALUE, _HAS_STATUS, _HAS_SOURCE_TIME = 1, 2, 4
_IS_ARRAY = 0x80  # of a Variant's
_TRAILING_BYTES = [8 * bool(m & 8) + 2 * bool(m & 16) + 2 * bool(m & 32) for m in range(256)]
_new = tuple.__new__
_TYPE_IDS = {name: ua.VariantType[name].value for name in NUMBER_TYPES}
_UNPACK = {_TYPE_IDS[n]: (k.layout.unpack_from, 1 + k.layout.size) for n, k in NUMBER_TYPES.items()}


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


def read_item(node: ua.NodeId) -> bytes:
    no_data_encoding = b"\0\0" + _NULL_STRING
    return ua_binary.nodeid_to_binary(node) + _VALUE_ATTRIBUTE + no_data_encoding


def write_prefix(node: ua.NodeId, kind: NumberType) -> bytes:
    """All of an item but its number. No status or timestamp: many servers refuse them."""
    head = bytes((_HAS_VALUE, _TYPE_IDS[kind.name]))
    return ua_binary.nodeid_to_binary(node) + _VALUE_ATTRIBUTE + head


def array_item(node: ua.NodeId, numbers: tuple[float, ...]) -> bytes:
    head = _VALUE_ATTRIBUTE + bytes((_HAS_VALUE, _TYPE_IDS["Double"] | _IS_ARRAY))
    body = struct.pack(f"<i{len(numbers)}d", len(numbers), *numbers)
    return ua_binary.nodeid_to_binary(node) + head + body


def read_request(items: list[bytes]) -> Request:
    body = _FRESH_WITH_SOURCE_TIME + _COUNT.pack(len(items)) + b"".join(items)
    return Request(TypeId=_READ, Parameters=EncodedParameters(body))


def write_request(items: list[bytes]) -> Request:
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
                lack = "BadTypeMismatch" if data[at] else lack
                rest = Buffer(data, at)
                other = ua_binary.variant_from_binary(rest)
                at = len(data) - len(rest)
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
        if other is not None and other.VariantType is ua.VariantType.Double and is_good(status):
            found[-1] = array = Doubles(*found[-1])
            array.numbers = tuple(n for n in other.Value or () if isinstance(n, float))
    return found


def data_value(data: bytes) -> ua.DataValue:
    """The first result, of any type."""
    value: ua.DataValue = ua_binary.struct_from_binary(ua.DataValue, Buffer(data))
    return value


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
