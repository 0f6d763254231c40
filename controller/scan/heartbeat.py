"""The controller's heartbeat: one step for each completed scan of a plant.

Where several workers serve a plant, the fastest writes it, and only while none is overdue. They
tell each other through a file for each plant, which works while the station is down.
"""

import contextlib
import hashlib
import math
import os
import struct
import time
from collections.abc import Collection
from pathlib import Path

from controller.link.link import Link
from controller.link.ports import Move, Readings
from controller.loop.inputs import NO_READING

GRACE_S = 0.5
# A worker's shortest period (0 if it does not serve the plant), and when its next scan is overdue.
_SLOT = struct.Struct("dd")
_MAX_BYTES = 1024 * _SLOT.size


class Liveness:
    """One worker's slot in the file of each plant that it serves."""

    def __init__(self, folder: Path, worker: int) -> None:
        self._folder = folder
        self._worker = worker
        self._files: dict[str, int] = {}

    def scanned(self, plant: str, period_s: float) -> bool:
        """Report a completed scan. True if this worker should now advance the heartbeat."""
        now = time.monotonic()
        try:
            self._report(self._file(plant), period_s, now + 2 * period_s + GRACE_S)
        except OSError:
            return True  # a full disk must not stop control
        slots = enumerate(_SLOT.iter_unpack(os.pread(self._files[plant], _MAX_BYTES, 0)))
        serving = [(period, worker, overdue) for worker, (period, overdue) in slots if period]
        return min(serving)[1] == self._worker and all(now <= overdue for *_, overdue in serving)

    def overdue(self, plant: str, period_s: float) -> None:
        """Report as overdue, which stops the heartbeat; with a period of 0, as not serving."""
        with contextlib.suppress(OSError):
            self._report(self._file(plant), period_s, 0.0)

    def serve_only(self, plants: Collection[str]) -> None:
        """Withdraw from all others, including those that this worker served before a restart."""
        for plant in self._files.keys() - plants:
            os.close(self._files.pop(plant))
        for path in set(self._folder.glob("liveness-*")) - {self._path(plant) for plant in plants}:
            with contextlib.suppress(OSError), path.open("r+b") as file:
                self._report(file.fileno(), 0.0, 0.0)

    def _file(self, plant: str) -> int:
        if plant not in self._files:
            self._files[plant] = os.open(self._path(plant), os.O_RDWR | os.O_CREAT, 0o600)
        return self._files[plant]

    def _report(self, file: int, period_s: float, overdue_at: float) -> None:
        os.pwrite(file, _SLOT.pack(period_s, overdue_at), self._worker * _SLOT.size)

    def _path(self, plant: str) -> Path:
        return self._folder / f"liveness-{hashlib.sha256(plant.encode()).hexdigest()[:16]}"


class Heartbeat:
    def __init__(self, liveness: Liveness) -> None:
        self._liveness = liveness
        self._count: int | None = None

    def moves(
        self, link: Link, readings: Readings, period_s: float, vote: bool | None = True
    ) -> list[Move]:
        """Call once every loop that was due has been stepped on `readings`.

        `vote` is for a standby pair: False stops the heartbeat, and None leaves it to others.
        """
        tag, driver = link.settings.heartbeat, link.driver
        if tag and not vote:
            self._liveness.overdue(link.settings.name, 0.0 if vote is None else period_s)
        if not (tag and driver and vote and self._liveness.scanned(link.settings.name, period_s)):
            self._count = None
            return []
        if self._count is None:  # carry on from the plant's value, so that the first is a change
            found = readings.get(tag, NO_READING).value
            self._count = int(found) if math.isfinite(found) else 0
        kind = driver.types.get(tag)
        self._count = (self._count + 1) % (kind.cycle if kind else 2)
        return [Move(tag, self._count)]
