"""How a plant's scanner tells the time and waits: by the wall clock, or in lock-step.

Both clocks give `now` for deadlines, which never steps, and `stamp` in Unix seconds for records.
"""

import asyncio
import math
import time
from typing import NamedTuple

from controller.link.link import Link, LinkDown
from controller.link.lockstep import LockStep
from controller.scan.outbox import Outbox

# A shorter wait for a reply would take a busy machine's pauses for faults.
SHORTEST_WAIT_S = 0.25
SHORTEST_MAX_AGE_S = 0.5
_RETRY_S = 1.0


class TimeLimits(NamedTuple):
    """Wall seconds from the start of a scan."""

    reply_s: float  # until it goes on without the plant's answer
    max_age_s: float  # until its readings are too old to act on


class WallClock:
    trouble = ""  # why the plant cannot be scanned on this clock

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s

    def now(self) -> float:
        return time.monotonic()

    def stamp(self) -> float:
        return time.time()

    def downtime_s(self, scanned_at: float) -> float:
        return time.time() - scanned_at

    def time_limits(self, period_s: float) -> TimeLimits:
        # Requests may be split, and each part has the whole timeout.
        longest_s = 2 * self._timeout_s
        return TimeLimits(
            max(min(0.9 * period_s, longest_s), SHORTEST_WAIT_S),
            max(min(1.5 * period_s, longest_s), SHORTEST_MAX_AGE_S),
        )

    async def wait(self, deadline: float, wake: asyncio.Event) -> None:
        """Return at the deadline, or sooner if woken."""
        await _sleep(deadline - self.now(), wake)


class PlantClock:
    """The plant waits for the scan, and the scan for the station: nothing is late or lost."""

    def __init__(self, link: Link, outbox: Outbox, start: float) -> None:
        self.trouble = ""
        self._lock_step = LockStep(link)
        self._outbox = outbox
        self._start = start
        self._elapsed_s = 0.0

    def now(self) -> float:
        return self._elapsed_s

    def stamp(self) -> float:
        return self._start + self._elapsed_s

    def downtime_s(self, scanned_at: float) -> float:
        return 0.0  # the plant stood still

    def time_limits(self, period_s: float) -> TimeLimits:
        return TimeLimits(86400.0, math.inf)

    async def wait(self, deadline: float, wake: asyncio.Event) -> None:
        if math.isinf(deadline):
            await wake.wait()
            return
        await self._outbox.room()
        step_s = deadline - self._elapsed_s
        try:
            await self._lock_step.advance_to(deadline)
            self.trouble = ""
        except LinkDown as down:
            # Scans go on, slowly, so that the loops trip and operators' commands are answered.
            self.trouble = str(down)
            await _sleep(min(step_s, _RETRY_S), wake)
        self._elapsed_s = deadline


Clock = WallClock | PlantClock


async def _sleep(seconds: float, wake: asyncio.Event) -> None:
    if seconds <= 0:
        await asyncio.sleep(0)
        return
    timer = asyncio.get_running_loop().call_later(min(seconds, 3600), wake.set)
    try:
        await wake.wait()
    finally:
        timer.cancel()
