"""Keeps `max_rate` in wall time, however close together scans come.

A loop allows an MV one step a scan, which is its rate only while scans are a period apart. A
restart, a new period, a takeover or another loop on the same actuator can bring a scan sooner. So
an actuator saves up time, at most one period of it, and each move spends the time that it takes at
`max_rate`. Times are monotonic, and are those at which scans were due, so jitter costs nothing.
"""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass

from controller.loop.result import ScanResult
from controller.loop.spec import LoopSpec

_SLACK_S = 1e-6


@dataclass(slots=True)
class _Budget:
    """Of one actuator, or of one setpoint that a cascade writes."""

    spent_until: float | None = None  # None if this worker has not seen its last move
    last_write: float = math.nan


class RateLimiter:
    """For one loop. Moves that the worker has not seen are taken to have gone on for as long as
    they can have: until `idle_since`, in Unix seconds, or else until now."""

    def __init__(self, spec: LoopSpec, idle_since: float = math.inf) -> None:
        self._spec = spec
        self._idle_since = idle_since + time.monotonic() - time.time()
        self.budgets = {j: _Budget() for j, mv in enumerate(spec.mvs) if math.isfinite(mv.max_step)}

    def actuator(self, j: int) -> object:
        mv = self._spec.mvs[j]
        return mv.cascade or mv.actuator or (self._spec.name, j)

    def forget(self) -> None:
        """Call while another host may be moving the MVs."""
        self._idle_since = math.inf
        for budget in self.budgets.values():
            budget.spent_until, budget.last_write = None, math.nan

    def shares(self, due_at: float) -> tuple[float, ...]:
        """As `ScanInputs.rate_share`."""
        period_s, short = self._spec.period_s, {}
        for j, budget in self.budgets.items():
            if budget.spent_until is None:
                budget.spent_until = min(self._idle_since, due_at)
            if (saved_s := due_at - budget.spent_until) < period_s - _SLACK_S:
                short[j] = max(0.0, saved_s / period_s)
        return tuple(short.get(j, 1.0) for j in range(len(self._spec.mvs))) if short else ()

    def record(self, due_at: float, result: ScanResult) -> None:
        """Call after `shares`, with the result of that scan."""
        period_s = self._spec.period_s
        for j, budget in self.budgets.items():
            if result.write[j] and budget.spent_until is not None:
                output = result.output[j]
                # From the read-back or from the last write, whichever is further. NaN never wins.
                size = max(0.0, abs(output - result.applied[j]), abs(output - budget.last_write))
                spent_s = period_s * size / self._spec.mvs[j].max_step
                spent_until = min(max(budget.spent_until, due_at - period_s) + spent_s, due_at)
                budget.spent_until, budget.last_write = spent_until, output


def share_actuators(limiters: Iterable[RateLimiter]) -> None:
    """Make those on the same actuator count each other's moves. The first one's budget is kept."""
    budgets: dict[object, _Budget] = {}
    for limiter in limiters:
        for j, budget in limiter.budgets.items():
            limiter.budgets[j] = budgets.setdefault(limiter.actuator(j), budget)
