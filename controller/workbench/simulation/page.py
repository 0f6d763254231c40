"""A comparison as an HTML report."""

from collections.abc import Iterator

import numpy as np

from controller.config.tuning import law_text
from controller.config.units import time_unit_name
from controller.workbench.report import Panel, Plot, Report, Series
from controller.workbench.simulation.results import (
    scenario_lines,
    score_note,
    score_rows,
    warnings_of,
)
from controller.workbench.simulation.trials import Comparison

MAX_PANELS = 40


def report_of(comparison: Comparison) -> Report:
    first = comparison.trials[0].run.config
    several = len(comparison.trials) > 1
    report = Report(f"{'Comparison' if several else 'Simulation'} of loop {first.name}")
    report.code("\n".join(scenario_lines(comparison)))
    for warning in warnings_of(comparison):
        report.warning(warning)
    report.heading("Scores")
    header, *rows = score_rows(comparison)
    report.table([str(cell) for cell in header], rows)
    report.paragraph(score_note(comparison))
    for design in comparison.refused:
        report.paragraph(f"{design.label} is refused: {design.refused}")

    report.heading("Responses")
    report.plot(plot := signal_plot(comparison))
    if len(plot.panels) == MAX_PANELS:
        report.paragraph(f"These are the first {MAX_PANELS} signals; --csv writes them all.")
    report.heading("Tuning")
    for trial in comparison.trials:
        report.code(f"# {trial.label}\n{law_text(trial.run.config)}")
    return report


def signal_plot(comparison: Comparison) -> Plot:
    panels = [*_cv_panels(comparison), *_input_panels(comparison)]
    unit = time_unit_name(comparison.trials[0].run.config.time_unit_s)
    return Plot(panels[:MAX_PANELS], f"time, {unit}")


def _cv_panels(comparison: Comparison) -> Iterator[Panel]:
    first = comparison.trials[0].run
    time = first.time_s / first.config.time_unit_s
    zones = {cv.name: cv.zone for cv in first.config.loop.spec.cvs}
    for name in first.cv:
        series = _curves(comparison, "cv", name)
        if name in first.setpoint:
            series.append(Series("setpoint", time, first.setpoint[name], "dashed"))
        series += [_level("zone", time, edge) for edge in zones.get(name) or ()]
        yield Panel(_title(comparison, "CV", name), series)


def _input_panels(comparison: Comparison) -> Iterator[Panel]:
    first = comparison.trials[0].run
    time = first.time_s / first.config.time_unit_s
    limits = {mv.name: mv.limits for mv in first.config.loop.spec.mvs}
    for name in dict.fromkeys(name for trial in comparison.trials for name in trial.run.mv):
        series = _curves(comparison, "mv", name)
        # A distant limit would flatten the curves, so only those that are reached are drawn.
        reached = [x for x in limits.get(name, ()) if any(np.isclose(s.y, x).any() for s in series)]
        series += [_level("limit", time, limit) for limit in reached]
        yield Panel(_title(comparison, "MV", name), series)
    for name, values in first.dv.items():
        if np.ptp(values):
            yield Panel(_title(comparison, "DV", name), [Series("measured", time, values, "steps")])


def _curves(comparison: Comparison, kind: str, name: str) -> list[Series]:
    return [
        Series(
            trial.label,
            trial.run.time_s / trial.run.config.time_unit_s,
            getattr(trial.run, kind)[name],
            "steps" if kind == "mv" else "line",
        )
        for trial in comparison.trials
        if name in getattr(trial.run, kind)
    ]


def _level(name: str, time: np.ndarray, value: float) -> Series:
    return Series(name, time[[0, -1]], [value, value], "dashed")


def _title(comparison: Comparison, kind: str, name: str) -> str:
    unit = next(trial.run.units[name] for trial in comparison.trials if name in trial.run.units)
    return f"{kind} {name}, {unit}" if unit else f"{kind} {name}"
