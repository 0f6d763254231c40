"""Scans and checkpoints as JSON, which keeps every float exactly, NaN included."""

import json
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import astuple

from controller.loop.inputs import Command, ScanInputs
from controller.loop.result import ScanResult
from controller.loop.stored import field_defaults, field_names, reader

to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False, default=astuple).encode
_up_to_result = msgspec.json.Decoder(tuple[float, ScanInputs, msgspec.Raw]).decode
_value_at = json.JSONDecoder().raw_decode
_SOURCES = field_names(ScanInputs).index("sources")
_NO_SOURCES = tuple(map(field_defaults(ScanInputs).get, field_names(ScanInputs)[_SOURCES:]))
_OUTLOOK = field_names(ScanResult).index("steady_state")
_NO_OUTLOOK = tuple(map(field_defaults(ScanResult).get, field_names(ScanResult)[_OUTLOOK:]))


class Scan(NamedTuple):
    time: float
    segment: int
    inputs: ScanInputs
    result: ScanResult


class Opening(NamedTuple):
    """What a segment starts from. Scans whose beginning was lost have no snapshot."""

    definition: Mapping[str, Any]
    snapshot: dict[str, Any] | None


def encode_scan(time: float, inputs: ScanInputs, result: ScanResult) -> str:
    """One line: the fields in the order of their classes. Most loops have no use for the last."""
    read, made = astuple(inputs), astuple(result)
    read = read[:_SOURCES] if read[_SOURCES:] == _NO_SOURCES else read
    made = made[:_OUTLOOK] if made[_OUTLOOK:] == _NO_OUTLOOK else made
    scan = time, read, made
    try:
        line = msgspec.json.encode(scan).decode()
    except (TypeError, ValueError):  # a number of numpy's, or text that is not Unicode
        return to_json(scan)
    # That is ten times quicker, but it writes NaN and infinity as null, like None.
    nones = inputs.written.count(None) + made.count(None)
    return line if line.count("null") == nones else to_json(scan)


def decode_scan(segment: int, line: str) -> Scan:
    """Raises ValueError if the line is damaged, as do the other decoders."""
    try:
        time, inputs, result = json.loads(line)
        return Scan(time, segment, reader(ScanInputs)(inputs), reader(ScanResult)(result))
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"a scan is damaged ({error})") from error


def decode_inputs(line: str) -> tuple[float, ScanInputs]:
    """A scan's time and inputs. The result is most of a line, and is skipped."""
    try:
        return _up_to_result(line)[:2]
    except ValueError:  # NaN, which is no part of standard JSON
        time, end = _value_at(line, 1)
        return time, reader(ScanInputs)(_value_at(line, end + 1)[0])


def pack(text: str) -> bytes:
    return zlib.compress(text.encode(), 3)


def unpack(packed: bytes) -> str:
    try:
        return zlib.decompress(packed).decode()
    except (zlib.error, TypeError) as error:
        raise ValueError("its checksum is wrong") from error


def encode_opening(opening: Opening) -> bytes:
    return pack(to_json({"definition": dict(opening.definition), "snapshot": opening.snapshot}))


def has_definition(definition: Mapping[str, Any]) -> Callable[[bytes], bool]:
    """A quick test of an encoded opening, which leaves its far larger snapshot packed."""
    head = to_json({"definition": dict(definition)}).removesuffix("}").encode()

    def test(packed: bytes) -> bool:
        try:
            return zlib.decompressobj().decompress(packed, len(head)) == head
        except (zlib.error, TypeError):
            return False

    return test


def decode_opening(packed: bytes) -> Opening:
    return Opening(**json.loads(unpack(packed)))


def decode_command(fields: list[Any]) -> Command:
    command: Command = reader(Command)(fields)
    return command
