"""What was identified, as the tables of a configuration."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import tomlkit

from controller.config.model import MAX_SERIES_TERMS
from controller.config.units import format_duration, time_unit_name
from controller.errors import InputError
from controller.models.formatter import format_transfer
from controller.models.transforms import Interval, Table
from controller.workbench.identification.forms import Form
from controller.workbench.identification.result import FoundOutput, Identification

DIGITS = 5
CURVES_NOTE = "# Add each transform to its signal, with its ends drawn out to the signal's range.\n"

Entry: TypeAlias = tuple[list[str], str]  # a model's key, and its value as TOML


@dataclass(frozen=True)
class Style:
    """`series` names the estimate to write in place of transfer functions, at `period_s`."""

    loop: str
    unit_s: float = 1.0
    series: str | None = None
    period_s: float | None = None


def tables_text(found: Identification, style: Style) -> str:
    """All that was found: a schedule, or the model with its transforms."""
    if schedule := found.schedule:
        points = (point_text(style, at, entries_of(p, style)) for at, p in schedule.points.items())
        return "\n".join([schedule_head(style, schedule.on.key), *points])
    text = CURVES_NOTE if found.curves else ""
    for curve in found.curves:
        signal = curve.signal
        kind = "cv" if signal not in found.inputs else "dv" if signal.is_dv else "mv"
        text += f"[{_path(style, kind, signal.key)}]\ntransform = {curve.table.spelling()}\n\n"
    return text + model_table(found, style)


def model_table(found: Identification, style: Style) -> str:
    lines = [f"[{_path(style, 'model')}]", f'time_unit = "{time_unit_name(style.unit_s)}"']
    if doubts := found.doubts:
        lines.append(f"# Not to be believed: {'; '.join(doubts)}.")
    if style.series:
        period = format_duration(series_period_s(found, style))
        lines.append(f'# These series hold only for a loop with period = "{period}".')
    return "\n".join([*lines, *_assignments(entries_of(found, style))]) + "\n"


def schedule_head(style: Style, on: str) -> str:
    return f"[{_path(style, 'schedule')}]\non = {tomlkit.item(on).as_string()}\n"


def point_text(style: Style, at: float, entries: Iterable[Entry]) -> str:
    lines = [
        f"[[{_path(style, 'schedule', 'point')}]]",
        f"at = {float(at)!r}",
        f"[{_path(style, 'schedule', 'point', 'model')}]",
        f'time_unit = "{time_unit_name(style.unit_s)}"',
    ]
    return "\n".join([*lines, *_assignments(entries)]) + "\n"


def covering(table: Table, span: Interval) -> list[list[float]]:
    """The value of `transform` for a signal that moves within `span`."""
    points = table.covering(span).points
    added = ((x, y if (x, y) in table.points else float(f"{y:.10g}")) for x, y in points)
    return [[x, y] for x, y in added]


def _path(style: Style, *keys: str) -> str:
    return tomlkit.key(["loop", style.loop, *keys]).as_string()


def _assignments(entries: Iterable[Entry]) -> Iterator[str]:
    return (f"{tomlkit.key(key).as_string()} = {text}" for key, text in entries)


def series_period_s(found: Identification, style: Style) -> float:
    return style.period_s or float(f"{found.outputs[0].test.period_s:.3g}")


def entries_of(found: Identification, style: Style) -> Iterator[Entry]:
    for output in found.outputs:
        for index, channel in enumerate(output.channels):
            if style.series and channel.shape.form is not Form.ZERO:
                text = _series(output, index, style.series, series_period_s(found, style))
            else:
                text = f'"{format_transfer(channel.transfer, style.unit_s, DIGITS)}"'
            yield [output.cv.key, channel.source.key], text


def _series(output: FoundOutput, index: int, method: str, period_s: float) -> str:
    estimate, channel = output.estimates[method], output.channels[index]
    name = f"{output.cv.key}.{channel.source.key}"
    if channel.shape.form.integrates:
        raise InputError(f"--series: {name} integrates, so no finite series can describe it")
    count = math.ceil(estimate.horizon_s / period_s)
    if count > MAX_SERIES_TERMS:
        raise InputError(
            f"--series: {name} would need {count} terms, and the limit is {MAX_SERIES_TERMS}; "
            "use a longer loop period"
        )
    pulses = np.diff(estimate.step_response(index, np.linspace(0, count * period_s, count + 1)))
    return f"{{ pulse_response = [{', '.join(f'{term:.{DIGITS}g}' for term in pulses)}] }}"


def range_around(centre: float, width: float) -> list[float]:
    """An entry of `model_range`, rounded to three digits of its width."""
    places = 2 - int(np.floor(np.log10(width)))
    return [round(float(centre + side * width / 2), places) for side in (-1, 1)]
