"""A loop's history, thinned for a plot so that spikes and gaps survive."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from controller.journal import extremes
from controller.journal.codec import decode_scan, unpack
from controller.journal.extremes import SegmentSignals, decode_layout
from controller.journal.history import RECENT_BETWEEN, SEALED_BETWEEN, History
from controller.models.transfer import Array

# A window with more scans is drawn from the roll-up, which still gives it 300 points.
MOST_SCANS_DECODED = 300 * extremes.SCANS_PER_ROW
BLOCKS_AT_ONCE = 2000


class Trend(NamedTuple):
    """Row i covers the scans around time[i]; column j is series[j]. NaN is a gap."""

    series: list[tuple[str, str, str]]
    time: Array
    low: Array
    high: Array


def read_trend(
    history: History, loop: str, layout: SegmentSignals, start: float, end: float, points: int
) -> Trend:
    """The series of `layout`, in about that many points. Memory does not grow with the window."""
    width = (end - start) / points
    most_decoded = min(MOST_SCANS_DECODED, points * extremes.SCANS_PER_ROW)
    # Each row carries its period in a last column, as the period may have been changed.
    rows = np.empty((0, 3 + 3 * len(layout.series)))
    for stored, batch in _batches(history, loop, start, end, most_decoded):
        batch = batch[(batch[:, 1] >= start) & (batch[:, 0] <= end)]
        if len(batch):
            rows = _thinned(np.vstack([rows, _rearranged(batch, stored, layout)]), width)

    first, last, low, high, breaks = extremes.parts(rows[:, :-1])
    # A point with good values and a break is followed by one that holds the gap.
    repeats = 1 + (breaks * np.isfinite(low)).any(axis=1)
    gap = np.repeat(breaks > 0, repeats, axis=0)
    gap[np.cumsum(repeats) - repeats] = False
    low, high = (np.where(gap, np.nan, np.repeat(part, repeats, axis=0)) for part in (low, high))
    return Trend(
        layout.series, np.repeat(np.clip((first + last) / 2, start, end), repeats), low, high
    )


def _batches(
    history: History, loop: str, start: float, end: float, most_decoded: int
) -> Iterator[tuple[SegmentSignals, Array]]:
    """Rows in the order of time, a bounded number at once, with the layout they were stored in."""
    db, window = history.db, (loop, start, end)
    (scans,) = db.execute(
        f"SELECT total(count) FROM (SELECT count FROM blocks WHERE {SEALED_BETWEEN} LIMIT ?)",
        (*window, most_decoded + 1),
    ).fetchone()
    query = (
        "SELECT layout, {} FROM blocks JOIN segments ON segments.id = segment"
        f" WHERE {SEALED_BETWEEN} ORDER BY last"
    )
    if scans <= most_decoded:
        for text, same in groupby(db.execute(query.format("scans"), window), itemgetter(0)):
            stored = decode_layout(text)
            yield stored, np.vstack([_decoded(block[1], stored.plots_targets) for block in same])
    else:
        cursor = db.execute(query.format("extremes"), window)
        while blocks := cursor.fetchmany(BLOCKS_AT_ONCE):
            for text, same in groupby(blocks, itemgetter(0)):
                stored = decode_layout(text)
                rows = np.frombuffer(b"".join(block[1] for block in same))
                yield stored, rows.reshape(-1, 2 + 3 * len(stored.series))

    recent = f"SELECT segment, time, plotted FROM recent WHERE {RECENT_BETWEEN}"
    for segment, same in groupby(db.execute(recent, window).fetchall(), itemgetter(0)):
        _, times, values = zip(*same, strict=True)
        yield history.layout(segment), extremes.rows_of(list(times), b"".join(values))


# A live trend reads the same blocks every second, and a large unit's are slow to decode.
@lru_cache(maxsize=96)
def _decoded(block: bytes, with_targets: bool) -> Array:
    scans = [decode_scan(0, line) for line in unpack(block).split("\n")]
    packed = b"".join(extremes.plotted(scan.inputs, scan.result, with_targets) for scan in scans)
    return extremes.rows_of([scan.time for scan in scans], packed)


def _rearranged(rows: Array, stored: SegmentSignals, wanted: SegmentSignals) -> Array:
    """Series are matched by name; one that the loop did not have then is a gap."""
    place = {series: i for i, series in enumerate(stored.series)}
    columns = np.array([place.get(series, -1) for series in wanted.series])
    first, last, low, high, breaks = extremes.parts(rows)
    picked = (
        np.where(columns < 0, absent, part[:, columns])
        for part, absent in ((low, np.nan), (high, np.nan), (breaks, 1.0))
    )
    return np.column_stack([first, last, *picked, np.full(len(rows), stored.period_s)])


def _thinned(rows: Array, width: float) -> Array:
    # Scans may be out of order after the clock was set back.
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    rows, periods = rows[:, :-1], rows[:, -1]
    *_, breaks = extremes.parts(rows)
    breaks[extremes.outages(rows, np.maximum(periods[:-1], periods[1:])) - 1] = 1
    # Buckets are fixed in time, so that a live trend does not shimmer as its window moves.
    bucket = rows[:, 0] // width
    starts = np.flatnonzero(np.diff(bucket, prepend=-np.inf))
    return np.column_stack([extremes.merged(rows, starts), np.maximum.reduceat(periods, starts)])
