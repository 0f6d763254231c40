"""A law that follows the operating point. See docs/schedules.md.

It is designed in advance at each value of a fine grid. The two designs on either side of the
scheduling signal both follow the plant, and the move is the mean of theirs, weighted by nearness.
When the signal leaves that interval, the next design takes over the state of the nearer one.
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.laws.interface import Decision, Forecast, Law, Limits, Problem, Sample, State
from controller.laws.steady_state import SteadyState
from controller.models.carry import extended
from controller.models.schedule import ModelSchedule
from controller.models.transfer import Array

# The signal must leave an interval by this share of its width, so that noise changes no designs.
_HYSTERESIS = 0.1
# Per period: how fast a noisy signal is followed, and how fast its noise is learned.
_SMOOTHING, _LEARNING = 0.05, 0.1
# Times `_Signal.noise`, which for white noise makes about four standard deviations.
_BEYOND_NOISE = 8.0
# A transmitter may be slower than the loop. For this many scans, an equal reading is no new sample.
_MAX_REPEATS = 7
# A reading counts as at most this share of the points' span beyond them, so that a wild one does
# not stay in the smoothed value.
_OVERRANGE = 0.25
_PREFIXES = "lower.", "upper."


class _Signal(NamedTuple):
    """The scheduling signal without its noise, which would shake the MVs whenever they are busy.

    Noise is told by its turning back from one sample to the next. A step or a ramp does not, so a
    clean signal is followed exactly, and a noisy one as soon as it goes beyond its noise.
    """

    smooth: float
    last: float
    change: float = 0.0  # the last one
    noise: float = 0.0  # the mean size of the turns
    repeats: float = 0.0  # scans since the last change

    def after(self, value: float) -> "_Signal":
        smooth, last, before, noise, repeats = self
        change = value - last
        turn = min(abs(change), abs(before)) if change * before < 0 else 0.0
        band = _BEYOND_NOISE * noise
        smooth = min(max(smooth + _SMOOTHING * (value - smooth), value - band), value + band)
        if not change and repeats < _MAX_REPEATS:
            return _Signal(smooth, value, before, noise, repeats + 1)
        noise += _LEARNING * (turn - noise)
        return _Signal(smooth, value, change, noise, 0.0 if change else repeats)


class _Pair(NamedTuple):
    """Two designs with their states. `share` is the upper one's say in a move, from 0 to 1."""

    lower: Law
    upper: Law
    below: State
    above: State
    share: float

    @property
    def nearer(self) -> tuple[Law, State]:
        return (self.upper, self.above) if self.share > 0.5 else (self.lower, self.below)

    def mean(self, lower: Array, upper: Array) -> Array:
        return lower + self.share * (upper - lower)


class _Blended(Law):
    """Its state holds both designs' entries, each under a prefix."""

    def _designs(self, state: State) -> tuple[Law, Law, float]:
        raise NotImplementedError

    def _pair(self, state: State) -> _Pair:
        lower, upper, share = self._designs(state)
        below, above = {}, {}
        for name, array in state.items():
            if name[:6] == _PREFIXES[0]:
                below[name[6:]] = array
            elif name[:6] == _PREFIXES[1]:
                above[name[6:]] = array
        return _Pair(lower, upper, below, above, share)

    def nearer(self, state: State) -> tuple[Law, State]:
        """The design that has more say, and its own state."""
        return self._pair(state).nearer

    def decide(self, state: State, limits: Limits) -> Decision:
        lower, upper, below, above, share = pair = self._pair(state)
        if not 0 < share < 1:
            law, own = pair.nearer
            return law.decide(own, limits)
        first, second = lower.decide(below, limits), upper.decide(above, limits)
        return (second if share > 0.5 else first)._replace(mv=pair.mean(first.mv, second.mv))

    def forecast(self, state: State, limits: Limits) -> Forecast | None:
        pair = self._pair(state)
        lower = pair.lower.forecast(pair.below, limits)
        upper = pair.upper.forecast(pair.above, limits)
        if lower is None or upper is None:
            return None
        rows = len((upper if pair.share > 0.5 else lower).cv)
        parts = zip(lower, upper, strict=True)
        return Forecast(*(pair.mean(extended(a, rows), extended(b, rows)) for a, b in parts))

    def steady_state(self, state: State, limits: Limits) -> SteadyState | None:
        law, own = self.nearer(state)
        return law.steady_state(own, limits)

    def inferred(self, state: State) -> Array:
        pair = self._pair(state)
        return pair.mean(pair.lower.inferred(pair.below), pair.upper.inferred(pair.above))


def _joined(below: State, above: State) -> dict[str, Array]:
    state = {_PREFIXES[0] + name: array for name, array in below.items()}
    for name, array in above.items():
        state[_PREFIXES[1] + name] = array
    return state


class Blend(_Blended):
    """What a scheduled law is while its signal stands between two designs, for analysis."""

    def __init__(self, problem: Problem, lower: Law, upper: Law, share: float) -> None:
        self.problem, self.tuning = problem, (upper if share > 0.5 else lower).tuning
        self.incremental, self.repeats_missed_moves = lower.incremental, lower.repeats_missed_moves
        self._lower, self._upper, self._share = self.parts = lower, upper, share

    def _designs(self, state: State) -> tuple[Law, Law, float]:
        return self._lower, self._upper, self._share

    def start(self, sample: Sample, earlier: State | None = None) -> State:
        return _joined(self._lower.start(sample), self._upper.start(sample))

    def observe(self, state: State, sample: Sample) -> State:
        lower, upper, below, above, _ = self._pair(state)
        return _joined(lower.observe(below, sample), upper.observe(above, sample))

    def linearised(self) -> Law:
        return Blend(self.problem, self._lower.linearised(), self._upper.linearised(), self._share)


class ScheduledLaw(_Blended):
    """`designs` are of one type, for the rising values of `grid`. That of the middle point gives
    this law its problem and tuning, and that of `unread` runs until the signal has first been read.

    The state's "schedule" holds the lower design's index, the upper one's share, and a `_Signal`.
    """

    def __init__(
        self, models: ModelSchedule, grid: Sequence[float], designs: Sequence[Law], unread: float
    ) -> None:
        self.models, self.grid, self.designs = models, tuple(grid), tuple(designs)
        if len(grid) == 1:  # a schedule that is still being identified, point by point
            self.designs *= 2
        self._unread, beyond = unread, _OVERRANGE * (grid[-1] - grid[0])
        self._lowest, self._highest = grid[0] - beyond, grid[-1] + beyond
        self._middle = law = self.design_at(models.middle)
        self.problem, self.tuning = law.problem, law.tuning
        self.incremental, self.repeats_missed_moves = law.incremental, law.repeats_missed_moves
        self.has_mv_targets = law.has_mv_targets

    def design_at(self, value: float) -> Law:
        """At one of the grid's values."""
        return self.designs[self.grid.index(value)]

    def operating_point(self, state: State) -> float:
        """The value of the signal that the law is following, which may be beyond the ends."""
        return float(state["schedule"][2])

    def _designs(self, state: State) -> tuple[Law, Law, float]:
        index, share, *_ = state["schedule"].tolist()
        return self.designs[int(index)], self.designs[int(index) + 1], share

    def _place(self, value: float, index: int | None = None) -> tuple[int, float]:
        """The interval and the share for a value, staying in the interval `index` if it can."""
        grid = self.grid
        if len(grid) == 1:
            return 0, 0.0
        if index is not None:
            share = (value - grid[index]) / (grid[index + 1] - grid[index])
            if 0 <= share <= 1:
                return index, share
        found = min(max(bisect_right(grid, value) - 1, 0), len(grid) - 2)
        width = grid[found + 1] - grid[found]
        if index is not None and abs(found - index) == 1:
            beyond = value - grid[found] if found > index else grid[index] - value
            if beyond < _HYSTERESIS * min(width, grid[index + 1] - grid[index]):
                return index, float(found > index)
        return found, min(max((value - grid[found]) / width, 0.0), 1.0)

    def start(self, sample: Sample, earlier: State | None = None) -> State:
        value = sample.operating_point
        known = earlier is not None and "schedule" in earlier
        if value is None:
            value = self.operating_point(earlier) if earlier and known else self._unread
        value = min(max(value, self._lowest), self._highest)
        index, share = self._place(value)
        learned: Sequence[State | None] = (None, None)
        if earlier and known:
            learned = self._moved(self._pair(earlier), index, share)[2:4]
        below, above = (self.designs[index + k].start(sample, learned[k]) for k in (0, 1))
        return _joined(below, above) | {
            "schedule": np.array([index, share, *_Signal(value, value)])
        }

    def observe(self, state: State, sample: Sample) -> State:
        pair, place, value = self._pair(state), state["schedule"], sample.operating_point
        if value is not None:
            index, share, *was = place.tolist()
            value = min(max(value, self._lowest), self._highest)
            signal, index = _Signal(*was).after(value), int(index)
            if signal.smooth != was[0]:
                now, share = self._place(signal.smooth, index)
                if now != index or share != pair.share:
                    pair, index = self._moved(pair, now, share), now
            place = np.array([index, share, *signal])
        new = _joined(
            pair.lower.observe(pair.below, sample), pair.upper.observe(pair.above, sample)
        )
        new["schedule"] = place
        return new

    def _moved(self, was: _Pair, index: int, share: float) -> _Pair:
        lower, upper = self.designs[index : index + 2]
        below, above = was.below, was.above
        if lower is not was.lower or upper is not was.upper:
            below, above = (_taken_over(law, was) for law in (lower, upper))
        if lower.has_bias or upper.has_bias:
            # Another gain must not act on an error that has been answered already.
            wanted = was.mean(was.lower.wanted(was.below), was.upper.wanted(was.above))
            below, above = lower.wanting(below, wanted), upper.wanting(above, wanted)
        return _Pair(lower, upper, below, above, share)

    def adopt(self, previous: Law, state: State) -> State | None:
        if not isinstance(previous, ScheduledLaw):
            return None
        if (previous.models, previous.grid) != (self.models, self.grid):
            return None
        was, (lower, upper, _) = previous._pair(state), self._designs(state)
        below, above = lower.adopt(was.lower, was.below), upper.adopt(was.upper, was.above)
        if below is None or above is None:
            return None
        return _joined(below, above) | {"schedule": state["schedule"]}

    def linearised(self) -> Law:
        return self._middle.linearised()


def designs_at_points(law: Law) -> list[Law]:
    """Those of a schedule's points, in rising order. Any other law is its own one design."""
    return list(map(law.design_at, law.models.points)) if isinstance(law, ScheduledLaw) else [law]


def _taken_over(law: Law, was: _Pair) -> State:
    if law is was.lower:
        return was.below
    return was.above if law is was.upper else law.carry(*was.nearer)
