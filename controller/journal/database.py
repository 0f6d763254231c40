"""Opens and writes the SQLite files, checks their version, and sets damaged ones aside."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

from controller.errors import InputError

VERSION = 2  # 1 has the same tables, and lacks only fields that have defaults
WAL_BYTES = 4 * 1024**2
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)

T = TypeVar("T")


class StorageError(Exception):
    """Nothing was stored. The next attempt starts afresh."""


class Database:
    """A file that is written by a thread of its own, so that no disk holds up the event loop."""

    def __init__(self, path: Path, schema: str, synchronous: str) -> None:
        self.path = path
        self.trouble = ""  # why the last transaction failed
        self.set_aside: list[Path] = []  # damaged files, until someone has reported them
        self._open = partial(open_for_writing, path, schema, synchronous)
        self._db: sqlite3.Connection | None = None
        self._thread = ThreadPoolExecutor(1, path.stem)

    async def run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """One transaction, after all that were asked for before. Raises StorageError."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._transact, work)

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._close)
        self._thread.shutdown()

    def _transact(self, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            if self._db and not self.path.exists():
                raise FileNotFoundError("the file was removed while in use")
            self._db = self._db or self._open()
            with self._db:
                changes = self._db.total_changes
                result = work(self._db)
        except (sqlite3.Error, OSError) as error:
            self.trouble = f"{self.path} cannot be written: {error}"
            self._close()
            if is_damage(error):
                try:
                    self.set_aside.append(set_aside(self.path))
                except OSError as also:
                    self.trouble += f"; nor can it be set aside: {also}"
            raise StorageError(self.trouble) from error
        if self._db.total_changes != changes:
            self.trouble = ""
        return result

    def _close(self) -> None:
        if self._db:
            self._db.close()
            self._db = None


def open_for_writing(path: Path, schema: str, synchronous: str) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    db = sqlite3.connect(path, timeout=2, check_same_thread=False)
    try:
        if not (version := _version(db, path)):
            db.execute("PRAGMA auto_vacuum = INCREMENTAL")
            db.execute("PRAGMA journal_mode = WAL")
            db.executescript(f"BEGIN; {schema} PRAGMA user_version = {VERSION}; COMMIT;")
        elif version < VERSION:  # so that an earlier release refuses what it would misread
            db.execute(f"PRAGMA user_version = {VERSION}")
        db.execute(f"PRAGMA synchronous = {synchronous}")
        db.execute(f"PRAGMA journal_size_limit = {WAL_BYTES}")
        db.execute("PRAGMA foreign_keys = ON")
    except BaseException:
        db.close()
        raise
    return db


def open_for_reading(path: Path) -> sqlite3.Connection:
    """Safe beside the running service, from any thread or process."""
    if not path.is_file():
        raise InputError(f"{path}: does not exist; has the service run with this data folder?")
    try:
        try:
            return _read_only(path, "mode=ro")
        except sqlite3.OperationalError:
            # A reader has to create the log's index, which a full or read-only disk forbids.
            # With nothing in the log, the file can be read without it.
            log = Path(f"{path}-wal")
            if log.exists() and log.stat().st_size:
                raise
            return _read_only(path, "immutable=1")
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be read ({error})") from error


def _read_only(path: Path, option: str) -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.resolve().as_uri()}?{option}", uri=True, check_same_thread=False)
    try:
        if not _version(db, path):
            raise InputError(f"{path}: is not a Steadyloop journal")
    except BaseException:
        db.close()
        raise
    return db


def is_damage(error: BaseException) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGED


def set_aside(path: Path) -> Path:
    """Rename a closed database, with its log, so that someone can still try to recover it."""
    stamp = time.strftime("%Y%m%dT%H%M%S")
    aside = path.with_name(f"{path.name}.damaged-{stamp}-{time.time_ns() % 10**9:09}")
    for suffix in ("-wal", "-shm", ""):
        part = Path(f"{path}{suffix}")
        if part.exists():
            part.rename(f"{aside}{suffix}")
    return aside


def _version(db: sqlite3.Connection, path: Path) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise InputError(
            f"{path}: has format {version}, and this release reads {VERSION}; "
            "upgrade Steadyloop, or move the file away"
        )
    return version
