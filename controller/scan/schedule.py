"""Which periods are due. Deadlines lie on a fixed grid, so lateness never adds up."""

import math
from collections.abc import Collection
from dataclasses import dataclass

# A tick this far into its period is given up, so that two writes never come close together.
LATEST = 0.5
_SLACK_S = 1e-6  # 3 * 0.1 is not 0.3, but the two are one tick
_JOIN_WITHIN_S = 1.0


@dataclass(slots=True)
class ScanClass:
    """The ticks of the loops that have one period."""

    period_s: float
    origin: float
    tick: int = 0
    missed: int = 0  # since its loops were last scanned

    @property
    def deadline(self) -> float:
        return self.origin + self.tick * self.period_s

    def restart(self, now: float) -> None:
        self.origin, self.tick = now, 0


class Schedule:
    def __init__(self) -> None:
        self.classes: dict[float, ScanClass] = {}

    def set_periods(self, periods: Collection[float], now: float) -> None:
        """A new period starts on the next tick, if that is near, so that they share requests."""
        self.classes = {period: kept for period, kept in self.classes.items() if period in periods}
        origin = self.deadline if now < self.deadline < now + _JOIN_WITHIN_S else now
        for period in periods:
            self.classes.setdefault(period, ScanClass(period, origin))

    @property
    def deadline(self) -> float:
        return min((each.deadline for each in self.classes.values()), default=math.inf)

    def take_due(self, now: float) -> tuple[list[ScanClass], float]:
        """The classes to scan now, shortest period first, and how late that is."""
        due, lateness_s = [], 0.0
        for period in sorted(self.classes):
            scan_class = self.classes[period]
            lost = max(0, math.ceil((now - scan_class.deadline) / period - LATEST))
            scan_class.tick += lost
            scan_class.missed += lost
            if scan_class.deadline <= now + _SLACK_S:
                lateness_s = max(lateness_s, now - scan_class.deadline)
                scan_class.tick += 1
                due.append(scan_class)
        return due, lateness_s
