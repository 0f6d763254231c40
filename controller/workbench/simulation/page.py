"""A comparison as an HTML report."""

from collections.abc import Iterator

import numpy as np

from controller.config.tuning import law_text
from controller.config.units import time_unit_name
from controller.workbench.report import Panel, Plot, Report, Series
from controller.workbench.simulation.results import (
    explanation_lines,
    explanation_rows,
    scenario_lines,
    score_note,
    score_rows,
    warnings_of,
)
from controller.workbench.simulation.trials import Comparison, Trial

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

    for trial in comparison.trials:
        _explain(report, trial, f" of {trial.label}" * several)

    report.heading("Responses")
    report.plot(plot := signal_plot(comparison))
    if len(plot.panels) == MAX_PANELS:
        report.paragraph(f"These are the first {MAX_PANELS} signals; --csv writes them all.")
    report.heading("Tuning")
    for trial in comparison.trials:
        report.code(f"# {trial.label}\n{law_text(trial.run.config)}")
    return report


def _explain(report: Report, trial: Trial, of: str) -> None:
    if lines := list(explanation_lines(trial.run)):
        report.heading(f"At the end{of}")
        if rows := explanation_rows(trial.run):
            report.table([str(cell) for cell in rows[0]], rows[1:])
        report.code("\n".join(lines))


def signal_plot(comparison: Comparison) -> Plot:
    panels = [*_cv_panels(comparison), *_input_panels(comparison), *_cost_panels(comparison)]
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
        series += [_level("zone", time, end) for end in zones.get(name) or () if np.isfinite(end)]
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
        if len(comparison.trials) == 1 and name in first.explanations.target:
            series.append(Series("target", time, first.explanations.target[name], "steps"))
        yield Panel(_title(comparison, "MV", name), series)
    for name, values in first.dv.items():
        # An estimate is of the change, so it is drawn from where the load began.
        series = [
            Series(trial.label, _time(trial), values[0] + trial.run.explanations.estimate[name])
            for trial in comparison.trials
            if name in trial.run.explanations.estimate
        ]
        if series:
            title = f"{_title(comparison, 'DV', name)}, as inferred"
            yield Panel(title, [*series, Series("true load", time, values, "dashed")])
        elif np.ptp(values):
            yield Panel(_title(comparison, "DV", name), [Series("measured", time, values, "steps")])


def _cost_panels(comparison: Comparison) -> Iterator[Panel]:
    rates = ((trial, trial.run.explanations.cost_rate) for trial in comparison.trials)
    if series := [Series(trial.label, _time(trial), rate) for trial, rate in rates if np.any(rate)]:
        yield Panel("Cost per hour", series)


def _time(trial: Trial) -> np.ndarray:
    return trial.run.time_s / trial.run.config.time_unit_s


def _curves(comparison: Comparison, kind: str, name: str) -> list[Series]:
    return [
        Series(
            trial.label,
            _time(trial),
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
