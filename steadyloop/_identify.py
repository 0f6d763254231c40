"""A model from the record of a plant test."""

import tomllib
from collections.abc import Callable, Iterable
from typing import Any

from controller.config import values
from controller.errors import InputError
from controller.text import json_data
from controller.workbench.identification import presentation, result
from controller.workbench.identification.job import Options, identify_data
from controller.workbench.identification.model_table import (
    Style,
    covering,
    model_table,
    series_period_s,
    tables_text,
)
from controller.workbench.report import Plot, Report
from steadyloop._data import Labels, Words, signals_in, source_of, word, words
from steadyloop._libraries import as_commands_compute
from steadyloop._model import Model, model_of_table
from steadyloop._notebook import Shown
from steadyloop._values import Duration, listed, plain


class Identification(Shown):
    """What `identify` found. `plot()` draws the data against the model.

    Attributes:
        model: The model, with the digits that the command writes. Of a schedule, the middle one.
        schedule: With `schedule_on`, the table for a loop's `schedule`; otherwise None.
        fit: For each CV's column, the free-run fit in per cent: 100 is perfect, and 0 is no better
            than the mean. With a schedule, that of its worst point.
        grades: By CV and input, "good", "fair", "poor" or "undetermined". With a schedule, those
            of its middle point.
        doubts: Why `steadyloop identify --into` would refuse this model. Empty if it is believed.
        warnings: What was dropped from the data, and what is doubtful in the model. Read them.
    """

    def __init__(self, found: result.Identification, style: Style) -> None:
        self._found, self._style = found, style
        self.model: Model = model_of_table(
            tomllib.loads(model_table(found, style))["loop"][style.loop]["model"],
            cvs=[output.cv.key for output in found.outputs],
            mvs=[signal.key for signal in found.inputs if not signal.is_dv],
            dvs=[signal.key for signal in found.inputs if signal.is_dv],
            period_s=series_period_s(found, style),
        )
        tables = tomllib.loads(tables_text(found, style))["loop"][style.loop]
        self.schedule: dict[str, Any] | None = tables.get("schedule")
        self.fit: dict[str, float] = self.to_dict()["fit"]
        self.grades: dict[str, dict[str, str]] = {
            output.cv.key: {each.source.key: each.grade.value for each in output.channels}
            for output in found.outputs
        }
        self.doubts: list[str] = found.doubts
        self.warnings: list[str] = list(found.warnings)

    def transform(self, signal: str, range: tuple[float, float] | None = None) -> list[list[float]]:
        """The curve that was fitted on a signal, as the value for its key `transform`.

        Args:
            signal: Its name in the model.
            range: The signal's range in the loop, or an MV's limits. The curve goes on straight
                to there from the values that were tested.
        """
        tables = {curve.signal.key: curve.table for curve in self._found.curves}
        if signal not in tables:
            raise InputError(f"transform: no curve was fitted on {signal}; name it to `identify`")
        try:
            span = values.interval(plain(range, "range")) if range else tables[signal].domain
        except ValueError as error:
            raise InputError(f"range: {error}") from None
        return covering(tables[signal], span)

    @as_commands_compute()
    def to_dict(self) -> dict[str, Any]:
        """All that `steadyloop identify --json` prints, such as each gain's interval."""
        data: dict[str, Any] = json_data(presentation.as_json(self._found, self._style))
        return data

    def __repr__(self) -> str:
        return f"<Identification: {self.model!r}, fit {self.fit}, {len(self.warnings)} warnings>"

    def _report(self) -> Report:
        return presentation.report_of(self._found, self._style)

    def _plot(self) -> Plot:
        return presentation.record_plot(self._found)


@as_commands_compute()
def identify(
    data: Any,
    *,
    mv: Labels,
    cv: Labels,
    dv: Labels = (),
    time: Any = None,
    period: Duration | None = None,
    time_unit: str | None = None,
    model_unit: str | None = None,
    cut: str | Iterable[str | tuple[Duration, Duration]] = (),
    sign: Words = (),
    zero: Words = (),
    form: Words = (),
    was: Words = (),
    drift: bool = False,
    transform: str | Iterable[str] = (),
    schedule_on: str | None = None,
    inputs_before: bool = False,
    series: str | None = None,
    loop_period: Duration | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Identification:
    """Fit a model to the record of a plant test, as `steadyloop identify` does.

    Each argument is the command's option of the same name. Rows need not be evenly spaced, and NaN
    marks a missing value. An input holds from its row until the next.

    Args:
        data: The path of a text table or a workbook, a DataFrame, or a dictionary of arrays that
            each have the shape (rows,).
        mv: The columns of the manipulated inputs, or `{name: column}` to rename them.
        cv: Likewise, the controlled outputs.
        dv: Likewise, the measured disturbances.
        time: The time's column, or the times themselves. By default a DataFrame's index, or the
            column that is plainly the time.
        period: The time between rows, such as "9 s", where there are no times.
        time_unit: The unit of times that are plain numbers. By default the header's, or seconds.
        model_unit: The model's time unit; "s" by default.
        cut: Stretches to leave out, from the first row, such as "10 min..15 min", or a list
            of pairs of times.
        sign: The sign of every gain, "+" or "-", or of some: `{"y.u": "-"}`.
        zero: Channels that have no effect, such as "y.u".
        form: The form of every channel, such as "first-order", or of a CV's or of one:
            `{"level": "integrating", "y.u": "lead"}`.
        was: The inputs before the first row, `{"u": 40}`, if the record starts at the step.
        drift: Allow for a steady drift of each CV.
        transform: The signals on which to fit a monotonic curve. See `Identification.transform`.
        schedule_on: The signal, or another column, at whose operating points to fit models.
        inputs_before: Each input held before its row, not after it.
        series: "correlation" or "arx", for that pulse response in place of transfer functions.
        loop_period: The period of those series; the data's by default.
        date_order: "dmy", "mdy" or "ymd", for dates given as text.
        time_zone: Of local date-times, such as "Europe/Oslo".
        decimal: "point" or "comma", for numbers given as text.
        sheet: The workbook's sheet.
        progress: Called now and then with the share of the work that is done.

    >>> import numpy as np, steadyloop as sl
    >>> t = np.arange(100.0)
    >>> data = {"t": t, "u": 1.0 * (t >= 10), "y": 2 - 2 * np.exp(-(t - 13).clip(0) / 12)}
    >>> sl.identify(data, mv=["u"], cv=["y"]).model.entries
    {'y': {'u': '2 exp(-3s) / (12s + 1)'}}
    """
    source, time_column = source_of(data, time, has_time_unit=time_unit is not None)
    options = Options(
        mv=signals_in(source, mv, "mv"),
        cv=signals_in(source, cv, "cv"),
        dv=signals_in(source, dv, "dv") if listed(dv) else (),
        time=time_column,
        period=word(period, "period"),
        time_unit=word(time_unit, "time_unit"),
        model_unit=word(model_unit, "model_unit"),
        cut=[_stretch(each) for each in listed(cut)],
        sign=words(sign),
        zero=words(zero),
        form=words(form),
        was=words(was),
        drift=bool(drift),
        transform=words(transform),
        schedule_on=word(schedule_on, "schedule_on"),
        inputs_before=bool(inputs_before),
        series=word(series, "series"),
        loop_period=word(loop_period, "loop_period"),
        date_order=word(date_order, "date_order"),
        time_zone=word(time_zone, "time_zone"),
        decimal=word(decimal, "decimal"),
        sheet=word(sheet, "sheet"),
    )
    return Identification(*identify_data(source, options, None, progress or (lambda share: None)))


def _stretch(given: object) -> str:
    return "..".join(map(str, listed(plain(given, "cut"))))
