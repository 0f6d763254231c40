"""From data and the options of `identify` to a model, and the style in which to write it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from controller.config import values
from controller.config.units import time_unit_s
from controller.errors import InputError
from controller.workbench.identification import request
from controller.workbench.identification.curves import identify_curves
from controller.workbench.identification.destination import Destination
from controller.workbench.identification.diagnosis import series_warnings
from controller.workbench.identification.estimates import METHODS
from controller.workbench.identification.model_table import Style
from controller.workbench.identification.procedure import Progress, identify
from controller.workbench.identification.result import Identification
from controller.workbench.identification.scheduling import identify_points
from controller.workbench.records.columns import Columns
from controller.workbench.records.options import FileOptions, parse_period


@dataclass(frozen=True, kw_only=True)
class Options(FileOptions):
    """As the user wrote them. docs/identification.md explains each."""

    mv: Sequence[str]
    cv: Sequence[str]
    dv: Sequence[str] = ()
    inputs_before: bool = False
    was: Sequence[str] = ()
    cut: Sequence[str] = ()
    sign: Sequence[str] = ()
    zero: Sequence[str] = ()
    form: Sequence[str] = ()
    drift: bool = False
    transform: Sequence[str] = ()
    schedule_on: str | None = None
    at: float | None = None
    extrapolate: float | None = None
    loop: str | None = None
    model_unit: str | None = None
    series: str | None = None
    loop_period: str | None = None


def identify_data(
    data: Path | Columns,
    given: Options,
    destination: Destination | None = None,
    progress: Progress = lambda share: None,
) -> tuple[Identification, Style]:
    """With a `destination`, the model takes that loop's names, time unit and period."""
    _refuse_clashes(given, destination)
    cuts = [request.cut(text) for text in given.cut]
    style = _style(given, destination)
    chosen, on = _selected(data, given)
    curved = _curved(chosen, given)
    if given.inputs_before:
        chosen = request.with_inputs_advanced(chosen)
    if given.was:
        chosen = request.with_earlier_values(chosen, given.was)
    raw = chosen.record
    if destination:
        inputs = destination.renamed(chosen.inputs, ("mv", "dv"))
        chosen = replace(chosen, inputs=inputs, cvs=destination.renamed(chosen.cvs, ("cv",)))
        anew = {chosen.signals[column].key for column in curved}
        kept = {key: curve for key, curve in destination.transforms().items() if key not in anew}
        chosen = request.transformed(chosen, kept)
    priors = request.priors(chosen, given.sign, given.zero, given.form)
    if on is not None:
        found = identify_points(chosen, on, raw.columns[on], priors, cuts, given.drift, progress)
    elif curved:
        found = identify_curves(chosen, curved, priors, cuts, given.drift, progress)
    else:
        found = identify(
            chosen.record, chosen.inputs, chosen.cvs, priors, cuts, given.drift, (), progress
        )
    if style.series:
        found.warnings.extend(series_warnings(found, style.series))
    return found, style


def _refuse_clashes(given: Options, destination: Destination | None) -> None:
    is_scheduled = given.schedule_on is not None or given.at is not None
    if given.at is not None and not destination:
        raise InputError("--at: stores one point of a schedule, so it needs --into CONFIG")
    if given.at is not None and not abs(given.at) < 1e100:
        raise InputError("--at: must be a number, the scheduling signal's value during the test")
    if given.extrapolate is not None and not destination:
        raise InputError("--extrapolate: sets a loop's model_range, so it needs --into CONFIG")
    if given.extrapolate is not None and not 0 <= given.extrapolate <= 1000:
        raise InputError("--extrapolate: must be a number from 0 to 1000, such as 1")
    if is_scheduled and given.series:
        raise InputError("--series: a schedule needs transfer functions; leave out --series")
    if is_scheduled and given.transform:
        raise InputError(
            "--transform: one curve holds for all the points of a schedule; fit it first, with "
            "--into, and then the points without --transform"
        )
    if destination:
        destination.require_room(given.schedule_on, given.at, bool(given.transform))


def _selected(data: Path | Columns, given: Options) -> tuple[request.Selection, int | None]:
    """With the column to schedule on. One that is not among the signals is read as a DV."""
    chosen = request.select(data, given.mv, given.dv, given.cv, given.reading())
    if given.schedule_on is None or given.at is not None:
        return chosen, None
    if (on := request.column_of(chosen, given.schedule_on)) is not None:
        return chosen, on
    dvs = [*given.dv, given.schedule_on]
    return request.select(data, given.mv, dvs, given.cv, given.reading()), len(chosen.inputs)


def _curved(chosen: request.Selection, given: Options) -> list[int]:
    columns = set()
    for name in given.transform:
        if (column := request.column_of(chosen, name)) is None:
            known = [signal.key for signal in chosen.signals]
            raise InputError(f"--transform: {values.unknown(name, 'an MV, CV or DV here', known)}")
        columns.add(column)
    return sorted(columns)


def _style(given: Options, destination: Destination | None) -> Style:
    unit_s = given.converted("model_unit", time_unit_s)
    series = given.converted("series", values.choice(*METHODS))
    if destination:
        return destination.style(series, unit_s)
    loop = given.converted("loop", values.name) or "NAME"
    return Style(loop, unit_s or 1.0, series, given.converted("loop_period", parse_period))
