"""Replays the journal piece by piece, before retention drops each piece."""

import sqlite3

from controller.config.loops import build_loop
from controller.journal.history import History
from controller.journal.replay import replay
from tests.soak.judge import require
from tests.support.configs import steadyloop


class Unseen(History):
    """The segments that have not been replayed. A loop's newest is left until it is complete."""

    def __init__(self, folder, seen, stopped):
        super().__init__(folder)
        # A copy, since a view that stayed open would make the journal's log grow.
        original, self.db = self.db, sqlite3.connect(":memory:")
        original.backup(self.db)
        original.close()
        self._seen, self._end = seen, None if stopped else -1

    def segments(self, loop, newest=-1):
        return [s for s in super().segments(loop)[: self._end] if s.id > self._seen.get(loop, 0)]


class Audit:
    def __init__(self, data):
        self.scans = self.gaps = self.skipped = 0
        self.retention_reached = False
        self._data = data
        self._seen = {}  # by loop: the last segment replayed
        self._designs = {}  # by loop: its last, which need not be made again while it is held

    def catch_up(self, stopped=False):
        with Unseen(self._data, self._seen, stopped) as history:
            (oldest,) = history.db.execute("SELECT min(id) FROM segments").fetchone()
            self.retention_reached = (oldest or 1) > 1
            for loop in history.loops():
                if segments := history.segments(loop):
                    outcome = replay(history, loop, 0.0, lambda share: None)
                    require(not outcome.difference, f"replay of {loop}: {outcome.difference}")
                    self.scans += outcome.scans
                    self.gaps += outcome.gaps
                    self.skipped += outcome.skipped
                    self._seen[loop] = segments[-1].id
                    self._designs[loop] = build_loop(loop, history.opening(segments[-1].id)[0])

    def finish(self):
        """Once the service has stopped. Returns a summary."""
        self.catch_up(stopped=True)
        command = steadyloop("replay", self._data)
        require(command.code == 0, f"steadyloop replay failed: {command.err}")
        return f"{self.scans} scans replayed exactly, with {self.gaps} marked gaps"
