"""Writes scans and checkpoints to the journal in batches, and keeps it within its bounds."""

import sqlite3
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from controller.config.settings import StationSettings
from controller.ipc.messages import Checkpoint, Scanned
from controller.journal import blocks
from controller.journal.codec import Opening, encode_opening, encode_scan
from controller.journal.database import Database, StorageError
from controller.journal.extremes import decode_layout, encode_layout, plotted

MAX_WAITING = 100_000  # scans in memory while the disk is slow
SEAL_EVERY_S = 60.0
FIRST_SEAL_S = 10.0  # after a crash, sealing what it left would keep many loops waiting
MAX_RECENT_BYTES = 24 * 1024**2
_SYNCHRONOUS = "NORMAL"  # a power cut may lose the last scans, but never the file


class _Segment(NamedTuple):
    id: int
    plots_targets: bool


class Journal:
    def __init__(
        self, settings: StationSettings, definition_of: Callable[[str], Mapping[str, Any]]
    ) -> None:
        """`definition_of` describes a loop whose scans come without a checkpoint before them."""
        self.settings = settings
        self.database = Database(settings.data / blocks.FILE, blocks.SCHEMA, _SYNCHRONOUS)
        self.dropped = 0  # scans, for a disk that was too slow
        self._definition_of = definition_of
        self._waiting: list[Checkpoint | Scanned] = []
        self._waiting_scans = 0
        self._gap = False
        self._when_durable: list[Callable[[], None]] = []
        # The rest belongs to the database's thread.
        self._db: sqlite3.Connection | None = None
        self._segments: dict[str, _Segment] = {}  # by loop: the one that its next scan continues
        self._recent_bytes = 0
        self._sealed_at = time.monotonic()
        self._to_prune = 0  # the newest segment at the last seal; 0 once pruning has caught up

    def add(self, message: Checkpoint | Scanned) -> None:
        self._waiting_scans += len(message.records) if isinstance(message, Scanned) else 1
        self._waiting.append(message)
        if self._waiting_scans > MAX_WAITING:
            self.dropped += self._waiting_scans
            self._waiting, self._waiting_scans, self._gap = [], 0, True
            self._when_durable = []

    def when_durable(self, callback: Callable[[], None]) -> None:
        """Calls back once all that was added would survive a power cut; never if some is lost."""
        if self._waiting:
            self._when_durable.append(callback)

    async def open(self, seal_later: bool = False) -> None:
        """Raises InputError for a newer format. Any other trouble is left in the database."""
        if seal_later:
            self._sealed_at = time.monotonic() - SEAL_EVERY_S + FIRST_SEAL_S
        await self.flush(seal=not seal_later)
        if self.database.trouble:
            await self.flush(seal=True)  # a damaged file has now been set aside

    async def flush(self, seal: bool = False) -> None:
        """Store all that was added, and take one step of pruning if any is due.

        A failure leaves a marked gap, and trouble in the database.
        """
        batch, gap, callbacks = self._waiting, self._gap, self._when_durable
        self._waiting, self._waiting_scans, self._gap, self._when_durable = [], 0, False, []

        def store(db: sqlite3.Connection) -> None:
            db.execute(f"PRAGMA synchronous = {'FULL' if callbacks else _SYNCHRONOUS}")
            self._store(db, batch, gap)
            self._tidy(db, seal)

        try:
            await self.database.run(store)
        except StorageError:
            self._gap = True
        else:
            for callback in callbacks:
                callback()

    def _store(self, db: sqlite3.Connection, batch: list[Checkpoint | Scanned], gap: bool) -> None:
        if db is not self._db:
            self._to_prune = 0  # it may be a new file, with other ids
        # Cleared until the commit succeeds, so that after a failure each loop starts a new segment.
        segments, self._segments = {} if gap or db is not self._db else self._segments, {}
        self._db = db
        rows = []
        for message in batch:
            if isinstance(message, Checkpoint):
                opening = Opening(message.definition, message.snapshot)
                segments[message.loop] = _begin(
                    db, message.loop, message.time, message.after_gap, opening
                )
                continue
            for record in message.records:
                loop, inputs, result = record.loop, record.inputs, record.result
                if loop not in segments:
                    opening = Opening(self._definition_of(loop), None)
                    segments[loop] = _begin(db, loop, message.time, True, opening)
                line = encode_scan(message.time, inputs, result)
                id, with_targets = segments[loop]
                rows.append((id, loop, message.time, plotted(inputs, result, with_targets), line))
                self._recent_bytes += len(line)
        db.executemany(
            "INSERT INTO recent (segment, loop, time, plotted, scan) VALUES (?, ?, ?, ?, ?)", rows
        )
        db.commit()
        self._segments = segments

    def _tidy(self, db: sqlite3.Connection, seal: bool) -> None:
        limit = self.settings.max_journal_bytes
        room = min(MAX_RECENT_BYTES, limit // 8)
        if seal or self._recent_bytes > room or time.monotonic() - self._sealed_at > SEAL_EVERY_S:
            self._recent_bytes, self._sealed_at = 0, time.monotonic()
            self._to_prune = blocks.seal(db)
        if self._to_prune:
            stored_before = time.time() - self.settings.retention_s
            more = blocks.prune(db, self._to_prune, stored_before, limit - 2 * room)
            db.commit()
            if not (blocks.shrink(db, limit, 2 * MAX_RECENT_BYTES) or more):
                self._to_prune = 0


def _begin(
    db: sqlite3.Connection, loop: str, at: float, after_gap: bool, opening: Opening
) -> _Segment:
    layout = encode_layout(opening.definition)
    cursor = db.execute(
        "INSERT INTO segments (loop, time, stored, after_gap, layout, opening)"
        " VALUES (?, ?, ?, ?, ?, ?)",
        (loop, at, time.time(), after_gap, layout, encode_opening(opening)),
    )
    assert cursor.lastrowid
    return _Segment(cursor.lastrowid, decode_layout(layout).plots_targets)
