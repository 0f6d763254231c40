"""Tunes each point of a schedule, and then judges the schedule as a whole."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from controller.config.loops import build_loop, table_of
from controller.config.model import entries_of
from controller.config.operating_point import with_laws
from controller.config.refusals import loop_refusal
from controller.config.settings import LoopConfig
from controller.errors import InputError
from controller.laws.analysis import ClosedLoop, linear_form
from controller.laws.interface import Law
from controller.laws.keys import keys_of
from controller.laws.schedule import ScheduledLaw
from controller.laws.schedule_design import frozen_laws, place_of
from controller.workbench.simulation.run import Run
from controller.workbench.simulation.runner import simulate
from controller.workbench.simulation.scenario import Scenario
from controller.workbench.tuning.judges import closed_on
from controller.workbench.tuning.knobs import Form, Forms
from controller.workbench.tuning.law_table import Laws
from controller.workbench.tuning.plants import plants_around
from controller.workbench.tuning.study import Study
from controller.workbench.tuning.tuner import Tuned, best_slowdown, tune

# Both neighbours of a place that breaks a bound are slowed by each of these in turn.
_SLOWDOWNS = (1.05, 1.1, 1.2, 1.3, 1.5, 2, 2, 4)


class Between(NamedTuple):
    """The worst place between two neighbouring points."""

    at: float
    peak_sensitivity: float
    broken: str  # what is wrong there, if anything


@dataclass(frozen=True)
class TunedSchedule:
    config: LoopConfig  # as it is written
    laws: Laws
    points: Mapping[float, Tuned]  # by rising value
    between: Sequence[Between]
    slowdowns: Mapping[float, float]  # of each point, from the tuning that it would have alone
    scenario: Scenario | None  # one that is run on the whole schedule
    runs: Mapping[str, Run]  # of that scenario: "tuned" and "as given"
    broken: list[str]


class _Draft(NamedTuple):
    """The loop with a tuning at each point."""

    config: LoopConfig
    laws: Laws
    between: dict[tuple[float, float], Between]
    broken: list[str]


def tune_schedule(
    loops: Sequence[LoopConfig],
    studies: Mapping[float, Study],
    scenario: Scenario | None,
    max_sensitivity: float,
    max_effort: float | None,
    progress: Callable[[float], None],
) -> TunedSchedule:
    """`studies` has each point as a plain loop. With a `scenario` for the whole schedule, the
    bound on the effort is on that alone."""
    config, most_effort = loops[0], max_effort or math.inf
    at_a_point = math.inf if scenario and max_effort else max_effort
    points = _tuned_points(config, studies, max_sensitivity, at_a_point, progress)
    slowdowns = dict.fromkeys(points, 1.0)

    def slowed(factor: float = 1.0) -> _Draft:
        tunings = {at: tuned.slower_tuning(factor * slowdowns[at]) for at, tuned in points.items()}
        return _draft(config, studies, tunings, max_sensitivity)

    draft = slowed()
    for factor in () if any(tuned.broken for tuned in points.values()) else _SLOWDOWNS:
        if not draft.broken:
            break
        ends = {at for pair, worst in draft.between.items() if worst.broken for at in pair}
        slowdowns |= {at: factor * slowdowns[at] for at in ends or points}
        draft = slowed()

    runs: dict[str, Run] = {}
    if scenario:
        tried: dict[float, tuple[_Draft, Run]] = {}

        def judged(key: float, draft: _Draft) -> tuple[bool, float]:
            run = simulate((draft.config, *loops[1:]), scenario)
            broken = [*draft.broken, *_faults(run, most_effort)]
            tried[key] = draft._replace(broken=broken), run
            return bool(broken), run.error

        given = {at: study.given for at, study in studies.items()}
        to_beat = judged(0, _draft(config, studies, given, max_sensitivity))
        best = best_slowdown(lambda factor: judged(factor, slowed(factor)))
        draft, run = tried[best]
        slowdowns = {at: best * factor for at, factor in slowdowns.items()}
        allowed = not any(tuned.goal.broken(tuned.start.figures) for tuned in points.values())
        if allowed and to_beat < (bool(draft.broken), run.error):
            (draft, run), slowdowns = tried[0], dict.fromkeys(points, 1.0)
            points = {at: tuned.as_given() for at, tuned in points.items()}
        runs = {"tuned": run, "as given": tried[0][1]}

    points = {at: tuned.slowed(slowdowns[at]) for at, tuned in points.items()}
    between = list(draft.between.values())
    broken = [why for tuned in points.values() for why in tuned.broken] or draft.broken
    return TunedSchedule(
        draft.config, draft.laws, points, between, slowdowns, scenario, runs, broken
    )


def _tuned_points(
    config: LoopConfig,
    studies: Mapping[float, Study],
    max_sensitivity: float,
    max_effort: float | None,
    progress: Callable[[float], None],
) -> dict[float, Tuned]:
    """The middle point chooses the law's form for all, so that its keys can be interpolated."""
    assert config.schedule
    middle, kind, points = config.schedule.middle, None, {}

    def report(done: int, share: float) -> None:
        progress((done + share) / len(studies))

    for done, at in enumerate(sorted(studies, key=lambda at: at != middle)):
        forms = list(filter(_suits_a_schedule, Forms(studies[at]).all()))
        forms = [form for form in forms if form.kind == kind] or forms
        points[at] = tune(studies[at], max_sensitivity, max_effort, partial(report, done), forms)
        if best := points[at].best:
            kind = kind or best.form.kind
    return {at: points[at] for at in studies}


def _suits_a_schedule(form: Form) -> bool:
    """`imc` can weigh an MV's distance from where it entered auto, which is no place to pull it
    back to once the operating point has moved."""
    return not {"input_weight", "filter_time_s"} <= set(form.kind)


def _draft(
    config: LoopConfig,
    studies: Mapping[float, Study],
    tunings: Mapping[float, Any],
    max_sensitivity: float,
) -> _Draft:
    laws = _laws(config, studies, tunings)
    try:
        config = build_loop(config.name, with_laws(config.definition, *laws))
    except InputError as error:
        return _Draft(config, laws, {}, list(error.problems))
    law, between = config.loop.law, {}
    assert isinstance(law, ScheduledLaw)
    frozen = dict(frozen_laws(law))
    for low, high in pairwise(law.models.points):
        places = (at for at in frozen if low < at < high)
        judged = [_judged(at, frozen[at], studies[low], max_sensitivity) for at in places]
        if judged:  # there are none if both points have the same design
            between[low, high] = max(judged, key=lambda b: (bool(b.broken), b.peak_sensitivity))
    broken = [f"{place_of(law.models, b.at)}, {b.broken}" for b in between.values() if b.broken]
    return _Draft(config, laws, between, broken or [*filter(None, [loop_refusal(config)])])


def _judged(at: float, law: Law, study: Study, max_sensitivity: float) -> Between:
    form, model = linear_form(law), law.problem.model
    peak = ClosedLoop(form).held_sensitivity
    if peak > max_sensitivity:
        return Between(at, peak, f"its peak sensitivity is {peak:.4g}, above {max_sensitivity:.4g}")
    plants = plants_around(entries_of(model), model.mvs, study.mismatch, not study.is_large)
    for label, entries in plants:
        if closed_on(form, entries).radius >= 1:
            return Between(at, peak, f"it is unstable on the plant ({label})")
    return Between(at, peak, "")


def _faults(run: Run, max_effort: float) -> Iterator[str]:
    if run.left_auto_s is not None:
        yield f"in the scenario, {run.warnings[0]}"
    if run.effort > max_effort:
        yield f"its effort in the scenario is {run.effort:.4g}, above {max_effort:.4g}"


def _laws(config: LoopConfig, studies: Mapping[float, Study], tunings: Mapping[float, Any]) -> Laws:
    """The loop's own table loses a key that no point needs, or that one leaves to its default."""
    table = table_of(config.definition)
    assert table.law
    assert table.schedule
    shared, own = table.law.given, dict(config.definition["law"])
    fields = {key: field for key, (field, _) in keys_of(type(shared)).items()}
    for key in own.keys() & fields.keys():
        values = [getattr(tuning, fields[key]) for tuning in tunings.values()]
        if None in values or getattr(shared, fields[key]) not in values:
            del own[key]
    points = []
    for point, given in zip(
        table.schedule.point, config.definition["schedule"]["point"], strict=True
    ):
        study, tuning, was = studies[point.at], tunings[point.at], given.get("law", {})
        keys = {}
        for key, value in study.keys(tuning).items():
            field = fields.get(key, "")
            if key in was and getattr(tuning, field, 0) == getattr(study.given, field, 0):
                keys[key] = was[key]
            elif key not in own or getattr(tuning, field, 0) != getattr(shared, field, 0):
                keys[key] = value
        points.append(keys)
    return Laws(own, points)
