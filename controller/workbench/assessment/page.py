"""An assessment as an HTML report, for a reader who is no control engineer."""

from controller.workbench.assessment import wording
from controller.workbench.assessment.job import LOOPS_WITH_TRENDS, Assessed, Assessment
from controller.workbench.report import Panel, Plot, Report, Series

_MOST_SECTIONS = 50
_TERMS = (
    ("Score", "From 0 to 100, for ranking. It falls with each kind of trouble in this report."),
    ("Typical error", "How far the value was from its setpoint in auto: the root mean square."),
    ("Least possible error", "What a perfect controller would leave, given the plant's delay."),
    ("Harris index", "1 is as steady as any controller could be. Under 0.4, a retune may pay."),
    ("At a limit", "The share of the time in auto in which a valve could go no further."),
    ("Travel, reversals", "How far a valve was moved, and how often it turned. Both wear it."),
    ("Cost of a limit", "What moving that limit by one unit would have saved, by the model."),
)


def report_of(assessment: Assessment) -> Report:
    loops = assessment.loops
    subject = f"loop {loops[0].name}" if len(loops) == 1 else f"{len(loops)} loops"
    report = Report(f"Performance of {subject}")
    if len(loops) > 1:
        count = sum(wording.verdict(loop.now.figures) != wording.HEALTHY for loop in loops)
        verb = "needs" if count == 1 else "need"
        report.paragraph(f"Of these, {count or 'none'} {verb} attention. The worst come first.")
    header, *rows = wording.ranking(assessment)
    report.table(header, rows)
    for loop in loops[:_MOST_SECTIONS]:
        _section(report, loop)
    if len(loops) > LOOPS_WITH_TRENDS:
        report.paragraph(
            f"The first {LOOPS_WITH_TRENDS} loops have plots, and the first {_MOST_SECTIONS} have"
            " details. Use --loop to see another."
        )
    report.heading("How to read this")
    report.table(["Term", "Meaning"], _TERMS)
    for warning in assessment.warnings:
        report.warning(warning)
    return report


def _section(report: Report, loop: Assessed) -> None:
    report.heading(f"{loop.name}: {wording.verdict(loop.now.figures)}")
    for title, sentences in (
        ("What changed", list(wording.changes(loop))),
        ("What needs attention", list(wording.findings(loop.now.figures))),
    ):
        if sentences:
            report.items(title, sentences)
    header, *rows = wording.details(loop)
    report.table(header, rows)
    if loop.now.trends:
        report.plot(trend_plot(loop))


def trend_plot(loop: Assessed) -> Plot:
    """Both times side by side, on one scale."""
    panels: dict[str, list[Series]] = {}
    offset = 0.0
    for label, period in loop.periods.items():
        for (kind, name), (hours, values) in period.trends.items():
            unit = (period.figures.mv if kind == "mv" else period.figures.cv)[name].unit
            series = (
                Series("Setpoint", offset + hours, values, "dashed")
                if kind == "setpoint"
                else Series(label, offset + hours, values)
            )
            panels.setdefault(f"{name}, {unit}" if unit else name, []).append(series)
        offset += period.figures.duration_s / 3600
    return Plot([Panel(title, series) for title, series in panels.items()], "hours")
