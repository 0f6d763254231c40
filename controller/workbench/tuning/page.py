"""A tuning's result as an HTML report."""

from collections.abc import Sequence

from controller.workbench.report import Panel, Plot, Report, Series
from controller.workbench.simulation.page import signal_plot
from controller.workbench.simulation.results import scenario_lines
from controller.workbench.simulation.trials import Comparison, Trial, peak_sensitivity
from controller.workbench.tuning import results, schedule_results
from controller.workbench.tuning.schedules import TunedSchedule
from controller.workbench.tuning.tuner import Tuned


def report_of(tuned: Tuned | TunedSchedule, warnings: Sequence[str]) -> Report:
    if isinstance(tuned, TunedSchedule):
        return _schedule_report(tuned, warnings)
    study, comparison = tuned.study, responses_of(tuned)
    report = Report(f"Tuning of loop {study.config.name}")
    report.code("\n".join([*results.goal_lines(tuned), *scenario_lines(comparison)]))
    for warning in [results.failure(tuned), *warnings] if tuned.broken else warnings:
        report.warning(warning)
    report.heading("Result")
    report.code("\n".join(results.law_lines(tuned, tuned.chosen)))
    _table(report, results.before_and_after(tuned))
    report.paragraph(" ".join(results.notes(tuned)))

    report.heading("Speed against robustness")
    _table(report, results.trade_off(tuned))
    figures = [row.figures for row in tuned.trade_off]
    peaks = [each.peak_sensitivity for each in figures]
    curves = [
        Series("nominal plant", peaks, [each.nominal.error for each in figures]),
        Series("worst plant", peaks, [each.worst_error for each in figures]),
    ]
    report.plot(Plot([Panel("Error", curves)], "peak sensitivity, Ms"))

    report.heading("Responses")
    report.plot(signal_plot(comparison))
    report.heading("Plants")
    outcomes = tuned.chosen.figures.outcomes.items()
    rows = [(study.plants[plant].label, each.error, each.effort) for plant, each in outcomes]
    report.table(["plant", "error", "effort"], rows)
    return report


def _schedule_report(tuned: TunedSchedule, warnings: Sequence[str]) -> Report:
    report = Report(f"Tuning of loop {tuned.config.name}")
    report.code("\n".join(schedule_results.goal_lines(tuned)))
    for warning in [schedule_results.failure(tuned), *warnings] if tuned.broken else warnings:
        report.warning(warning)
    report.heading("Result")
    report.code("\n".join(schedule_results.law_lines(tuned)))
    _table(report, schedule_results.places(tuned))
    report.paragraph(" ".join(schedule_results.notes(tuned)))
    if tuned.scenario:
        report.heading("Responses in the scenario")
        report.plot(signal_plot(responses_of(tuned)))
    for at, point in tuned.points.items():
        report.heading(f"At {schedule_results.signal_of(tuned)} = {at:g}")
        _table(report, results.trade_off(point))
        report.plot(signal_plot(responses_of(point)))
    return report


def _table(report: Report, rows: list[list[object]]) -> None:
    report.table([str(cell) for cell in rows[0]], rows[1:])


def responses_of(tuned: Tuned | TunedSchedule) -> Comparison:
    """A schedule's are those in its scenario, or else at its middle point."""
    if isinstance(tuned, TunedSchedule):
        if not tuned.scenario:
            return responses_of(schedule_results.middle_of(tuned))
        runs = (Trial(label, r, peak_sensitivity(r.config), ()) for label, r in tuned.runs.items())
        return Comparison(tuned.scenario, tuple(runs))
    curves = [("tuned", tuned.chosen, 0)]
    if worst := results.worst_plant(tuned.chosen.figures):
        curves.append(("tuned, on the worst plant", tuned.chosen, worst))
    if not tuned.start.figures.fault:
        curves.append(("as given", tuned.start, 0))
    trials = (
        Trial(label, tuned.study.run(row.tuning, plant), row.figures.peak_sensitivity, ())
        for label, row, plant in curves
    )
    return Comparison(tuned.study.scenario, tuple(trials))
