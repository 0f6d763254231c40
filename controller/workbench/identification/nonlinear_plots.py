"""The report's sections on fitted curves and schedules."""

import numpy as np

from controller.config.units import time_unit_name
from controller.workbench.identification.forms import Form
from controller.workbench.identification.result import Identification
from controller.workbench.report import Panel, Plot, Report, Series


def add_curves(report: Report, found: Identification) -> None:
    if not found.curves:
        return
    report.heading("Transforms")
    report.paragraph(
        "The model runs between the linear values. A CV's points are its samples against the "
        "model's free run, so they show how well the curve is known."
    )
    outputs = {output.cv: output for output in found.outputs}
    for curve in found.curves:
        name, (x, linear) = curve.signal.label, np.array(curve.table.points).T
        series = [Series("curve", x, linear), Series("straight", x[[0, -1]], x[[0, -1]], "dashed")]
        slopes = np.diff(linear) / np.diff(x)
        if output := outputs.get(curve.signal):
            samples = curve.table.inverse_all(output.test.output)
            order = np.argsort(samples)
            series.insert(0, Series("data", samples[order], output.simulated[order], "points"))
            slopes = 1 / slopes
        gain = Series("gain", x, np.append(slopes, slopes[-1]), "steps")
        panels = [Panel(f"Linear value of {name}", series), Panel("Gain over its mean", [gain])]
        report.plot(Plot(panels, name))


def add_schedule(report: Report, found: Identification, unit_s: float) -> None:
    if not (schedule := found.schedule):
        return
    report.heading("Schedule")
    report.paragraph(
        "Each point is fitted to the stretches of the record that lie near it. The loop follows "
        "a smooth curve through the points, and holds the end ones beyond them."
    )
    at, panels = list(schedule.points), []
    for outputs in zip(*(part.outputs for part in found.parts), strict=True):
        for channels in zip(*(output.channels for output in outputs), strict=True):
            if all(channel.shape.form is Form.ZERO for channel in channels):
                continue
            name = f"{channels[0].source.key} to {outputs[0].cv.key}"
            ends = np.array([channel.interval or (np.nan, np.nan) for channel in channels]).T
            gains = [
                Series("gain", at, [channel.gain for channel in channels]),
                *(Series("95 % interval", at, end, "dashed") for end in ends),
            ]
            times = [
                Series("sum of lags", at, [sum(c.shape.lags_s) / unit_s for c in channels]),
                Series("dead time", at, [c.shape.delay_s / unit_s for c in channels]),
            ]
            panels.append(Panel(f"{name}: gain", gains))
            panels.append(Panel(f"{name}: times, {time_unit_name(unit_s)}", times))
    if panels:
        report.plot(Plot(panels, schedule.on.label, 2))
