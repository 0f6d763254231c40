"""From a loop's journalled scans to the samples that identification takes."""

from collections.abc import Sequence

import numpy as np

from controller.errors import InputError
from controller.journal.series import Flags, Series
from controller.loop.spec import LoopSpec, Mode, SignalSpec
from controller.models.transfer import Array
from controller.workbench.identification.samples import Samples
from controller.workbench.records.record import MIN_ROWS

_MOST_STRETCHES = 30  # the longest are used, since each adds the plant's state to what is fitted


def usable(series: Series) -> Flags:
    """In off the plant may be shut down, and with an inner loop out of auto it ignores the MV."""
    return ~series.in_mode(Mode.OFF) & ~series.detached


def samples_of(series: Series, spec: LoopSpec, where: Flags | None = None) -> Samples:
    """The usable scans, or those of them for which `where` holds. Raises InputError.

    The series must have the spec's signals. Unmeasured DVs are left out.
    """
    stretches = series.stretches(usable(series) if where is None else usable(series) & where)
    longest = sorted(stretches, key=lambda rows: rows.start - rows.stop)[:_MOST_STRETCHES]
    stretches = sorted(longest, key=lambda rows: rows.start)
    if sum(rows.stop - rows.start - 1 for rows in stretches) < MIN_ROWS:
        raise InputError(
            f"the journal has too few usable scans of {spec.name} for this time; scans in off, "
            "and those while an inner loop was out of auto, do not count"
        )
    # A scan reads back what the one before it applied, so the last of a stretch has no MVs. It
    # stays as a cut, after which the plant's state is not taken to be known.
    rows = np.concatenate([np.arange(each.start, each.stop) for each in stretches])
    lasts = np.cumsum([each.stop - each.start for each in stretches]) - 1
    following = rows + 1
    following[lasts] -= 1
    time_s = _rising(series.time[rows], series.period_s)
    names = series.names
    readings = np.where(series.cv_out_of_service[rows], np.nan, series.cv[rows])
    cvs = _linear(spec.cvs, names.cv, readings)
    for cv in spec.cvs:
        if cv.update_ticks > 1:  # an analyser's held value is no new sample
            cvs[cv.name][np.diff(cvs[cv.name], prepend=cvs[cv.name][0]) == 0] = np.nan
    return Samples(
        time_s,
        _linear(spec.mvs, names.mv, series.applied[following]),
        cvs,
        _linear([dv for dv in spec.dvs if dv.measured], names.dv, series.dv[rows]),
        [(at_s, at_s) for at_s in time_s[lasts[:-1]].tolist()],
        f"the journal of {spec.name}",
    )


def _rising(time_s: Array, period_s: float) -> Array:
    """From 0. A clock that was set back, as at a restart in lock-step, becomes a gap."""
    steps = np.diff(time_s)
    return np.append(0.0, np.cumsum(np.where(steps > 0, steps, 100 * period_s)))


def _linear(signals: Sequence[SignalSpec], names: Sequence[str], values: Array) -> dict[str, Array]:
    columns = (values[:, names.index(signal.name)] for signal in signals)
    return {
        signal.name: signal.transform.forward_all(column) if signal.transform else column.copy()
        for signal, column in zip(signals, columns, strict=True)
    }
