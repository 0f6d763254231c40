"""An identification as JSON, as tables, and as an HTML report."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from controller.config.units import format_duration, time_unit_name
from controller.models.formatter import format_transfer
from controller.models.responses import step_response
from controller.models.transfer import Array
from controller.workbench.identification.forms import Form
from controller.workbench.identification.model_table import DIGITS, Style, tables_text
from controller.workbench.identification.nonlinear_plots import add_curves, add_schedule
from controller.workbench.identification.result import (
    FoundChannel,
    FoundOutput,
    Identification,
    Signal,
)
from controller.workbench.report import Panel, Plot, Report, Series

Rows: TypeAlias = list[tuple[str, ...]]

_CHANNEL_HEADER = ("CV", "Input", "Form", "Gain", "95 % interval", "Grade", "Lags", "Delay")
_FIT_HEADER = ("CV", "Free-run fit", "Held-out fit", "Start", "Correlation", "ARX/ARMA")
_ESTIMATE_NAMES = {"correlation": "cross-correlation", "arx": "ARX/ARMA"}


def as_json(found: Identification, style: Style) -> dict[str, Any]:
    data: dict[str, Any] = {
        **_models_json(found, style),
        "warnings": found.warnings,
        "doubts": found.doubts,
        "no_answer": any(part.no_answer for part in found.parts),
        "rows": len(found.record.time_s),
        "period_s": _short(found.outputs[0].test.period_s),
        "time_unit": time_unit_name(style.unit_s),
        "toml": tables_text(found, style),
        "nonlinear": {
            output.cv.label: found.nonlinear[output.cv.key]
            for output in found.outputs
            if output.cv.key in found.nonlinear
        },
        "transforms": {curve.signal.label: curve.table.spelling() for curve in found.curves},
        "schedule": None,
    }
    if schedule := found.schedule:
        points = [{"at": at, **_models_json(each, style)} for at, each in schedule.points.items()]
        data["schedule"] = {"on": schedule.on.label, "points": points}
        data["fit"] = {cv: min(point["fit"][cv] for point in points) for cv in data["fit"]}
    return data


def _models_json(found: Identification, style: Style) -> dict[str, Any]:
    outputs = {output.cv.label: output for output in found.outputs}
    return {
        "channels": [
            _channel_json(output, index, style)
            for output in found.outputs
            for index in range(len(output.channels))
        ],
        "fit": {cv: round(output.percent, 2) for cv, output in outputs.items()},
        "held_out_fit": {
            cv: output.held_out_percent and round(output.held_out_percent, 2)
            for cv, output in outputs.items()
        },
        "at_rest": {cv: output.at_rest for cv, output in outputs.items()},
        "under_feedback": found.outputs[0].under_feedback,
        "noise_model": {cv: output.has_noise_model for cv, output in outputs.items()},
        "upsets_s": {cv: list(output.upsets_s) for cv, output in outputs.items()},
    }


def _channel_json(output: FoundOutput, index: int, style: Style) -> dict[str, Any]:
    channel = output.channels[index]
    shape = channel.shape
    return {
        "cv": output.cv.label,
        # A DV is named under "mv" too, so that a script can read every channel alike.
        "mv": channel.source.label,
        **({"dv": channel.source.label} if channel.source.is_dv else {}),
        "form": shape.form.value,
        "integrating": shape.form.integrates,
        "gain": _short(channel.gain),
        "gain_interval": channel.interval and [_short(end) for end in channel.interval],
        "undetermined": channel.undetermined,
        "grade": channel.grade.value,
        "lags_s": [_short(lag) for lag in sorted(shape.lags_s, reverse=True)],
        "lead_s": channel.lead_s and _short(channel.lead_s),
        "damping": shape.damping and _short(shape.damping),
        "delay_s": _short(shape.delay_s),
        "model": format_transfer(channel.transfer, style.unit_s, DIGITS),
        "estimates": {
            name: {
                "period_s": _short(estimate.step_s),
                "fit": round(estimate.percent, 2),
                "pulse_response": [_short(term) for term in estimate.pulses[index]],
            }
            for name, estimate in output.estimates.items()
        },
    }


def _short(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")


def summary(found: Identification) -> str:
    time_s = found.record.time_s
    return (
        f"{len(time_s)} rows over {format_duration(time_s[-1], digits=4)}, "
        f"usually {format_duration(found.outputs[0].test.period_s, digits=3)} apart."
    )


def channel_table(found: Identification, unit_s: float) -> Rows:
    return _by_point(found, _CHANNEL_HEADER, lambda part: _channel_rows(part, unit_s))


def fit_table(found: Identification) -> Rows:
    return _by_point(found, _FIT_HEADER, _fit_rows)


def _by_point(
    found: Identification, header: tuple[str, ...], rows_of: Callable[[Identification], Rows]
) -> Rows:
    """The header comes first. With a schedule, each row opens with its point."""
    if not found.schedule:
        return [header, *rows_of(found)]
    points = found.schedule.points.items()
    rows = ((f"{at:g}", *row) for at, point in points for row in rows_of(point))
    return [(found.schedule.on.key, *header), *rows]


def _channel_rows(found: Identification, unit_s: float) -> Rows:
    return [
        _channel_row(output.cv.key, channel, unit_s)
        for output in found.outputs
        for channel in output.channels
    ]


def _channel_row(cv: str, channel: FoundChannel, unit_s: float) -> tuple[str, ...]:
    shape = channel.shape
    scale, per = (unit_s, f" per {time_unit_name(unit_s)}") if shape.form.integrates else (1, "")
    interval = " to ".join(f"{end * scale:.4g}" for end in channel.interval or ())
    lags = (format_duration(lag, unit_s, 4) for lag in sorted(shape.lags_s, reverse=True))
    return (
        cv,
        channel.source.key,
        "inverse response" if (channel.lead_s or 0) < 0 else shape.form.value,
        f"{channel.gain * scale:.4g}{per}",
        interval,
        channel.grade.value,
        ", ".join(lags),
        "" if shape.form is Form.ZERO else format_duration(shape.delay_s, unit_s, 4),
    )


def _fit_rows(found: Identification) -> Rows:
    return [
        (
            output.cv.key,
            f"{output.percent:.1f} %",
            "too few rows" if (held := output.held_out_percent) is None else f"{held:.1f} %",
            "at rest" if output.at_rest else "estimated",
            *(f"{estimate.percent:.1f} %" for estimate in output.estimates.values()),
        )
        for output in found.outputs
    ]


def report_of(found: Identification, style: Style) -> Report:
    report = Report(f"Model identified from {Path(found.record.source).name}")
    report.paragraph(summary(found))
    for warning in found.warnings:
        report.warning(warning)
    report.heading("Model")
    header, *rows = channel_table(found, style.unit_s)
    report.table(header, rows)
    report.code(tables_text(found, style))
    add_curves(report, found)
    add_schedule(report, found, style.unit_s)
    report.heading("Data against model")
    report.paragraph(
        "The model runs free: it sees the inputs and never the CV. A fit of 100 % is perfect, "
        "and 0 % is no better than the mean. The last two are the fits of the estimates below."
    )
    header, *rows = fit_table(found)
    report.table(header, rows)
    report.plot(record_plot(found))
    report.heading("Step responses" + (" at the middle point" if found.schedule else ""))
    report.paragraph(
        "The cross-correlation and ARX/ARMA estimates assume no form. Where they part from the "
        "model, either the form is wrong or the test says little."
    )
    unit_s = _axis_unit(max(_horizon_s(output) for output in found.outputs))
    x_title, columns = f"time, {time_unit_name(unit_s)}", min(len(found.inputs), 3)
    report.plot(Plot(_response_panels(found, unit_s, False), x_title, columns))
    report.heading("Impulse responses")
    report.plot(Plot(_response_panels(found, unit_s, True), x_title, columns))
    return report


def _axis_unit(length_s: float) -> float:
    return next((unit for unit in (3600.0, 60.0) if length_s > 15 * unit), 1.0)


def record_plot(found: Identification) -> Plot:
    """The data against the model, in the record's own units."""
    unit_s, panels = _axis_unit(found.record.time_s[-1]), []
    tables = {curve.signal: curve.table for curve in found.curves}

    def own(signal: Signal, linear: Array) -> Array:
        return tables[signal].inverse_all(linear) if signal in tables else linear

    names = [f"model at {at:g}" for at in found.schedule.points] if found.schedule else ["model"]
    for outputs in zip(*(part.outputs for part in found.parts), strict=True):
        cv, curves = outputs[0].cv, []
        for name, output in zip(names, outputs, strict=True):
            test, run = output.test, own(cv, output.simulated)
            time, breaks = test.time_s / unit_s, np.searchsorted(test.time_s, test.starts_s[1:])
            broken = np.insert(time, breaks, time[breaks]), np.insert(run, breaks, np.nan)
            curves += [Series("data", time, own(cv, test.output), "points"), Series(name, *broken)]
        panels.append(Panel(cv.label, curves))
    for signal, column in zip(found.inputs, found.record.columns, strict=False):
        known = ~np.isnan(column)
        time, values = found.record.time_s[known] / unit_s, own(signal, column[known])
        panels.append(Panel(signal.label, [Series("input", time, values, "steps")]))
    return Plot(panels, f"time from the first row, {time_unit_name(unit_s)}")


def _horizon_s(output: FoundOutput) -> float:
    settling_s = 1.5 * max(channel.shape.settling_s for channel in output.channels)
    return max(min(settling_s, 2 * output.test.length_s), output.estimates["correlation"].horizon_s)


def _response_panels(found: Identification, unit_s: float, as_slope: bool) -> list[Panel]:
    def curve(name: str, step_s: float, steps: np.ndarray) -> Series:
        time, steps = np.arange(len(steps) + 1) * step_s / unit_s, np.append(0.0, steps)
        if as_slope:
            return Series(name, (time[1:] + time[:-1]) / 2, np.diff(steps) / np.diff(time))
        return Series(name, time, steps)

    panels = []
    for output in found.outputs:
        horizon_s = _horizon_s(output)
        for index, channel in enumerate(output.channels):
            step_s = horizon_s / 300
            curves = [curve("model", step_s, step_response(channel.transfer, step_s, 300))]
            for name, estimate in output.estimates.items():
                pulses = estimate.pulses[index, : int(horizon_s / estimate.step_s) + 1]
                curves.append(curve(_ESTIMATE_NAMES[name], estimate.step_s, np.cumsum(pulses)))
            panels.append(Panel(f"{channel.source.key} to {output.cv.key}", curves))
    return panels
