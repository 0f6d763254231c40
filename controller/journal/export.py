"""History as CSV, for `steadyloop export` and the console's downloads.

Each export is an iterator of pieces of text. The files are closed between pieces, so a slow reader
holds nothing up and memory stays flat.
"""

import csv
import io
import math
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from controller.errors import SteadyloopError
from controller.journal.codec import Scan
from controller.journal.extremes import SegmentSignals, decode_layout
from controller.journal.history import History
from controller.journal.ledger import TEXTS, Event, has_plant_times, read_events
from controller.journal.times import format_time
from controller.loop.explanation import targets_of
from controller.loop.inputs import GOOD, is_good
from controller.loop.result import ScanResult
from controller.text import csv_safe

EVENT_KINDS = {
    "audit": ("write", "refusal", "login", "service"),
    "alarms": ("alarm", "cleared", "acknowledged"),
}
BLOCKS_PER_PIECE = 32
EVENTS_PER_PIECE = 2000

_LOOP_COLUMNS = ("Mode", "RequestedMode", "ModeReason")
_TARGET_COLUMNS = ("Target", "Constraint", "ShadowPrice")
_SIGNAL_COLUMNS = {
    "cv": ("Value", "Setpoint", "Status"),
    "mv": ("Output", "Applied", "Limit"),
    "dv": ("Value", "Status"),
}


@contextmanager
def reporting_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, ValueError) as error:
        raise SteadyloopError(f"{folder}: the journal is damaged: {error}") from error


def scans_csv(folder: Path, loop: str, start: float, end: float) -> Iterator[str]:
    """The header, then a row for each scan. It has every signal that the loop had in that time."""
    with reporting_damage(folder):
        with History(folder) as history:
            layouts = history.layouts(loop, start, end)
            edges = history.block_ends(loop, start, end)[BLOCKS_PER_PIECE::BLOCKS_PER_PIECE]
        names = [*map(_columns, layouts), *map(_outlook_columns, layouts)]
        header = list(dict.fromkeys(name for group in (_LOOP_COLUMNS, *names) for name in group))
        yield _lines([["time", *map(csv_safe, header)]])
        for after, until in pairwise([math.nextafter(start, -math.inf), *edges, end]):
            with History(folder) as history:
                scans = history.between(loop, math.nextafter(after, math.inf), until)
                piece = _lines(_scan_rows(history, scans, header))
            yield piece


def events_csv(
    folder: Path,
    what: str,
    loop: str | None,
    start: float,
    end: float,
    kind: str | None = None,
    search: str = "",
) -> Iterator[str]:
    """The header, then the audit trail or the alarms' history, or one `kind`; oldest first."""
    kinds, after = [kind] if kind else EVENT_KINDS[what], 0
    with reporting_damage(folder):
        lock_step = has_plant_times(folder)
        header = _lines([["time", *TEXTS, *["plant_time"] * lock_step]])
        while True:
            events = read_events(
                folder,
                loop=loop,
                kinds=kinds,
                start=start,
                end=end,
                after=after,
                search=search,
                limit=EVENTS_PER_PIECE,
            )
            yield header + _lines(_event_cells(event, lock_step) for event in events)
            if len(events) < EVENTS_PER_PIECE:
                return
            header, after = "", events[-1].id


def _event_cells(event: Event, lock_step: bool) -> list[str]:
    plant_time = format_time(event.plant_time) if event.plant_time else ""
    texts = (_text(getattr(event, key)) for key in TEXTS)
    return [format_time(event.time), *texts, *[plant_time] * lock_step]


def series(
    history: History, loop: str, start: float, backwards: bool
) -> Iterator[tuple[float, dict[str, str]]]:
    """Each scan's time, to the microsecond, and its cells by column, from `start` on or back."""
    sign = -1 if backwards else 1
    near, far = start - sign * 1e-6, sign * math.inf
    ends = history.block_ends(loop, *sorted((near, far)))[::sign]
    for edge, next_edge in pairwise(dict.fromkeys([near, *ends, far])):
        scans = history.between(loop, *sorted((math.nextafter(edge, far), next_edge)))
        for time, cells in _named_cells(history, sorted(scans, key=lambda scan: sign * scan.time)):
            if sign * round(time, 6) >= sign * start:
                yield round(time, 6), cells


@lru_cache(maxsize=64)
def stored_columns(layout: str) -> frozenset[str]:
    return frozenset(_all_columns(decode_layout(layout)))


def _all_columns(layout: SegmentSignals) -> list[str]:
    return [*_LOOP_COLUMNS, *_columns(layout), *_outlook_columns(layout)]


def _columns(layout: SegmentSignals) -> list[str]:
    return [
        f"{name}.{column}"
        for kind, columns in _SIGNAL_COLUMNS.items()
        for name in getattr(layout.names, kind)
        if name not in layout.unmeasured
        for column in columns
    ]


def _outlook_columns(layout: SegmentSignals) -> list[str]:
    columns = [f"{name}.Estimate" for name in layout.unmeasured]
    if layout.has_targets:
        columns += [
            f"{name}.{of}" for name in layout.names.cv + layout.names.mv for of in _TARGET_COLUMNS
        ]
        columns += [*(f"{name}.Why" for name in layout.names.mv), "CostRate", "Yielding"]
    return columns


def _scan_rows(history: History, scans: Iterable[Scan], header: list[str]) -> Iterator[list[str]]:
    for time, cells in _named_cells(history, scans):
        yield [format_time(time), *[cells.get(name, "") for name in header]]


def _named_cells(history: History, scans: Iterable[Scan]) -> Iterator[tuple[float, dict[str, str]]]:
    segment, names = None, []
    for scan in scans:
        if scan.segment != segment:
            segment, layout = scan.segment, history.layout(scan.segment)
            names = _all_columns(layout)
        row = _cells(scan, layout) + _outlook_cells(scan.result, layout)
        yield scan.time, dict(zip(names, row, strict=True))


def _cells(scan: Scan, layout: SegmentSignals) -> list[str]:
    inputs, result = scan.inputs, scan.result
    cells = [result.mode, result.requested, csv_safe(result.reason)]
    for value, setpoint, fault in zip(result.cv, result.setpoint, result.cv_fault, strict=True):
        cells += [_number(value, not fault), _number(setpoint), csv_safe(fault) or GOOD]
    for j, reading in enumerate(inputs.mv):
        applied = _number(result.applied[j], is_good(reading.status))
        cells += [_number(result.output[j]), applied, result.limit[j]]
    for name, (value, status, _) in zip(layout.names.dv, inputs.dv, strict=True):
        if name not in layout.unmeasured:
            cells += [_number(value, is_good(status)), csv_safe(status)]
    return cells


def _outlook_cells(result: ScanResult, layout: SegmentSignals) -> list[str]:
    cells = [_number(result.estimate_of(layout.names.dv.index(name))) for name in layout.unmeasured]
    if layout.has_targets:
        steady = result.steady_state
        targets = targets_of(layout.names.cv, layout.names.mv, result, steady)
        for target, constraint, price, _ in targets.values():
            cells += [_number(target), constraint, _number(price)]
        cells += [csv_safe(targets[name].why) for name in layout.names.mv]
        cells += [_number(result.cost_rate), csv_safe(", ".join(steady.yielding if steady else ()))]
    return cells


def _number(value: float, good: bool = True) -> str:
    return repr(value) if good and math.isfinite(value) else ""


def _text(cell: str) -> str:
    """A negative number stays a number."""
    try:
        return cell if math.isfinite(float(cell)) and cell == cell.strip() else csv_safe(cell)
    except ValueError:
        return csv_safe(cell)


def _lines(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
