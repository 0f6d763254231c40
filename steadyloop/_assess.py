"""How well loops have performed."""

from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any, TypeAlias

from controller.text import json_data
from controller.workbench.assessment import job, page, wording
from controller.workbench.assessment.request import Options
from controller.workbench.report import Plot, Report
from steadyloop._data import Labels, signals_in, source_of, word, words
from steadyloop._libraries import as_commands_compute
from steadyloop._loop import Configuration
from steadyloop._notebook import Shown
from steadyloop._values import Duration, listed, plain

Time: TypeAlias = Duration | date | float
Interval: TypeAlias = str | tuple[float | None, float | None]


class Assessment(Shown):
    """What `assess` found. `plot()` draws the trends of the worst loop.

    Attributes:
        loops: By name, the worst first: each loop's figures, as `assess --json` prints them.
        warnings: What was dropped from the data, and what had to be assumed.
    """

    def __init__(self, found: job.Assessment) -> None:
        self._found = found
        self.loops: dict[str, dict[str, Any]] = {
            loop["name"]: loop for loop in self.to_dict()["loops"]
        }
        self.warnings: list[str] = list(found.warnings)

    def to_dict(self) -> dict[str, Any]:
        """All that `steadyloop assess --json` prints."""
        data: dict[str, Any] = json_data(wording.as_json(self._found))
        return data

    def __repr__(self) -> str:
        worst = [f"{name}: {loop['verdict']}" for name, loop in self.loops.items()]
        return f"<Assessment: {'; '.join(worst[:5])}{'; ...' * (len(worst) > 5)}>"

    def _report(self) -> Report:
        return page.report_of(self._found)

    def _plot(self) -> Plot:
        return page.trend_plot(self._found.loops[0])


@as_commands_compute()
def assess(
    data: Any,
    *,
    since: Time | None = None,
    until: Time | None = None,
    against: str | tuple[Time | None, Time | None] | None = None,
    loop: str | Iterable[str] = (),
    spec: float | Interval | Mapping[str, float | Interval] | None = None,
    dead_time: Duration | Mapping[str, Duration] | None = None,
    cv: Labels = (),
    mv: Labels = (),
    setpoint: Labels = (),
    mode: Labels = (),
    auto: str | int | Iterable[str | int] = (),
    position: Labels = (),
    limits: Interval | Mapping[str, Interval] | None = None,
    time: Any = None,
    period: Duration | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Assessment:
    """Say how well loops have performed, as `steadyloop assess` does.

    Each argument is the command's option of the same name. For several loops in one table, give
    `cv`, `mv` and the other columns as lists in the same order.

    Args:
        data: A configuration, its path or its data folder, for the journal. Or else the path of a
            historian's export, a DataFrame, or a dictionary of arrays.
        since: The start of the time to assess, as `--from`.
        until: Its end, as `--to`.
        against: The time to compare with, as "TIME..TIME" or a pair.
        loop: Only these loops of the journal.
        spec: The limits `(low, high)`, or a distance from the setpoint; or such values by CV.
        dead_time: For the Harris index, such as "14 s"; or by CV. The model's by default.
        cv: The measurement's column, or `{loop: column}` to name the loops.
        mv: That of the controller's output.
        setpoint: That of the setpoint.
        mode: That of the controller's mode.
        auto: The modes that count as auto.
        position: The column of the valve's measured position.
        limits: The output's limits, `(low, high)`; or by MV.
        time: The time's column, or the times themselves. By default a DataFrame's index.
        period: The time between rows, where there are no times.
        time_unit: The unit of times that are plain numbers.
        date_order: "dmy", "mdy" or "ymd", for dates given as text.
        time_zone: Of local date-times, such as "Europe/Oslo".
        decimal: "point" or "comma", for numbers given as text.
        sheet: The workbook's sheet.

    >>> import numpy as np, steadyloop as sl
    >>> wave = np.sin(np.arange(2000) * 2 * np.pi / 100)
    >>> data = {"Level": 50 + wave, "Valve": 40 - 2 * wave}
    >>> found = sl.assess(data, cv="Level", mv="Valve", period="1 s").loops["Level"]
    >>> found["verdict"], round(found["cv"]["Level"]["oscillation"]["period_s"])
    ('cycling load', 100)
    """
    data = data.path if isinstance(data, Configuration) else data
    source, time_column = source_of(data, time, has_time_unit=time_unit is not None)

    def columns(given: Labels, where: str) -> list[str]:
        return signals_in(source, given, where) if listed(given) else []

    options = Options(
        since=_text(since, "since"),
        until=_text(until, "until"),
        against=_text(against, "against"),
        loop=words(loop),
        spec=_settings(spec, "spec"),
        dead_time=_settings(dead_time, "dead_time"),
        cv=columns(cv, "cv"),
        mv=columns(mv, "mv"),
        setpoint=columns(setpoint, "setpoint"),
        mode=columns(mode, "mode"),
        auto=list(map(str, listed(auto))),
        position=columns(position, "position"),
        limits=_settings(limits, "limits"),
        time=time_column,
        period=word(period, "period"),
        time_unit=word(time_unit, "time_unit"),
        date_order=word(date_order, "date_order"),
        time_zone=word(time_zone, "time_zone"),
        decimal=word(decimal, "decimal"),
        sheet=word(sheet, "sheet"),
    )
    return Assessment(job.assess(source, options))


def _text(value: object, where: str) -> str | None:
    if isinstance(value, tuple | list):
        return "..".join(_text(end, where) or "" for end in value)
    if isinstance(value, date):
        return value.isoformat()
    return None if value is None else str(plain(value, where))


def _settings(given: object, where: str) -> list[str]:
    items = given.items() if isinstance(given, Mapping) else [("", given)]
    texts = ((name, _text(value, where)) for name, value in items)
    return [f"{name}={text}".removeprefix("=") for name, text in texts if text is not None]
