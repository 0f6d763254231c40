"""A tuned schedule as text and as JSON."""

from collections.abc import Iterator
from typing import Any

from controller.config.tuning import toml_value
from controller.config.units import time_unit_name
from controller.workbench.tuning import results
from controller.workbench.tuning.schedules import TunedSchedule
from controller.workbench.tuning.tuner import Tuned


def signal_of(tuned: TunedSchedule) -> str:
    assert tuned.config.schedule
    return tuned.config.schedule.on


def middle_of(tuned: TunedSchedule) -> Tuned:
    assert tuned.config.schedule
    return tuned.points[tuned.config.schedule.middle]


def goal_lines(tuned: TunedSchedule) -> list[str]:
    aim, bounds = results.goal_lines(middle_of(tuned))
    return [f"{aim}, at each of {len(tuned.points)} values of {signal_of(tuned)}", bounds]


def law_lines(tuned: TunedSchedule) -> Iterator[str]:
    for at, point in tuned.points.items():
        yield f"at {at:g}: {toml_value(point.study.keys(point.chosen.tuning))}"


def places(tuned: TunedSchedule) -> list[list[object]]:
    """Each point before and after, and the worst place between each two."""
    tables = {at: results.before_and_after(point) for at, point in tuned.points.items()}
    header, *_ = next(iter(tables.values()))
    rows = {at: table[1:] for at, table in tables.items()}
    for at, peak, broken in tuned.between:
        remark = "beyond the bounds" if broken else ""
        rows[at] = [["between", f"{peak:.2f}", *[""] * (len(header) - 3), remark]]
    return [
        [signal_of(tuned), *header],
        *([f"{at:.4g}", *row] for at in sorted(rows) for row in rows[at]),
    ]


def notes(tuned: TunedSchedule) -> Iterator[str]:
    unit, on = time_unit_name(tuned.config.time_unit_s), signal_of(tuned)
    yield f"Each point's error and effort are on its own model, with time in {unit}."
    for at, factor in tuned.slowdowns.items():
        if factor != 1:
            yield f"At {on} = {at:g} it is {factor:.3g} times slower than that point alone needs."
    for label, run in tuned.runs.items():
        yield f"In the scenario, {label}: error {run.error:.4g}, effort {run.effort:.4g}."


def failure(tuned: TunedSchedule) -> str:
    for at, point in tuned.points.items():
        if point.broken:
            return f"at {signal_of(tuned)} = {at:g}, {results.failure(point)}"
    advice = "loosen the bounds or the scenario"
    if any(between.broken for between in tuned.between):
        advice = "add a point there, loosen --max-sensitivity or --mismatch"
    return (
        "every point was tuned, but the schedule as a whole does not meet the bounds, so no"
        f" configuration was written: {'; '.join(tuned.broken)}.\n"
        f"To go on, {advice}, or try another law."
    )


def data(tuned: TunedSchedule) -> dict[str, Any]:
    """The keys of a plain loop's result are the middle point's. Those that say whether it is safe
    are the worst of any place, so that whatever reads them is not misled."""
    points = [{"at": at, **results.data(point)} for at, point in tuned.points.items()]
    between = [
        {"at": at, "peak_sensitivity": peak, "feasible": not broken}
        for at, peak, broken in tuned.between
    ]
    scores = {label: {"error": r.error, "effort": r.effort} for label, r in tuned.runs.items()}
    worst = ("worst_error", "weighted_worst_error", "noise_gain")
    return {
        **results.data(middle_of(tuned)),
        **{key: max(point[key] for point in points) for key in worst},
        "law": tuned.laws.own,
        "peak_sensitivity": max(place["peak_sensitivity"] for place in (*points, *between)),
        "feasible": not tuned.broken,
        "schedule": {
            "on": signal_of(tuned),
            "points": points,
            "between": between,
            "scenario": scores["tuned"] | {"start": scores["as given"]} if scores else None,
        },
    }
