"""A proposal as a report."""

import numpy as np

from controller.config.units import time_unit_name
from controller.models.responses import step_response
from controller.workbench.refit import results
from controller.workbench.refit.proposal import Proposal
from controller.workbench.refit.selection import window_of
from controller.workbench.report import Panel, Plot, Report, Series
from controller.workbench.simulation.page import MAX_PANELS


def report_of(proposal: Proposal) -> Report:
    report = Report(f"Refit of loop {proposal.present.name}")
    report.paragraph(results.heading(proposal))
    for warning in proposal.warnings:
        report.warning(warning)
    for header, *rows in results.tables(proposal):
        report.table(list(map(str, header)), rows)
    if proposal.benefit:
        report.code("\n".join(results.law_lines(proposal)))
    report.plot(responses_of(proposal))
    return report


def responses_of(proposal: Proposal) -> Plot:
    """Each channel's unit step response, the changed ones first."""
    config, new = proposal.present, proposal.review.new
    period_s, count, panels = config.loop.spec.period_s, 2 * window_of(config), []
    time = np.arange(count + 1) * period_s / config.time_unit_s
    for key in sorted(proposal.review.choices, key=lambda key: key not in new)[:MAX_PANELS]:
        channels = {"present": proposal.review.choices[key].present, "proposed": new.get(key)}
        curves = [
            Series(name, time, np.append(0.0, step_response(channel, period_s, count)))
            for name, channel in channels.items()
            if channel
        ]
        panels.append(Panel(f"{key[1]} to {key[0]}", curves))
    return Plot(panels, f"time, {time_unit_name(config.time_unit_s)}", min(len(panels), 3))
