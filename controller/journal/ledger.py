"""The ledger: what must survive a power cut. Events, and the station's own standing facts.

It is a file of its own, so that a command never waits behind scans, and so that the loss of one
file does not take both the loops' states and the operators' setpoints.
"""

import asyncio
import json
import math
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import closing
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import structlog

from controller.config.settings import StationSettings
from controller.journal.codec import to_json
from controller.journal.database import Database, StorageError, open_for_reading

FILE = "ledger.db"
MAX_TEXT = 2000  # characters in any field of an event
MAX_WAITING = 20_000  # events in memory while the disk is full
EVENTS_PER_STEP = 5000  # the most that one step of pruning drops; commands wait for a step to end
_BYTES_PER_EVENT = 10_000  # of the size limit, for each kind; an event takes some 200
TEXTS = ("kind", "loop", "subject", "user", "old", "new", "message")
_UNLOGGED = ("time", "kind", "plant_time")
_SCHEMA = """
CREATE TABLE events (
    time REAL NOT NULL,
    kind TEXT NOT NULL,
    loop TEXT NOT NULL,
    subject TEXT NOT NULL,
    user TEXT NOT NULL,
    old TEXT NOT NULL,
    new TEXT NOT NULL,
    message TEXT NOT NULL,
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    plant_time REAL
);
CREATE INDEX events_by_loop ON events (loop, time);
CREATE INDEX events_by_kind ON events (kind, id);
CREATE TABLE facts (
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (kind, name)
);
"""

log = structlog.get_logger()

# By kind and name: plain data, or None to forget it.
Facts: TypeAlias = Mapping[tuple[str, str], Any]


class Event(NamedTuple):
    time: float
    kind: str  # write, refusal, alarm, cleared, acknowledged, login or service
    loop: str = ""
    subject: str = ""  # a tag's name, or what an alarm is about
    user: str = ""
    old: str = ""
    new: str = ""
    message: str = ""
    id: int = 0  # given when it is stored
    plant_time: float | None = None  # in lock-step, that of its loop's latest scan


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.database = Database(folder / FILE, _SCHEMA, "FULL")
        self.plant_time: Callable[[str], float | None] = lambda loop: None
        self._facts: dict[tuple[str, str], Any] = {}
        self._unsaved: set[tuple[str, str]] = set()
        self._events: deque[Event] = deque(maxlen=MAX_WAITING)
        self._committing = asyncio.Lock()

    async def open(self) -> None:
        """Raises InputError if it has a newer format or cannot be read."""
        try:
            self._facts = await self.database.run(_read_facts)
        except StorageError:
            # On a full disk it cannot be opened for writing, yet it may hold setpoints.
            path = self.database.path
            if path.exists() and path.stat().st_size:
                with closing(open_for_reading(path)) as db:
                    self._facts = _read_facts(db)

    def fact(self, kind: str, name: str) -> Any:
        return self._facts.get((kind, name))

    def facts(self, kind: str) -> dict[str, Any]:
        return {name: value for (k, name), value in self._facts.items() if k == kind}

    def note(self, event: Event) -> None:
        """Log it, and store it with the next commit."""
        self._events.append(_logged(self._stamped(event)))

    def remember(self, facts: Facts) -> None:
        """Store them with the next commit."""
        self._apply(facts)
        self._unsaved.update(facts)

    def rewrite(self) -> None:
        """Store every fact again, after the file was replaced."""
        self._unsaved.update(self._facts)

    async def commit(self, facts: Facts | None = None, events: Iterable[Event] = ()) -> None:
        """Returns once these, and all before them, are on disk. On StorageError they are void."""
        own = list(map(self._stamped, events))
        # One at a time, or a later commit could store a fact as it was before this one.
        async with self._committing:
            await self._commit(facts or {}, own)

    async def _commit(self, facts: Facts, own: list[Event]) -> None:
        earlier, unsaved = list(self._events), self._unsaved
        if not (facts or own or earlier or unsaved):
            return
        self._events.clear()
        self._unsaved = set()
        changed = {key: self._facts.get(key) for key in unsaved} | dict(facts)
        try:
            await self.database.run(lambda db: _store(db, changed, [*earlier, *map(_cut, own)]))
        except StorageError:
            self._events = deque([*earlier, *self._events], MAX_WAITING)
            self._unsaved |= unsaved
            raise
        self._apply(facts)
        for event in own:
            _logged(event)

    async def prune(self, settings: StationSettings) -> bool:
        """One step of dropping old events. Returns whether there may be more to drop."""
        before = time.time() - settings.retention_s
        most = max(settings.max_journal_bytes // _BYTES_PER_EVENT, 1000)
        return await self.database.run(lambda db: _prune(db, before, most))

    def _stamped(self, event: Event) -> Event:
        return event._replace(plant_time=self.plant_time(event.loop))

    def _apply(self, facts: Facts) -> None:
        for key, value in facts.items():
            if value is None:
                self._facts.pop(key, None)
            else:
                self._facts[key] = value


def read_events(
    folder: Path,
    *,
    loop: str | None = None,
    kinds: Collection[str] = (),
    start: float = -math.inf,
    end: float = math.inf,
    before: int | None = None,
    after: int | None = None,
    search: str = "",
    limit: int = 1000,
) -> list[Event]:
    """Newest first. `before` is an event's id, for the next page; `after` reverses the order.

    Every word of `search` must be somewhere in an event's texts.
    """
    conditions: dict[str, tuple[object, ...]] = {"time BETWEEN ? AND ?": (start, end)}
    if loop is not None:
        conditions["loop = ?"] = (loop,)
    if kinds:
        conditions[f"kind IN ({', '.join('?' * len(kinds))})"] = tuple(kinds)
    if before is not None:
        conditions["id < ?"] = (before,)
    if after is not None:
        conditions["id > ?"] = (after,)
    if words := search.casefold().split():
        conditions[f"matches({', '.join(TEXTS)})"] = ()

    def matches(*texts: str) -> bool:
        text = " ".join(texts).casefold()
        return all(word in text for word in words)

    order = "DESC" if after is None else "ASC"
    query = f"SELECT * FROM events WHERE {' AND '.join(conditions)} ORDER BY id {order} LIMIT ?"
    values = [value for group in conditions.values() for value in group]
    with closing(open_for_reading(folder / FILE)) as db:
        db.create_function("matches", len(TEXTS), matches)
        return [Event(*row) for row in db.execute(query, (*values, limit))]


def read_marks(
    folder: Path,
    loop: str,
    window: tuple[float, float],
    most: int,
    estimate: Callable[[float], float] | None = None,
) -> list[tuple[Event, int]]:
    """A loop's changes and alarms, oldest first, on the clock of its scans.

    Past `most`, the first of each kind in a stretch of time stands for all, with their count.
    In lock-step, `estimate` gives the plant's time for an event that was stored without one.
    """
    start, end = map(float, window)
    with closing(open_for_reading(folder / FILE)) as db:
        clock = "time"
        if estimate:
            db.create_function("estimate", 1, estimate)
            clock = f"coalesce({'plant_time' if _has_plant_time(db) else 'NULL'}, estimate(time))"
        query = (
            f"SELECT *, count(*), min({clock}) FROM events WHERE loop = ?"
            f" AND {clock} BETWEEN ? AND ? AND +kind IN ('write', 'alarm') GROUP BY {{}} LIMIT ?"
        )
        stretch = f"kind, CAST(({clock} - {start!r}) / {2.1 * (end - start) / most!r} AS INTEGER)"
        for group in ("id", stretch):
            rows = db.execute(query.format(group), (loop, start, end, most + 1)).fetchall()
            if len(rows) <= most:
                break
    marks = [(Event(*row)._replace(time=at), count) for *row, count, at in rows]
    return sorted(marks, key=lambda mark: (mark[0].time, mark[0].id))


def has_plant_times(folder: Path) -> bool:
    """Whether any event came about in lock-step."""
    with closing(open_for_reading(folder / FILE)) as db:
        query = "SELECT 1 FROM events WHERE plant_time IS NOT NULL LIMIT 1"
        return _has_plant_time(db) and bool(db.execute(query).fetchone())


def _has_plant_time(db: sqlite3.Connection) -> bool:
    """An older file lacks the column."""
    return any(column[1] == "plant_time" for column in db.execute("PRAGMA table_info(events)"))


def _cut(event: Event) -> Event:
    """Users' text is bounded, and made fit for UTF-8."""
    texts = (str(text)[:MAX_TEXT].encode(errors="replace").decode() for text in event[1:-2])
    return Event._make((event.time, *texts, 0, event.plant_time))


def _logged(event: Event) -> Event:
    event = _cut(event)
    fields = {k: v for k, v in event._asdict().items() if v and k not in _UNLOGGED}
    (log.warning if event.kind in ("alarm", "refusal") else log.info)(event.kind, **fields)
    return event


def _read_facts(db: sqlite3.Connection) -> dict[tuple[str, str], Any]:
    rows = db.execute("SELECT kind, name, value FROM facts")
    try:
        return {(kind, name): json.loads(value) for kind, name, value in rows}
    except ValueError as error:
        damage = sqlite3.DatabaseError(f"a stored fact is damaged ({error})")
        damage.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
        raise damage from error


def _store(db: sqlite3.Connection, facts: Facts, events: list[Event]) -> None:
    if events and not _has_plant_time(db):
        db.execute("ALTER TABLE events ADD COLUMN plant_time REAL")
    db.executemany(
        "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL, ?)",
        ((*event[:-2], event.plant_time) for event in events),
    )
    for key, value in facts.items():
        if value is None:
            db.execute("DELETE FROM facts WHERE kind = ? AND name = ?", key)
        else:
            db.execute("REPLACE INTO facts VALUES (?, ?, ?)", (*key, to_json(value)))


def _prune(db: sqlite3.Connection, before: float, most: int) -> bool:
    """Each kind has its own allowance, so that no flood of alarms pushes out the audit trail."""
    oldest = db.execute("SELECT id, time FROM events ORDER BY id LIMIT ?", (EVENTS_PER_STEP,))
    expired = list(takewhile(lambda row: row[1] < before, oldest.fetchall()))
    if expired:
        db.execute("DELETE FROM events WHERE id <= ?", (expired[-1][0],))
    left, kind = EVENTS_PER_STEP - len(expired), ""
    next_kind = "SELECT min(kind) FROM events WHERE kind > ?"
    while left and (kind := db.execute(next_kind, (kind,)).fetchone()[0]):
        left -= db.execute(
            "DELETE FROM events WHERE id IN (SELECT id FROM events WHERE kind = ?1 AND id <="
            " (SELECT id FROM events WHERE kind = ?1 ORDER BY id DESC LIMIT 1 OFFSET ?2)"
            " ORDER BY id LIMIT ?3)",
            (kind, most, left),
        ).rowcount
    return not left
