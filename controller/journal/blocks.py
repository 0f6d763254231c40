"""The journal's tables, and their upkeep.

A scan is first appended to `recent`, which has no index and so costs one sequential write however
many loops there are. `seal` then packs each loop's scans into compressed, indexed blocks.
"""

import sqlite3
from itertools import groupby
from operator import itemgetter

from controller.journal.codec import pack
from controller.journal.extremes import decode_layout, rolled_up

FILE = "journal.db"
SCANS_PER_BLOCK = 64
# The most that one step of pruning drops. New scans and restarting loops wait for a step to end.
SEGMENTS_PER_STEP = 500
PAGES_PER_STEP = 512
SCHEMA = """
CREATE TABLE segments (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    loop TEXT NOT NULL,
    time REAL NOT NULL,
    stored REAL NOT NULL,
    after_gap INTEGER NOT NULL,
    layout TEXT NOT NULL,
    opening BLOB NOT NULL
);
CREATE INDEX segments_by_loop ON segments (loop, id);
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY,
    segment INTEGER NOT NULL REFERENCES segments ON DELETE CASCADE,
    loop TEXT NOT NULL,
    first REAL NOT NULL,
    last REAL NOT NULL,
    count INTEGER NOT NULL,
    extremes BLOB NOT NULL,
    scans BLOB NOT NULL
);
CREATE INDEX blocks_by_time ON blocks (loop, last, first);
CREATE INDEX blocks_by_segment ON blocks (segment);
CREATE TABLE recent (
    id INTEGER PRIMARY KEY,
    segment INTEGER NOT NULL,
    loop TEXT NOT NULL,
    time REAL NOT NULL,
    plotted BLOB NOT NULL,
    scan TEXT NOT NULL
);
"""


def seal(db: sqlite3.Connection) -> int:
    """Empty `recent` into blocks. Returns the id of the newest segment."""
    rows = db.execute(
        "SELECT segment, loop, time, plotted, scan FROM recent ORDER BY id"
    ).fetchall()
    rows.sort(key=itemgetter(0))
    db.execute("DELETE FROM recent")
    for (segment, loop), group in groupby(rows, itemgetter(0, 1)):
        scans = list(group)
        (layout,) = db.execute("SELECT layout FROM segments WHERE id = ?", (segment,)).fetchone()
        for start in range(0, len(scans), SCANS_PER_BLOCK):
            _, _, times, plotted, lines = zip(*scans[start : start + SCANS_PER_BLOCK], strict=True)
            extremes = rolled_up(list(times), b"".join(plotted), decode_layout(layout).period_s)
            packed = pack("\n".join(lines))
            db.execute(
                "INSERT INTO blocks (segment, loop, first, last, count, extremes, scans)"
                " VALUES (?, ?, ?, ?, ?, ?, ?)",
                (segment, loop, min(times), max(times), len(times), extremes, packed),
            )
    return int(db.execute("SELECT coalesce(max(id), 0) FROM segments").fetchone()[0])


def prune(db: sqlite3.Connection, sealed: int, stored_before: float, max_bytes: int) -> bool:
    """One step of dropping the oldest segments. Returns whether there may be more to drop.

    `sealed` is what `seal` returned. The segment that was each loop's newest then stays: a restart
    needs it, and `recent` may refer to it.
    """
    oldest = db.execute(
        "SELECT id, stored FROM segments AS old WHERE EXISTS"
        " (SELECT 1 FROM segments WHERE loop = old.loop AND id > old.id AND id <= ?)"
        " ORDER BY id LIMIT ?",
        (sealed, SEGMENTS_PER_STEP),
    ).fetchall()
    max_pages, enough = max_bytes // _pragma(db, "page_size"), _used_pages(db) - PAGES_PER_STEP
    for id, stored in oldest:
        used = _used_pages(db)
        if stored >= stored_before and used <= max_pages:
            return False
        if used <= enough:
            return True
        db.execute("DELETE FROM segments WHERE id = ?", (id,))
    return len(oldest) == SEGMENTS_PER_STEP


def shrink(db: sqlite3.Connection, max_bytes: int, spare_bytes: int) -> bool:
    """One step of cutting the file to `max_bytes`, and its free pages to `spare_bytes`.

    SQLite searches the list of free pages for each page that it gives back, so a list that was
    left to grow would take quadratic time. Returns whether there is more to cut.
    """
    size, free = _pragma(db, "page_size"), _pragma(db, "freelist_count")
    too_large = _pragma(db, "page_count") - max_bytes // size
    excess = min(max(too_large, free - spare_bytes // size), free)
    step = 2 * PAGES_PER_STEP  # to keep up with `prune`, whose last segment overshoots
    if excess > 0:
        db.executescript(f"PRAGMA incremental_vacuum({min(excess, step)})")
    return excess > step


def _used_pages(db: sqlite3.Connection) -> int:
    return _pragma(db, "page_count") - _pragma(db, "freelist_count")


def _pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])
