"""A tuning's result as text and as JSON."""

import math
from collections.abc import Iterator
from typing import Any

from controller.config.units import time_unit_name
from controller.workbench.tuning.goal import Figures
from controller.workbench.tuning.law_table import assignments
from controller.workbench.tuning.plants import factors_of
from controller.workbench.tuning.study import Study
from controller.workbench.tuning.tuner import Row, Tuned


def goal_lines(tuned: Tuned) -> list[str]:
    study, goal = tuned.study, tuned.goal
    bounds = [
        f"{name} <= {bound:.4g}"
        for name, bound in (
            ("Ms", goal.max_sensitivity),
            ("effort", goal.max_effort),
            ("noise gain", goal.max_noise_gain / tuned.noise_unit),
        )
        if math.isfinite(bound)
    ]
    return [
        f"Loop {study.config.name}, law {study.law_type}: the lowest {_error_sought(study)}",
        f"Bounds: {', '.join(bounds) or 'only that the loop is stable'}",
    ]


def _error_sought(study: Study) -> str:
    errors = f"gain and delay errors of {100 * study.mismatch:g} %"
    if study.mismatch >= 1:
        errors = "gains and delays of {1:.3g} to {0:g} times".format(*factors_of(study.mismatch))
    if study.scenario.emulator:
        return "error on the emulator" + f", and stable with {errors}" * bool(study.mismatch)
    if study.others:
        errors = f"{len(study.others) + 1} models" + f", with {errors}" * bool(study.mismatch)
    elif not study.mismatch:
        return f"error on {'the plant' if study.scenario.is_nonlinear else 'a perfect model'}"
    return f"worst-case error over {errors} ({len(study.plants)} plants)"


def law_lines(tuned: Tuned, row: Row) -> list[str]:
    return assignments(tuned.study.keys(row.tuning))


def before_and_after(tuned: Tuned) -> list[list[object]]:
    last = "nearest" if tuned.broken else "tuned"
    return _table(tuned, [("as given", tuned.start), (last, tuned.chosen)])


def trade_off(tuned: Tuned) -> list[list[object]]:
    """From the slowest to the fastest."""
    rows = tuned.trade_off
    centre = rows.index(tuned.chosen) if tuned.chosen in rows else None
    labels = [
        "" if centre is None else "slower" if n < centre else "faster" if n > centre else "chosen"
        for n in range(len(rows))
    ]
    return _table(tuned, list(zip(labels, rows, strict=True)))


def _table(tuned: Tuned, rows: list[tuple[str, Row]]) -> list[list[object]]:
    weighted = ["weighted"] if tuned.study.is_weighted else []
    table: list[list[object]] = [
        ["", "Ms", "error", "worst error", *weighted, "effort", "noise gain", ""]
    ]
    for label, (_, figures) in rows:
        errors = [figures.nominal.error, figures.worst_error] + [figures.worst_score] * len(
            weighted
        )
        noise = f"{figures.noise_gain / tuned.noise_unit:.3g}"
        sensitivity = f"{figures.peak_sensitivity:.2f}"
        remark = _remark(tuned, figures)
        table.append([label, sensitivity, *errors, figures.nominal.effort, noise, remark])
    return table


def _remark(tuned: Tuned, figures: Figures) -> str:
    if figures.fault:
        return "unstable on some plant" if "unstable" in figures.fault else "leaves auto"
    return "beyond the bounds" if tuned.goal.broken(figures) else ""


def worst_plant(figures: Figures) -> int:
    return max(figures.outcomes, key=lambda plant: figures.outcomes[plant].error)


def notes(tuned: Tuned) -> Iterator[str]:
    study = tuned.study
    unit = time_unit_name(study.config.time_unit_s)
    plant = "the emulator" if study.scenario.emulator else "the nominal plant"
    yield f"Error and effort are those of `simulate` on {plant}, with time in {unit}."
    if study.others or study.scenario.plants()[1:]:
        yield "Ms is the highest on the model and on the plants that were given."
    if worst := worst_plant(tuned.chosen.figures):
        yield f"The worst plant has {study.plants[worst].label}."
    if tuned.study.is_weighted:
        yield "The search lowers the weighted worst error, where CVs and events count alike."
    if tuned.noise_unit != 1:
        yield "The plant integrates, so noise gains are multiples of the default tuning's."
    if tuned.chosen is tuned.start and not tuned.broken:
        yield "Nothing better than the given tuning was found, so it is kept."


def failure(tuned: Tuned) -> str:
    figures, goal = tuned.chosen.figures, tuned.goal
    advice = []
    if figures.fault:
        unstable = "unstable" in figures.fault
        advice.append("lower --mismatch" if unstable else "give a --scenario with smaller steps")
        if unstable and tuned.study.others:
            advice.append("check the signs of the plants' gains")
    if goal.max_sensitivity < figures.peak_sensitivity < math.inf:
        advice.append(f"allow --max-sensitivity {math.ceil(figures.peak_sensitivity * 20) / 20:g}")
    if goal.max_effort < figures.nominal.effort < math.inf:
        advice.append("raise --max-effort")
    if goal.max_noise_gain < figures.noise_gain < math.inf:
        advice.append("give --max-effort, which replaces the bound on the noise gain")
    return (
        f"no setting of {tuned.study.law_type} was found that meets the bounds, so no configuration"
        f" was written. For the nearest, {'; '.join(tuned.broken)}.\n"
        f"To go on, {', or '.join([*advice, 'try another law'])}."
    )


def data(tuned: Tuned) -> dict[str, Any]:
    study, goal = tuned.study, tuned.goal

    def described(row: Row) -> dict[str, Any]:
        return {
            "law": study.keys(row.tuning),
            "error": row.figures.nominal.error,
            "worst_error": row.figures.worst_error,
            "weighted_worst_error": row.figures.worst_score,
            "effort": row.figures.nominal.effort,
            "peak_sensitivity": row.figures.peak_sensitivity,
            "noise_gain": row.figures.noise_gain / tuned.noise_unit,
            "feasible": not goal.broken(row.figures),
        }

    return {
        "loop": study.config.name,
        **described(tuned.chosen),
        "mismatch": study.mismatch,
        "max_sensitivity": goal.max_sensitivity,
        "max_effort": goal.max_effort,
        "max_noise_gain": goal.max_noise_gain / tuned.noise_unit,
        "plants": [
            {"plant": study.plants[plant].label, "error": outcome.error, "effort": outcome.effort}
            for plant, outcome in tuned.chosen.figures.outcomes.items()
        ],
        "start": described(tuned.start),
        "trade_off": [described(row) for row in tuned.trade_off],
    }
