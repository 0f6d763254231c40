"""A loop's scans as arrays, for `assess` and `refit`.

A month holds millions of scans, so they are taken apart by position, many at a time, and never
become `Scan` objects.
"""

import gc
import json
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from controller.errors import InputError
from controller.journal.blocks import SCANS_PER_BLOCK
from controller.journal.codec import decode_opening, to_json, unpack
from controller.journal.export import reporting_damage
from controller.journal.extremes import OUTAGE_PERIODS, SegmentSignals
from controller.journal.history import RECENT_BETWEEN, SEALED_BETWEEN, History
from controller.journal.times import format_time
from controller.laws.steady_state import Constraint, SteadyState
from controller.loop.inputs import ScanInputs, is_good
from controller.loop.result import Phase, Progress, ScanResult
from controller.loop.spec import Mode, SignalNames
from controller.loop.stored import field_defaults, field_names
from controller.models.transfer import Array

# What the codes in a `Series` stand for.
MODES = tuple(Mode)
LIMITS = ("", "low", "high", "rate", "wind-up", "out of service")
CONSTRAINTS = tuple(Constraint)
MAX_BYTES = 2 * 1024**3
_CHARACTERS_AT_ONCE = 200_000
_SHORTEN = "choose a shorter time with --from"

Codes = NDArray[np.int8]
Flags = NDArray[np.bool_]
_Rows = Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Series:
    """One row for each scan, in the order in which they were made, in engineering units.

    The columns are the signals that the loop had last. NaN is a bad reading, or a signal that the
    loop did not have then. Rows are a period apart only within one of the `stretches`.
    """

    loop: str
    layout: SegmentSignals
    # The loop's table with its online changes, and the row from which it held. Oldest first.
    definitions: tuple[tuple[int, Mapping[str, Any]], ...]
    time: Array
    mode: Codes  # the actual mode, in MODES
    testing: Flags  # a plant test was under way
    detached: Flags  # an inner loop was out of auto, so its setpoint did not move the plant
    cv: Array
    cv_out_of_service: Flags
    setpoint: Array
    prediction_error: Array
    applied: Array  # as read back at the scan, so what the plant had in the period before it
    output: Array  # as the scan decided; NaN while it decides nothing
    limit: Codes  # per MV, in LIMITS
    dv: Array  # NaN for one that is not measured
    cost_rate: Array  # per hour
    # Per CV, then per MV. Without `layout.has_targets` these two have no columns.
    constraint: Codes  # in CONSTRAINTS
    shadow_price: Array

    @property
    def names(self) -> SignalNames:
        return self.layout.names

    @property
    def period_s(self) -> float:
        return self.layout.period_s

    def in_mode(self, *modes: Mode) -> Flags:
        return np.isin(self.mode, [MODES.index(mode) for mode in modes])

    def stretches(self, where: Flags | None = None) -> list[slice]:
        """The runs of rows with no outage in them, throughout which `where` holds.

        A single lost tick is no outage.
        """
        good = np.ones(len(self.time), dtype=bool) if where is None else where
        return stretches_of(self.time, self.period_s, good)


def stretches_of(time: Array, period_s: float, good: Flags) -> list[slice]:
    steps = np.diff(time) / period_s
    joined = good[1:] & good[:-1] & (steps > 0.5) & (steps < OUTAGE_PERIODS)
    starts = np.flatnonzero(good & ~np.insert(joined, 0, False))
    ends = np.flatnonzero(good & ~np.append(joined, False)) + 1
    return list(map(slice, starts.tolist(), ends.tolist()))


def read_series(
    folder: Path,
    loop: str,
    start: float = -math.inf,
    end: float = math.inf,
    report: Callable[[float], None] = lambda share: None,
    most: float = math.inf,
) -> Series:
    """Raises InputError if there are no scans between these times, or clearly more than `most`.

    `report` is told the share done.
    """
    collecting = gc.isenabled()
    gc.disable()  # it would spend a third of the time on lists that are about to be freed
    try:
        with reporting_damage(folder), History(folder) as history:
            return _read(history, (loop, start, end), report, most)
    finally:
        if collecting:
            gc.enable()


def _read(
    history: History, window: tuple[str, float, float], report: Callable[[float], None], most: float
) -> Series:
    loop, start, end = window
    blocks = history.db.execute(
        f"SELECT id, segment, count FROM blocks WHERE {SEALED_BETWEEN}", window
    ).fetchall()
    blocks.sort()
    recent = history.db.execute(
        f"SELECT segment, scan FROM recent WHERE {RECENT_BETWEEN} ORDER BY id", window
    ).fetchall()
    total = sum(count for *_, count in blocks) + len(recent)
    if total > most + 2 * SCANS_PER_BLOCK:  # the first block and the last reach beyond the times
        raise InputError(
            f"this time holds {total:,} scans of {loop}, and the limit is {most:,}; {_SHORTEN}"
        )
    arrays: dict[str, NDArray[Any]] = {}
    definitions: list[tuple[int, Mapping[str, Any]]] = []
    rows = 0
    if total:
        wanted = history.layout(recent[-1][0] if recent else blocks[-1][1])
        query = "SELECT scans FROM blocks WHERE id = ?"
        sealed = (
            (segment, unpack(history.db.execute(query, (id,)).fetchone()[0]))
            for id, segment, _ in blocks
        )
        for definition, stored, text in _batches(history, chain(sealed, recent)):
            columns = _columns(text, stored, wanted)
            inside = (columns["time"] >= start) & (columns["time"] <= end)
            if not (count := int(inside.sum())):
                continue
            arrays = arrays or _allocated(columns, total, loop)
            for name, values in columns.items():
                arrays[name][rows : rows + count] = values[inside]
            if not definitions or definitions[-1][1] is not definition:
                definitions.append((rows, definition))
            rows += count
            report(rows / total)
    if not rows:
        raise InputError(_nothing_found(history, loop))
    return Series(loop, wanted, tuple(definitions), **{k: v[:rows] for k, v in arrays.items()})


def _nothing_found(history: History, loop: str) -> str:
    if not (segments := history.segments(loop)):
        return f"the journal has no scans of {loop}; run the service first"
    first, last = (format_time(segments[k].time) for k in (0, -1))
    return f"the journal has no scans of {loop} for this time; it runs from {first} to about {last}"


def _allocated(first: Mapping[str, NDArray[Any]], rows: int, loop: str) -> dict[str, NDArray[Any]]:
    if rows * sum(values[:1].nbytes for values in first.values()) > MAX_BYTES:
        raise InputError(
            f"{rows:,} scans of {loop} would take more than {MAX_BYTES >> 30} GiB of memory; "
            + _SHORTEN
        )
    return {name: np.empty((rows, *v.shape[1:]), dtype=v.dtype) for name, v in first.items()}


def _batches(
    history: History, pieces: Iterator[tuple[int, str]]
) -> Iterator[tuple[Mapping[str, Any], SegmentSignals, str]]:
    """Lines of scans that share a definition, joined. `pieces` are (segment, lines)."""
    texts: list[str] = []
    size, at, head = 0, None, b""
    definition: Mapping[str, Any] = {}
    layout = SegmentSignals(0.0, SignalNames((), (), ()))
    for segment, text in pieces:
        changed = False
        if segment != at:
            at, query = segment, "SELECT opening FROM segments WHERE id = ?"
            (opening,) = history.db.execute(query, (segment,)).fetchone()
            changed = not _begins_with(opening, head)
        if texts and (changed or size > _CHARACTERS_AT_ONCE):
            yield definition, layout, "\n".join(texts)
            texts, size = [], 0
        if changed:
            definition, layout = decode_opening(opening).definition, history.layout(segment)
            head = to_json({"definition": definition}).removesuffix("}").encode()
        texts.append(text)
        size += len(text)
    yield definition, layout, "\n".join(texts)


def _begins_with(packed: bytes, head: bytes) -> bool:
    """A segment opens every minute, nearly always with the definition of the one before."""
    try:
        return bool(head) and zlib.decompressobj().decompress(packed, len(head)) == head
    except (zlib.error, TypeError):
        return False  # decoding it says what is wrong


def _columns(lines: str, stored: SegmentSignals, wanted: SegmentSignals) -> dict[str, NDArray[Any]]:
    text = "[" + lines.replace("\n", ",") + "]"
    try:
        scans = from_json(text)
    except ValueError:
        scans = json.loads(text)  # slower, but it accepts all that it has written
    try:
        return _taken_apart(scans, stored, wanted)
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"a scan is damaged ({error})") from error


def _taken_apart(
    scans: _Rows, stored: SegmentSignals, wanted: SegmentSignals
) -> dict[str, NDArray[Any]]:
    times, inputs, results = zip(*scans, strict=True)
    had, names = stored.names, wanted.names

    def result(name: str) -> list[Any]:
        return _field(results, ScanResult, name)

    def readings(kind: str) -> tuple[Array, Flags]:
        each = list(chain.from_iterable(_field(inputs, ScanInputs, kind)))
        values = np.array([reading[0] for reading in each], dtype=float)
        good = _coded([reading[1] for reading in each], is_good)
        return values.reshape(len(scans), -1), good.reshape(len(scans), -1) > 0

    faulty = _codes(result("cv_fault"), bool) > 0
    dv, dv_good = readings("dv")
    dv_good[:, [name in stored.unmeasured for name in had.dv]] = False
    phase = Progress._fields.index("phase")
    phases = [test[phase] if test else "" for test in result("test")]
    of_cvs = {
        "cv": np.where(faulty, np.nan, _numbers(result("cv"))),
        "setpoint": _numbers(result("setpoint")),
        "prediction_error": _numbers(result("prediction_error")),
        "cv_out_of_service": _named(result("out_of_service"), had.cv),
    }
    of_mvs = {
        "applied": np.where(readings("mv")[1], _numbers(result("applied")), np.nan),
        "output": _numbers(result("output")),
        "limit": _codes(result("limit"), LIMITS.index),
    }
    signals = had.cv + had.mv if wanted.has_targets else ()
    targeted = names.cv + names.mv if wanted.has_targets else ()
    return {
        "time": np.array(times, dtype=float),
        "mode": _coded(result("mode"), MODES.index),
        "testing": _coded(phases, lambda name: bool(name) and Phase(name).active) > 0,
        "detached": np.array(_field(inputs, ScanInputs, "detached"), dtype=bool),
        "cost_rate": np.array(result("cost_rate"), dtype=float),
        "dv": _by_name(np.where(dv_good, dv, np.nan), had.dv, names.dv),
        **{key: _by_name(values, had.cv, names.cv) for key, values in of_cvs.items()},
        **{key: _by_name(values, had.mv, names.mv) for key, values in of_mvs.items()},
        **{
            key: _by_name(values, signals, targeted)
            for key, values in _targets(result("steady_state"), len(signals)).items()
        },
    }


def _targets(states: list[Any], signals: int) -> dict[str, NDArray[Any]]:
    constraint = np.zeros((len(states), signals), dtype=np.int8)
    price = np.full((len(states), signals), np.nan)
    if signals and (rows := [k for k, state in enumerate(states) if state]):
        found = [states[k] for k in rows]
        constraint[rows] = _codes(_field(found, SteadyState, "constraint"), CONSTRAINTS.index)
        price[rows] = _numbers(_field(found, SteadyState, "shadow_price"))
    return {"constraint": constraint, "shadow_price": price}


def _field(rows: _Rows, kind: Any, name: str) -> list[Any]:
    """Of values that were stored by position, perhaps without their last fields."""
    k = field_names(kind).index(name)
    if name not in field_defaults(kind):
        return list(map(itemgetter(k), rows))
    default = field_defaults(kind)[name]
    return [row[k] if len(row) > k else default for row in rows]


def _numbers(rows: _Rows) -> Array:
    return np.fromiter(chain.from_iterable(rows), dtype=float).reshape(len(rows), -1)


def _named(rows: _Rows, names: tuple[str, ...]) -> Flags:
    if not any(rows):
        return np.zeros((len(rows), len(names)), dtype=bool)
    return np.array([[name in row for name in names] for row in rows])


def _codes(rows: _Rows, code: Callable[[Any], int]) -> Codes:
    return _coded(list(chain.from_iterable(rows)), code).reshape(len(rows), -1)


def _coded(texts: list[str], code: Callable[[Any], int]) -> Codes:
    codes = {text: code(text) for text in set(texts)}
    return np.frombuffer(bytes(map(codes.__getitem__, texts)), dtype=np.int8)


def _by_name(values: NDArray[Any], had: tuple[str, ...], wanted: tuple[str, ...]) -> NDArray[Any]:
    if had == wanted:
        return values
    absent = np.full((len(values), 1), np.nan if values.dtype.kind == "f" else 0, values.dtype)
    return np.hstack([values, absent])[:, [had.index(n) if n in had else -1 for n in wanted]]
