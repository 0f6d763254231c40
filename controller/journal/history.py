"""Reads the journal, also while the service writes it."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

from controller.journal import blocks
from controller.journal.codec import (
    Opening,
    Scan,
    decode_opening,
    decode_scan,
    has_definition,
    unpack,
)
from controller.journal.database import open_for_reading
from controller.journal.extremes import SegmentSignals, decode_layout

# Conditions on (loop, start, end).
SEALED_BETWEEN = "blocks.loop = ? AND last >= ? AND first <= ?"
RECENT_BETWEEN = "loop = ? AND time BETWEEN ? AND ?"


class Segment(NamedTuple):
    """A checkpoint and the unbroken scans after it. Ids give the true order; times may not."""

    id: int
    time: float
    after_gap: bool


class History:
    """One consistent view of the journal. Close it soon: an open view keeps the log growing.

    Damaged data raises ValueError, and a damaged file sqlite3.Error.
    """

    def __init__(self, folder: Path) -> None:
        self.db = open_for_reading(folder / blocks.FILE)
        self.db.execute("BEGIN")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.db.close()

    def loops(self) -> list[str]:
        return [name for (name,) in self.db.execute("SELECT DISTINCT loop FROM segments")]

    def segments(self, loop: str, newest: int = -1) -> list[Segment]:
        """All, or that many of the newest; oldest first."""
        rows = self.db.execute(
            "SELECT id, time, after_gap FROM segments WHERE loop = ? ORDER BY id DESC LIMIT ?",
            (loop, newest),
        ).fetchall()
        return [Segment(id, time, bool(after_gap)) for id, time, after_gap in reversed(rows)]

    def last_scan(self, loop: str) -> float:
        """Its time, which in lock-step runs ahead of the clock. The loop must have a segment."""
        (newest,) = self.segments(loop, newest=1)
        return max([newest.time, *(scan.time for scan in self.scans(newest.id))])

    def opening(self, segment: int) -> Opening:
        query = "SELECT opening FROM segments WHERE id = ?"
        return decode_opening(self.db.execute(query, (segment,)).fetchone()[0])

    def layout(self, segment: int) -> SegmentSignals:
        query = "SELECT layout FROM segments WHERE id = ?"
        return decode_layout(self.db.execute(query, (segment,)).fetchone()[0])

    def layouts(self, loop: str, start: float, end: float) -> list[SegmentSignals]:
        """Each that the loop had between these times, oldest first."""
        rows = self.db.execute(
            "SELECT layout FROM segments WHERE id IN"
            f" (SELECT segment FROM blocks WHERE {SEALED_BETWEEN}"
            f" UNION SELECT segment FROM recent WHERE {RECENT_BETWEEN})"
            " GROUP BY layout ORDER BY min(id)",
            (loop, start, end) * 2,
        )
        return [decode_layout(text) for (text,) in rows]

    def clocks(self, loop: str) -> list[tuple[float, float]]:
        """The wall clock's time and the scans' time at each checkpoint. Lock-step parts them."""
        query = "SELECT stored, time FROM segments WHERE loop = ? ORDER BY id"
        return self.db.execute(query, (loop,)).fetchall()

    def definitions(
        self, loop: str, start: float, end: float, most: int
    ) -> Iterator[tuple[float, Mapping[str, Any]]]:
        """Each that the loop had between these times, with the time from which it held.

        Of segments that begin within one `most`th of that time, only the last is looked at.
        """
        rows = self.db.execute(
            "SELECT max(id), time FROM segments WHERE id IN"
            f" (SELECT segment FROM blocks WHERE {SEALED_BETWEEN}"
            f" UNION SELECT segment FROM recent WHERE {RECENT_BETWEEN})"
            " GROUP BY CAST(time / ? AS INTEGER) ORDER BY time",
            (*(loop, start, end) * 2, (end - start) / most),
        ).fetchall()
        known = None
        for id, time in rows:
            (packed,) = self.db.execute(
                "SELECT opening FROM segments WHERE id = ?", (id,)
            ).fetchone()
            if not (known and known(packed)):
                definition = decode_opening(packed).definition
                known = has_definition(definition)
                yield time, definition

    def block_ends(self, loop: str, start: float, end: float) -> list[float]:
        query = "SELECT last FROM blocks WHERE loop = ? AND last BETWEEN ? AND ? ORDER BY last"
        return [last for (last,) in self.db.execute(query, (loop, start, end))]

    def scans(self, segment: int) -> Iterator[Scan]:
        yield from self._sealed("segment = ?", (segment,))
        yield from self._recent("segment = ?", (segment,))

    def between(self, loop: str, start: float = -math.inf, end: float = math.inf) -> Iterator[Scan]:
        """In the order in which they were made."""
        yield from self.sealed(loop, start, end)
        yield from self._recent(RECENT_BETWEEN, (loop, start, end))

    def sealed(self, loop: str, start: float, end: float) -> Iterator[Scan]:
        """The part of `between` that is already in blocks."""
        scans = self._sealed(SEALED_BETWEEN, (loop, start, end))
        return (scan for scan in scans if start <= scan.time <= end)

    def _sealed(self, condition: str, values: tuple[object, ...]) -> Iterator[Scan]:
        found = self.db.execute(f"SELECT id FROM blocks WHERE {condition}", values).fetchall()
        for id in sorted(found):
            query = "SELECT segment, scans FROM blocks WHERE id = ?"
            segment, packed = self.db.execute(query, id).fetchone()
            for line in unpack(packed).split("\n"):
                yield decode_scan(segment, line)

    def _recent(self, condition: str, values: tuple[object, ...]) -> Iterator[Scan]:
        query = f"SELECT segment, scan FROM recent WHERE {condition} ORDER BY id"
        for segment, line in self.db.execute(query, values).fetchall():
            yield decode_scan(segment, line)
