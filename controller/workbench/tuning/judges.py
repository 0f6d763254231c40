"""Two ways to find a tuning's figures: from the linear closed loop, and by simulation.

Each remembers its results and counts its work. The count is an estimate from the problem's size, in
seconds of a typical core, and never a clock's reading: the same input gives the same tuning.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from controller.config.loops import design
from controller.config.model import Entries
from controller.config.refusals import loop_refusal
from controller.laws.analysis import ClosedLoop, LinearForm, linear_form
from controller.laws.analysis.linear_form import DENSE_STATES
from controller.laws.interface import DesignError
from controller.workbench.tuning.goal import Figures, Outcome
from controller.workbench.tuning.linear import LinearScenario
from controller.workbench.tuning.study import Study


class Work:
    def __init__(self, report: Callable[[float], None], allowance: float = 1.0) -> None:
        """`allowance` seconds count as one."""
        self.spent, self._report, self.allowance = 0.0, report, allowance

    def charge(self, seconds: float) -> None:
        self.spent += seconds / self.allowance
        self._report(self.spent)


class Judge(ABC):
    def __init__(self, study: Study, work: Work) -> None:
        self.study, self.work = study, work
        self._outcomes: dict[tuple[Any, int], Outcome] = {}

    @abstractmethod
    def analysis(self, tuning: Any) -> tuple[float, float]:
        """The peak sensitivity and the noise gain: infinite if there is no stable design."""

    @abstractmethod
    def plants_for(self, tuning: Any) -> Iterable[int]:
        """The plants on which a tuning's worst case is sought."""

    @abstractmethod
    def unfit(self, tuning: Any) -> str:
        """Why a tuning must not be used, whatever its figures; empty if it may. Slow."""

    @abstractmethod
    def _outcome(self, tuning: Any, plant: int) -> Outcome: ...

    def is_stable(self, tuning: Any) -> bool:
        return math.isfinite(self.analysis(tuning)[0])

    def figures(self, tuning: Any, plants: Iterable[int] | None = None) -> Figures:
        outcomes = {}
        for plant in self.plants_for(tuning) if plants is None else plants:
            if (tuning, plant) not in self._outcomes:
                self._outcomes[tuning, plant] = self._outcome(tuning, plant)
            outcomes[plant] = self._outcomes[tuning, plant]
        fault = next((outcome.fault for outcome in outcomes.values() if outcome.fault), "")
        return Figures(*self.analysis(tuning), outcomes, fault)

    def checked(self, tuning: Any, figures: Figures) -> Figures:
        return replace(figures, fault=self.unfit(tuning) or figures.fault)


class LinearJudge(Judge):
    def __init__(self, study: Study, work: Work) -> None:
        super().__init__(study, work)
        self._scenario = LinearScenario(study)
        self._form = lru_cache(maxsize=16)(self._probed)
        self._analyses: dict[Any, tuple[float, float]] = {}
        self._verdicts: dict[Any, str] = {}

    def analysis(self, tuning: Any) -> tuple[float, float]:
        if tuning not in self._analyses:
            self._analyses[tuning] = self._analysed(tuning)
        return self._analyses[tuning]

    def plants_for(self, tuning: Any) -> Iterable[int]:
        return range(len(self.study.plants))

    def unfit(self, tuning: Any) -> str:
        if tuning not in self._verdicts:
            self._verdicts[tuning] = self._first_unstable(tuning)
        return self._verdicts[tuning]

    def _probed(self, tuning: Any) -> LinearForm:
        study, model = self.study, self.study.problem.model
        self.work.charge(1.5e-3 * len(model.cvs) * len(model.mvs))
        form = linear_form(design(study.law_type, study.problem, tuning), self._scenario.moves_dvs)
        self.work.charge(5e-5 * len(form.from_cv))
        return form

    def _analysed(self, tuning: Any) -> tuple[float, float]:
        """A zone holds its CV only at an edge, so the loop is also judged with every zone held."""
        study, spec = self.study, self.study.config.loop.spec
        free = tuple(
            zoned and not np.isfinite(cv.zone or ()).any()
            for zoned, cv in zip(study.problem.zoned, spec.cvs, strict=True)
        )
        can_hold_all = free.count(False) <= len(spec.mvs)
        at_edges = free != study.problem.zoned and (can_hold_all or not study.is_large)
        try:
            with np.errstate(all="ignore"):
                peak, noise = self._peak_and_noise(self._form(tuning))
                if at_edges and math.isfinite(peak):
                    held = design(study.law_type, replace(study.problem, zoned=free), tuning)
                    at_edge = self._peak_and_noise(linear_form(held))
                    if can_hold_all:
                        return max(peak, at_edge[0]), max(noise, at_edge[1])
                    # Too few MVs to hold them all: the sensitivity of that says nothing.
                    noise = max(noise, at_edge[1]) if math.isfinite(at_edge[1]) else noise
                return peak, noise
        except (DesignError, np.linalg.LinAlgError):
            return math.inf, math.inf

    def _peak_and_noise(self, form: LinearForm) -> tuple[float, float]:
        self.work.charge(2e-3 + 4 * _poles_cost(form))
        loop = ClosedLoop(form)
        self.work.charge(4 * _poles_cost(form) * len(self.study.others))
        loops = [loop, *(closed_on(form, other.entries) for other in self.study.others)]
        if not all(each.stable for each in loops):
            return math.inf, math.inf
        return max(each.held_sensitivity for each in loops), loop.noise_gain

    def _first_unstable(self, tuning: Any) -> str:
        form = self._form(tuning)
        for label, entries in self.study.plants:
            self.work.charge(_poles_cost(form))
            if closed_on(form, entries).radius >= 1:
                return f"it is unstable on the plant ({label})"
        return ""

    def _outcome(self, tuning: Any, plant: int) -> Outcome:
        form, scans = self._form(tuning), self.study.scans
        states = len(form.from_cv) + self._scenario.plants[plant].size
        series = self._scenario.inputs * len(self.study.problem.cv_span)
        solving = 3e-5 * scans if states > DENSE_STATES else 7e-10 * states**3
        self.work.charge(4e-4 + solving + scans * series * (1e-7 + 5e-10 * states))
        return self._scenario.outcome(form, plant)


def closed_on(form: LinearForm, entries: Entries) -> ClosedLoop:
    model = form.problem.model
    rows = tuple(tuple(entries[cv, mv] for mv in model.mvs) for cv in model.cvs)
    return ClosedLoop(form, replace(model, from_mv=rows))


def _poles_cost(form: LinearForm) -> float:
    """Eigenvalues for a small loop; a free run, which is linear in the size, for a large one."""
    states = 2 * len(form.from_cv)
    return 2e-4 + 2.5e-7 * min(states, 700) ** 2 * max(states / 1400, 1)


class Simulator(Judge):
    """Runs the service's own loop code on the keys as they are written."""

    def __init__(self, study: Study, linear: LinearJudge, seconds: float) -> None:
        """Each tuning gets about `seconds`, on the plants that the linear loop finds hardest."""
        super().__init__(study, linear.work)
        self._linear, period_s = linear, study.problem.period_s
        scan_cost = sum(
            (5e-5 + 1.2e-5 * (len(spec.cvs) + len(spec.mvs))) * period_s / spec.period_s
            for spec in (config.loop.spec for config in study.layout.loops)
        )
        if study.is_large:
            scan_cost += 1e-5 * study.pairs  # the plan's quadratic program
        elif study.config.loop.outlook.has_targets:
            scan_cost += min(1.5e-4 * (study.pairs - 1), 3e-3)  # several programs on every scan
        self.run_cost = scan_cost * study.scans
        if study.scenario.emulator:
            self.run_cost += 2 + 0.01 * study.scans  # its start, and ten requests a scan
        self._most = max(int(seconds / self.run_cost), 1 if study.is_large else 2)

    def analysis(self, tuning: Any) -> tuple[float, float]:
        return self._linear.analysis(tuning)

    def plants_for(self, tuning: Any) -> Iterable[int]:
        count = len(self.study.plants)
        if count <= self._most + 1 or self._linear.study is not self.study:
            return range(count)
        return self._linear.figures(tuning).hardest(self._most)

    def unfit(self, tuning: Any) -> str:
        return loop_refusal(self.study.configured(tuning)) or self._linear.unfit(tuning)

    def _outcome(self, tuning: Any, plant: int) -> Outcome:
        self.work.charge(self.run_cost)
        run, label = self.study.run(tuning, plant), self.study.plants[plant].label
        fault = "" if run.left_auto_s is None else f"on the plant ({label}), {run.warnings[0]}"
        return self.study.outcome(np.column_stack([*run.scan_errors.values()]), run.effort, fault)
