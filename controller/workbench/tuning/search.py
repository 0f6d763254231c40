"""Lowers the worst of several errors within bounds, by sequential linear programming.

Each step fits planes to the logarithms of the errors and of the bounded figures, and goes to their
best point within a trust region (Madsen, 1975). Treating each plant's error on its own lets it
follow the ridges, where two plants are equally bad, on which such an optimum lies.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from controller.models.transfer import Array
from controller.workbench.tuning.goal import PENALTY, Figures, Goal, logarithm
from controller.workbench.tuning.judges import Judge
from controller.workbench.tuning.knobs import Form

_FIRST_RADIUS, _LARGEST_RADIUS, _LEAST_RADIUS = 0.6, 1.5, 0.01
# Wide enough for the knobs' three digits not to spoil a slope.
_NUDGE = 0.06
# A knob with less effect than this on the error is left where it is.
_INERTIA = 3e-4


class Candidate(NamedTuple):
    form: Form
    point: Array
    figures: Figures

    @property
    def tuning(self) -> Any:
        return self.form.tuning(self.point)

    def slowed(self, factor: float) -> Array:
        """The point of a loop that many times slower."""
        return np.asarray((self.point + np.log(factor) * self.form.slower).clip(*self.form.bounds))


class Search:
    """In one form. `best` is None until some point tried has been stable."""

    def __init__(self, judge: Judge, goal: Goal, form: Form, active_plants: int) -> None:
        self._judge, self._goal, self._form, self._active = judge, goal, form, active_plants
        self._radius = _FIRST_RADIUS
        self._here: Candidate | None = None
        self.best: Candidate | None = None

    @property
    def finished(self) -> bool:
        return self._here is None or self._radius < _LEAST_RADIUS

    @property
    def merit(self) -> float:
        return self._goal.merit(self._here.figures) if self._here else np.inf

    def visit(self, point: Array) -> Figures | None:
        """Try a point, and move there if it is better. None if it is unstable."""
        point = point.clip(*self._form.bounds)
        tuning, goal = self._form.tuning(point), self._goal
        if not self._judge.is_stable(tuning):
            return None
        figures = self._judge.figures(tuning)
        if goal.merit(figures) < self.merit or self._is_best(figures):
            figures = self._judge.checked(tuning, figures)
            if goal.merit(figures) < self.merit:
                self._here = Candidate(self._form, point, figures)
            if self._is_best(figures):
                self.best = Candidate(self._form, point, figures)
        return figures

    def scan(self, slowdowns: Iterable[float]) -> None:
        for factor in slowdowns:
            self.visit(np.log(factor) * self._form.slower)

    def quicken(self, speedups: Iterable[float]) -> None:
        """Each from the best so far, so shrinking factors close in on the fastest that pays."""
        for factor in speedups:
            if self.best:
                self.visit(self.best.point - np.log(factor) * self._form.slower)

    def step(self) -> None:
        here, merit = self._here, self.merit
        assert here
        plants = here.figures.hardest(self._active)
        values = self._values(here.figures, plants)
        slopes = np.column_stack([self._slope(here, plants, i) for i in range(len(here.point))])
        while self._here is here and not self.finished:
            move = self._best_move(here.point, values, slopes, len(plants))
            figures = self.visit(here.point + move)
            if figures and self._here is here and set(plants) <= set(figures.outcomes):
                # A curved bound has been overstepped: aim again, allowing for what was found.
                bent = self._values(figures, plants) - slopes @ move
                self.visit(here.point + self._best_move(here.point, bent, slopes, len(plants)))
            if self._here is here:
                self._radius = min(self._radius, np.abs(move).max()) / 2.5
        gain = merit - self.merit
        self._radius = min(self._radius * (1.6 if gain > 1e-3 else 0.5), _LARGEST_RADIUS)

    def _is_best(self, figures: Figures) -> bool:
        return not self.best or self._goal.rank(figures) < self._goal.rank(self.best.figures)

    def _values(self, figures: Figures, plants: Sequence[int]) -> Array:
        scores = logarithm([figures.outcomes[plant].score for plant in plants])
        return np.concatenate((scores, self._goal.excess(figures)))

    def _slope(self, here: Candidate, plants: Sequence[int], index: int) -> Array:
        """Towards a slower loop if possible, which is the side less likely to be unstable."""
        values = self._values(self._judge.figures(here.tuning, plants), plants)
        nudge = np.copysign(max(_NUDGE, self._radius / 5), self._form.slower[index])
        for change in (nudge, -nudge):
            point = here.point + change * (np.arange(len(here.point)) == index)
            tuning = self._form.tuning(point)
            if point[index] >= self._form.bounds[0][index] and self._judge.is_stable(tuning):
                there = self._values(self._judge.figures(tuning, plants), plants)
                return np.asarray((there - values) / change)
        return np.zeros(len(values))

    def _best_move(self, point: Array, values: Array, slopes: Array, errors: int) -> Array:
        """The unknowns are each knob's rise and fall, the worst error, and each bound's excess."""
        self._judge.work.charge(2e-3)
        knobs, bounds = len(point), len(values) - errors
        slack = np.zeros((len(values), 1 + bounds))
        slack[:errors, 0], slack[errors:, 1:] = 1, np.eye(bounds)
        low, high = self._form.bounds
        room = np.concatenate((high - point, point - low)).clip(0, self._radius)
        solution = linprog(
            np.concatenate((np.full(2 * knobs, _INERTIA), [1], np.full(bounds, PENALTY))),
            np.hstack((slopes, -slopes, -slack)),
            -values,
            bounds=[*((0, most) for most in room), (None, None), *[(0, None)] * bounds],
        )
        if not solution.success:
            return np.zeros(knobs)
        return np.asarray(solution.x[:knobs] - solution.x[knobs : 2 * knobs])
