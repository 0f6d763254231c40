"""Finds the CVs that a loop does not hold: outside a zone, or kept from a setpoint by limits.

A finding comes after a few scans and goes after a few more, and its margin widens with the CV's
noise, so that a CV which rides a limit does not flicker between normal and abnormal.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from controller.laws.steady_state import SteadyState
from controller.loop.outputs import WIND_UP
from controller.loop.result import ScanResult
from controller.loop.spec import AUTO, OFF, CvSpec, LoopSpec

SCANS_TO_RAISE, SCANS_TO_CLEAR = 5, 10
SATURATED = frozenset(("low", "high", WIND_UP))  # a rate limit only delays
_NOISE_WEIGHT = 0.1


def margin(limits: Sequence[float | None], span: Sequence[float]) -> float:
    """This near a limit or a setpoint counts as at it."""
    low, high = limits
    room = math.inf if low is None or high is None else high - low
    near = min(0.05 * room, 0.005 * (span[1] - span[0]))
    return near if math.isfinite(near) else 0.0


@dataclass(slots=True)
class _Watched:
    last: float
    noise: float = 0.0  # the mean change from scan to scan
    disagreed_for: int = 0  # scans in a row that spoke against the present finding


class Deviations:
    def __init__(self) -> None:
        self.found: dict[str, str] = {}  # by CV, in a few words
        self._watched: dict[str, _Watched] = {}

    def follow(
        self, spec: LoopSpec, result: ScanResult, steady_state: Callable[[], SteadyState | None]
    ) -> None:
        """Call at each scan. `steady_state` may be costly, and is called only if it decides."""
        saturated = result.mode is AUTO and not SATURATED.isdisjoint(result.limit)
        steady = result.steady_state if result.mode is AUTO else None
        for i, cv in enumerate(spec.cvs):
            name, value = cv.name, result.cv[i]
            if not (cv.zone or saturated or steady or name in self._watched):
                continue
            if result.mode is OFF or name in result.out_of_service:
                self.found.pop(name, None)
                self._watched.pop(name, None)
                continue
            if result.mode is not AUTO and "zone" not in self.found.get(name, ""):
                self.found.pop(name, None)  # only auto tries for a setpoint or a target
            if result.cv_fault[i] or math.isnan(value):
                continue  # no evidence either way
            watched = self._watched.setdefault(name, _Watched(value))
            watched.noise += _NOISE_WEIGHT * (abs(value - watched.last) - watched.noise)
            watched.last = value
            near = margin(cv.zone or cv.setpoint_limits, cv.range)
            near = max(near, 2 * watched.noise) / (2 if name in self.found else 1)

            words = _outside_zone(cv, value, steady.target[i] if steady else value, near)
            error = value - result.setpoint[i]
            if not words and result.mode is AUTO and cv.has_setpoint and abs(error) > near:
                # With several MVs, one at a limit need not be the one that this CV lacks.
                plan = steady or (steady_state() if saturated and len(spec.mvs) > 1 else None)
                if name in plan.yielding if plan else saturated:
                    words = "below setpoint" if error < 0 else "above setpoint"
            self._count(name, watched, words)

    def keep_only(self, cvs: Sequence[str]) -> None:
        self.found = {name: words for name, words in self.found.items() if name in cvs}
        self._watched = {name: each for name, each in self._watched.items() if name in cvs}

    def _count(self, name: str, watched: _Watched, words: str) -> None:
        agrees = bool(words) == (name in self.found)
        watched.disagreed_for = 0 if agrees else watched.disagreed_for + 1
        if words and (agrees or watched.disagreed_for >= SCANS_TO_RAISE):
            self.found[name], watched.disagreed_for = words, 0
        elif watched.disagreed_for >= SCANS_TO_CLEAR:
            del self.found[name]
            watched.disagreed_for = 0


def _outside_zone(cv: CvSpec, value: float, target: float, near: float) -> str:
    low, high = cv.zone or (-math.inf, math.inf)
    if not low - near <= value <= high + near:
        return "below zone" if value < low else "above zone"
    if target < low - near or target > high + near:
        return f"{'low' if target < low else 'high'} limit given up"
    return ""
