"""Searches on the linear loop, then settles the choice by simulation."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from controller.laws.defaults import CALM_NOISE_GAIN
from controller.models.responses import any_integrates
from controller.workbench.tuning.goal import Figures, Goal, Outcome
from controller.workbench.tuning.judges import Judge, LinearJudge, Simulator, Work
from controller.workbench.tuning.knobs import Form, Forms
from controller.workbench.tuning.search import Candidate, Search
from controller.workbench.tuning.study import Study

# Budgets, in the judges' estimated seconds.
_LINEAR_WORK, _REFINING_WORK, _WORK_PER_SIMULATED_TUNING = 14.0, 12.0, 1.6
_USUAL_WORK = 30.0
_PAIRS_PER_BUDGET = 400  # a large loop gets those budgets several times over
_FIRST_SLOWDOWNS = (1, 0.5, 2, 0.25, 4)
_FINER_SPEEDUPS = (2**0.5, 2**0.25)  # for a loop so large that the budget buys no step
_LAST_RESORTS = (8, 16, 64, 256)
_TRADE_OFF_SLOWDOWNS = (3.0, 1.6, 1.0, 0.6, 0.35)
# For a scenario so long that one run of it costs more than this.
_LONG_RUN_WORK, _FEW_SLOWDOWNS = 0.4, (1.6, 1.0, 0.6)
# A nonlinear plant may cycle at several of these, so the search ends only well past the best.
_DOUBLINGS, _PAST_THE_BEST = (1, 2, 4, 8, 16, 32, 64), 8
_CLEARLY = 0.005
# Beyond this share, the simulation has met something that the linear loop lacks.
_DISAGREEMENT = 0.01
# An integrator needs no lasting move to compare with, so its noise gain is measured against that
# of the law's default tuning.
_MAX_NOISE_OVER_DEFAULT = 2.0


class Row(NamedTuple):
    tuning: Any
    figures: Figures


@dataclass(frozen=True)
class Tuned:
    """If no tuning meets the goal, `chosen` is the nearest."""

    study: Study
    goal: Goal
    start: Row
    chosen: Row
    trade_off: tuple[Row, ...]  # the best found, made slower and faster
    noise_unit: float  # noise gains are shown as multiples of this
    best: Candidate | None  # of the search, even if the given tuning is better
    simulator: Simulator

    @property
    def broken(self) -> list[str]:
        return self.goal.broken(self.chosen.figures)

    def as_given(self) -> "Tuned":
        return replace(self, chosen=self.start)

    def slower_tuning(self, factor: float) -> Any:
        if factor == 1 or not self.best:
            return self.chosen.tuning
        return self.best.form.tuning(self.best.slowed(factor))

    def slowed(self, factor: float) -> "Tuned":
        if factor == 1 or not self.best:
            return self
        best = self.best._replace(point=self.best.slowed(factor))
        chosen = _simulated(self.simulator, best.tuning)
        return replace(self, chosen=chosen, trade_off=_ladder(self.simulator, best), best=best)


def tune(
    study: Study,
    max_sensitivity: float,
    max_effort: float | None,
    progress: Callable[[float], None] = lambda share: None,
    forms: Iterable[Form] | None = None,
) -> Tuned:
    """Without `max_effort`, the MVs' activity is bounded by their gain for noise. By default all
    the law's `forms` are searched."""
    allowance = max(study.pairs / _PAIRS_PER_BUDGET, 2.0) if study.is_large else 1.0
    work = Work(lambda spent: progress(math.tanh(1.5 * spent / _USUAL_WORK)), allowance)
    linear = LinearJudge(study.linear(), work)
    simulator = Simulator(study, linear, _WORK_PER_SIMULATED_TUNING)
    start = _simulated(simulator, study.given)
    noise_unit, calm = _calm_noise_gain(linear)
    if max_effort is None:
        goal = Goal(max_sensitivity, max_noise_gain=calm)
    else:
        goal = Goal(max_sensitivity, max_effort)
    aim = goal
    if study.is_weighted and not goal.broken(start.figures):
        # With room for rounding, or the linear loop finds the given tuning worse than itself.
        aim = replace(goal, max_error=start.figures.worst_error * (1 + 1e-9))

    # Efforts on another scenario cannot be held to the user's bound.
    linear_aim = aim if linear.study is study else replace(aim, max_effort=math.inf)
    best = _linear_best(linear, linear_aim, Forms(linear.study).all() if forms is None else forms)
    ladder: tuple[Row, ...] = ()
    if best:
        best = _settled(simulator, aim, best)
        ladder = _ladder(simulator, best)
    chosen = min([start, *ladder], key=lambda row: aim.rank(row.figures))
    return Tuned(study, goal, start, chosen, ladder, noise_unit, best, simulator)


def best_slowdown(rank: Callable[[float], tuple[bool, float]]) -> int:
    """Of 1, 2, 4 and so on, that with the lowest rank: whether it is unacceptable, and a score."""
    ranks: dict[int, tuple[bool, float]] = {}
    for factor in _DOUBLINGS:
        ranks[factor] = rank(factor)
        best = min(ranks, key=ranks.__getitem__)
        if factor >= _PAST_THE_BEST * best and not ranks[best][0]:
            break
    return best


def _ladder(simulator: Simulator, best: Candidate) -> tuple[Row, ...]:
    tunings = dict.fromkeys(best.form.tuning(point) for point in _rungs(best, simulator))
    return tuple(_simulated(simulator, t) for t in tunings if simulator.is_stable(t))


def _simulated(simulator: Simulator, tuning: Any) -> Row:
    if simulator.is_stable(tuning):
        return Row(tuning, simulator.checked(tuning, simulator.figures(tuning)))
    endless = Outcome(math.inf, math.inf, math.inf)
    others = simulator.study.others or simulator.study.scenario.plants()[1:]
    where = "a plant that was given" if others else "its own model"
    return Row(tuning, Figures(math.inf, math.inf, {0: endless}, f"it is unstable on {where}"))


def _calm_noise_gain(judge: Judge) -> tuple[float, float]:
    """The unit in which noise gains are shown, and the highest that is calm."""
    study = judge.study
    gains = (judge.analysis(tuning)[1] for tuning in (type(study.given)(), study.given))
    usual = next(filter(math.isfinite, gains), 0.0)
    if usual and any_integrates(study.problem.model.from_mv):
        return usual, _MAX_NOISE_OVER_DEFAULT * usual
    return 1.0, CALM_NOISE_GAIN


def _linear_best(judge: LinearJudge, goal: Goal, forms: Iterable[Form]) -> Candidate | None:
    """Every form gets a few steps, and those that stay near the best get the rest."""
    study, work = judge.study, judge.work
    until = work.spent + _LINEAR_WORK
    searches: list[Search] = []
    for form in forms:
        searches.append(search := Search(judge, goal, form, active_plants=4))
        search.scan(_FIRST_SLOWDOWNS)
        # Slowing down can meet any bound but that on the error.
        if not search.best or replace(goal, max_error=math.inf).broken(search.best.figures):
            search.scan(_LAST_RESORTS)
        if study.is_large or work.spent >= until - _LINEAR_WORK * 2 / 3:
            break
    rounds = 0
    while running := _worth_a_step(searches, rounds, (until - work.spent) / _LINEAR_WORK):
        for search in running:
            if work.spent < until:
                search.step()
        rounds += 1
    if searches and not rounds:
        min(searches, key=lambda search: search.merit).quicken(_FINER_SPEEDUPS)
    found = [search.best for search in searches if search.best]
    # A law's forms are listed plainest first, so a later one must be clearly better.
    best = None
    for candidate in found:
        unacceptable, value = goal.rank(candidate.figures)
        if not best or (unacceptable, value + _CLEARLY * abs(value)) < goal.rank(best.figures):
            best = candidate
    return best


def _worth_a_step(searches: Sequence[Search], rounds: int, share_left: float) -> list[Search]:
    ranked = sorted(searches, key=lambda search: search.merit)
    if share_left <= 0 or not ranked:
        return []
    behind = math.inf if rounds < 3 else 1.5 / rounds
    running = [s for s in ranked if not s.finished and s.merit <= ranked[0].merit + behind]
    return running[: math.ceil(6 * share_left)]


def _settled(simulator: Simulator, goal: Goal, found: Candidate) -> Candidate:
    """Limits, zones, analysers and learning are not in the linear loop. Where they make a
    difference, the search goes on in simulation."""
    until = simulator.work.spent + _REFINING_WORK
    search = Search(simulator, goal, found.form, active_plants=2)
    figures = search.visit(found.point)
    assert figures

    def rank(factor: float) -> tuple[bool, float]:
        slower = search.visit(found.slowed(factor))
        return goal.rank(slower) if slower else (True, math.inf)

    if not _agree(figures, found.figures) or goal.broken(figures) != goal.broken(found.figures):
        if simulator.study.scenario.is_nonlinear:
            best_slowdown(rank)
        else:
            for point in _rungs(found, simulator):
                search.visit(point)
        step_cost = 3 * simulator.run_cost * len(found.point) / simulator.work.allowance
        while not search.finished and simulator.work.spent + step_cost < until:
            search.step()
    assert search.best
    return search.best


def _agree(simulated: Figures, linear: Figures) -> bool:
    pairs = [(f.worst_score, f.nominal.score, f.nominal.effort) for f in (simulated, linear)]
    return bool(np.allclose(pairs[0], pairs[1], rtol=_DISAGREEMENT, atol=0))


def _rungs(candidate: Candidate, simulator: Simulator) -> Iterable[np.ndarray]:
    is_long = simulator.run_cost > _LONG_RUN_WORK
    return map(candidate.slowed, _FEW_SLOWDOWNS if is_long else _TRADE_OFF_SLOWDOWNS)
