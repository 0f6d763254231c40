"""A model at each operating point that a record visits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from controller.errors import InputError
from controller.models.transfer import Array
from controller.workbench.identification.experiment import Cut, Experiment, outside
from controller.workbench.identification.form_choice import Prior
from controller.workbench.identification.forms import Form
from controller.workbench.identification.inputs import HeldInput
from controller.workbench.identification.operating_points import Band, bands, runs
from controller.workbench.identification.procedure import Priors, Progress, identify, prepared
from controller.workbench.identification.request import FORMS, Selection
from controller.workbench.identification.result import FoundSchedule, Identification
from controller.workbench.identification.search import SEARCH_SAMPLES, search

_ALIKE = 1.2
_NOTABLE_SHARE = 0.1


def identify_points(
    chosen: Selection,
    column: int,
    values: Array,
    priors: Priors,
    cuts: Sequence[Cut],
    drifts: bool,
    progress: Progress,
) -> Identification:
    """The middle point's, with all of them as its schedule. `values` are those of the signal in
    `column`, before any transform. Raises InputError."""
    record, on = chosen.record, chosen.signals[column]
    warnings = list(record.warnings)
    tests, known = prepared(record, chosen.inputs, chosen.cvs, priors, cuts, warnings)
    settling_s = _settling_s(tests, known, chosen, drifts)
    time_s, held = record.time_s, HeldInput.of(record.time_s, values)
    # The test itself moves an MV or a CV, and each move belongs midway between its two ends.
    around = held.at(time_s) if on.is_dv else held.mean_before(time_s + settling_s / 2, settling_s)
    mvs = [held for held, s in zip(tests[0].inputs, chosen.inputs, strict=True) if not s.is_dv]
    usable = outside(cuts, time_s)
    found = bands(time_s, held.origin + around, usable, mvs, settling_s)
    if not found:
        raise InputError(
            f"--schedule-on: {record.source} has no two operating points. {on.label} must stay "
            "near each for as long as the plant takes to settle, while an MV moves. Test at each "
            "in turn, or store one record at a time with --into and --at"
        )

    def fitted(band: Band, given: Priors) -> Identification:
        progress(sum(each.at < band.at for each in found) / len(found))
        part, left_out = _part(chosen, band, column), _cuts(time_s, band)
        tried = [f"--schedule-on {on.key}"]
        return identify(part.record, part.inputs, part.cvs, given, left_out, drifts, tried)

    points = [fitted(band, priors) for band in found]
    if (alike := _of_one_kind(points, priors)) != priors:
        points = [fitted(band, alike) for band in found]
    digits = 2 - math.floor(math.log10(np.diff([band.at for band in found]).min()))
    ats = [round(band.at, digits) for band in found]
    schedule = FoundSchedule(on, dict(zip(ats, points, strict=True)))
    warnings += _warnings(schedule, warnings, found[0].is_plateau and on.is_dv)
    if (unused := 1 - sum(band.rows.sum() for band in found) / usable.sum()) > _NOTABLE_SHARE:
        warnings.append(
            f"{100 * unused:.0f} % of the rows belong to no point: {on.label} was between points, "
            "or no MV moved. Check that the points span the range that you need."
        )
    middle = points[(len(points) - 1) // 2]
    return replace(middle, record=record, warnings=warnings, schedule=schedule)


def _settling_s(
    tests: Sequence[Experiment], known: Sequence[Sequence[Prior]], chosen: Selection, drifts: bool
) -> float:
    """Roughly, from one model for the whole record. A poor one may be far too slow."""
    times = []
    for test, priors in zip(tests, known, strict=True):
        plain = [p if p.forms else replace(p, forms=(Form.FIRST,)) for p in priors]
        fit = search(test.thinned(SEARCH_SAMPLES), plain, drifts)
        main = max(range(len(plain)), key=lambda k: (not chosen.inputs[k].is_dv, fit.effect(k)))
        times.append(fit.structure.shapes[main].settling_s)
    return float(np.clip(max(times), 4 * tests[0].period_s, tests[0].length_s / 10))


def _part(chosen: Selection, band: Band, column: int) -> Selection:
    """An input that does not move within the band's stretches has not been tested there."""
    columns, rows = list(chosen.record.columns), np.arange(len(band.rows), dtype=float)
    for index, signal in enumerate(chosen.inputs):
        values = columns[index]
        held = HeldInput.of(rows, values).at(rows)
        moves = any(np.ptp(held[first : last + 1]) for first, last in runs(band.rows))
        if not moves or (index == column and signal.is_dv and band.is_plateau):
            columns[index] = np.full(len(values), np.nanmean(values))
    return replace(chosen, record=replace(chosen.record, columns=tuple(columns), warnings=[]))


def _cuts(time_s: Array, band: Band) -> list[Cut]:
    return [(time_s[first], time_s[last]) for first, last in runs(~band.rows)]


def _of_one_kind(points: Sequence[Identification], priors: Priors) -> Priors:
    """There is no model between one that integrates and one that does not, so most decide."""
    alike = dict(priors)
    for row, outputs in enumerate(zip(*(point.outputs for point in points), strict=True)):
        for index, channels in enumerate(zip(*(each.channels for each in outputs), strict=True)):
            ramps = [c.shape.form.integrates for c in channels if c.shape.form is not Form.ZERO]
            if len(set(ramps)) > 1:
                kind = "integrating" if np.mean(ramps) > 0.5 else "self-regulating"
                alike[row, index] = replace(priors.get((row, index), Prior()), forms=FORMS[kind])
    return alike


def _warnings(schedule: FoundSchedule, said: Sequence[str], stands_still: bool) -> list[str]:
    on = schedule.on
    found = [
        f"At {on.key} = {at:g}: {warning}"
        for at, point in schedule.points.items()
        for warning in point.warnings
        if warning not in said and not (stands_still and f"{on.label} never moves" in warning)
    ]
    if stands_still:
        found.append(
            f"{on.key} stands still at each point, so its own effect on the CVs is not identified."
        )
    return found + list(_doubts(schedule))


def _doubts(schedule: FoundSchedule) -> Iterator[str]:
    factors = []
    for outputs in zip(*(point.outputs for point in schedule.points.values()), strict=True):
        for channels in zip(*(each.channels for each in outputs), strict=True):
            source, gains = channels[0].source, np.array([channel.gain for channel in channels])
            if source.is_dv or not gains.any():
                continue
            if gains.min() <= 0 <= gains.max():
                yield (
                    f"The gain from {source.key} to {outputs[0].cv.key} is 0, or changes sign, "
                    "along the schedule. Unless the plant does that, test again, or give --sign."
                )
                factors.append(math.inf)
                continue
            times = [c.shape.delay_s + sum(c.shape.lags_s) + 1e-9 for c in channels]
            factors += [np.abs(each).max() / np.abs(each).min() for each in (gains, times)]
    if max(factors, default=math.inf) < _ALIKE:
        yield "The points' models are all but the same; leave out --schedule-on."
