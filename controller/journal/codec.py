"""Scans and checkpoints as JSON, which keeps every float exactly, NaN included."""

import json
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from controller.loop.inputs import Action, Command, Reading, ScanInputs, Written
from controller.loop.result import Alarm, AlarmKind, Counters, Phase, Progress, ScanResult
from controller.loop.spec import Mode

to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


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
    """One line: the fields in the order of their classes."""
    return to_json((time, inputs, result))


def decode_scan(segment: int, line: str) -> Scan:
    """Raises ValueError if the line is damaged, as do the other decoders."""
    try:
        time, inputs, result = json.loads(line)
        return Scan(time, segment, _inputs(inputs), _result(result))
    except TypeError as error:
        raise ValueError(f"a scan is damaged ({error})") from error


def pack(text: str) -> bytes:
    return zlib.compress(text.encode(), 3)


def unpack(packed: bytes) -> str:
    try:
        return zlib.decompress(packed).decode()
    except (zlib.error, TypeError) as error:
        raise ValueError("its checksum is wrong") from error


def encode_opening(opening: Opening) -> bytes:
    return pack(to_json({"definition": dict(opening.definition), "snapshot": opening.snapshot}))


def decode_opening(packed: bytes) -> Opening:
    return Opening(**json.loads(unpack(packed)))


def _frozen(fields: list[Any]) -> list[Any]:
    return [tuple(field) if type(field) is list else field for field in fields]


def _inputs(fields: list[Any]) -> ScanInputs:
    raw: Any = ScanInputs(*_frozen(fields))
    inputs: ScanInputs = raw._replace(
        cv=tuple([Reading(*reading) for reading in raw.cv]),
        mv=tuple([Reading(*reading) for reading in raw.mv]),
        dv=tuple([Reading(*reading) for reading in raw.dv]),
        available=tuple([Reading(*reading) for reading in raw.available]),
        written=tuple([written and Written(*written) for written in raw.written]),
        commands=tuple([decode_command(command) for command in raw.commands]),
        remote=tuple(map(tuple, raw.remote)),
    )
    return inputs


def decode_command(fields: list[Any]) -> Command:
    id, action, *rest = fields
    return Command(id, Action(action), *rest)


def _result(fields: list[Any]) -> ScanResult:
    raw: Any = ScanResult(*_frozen(fields))
    result: ScanResult = raw._replace(
        requested=Mode(raw.requested),
        mode=Mode(raw.mode),
        alarms=tuple([Alarm(AlarmKind(kind), *rest) for kind, *rest in raw.alarms]),
        refused=tuple(map(tuple, raw.refused)),
        counters=Counters(*raw.counters),
        test=raw.test and Progress(raw.test[0], Phase(raw.test[1]), *raw.test[2:]),
    )
    return result
