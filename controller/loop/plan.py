"""The plan of a plant test: the JSON text of one command, and the moves that it stands for."""

import json
import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from controller.laws.interface import Law
from controller.loop.spec import CvSpec, LoopSpec

# 2 adds patterns of numbers. A plan is written in the first version that holds it.
VERSION = 4
_ADDED_IN = {"in_auto": 3, "start_at": 4}
MAX_CHARACTERS = 16_000
MAX_NAME = 64
MAX_DURATION_S = 30 * 86400.0
MAX_TICKS = 1_000_000
SIGNS = {"+": 1.0, "0": 0.0, "-": -1.0}
_TIMES = ("lead_s", "switch_s", "tail_s")


class Moves(NamedTuple):
    amplitude: float
    # For each switching time, one of SIGNS or a multiple of the amplitude.
    pattern: str | tuple[float, ...]

    def offset(self, place: int) -> float:
        """From where the MV began, which is also where it is before and after the pattern."""
        level = self.pattern[place] if 0 <= place < len(self.pattern) else 0.0
        return self.amplitude * (SIGNS[level] if isinstance(level, str) else level)

    @property
    def offsets(self) -> tuple[float, float]:
        """The lowest and the highest, from where the MV began."""
        course = self._course()
        return min(course), max(course)

    @property
    def largest(self) -> float:
        """The size of the largest single move."""
        return max(abs(now - was) for was, now in pairwise(self._course()))

    def _course(self) -> list[float]:
        return [self.offset(place) for place in range(-1, len(self.pattern) + 1)]


class Plan(NamedTuple):
    """The MVs rest for `lead_s`, follow their patterns together, and rest for `tail_s`.

    In auto, it is the setpoints of CVs and the targets of MVs that do so.
    """

    name: str
    lead_s: float
    switch_s: float
    tail_s: float
    moves: dict[str, Moves]  # by signal
    bands: dict[str, tuple[float, float]]  # by CV: outside, the test is aborted
    in_auto: bool = False
    start_at: float = 1.0  # Below 1, the moves begin at this share and size themselves.

    def text(self) -> str:
        moves = {mv: moves._asdict() for mv, moves in self.moves.items()}
        version = 1 if all(isinstance(m.pattern, str) for m in self.moves.values()) else 2
        version = 4 if self.start_at < 1 else 3 if self.in_auto else version
        fields = {key: getattr(self, key) for key in _keys(version)}
        return json.dumps({"version": version, **fields, "moves": moves})

    def ticks(self, period_s: float) -> int:
        switches = max(len(moves.pattern) for moves in self.moves.values())
        lead, switch, tail = self._whole(period_s)
        return lead + switches * switch + tail

    def offset(self, mv: str, tick: int, period_s: float) -> float:
        return self.moves[mv].offset(self.place(tick, period_s))

    def place(self, tick: int, period_s: float) -> int:
        """In the patterns. It is negative during the lead."""
        lead, switch, _ = self._whole(period_s)
        return (tick - lead) // switch

    def _whole(self, period_s: float) -> list[int]:
        return [max(1, round(s / period_s)) for s in (self.lead_s, self.switch_s, self.tail_s)]


@lru_cache(maxsize=256)
def parse_plan(text: str) -> Plan:
    """Raises ValueError with the fix."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"the plan is longer than {MAX_CHARACTERS} characters")
    try:
        data = json.loads(text)
    except (ValueError, RecursionError):
        raise ValueError("the plan is not JSON; `steadyloop excite` writes one for you") from None
    version = data.get("version", 1) if isinstance(data, dict) else 1
    if version not in range(1, VERSION + 1):
        raise ValueError(f"the plan's version is not 1 to {VERSION}, which this release reads")
    _require_keys(data, "the plan", ("version", *_keys(version)))
    if not isinstance(in_auto := data.get("in_auto", False), bool):
        raise ValueError("in_auto must be true or false")
    start_at = _number(data.get("start_at", 1), "start_at")
    if not 1e-6 <= start_at <= 1 or (in_auto and start_at < 1):
        raise ValueError("start_at must lie between 1e-6 and 1, and be 1 for a test in auto")
    name = data["name"]
    if not (isinstance(name, str) and 0 < len(name) <= MAX_NAME and name.isprintable()):
        raise ValueError(f"the plan's name must be text of 1 to {MAX_NAME} characters")
    lead_s, switch_s, tail_s = times = [_number(data[key], key) for key in _TIMES]
    if not all(0 < seconds <= MAX_DURATION_S for seconds in times):
        raise ValueError(f"{', '.join(_TIMES)} must each be above 0 and at most 30 days")
    moves = {mv: _moves(mv, each, version) for mv, each in _filled(data, "moves").items()}
    bands = {cv: _band(cv, each) for cv, each in _filled(data, "bands").items()}
    return Plan(name, lead_s, switch_s, tail_s, moves, bands, in_auto, start_at)


def ditherable(spec: LoopSpec, law: Law | None) -> list[str]:
    """What a test in auto can move: CVs by their setpoints, and MVs by their targets."""
    setpoints = [cv.name for cv in spec.cvs if cv.has_setpoint]
    return [*setpoints, *(spec.names.mv if law and law.has_mv_targets else ())]


def setpoint_room(cv: CvSpec, setpoint: float) -> tuple[float, float]:
    """How far down and up dither may take a setpoint: to its limits, and to its CV's zone."""
    lows, highs = zip(cv.setpoint_limits, cv.zone or cv.setpoint_limits, strict=True)
    return min(max(lows) - setpoint, 0.0), max(min(highs) - setpoint, 0.0)


def too_long(plan: Plan) -> str:
    """For whoever writes a plan: why its text would be refused; empty if it would not."""
    advice = "the plan is too long; test fewer signals at a time, or switch less often"
    return advice if len(plan.text()) > MAX_CHARACTERS else ""


def plan_error(plan: Plan, spec: LoopSpec, law: Law | None = None) -> str:
    """Why this is no plan for this loop, wherever its signals stand; empty if it is one."""
    cvs, mvs, _ = spec.names
    if plan.in_auto and not plan.moves.keys() <= set(names := ditherable(spec, law)):
        return f"in auto, the plan may move only setpoints and MV targets: {', '.join(names)}"
    if not (plan.in_auto or plan.moves.keys() <= set(mvs)):
        return f"the plan may move only the loop's MVs: {', '.join(mvs)}"
    if plan.bands.keys() != set(cvs):
        return f"the plan needs one band for each of the loop's CVs: {', '.join(cvs)}"
    ticks = plan.ticks(spec.period_s)
    if ticks > MAX_TICKS or ticks * spec.period_s > MAX_DURATION_S:
        return f"a test lasts at most 30 days and {MAX_TICKS:,} scans; shorten it"
    return ""


def breaches(
    plan: Plan,
    spec: LoopSpec,
    start: Mapping[str, float],
    setpoints: Mapping[str, float] | None = None,
) -> list[str]:
    """The limits that the plan would break if it began with the signals at `start`. In auto it is
    the law that keeps the MVs' limits."""
    found = []
    for each in (cv for cv in spec.cvs if cv.name in plan.moves):
        if math.isnan(at := (setpoints or {}).get(each.name, math.nan)):
            continue
        (down, up), (below, above) = plan.moves[each.name].offsets, setpoint_room(each, at)
        if max(below - down, up - above) > 1e-9 * (up - down):
            found.append(
                f"the setpoint of {each.name} would go from {at + down:g} to {at + up:g}, and has"
                f" room from {at + below:g} to {at + above:g}; use a smaller amplitude, or move it"
                " first"
            )
    for mv in (mv for mv in spec.mvs if mv.name in plan.moves and not plan.in_auto):
        (down, up), (low, high), at = plan.moves[mv.name].offsets, mv.limits, start[mv.name]
        rounding = 1e-9 * (high - low)
        if not (low <= at <= high and low - rounding <= at + down and at + up <= high + rounding):
            found.append(
                f"{mv.name} is at {at:g} and would go from {at + down:g} to {at + up:g}, outside"
                f" its limits of {low:g} to {high:g}; use a smaller amplitude, or move it first"
            )
    for cv, (low, high) in plan.bands.items():
        if cv in start and not low <= start[cv] <= high:
            found.append(f"{cv} is at {start[cv]:g}, outside its band of {low:g} to {high:g}")
    return found


def _keys(version: int) -> tuple[str, ...]:
    return tuple(key for key in Plan._fields if version >= _ADDED_IN.get(key, 1))


def _require_keys(data: Any, what: str, keys: tuple[str, ...]) -> None:
    if not isinstance(data, dict) or data.keys() != set(keys):
        raise ValueError(f"{what} must be an object with exactly the keys {', '.join(keys)}")


def _filled(data: dict[str, Any], key: str) -> dict[str, Any]:
    table = data[key]
    if not (isinstance(table, dict) and table and all(map(str.isprintable, table))):
        raise ValueError(f"{key} must be an object with an entry for each signal")
    return table


def _number(value: Any, what: str) -> float:
    if type(value) not in (int, float) or not abs(value) < 1e300:
        raise ValueError(f"{what} must be a finite number")
    return float(value)


def _moves(mv: str, data: Any, version: int) -> Moves:
    _require_keys(data, f"moves.{mv[:MAX_NAME]}", Moves._fields)
    amplitude, pattern = _number(data["amplitude"], "an amplitude"), data["pattern"]
    if isinstance(pattern, list) and version > 1:
        pattern = tuple(_number(level, "each level of a pattern") for level in pattern)
    elif not (isinstance(pattern, str) and set(pattern) <= SIGNS.keys()):
        raise ValueError(
            'a pattern must be text made of +, - and 0, such as "+0-0", or in version 2 a list of'
            " numbers"
        )
    if not any(Moves(amplitude, pattern).offsets):
        raise ValueError(f"{mv[:MAX_NAME]} would never move; leave it out of the plan")
    return Moves(amplitude, pattern)


def _band(cv: str, data: Any) -> tuple[float, float]:
    low = high = math.nan
    if isinstance(data, list) and len(data) == 2:
        low, high = (_number(end, "the end of a band") for end in data)
    if not low < high:
        raise ValueError(f"the band of {cv[:MAX_NAME]} must be [low, high]")
    return low, high
