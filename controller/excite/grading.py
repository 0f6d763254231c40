"""Grades the channels of a test from what it has recorded so far."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from threading import Thread
from typing import NamedTuple

from controller.errors import InputError, SteadyloopError
from controller.excite.record import Recorded, read_record
from controller.loop.plan import Plan
from controller.models.responses import integrators
from controller.models.transfer import ZERO, Array
from controller.workbench.excitation.dither import models_of
from controller.workbench.identification.grades import Grade
from controller.workbench.identification.samples import Samples, fit_samples

_GRADE_EVERY = 0.1  # of the test, or sooner if its record has doubled


class Graded(NamedTuple):
    cv: str
    mv: str
    grade: Grade
    gain: float | None = None  # an integrator's slope is per unit of the model's time
    interval: tuple[float, float] | None = None


def grades_of(
    record: Recorded, progress: Callable[[float], None] = lambda share: None
) -> list[Graded]:
    """Of each channel that the test is meant to show, unless the loop's model says it is none."""
    config, spec, models = record.config, record.config.loop.spec, models_of(record.config)
    by_setpoint = any(cv in record.dithered for cv in spec.names.cv)
    tested = spec.names.mv if by_setpoint else record.dithered or record.mvs
    wanted = [
        (cv, mv)
        for i, cv in enumerate(spec.names.cv)
        for j, mv in enumerate(spec.names.mv)
        if mv in tested and not {cv, mv} & set(record.withdrawn)
        if not models or any(model.from_mv[i][j] != ZERO for model in models)
    ]
    curves = spec.transforms

    def linear(names: list[str]) -> dict[str, Array]:
        columns = ((name, record.columns[name]) for name in names)
        return {
            n: curves[n].forward_all(values) if n in curves else values for n, values in columns
        }

    cvs = list(dict.fromkeys(cv for cv, _ in wanted))
    samples = Samples(record.time_s, linear(record.mvs), linear(cvs), linear(record.dvs))
    try:
        found = fit_samples(samples, config.model, progress).channels if cvs and record.mvs else {}
    except InputError:  # too short, or nothing has moved yet
        found = {}

    def graded(cv: str, mv: str) -> Graded:
        if not (each := found.get((cv, mv))):
            return Graded(cv, mv, Grade.UNDETERMINED)
        scale = config.time_unit_s ** integrators(each.transfer)
        interval = each.interval and (each.interval[0] * scale, each.interval[1] * scale)
        return Graded(cv, mv, each.grade, each.gain * scale, interval)

    return [graded(*pair) for pair in wanted]


def first_grading(plan: Plan, settling_s: float, period_s: float) -> float:
    """As a share of the test. On less, the signals' effects have not come apart, and a fit could
    look sure by chance."""
    needed_s = plan.lead_s + (len(plan.moves) + 2) * settling_s
    return needed_s / (plan.ticks(period_s) * period_s)


def summary(grades: list[Graded]) -> str:
    counts = ((sum(each.grade is grade for each in grades), grade) for grade in Grade)
    return ", ".join(f"{count} {grade}" for count, grade in counts if count) or "none"


@dataclass
class Grader:
    """Fits in a thread, so that the test is watched and can be aborted meanwhile."""

    data: Path
    loop: str
    name: str
    goal: Grade
    due: float  # the share done at which to grade next
    say: Callable[[str], None]
    reached: bool = False
    _thread: Thread | None = None

    def is_satisfied(self, share: float) -> bool:
        if share >= self.due and not (self.reached or (self._thread and self._thread.is_alive())):
            self.due = share + min(share, _GRADE_EVERY)
            self._thread = Thread(target=self._grade, args=(share,), daemon=True)
            self._thread.start()
        return self.reached

    def _grade(self, share: float) -> None:
        try:
            record = read_record(self.data, self.loop, self.name)
            grades = grades_of(record) if record else []
        except SteadyloopError as error:
            self.say(f"warning: the test goes on, but could not be graded: {error}")
            return
        self.say(f"Grades at {share:.0%}: {summary(grades)}.")
        self.reached = bool(grades) and all(each.grade.reaches(self.goal) for each in grades)
