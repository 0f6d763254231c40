"""Designs a scheduled law: at each point, and on a grid between the points."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any

import numpy as np

from controller.caching import cached_while_alive
from controller.laws.analysis import ClosedLoop
from controller.laws.interface import DesignError, Law, Problem
from controller.laws.keys import keys_of
from controller.laws.schedule import Blend, ScheduledLaw
from controller.models.responses import gain_matrix
from controller.models.schedule import ModelSchedule
from controller.models.transfer import TransferFunction

MAX_DESIGNS = 100
# Between two designs, Ms may be this many times theirs.
_AS_ROBUST = 1.05
_HALVINGS = 3  # find a step in the defaults to within an eighth of the way between two designs


class PointError(DesignError):
    """No design can be made at a value of the scheduling signal."""

    def __init__(self, message: str, key: str = "", point: int | None = None) -> None:
        super().__init__(message, key)
        self.point = point  # its index, unless the value lies between two


@dataclass(frozen=True)
class ScheduledProblem:
    """`problem` is that of any one point. For each point, `given` is a tuning with only the keys
    that the file gives, and `changed` is one with only those that were changed online."""

    problem: Problem
    models: ModelSchedule
    given: tuple[Any, ...]
    changed: tuple[Any, ...]


class Designer:
    """`design` makes a law of the loop's type from a problem and a tuning."""

    def __init__(self, wanted: ScheduledProblem, design: Callable[[Problem, Any], Law]) -> None:
        self._wanted, self._models, self._design = wanted, wanted.models, design
        self._points = self._models.points

    def law(self) -> ScheduledLaw:
        """Raises PointError."""
        problem, on = self._wanted.problem, self._models.on
        grid = self._models.grid(problem.period_s)
        self._require_one_direction(grid)
        if len(grid) > MAX_DESIGNS:
            raise PointError(
                f"its models differ so much that following them takes {len(grid)} designs, and the"
                f" limit is {MAX_DESIGNS}; check their numbers and time_unit, narrow the range of"
                f" {on}, or take out some of the change with a transform"
            )
        designs = {value: self._designed(value) for value in (*self._points, *grid)}
        steps = [self._step_between(low, high) for low, high in pairwise(grid)]
        added = [value for value in steps if value not in designs][: MAX_DESIGNS - len(grid)]
        designs |= {value: self._designed(value) for value in added}
        self._refine(designs)
        grid = tuple(sorted(designs))
        # On a plant whose gain is lower than its model's, a law is sluggish but safe.
        unread = max(self._points, key=lambda point: np.linalg.norm(self._gains(point)))
        return ScheduledLaw(self._models, grid, [designs[value] for value in grid], unread)

    def _step_between(self, low: float, high: float) -> float:
        """A law's defaults slow down in steps as a plant gets harder, which shows as a jump in Ms.
        Returns the last value with the faster tuning, so that the schedule slows only beyond it;
        without a step, `low`."""

        def peak(value: float) -> float:
            unstable, found = fragility(self._made(value, self._filed_at(value)))
            return math.nan if unstable else found

        slow, fast = sorted((low, high), key=peak)
        if not peak(fast) > _AS_ROBUST * peak(slow):
            return low
        for _ in range(_HALVINGS):
            halfway = (slow + fast) / 2
            is_fast = 2 * peak(halfway) > peak(slow) + peak(fast)
            slow, fast = (slow, halfway) if is_fast else (halfway, fast)
        return fast

    def _refine(self, designs: dict[float, Law]) -> None:
        """A bold tuning needs its dead time to within a few periods. Add designs, as far as the
        limit allows, wherever the loop is more fragile between two designs than at them."""
        intervals = deque(pairwise(sorted(designs)))
        while intervals and len(designs) < MAX_DESIGNS:
            low, high = intervals.popleft()
            lower, upper, halfway = designs[low], designs[high], (low + high) / 2
            if not low < halfway < high or _delay_change(lower, upper) <= lower.problem.period_s:
                continue
            unstable, peak = max(fragility(lower), fragility(upper))
            blend = _halfway(self._models, halfway, lower, upper)
            if not unstable and fragility(blend) > (False, _AS_ROBUST * peak):
                designs[halfway] = self._designed(halfway)
                intervals += (low, halfway), (halfway, high)

    def tuning_at(self, value: float) -> Any:
        """With only the keys that are given there. A key that either neighbour gives runs from one
        neighbour's value to the other's. The rest are left to be worked out for the model."""
        wanted = self._wanted
        given = self._filed_at(value)
        changed = self._between(value, wanted.changed, lambda point: self._designed(point).tuning)
        if not changed:
            return given
        # Defaults depend on the keys that are given, and a live change must alter its key alone.
        free = {name for key in changed for name in _redefined_by(type(given), key)}
        resolved = self._made(value, given).tuning
        return replace(resolved, **{name: getattr(given, name) for name in free} | changed)

    def _filed_at(self, value: float) -> Any:
        def in_force(point: float) -> Any:
            return self._made(point, self._filed_at(point)).tuning

        return type(self._wanted.given[0])(**self._between(value, self._wanted.given, in_force))

    def _between(
        self, value: float, tunings: Sequence[Any], in_force: Callable[[float], Any]
    ) -> dict[str, Any]:
        value = self._models.held(value)
        if value in self._points:
            return _given(tunings[self._points.index(value)])
        k = int(np.searchsorted(self._points, value)) - 1
        low, high = self._points[k : k + 2]
        below, above = _given(tunings[k]), _given(tunings[k + 1])
        if below.keys() != above.keys():
            names = {**below, **above}
            below, above = ({n: getattr(in_force(p), n) for n in names} for p in (low, high))
        share = (value - low) / (high - low)
        return {name: _mixed(below[name], above[name], share) for name in below}

    def _designed(self, value: float) -> Law:
        return self._made(value, self.tuning_at(value))

    def _made(self, value: float, tuning: Any) -> Law:
        try:
            problem = replace(self._wanted.problem, model=self._models.model_at(value))
            return self._design(problem, tuning)
        except DesignError as error:
            point = self._points.index(value) if value in self._points else None
            message = f"{place_of(self._models, value)}, {error}"
            raise PointError(message, error.key, point) from error

    def _gains(self, value: float) -> Any:
        problem = self._wanted.problem
        gains = gain_matrix(self._models.model_at(value).from_mv)
        return gains * problem.mv_span / np.c_[list(problem.cv_span)]

    def _require_one_direction(self, grid: Sequence[float]) -> None:
        model = self._wanted.problem.model
        if len(model.cvs) != len(model.mvs):
            return
        signs = [np.linalg.slogdet(self._gains(value))[0] for value in grid]
        for value, (was, now) in zip(grid[1:], pairwise(signs), strict=True):
            if was != now:
                one = len(model.cvs) == 1
                what = f"the gain of {model.cvs[0]}.{model.mvs[0]}"
                raise PointError(
                    f"{what if one else 'the determinant of the gains'} reaches zero near"
                    f" {self._models.on} = {value:.3g}, where no law can control the plant; check"
                    " the models' signs, or use a loop for each side"
                )


def place_of(models: ModelSchedule, value: float) -> str:
    """Where a value lies, for a message."""
    if value in models.points:
        return f"at {models.on} = {value:g}"
    k = int(np.searchsorted(models.points, value))
    low, high = models.points[k - 1 : k + 1]
    return f"at {models.on} = {value:.4g}, between the points at {low:g} and {high:g}"


def frozen_laws(law: ScheduledLaw) -> Iterator[tuple[float, Law]]:
    """What the law is, with the model that holds there, at each value of its grid and halfway
    between them, where it is furthest from any design."""
    yield law.grid[0], law.designs[0]
    for (low, high), (lower, upper) in zip(pairwise(law.grid), pairwise(law.designs), strict=False):
        if lower is not upper:
            yield (low + high) / 2, _halfway(law.models, (low + high) / 2, lower, upper)
        yield high, upper


def fragility(law: Law) -> tuple[bool, float]:
    """For ranking: whether it is unstable on its model, then its largest pole or else its Ms."""
    # A blend is made anew for the design and for `check`, and one analysis is to serve both.
    return _fragility(law.problem, *law.parts) if isinstance(law, Blend) else _fragility(law)


@cached_while_alive(Law)
def _fragility(*parts: Any) -> tuple[bool, float]:
    loop = ClosedLoop(Blend(*parts) if parts[1:] else parts[0])
    return (False, loop.held_sensitivity) if loop.stable else (True, loop.radius)


def _halfway(models: ModelSchedule, value: float, lower: Law, upper: Law) -> Law:
    return Blend(replace(lower.problem, model=models.model_at(value)), lower, upper, 0.5)


def _delay_change(lower: Law, upper: Law) -> float:
    """The largest change in a dead time from an MV, in seconds."""
    pairs = zip(*(chain(*law.problem.model.from_mv) for law in (lower, upper)), strict=True)
    return max(
        (
            abs(one.delay_s - other.delay_s)
            for one, other in pairs
            if isinstance(one, TransferFunction) and isinstance(other, TransferFunction)
        ),
        default=0.0,
    )


def _given(tuning: Any) -> dict[str, Any]:
    fields = (field.name for field in dataclasses.fields(tuning))
    return {name: value for name in fields if (value := getattr(tuning, name)) is not None}


def _redefined_by(tuning_type: type, field: str) -> list[str]:
    keys = keys_of(tuning_type)
    return [keys[key][0] for key in keys[field.removesuffix("_s")][1].redefines]


def _mixed(low: Any, high: Any, share: float) -> Any:
    """A key's value between two others. What has no values between them takes the nearer."""
    if low == high:
        return low
    if isinstance(low, tuple) and isinstance(high, tuple) and len(low) == len(high):
        parts = [_mixed(a, b, share) for a, b in zip(low, high, strict=True)]
        return type(low)(*parts) if hasattr(low, "_fields") else tuple(parts)
    if not all(isinstance(end, int | float) and not isinstance(end, bool) for end in (low, high)):
        return high if share > 0.5 else low
    # Like a model's gains and times, a key that keeps its sign changes by factors.
    value = low * math.pow(high / low, share) if low * high > 0 else low + share * (high - low)
    return round(value) if isinstance(low, int) and isinstance(high, int) else value
