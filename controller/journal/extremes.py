"""The roll-up behind long trends: each series' lowest and highest value over a few scans.

A row holds its first and last time, then each series' low, then each one's high, then for each a 1
if its line must break after this row. A series with no good value has NaN for its low and high.
"""

import json
import math
from array import array
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.config.units import parse_duration
from controller.loop.inputs import ScanInputs, is_good
from controller.loop.result import ScanResult
from controller.loop.spec import SignalNames
from controller.models.transfer import Array

SCANS_PER_ROW = 16
# A longer time between two scans is an outage. One lost tick is not.
OUTAGE_PERIODS = 2.5
_PLOTTED = ("cv", "value"), ("cv", "setpoint"), ("mv", "applied"), ("mv", "output"), ("dv", "value")
_TARGETS = ("cv", "target"), ("mv", "target")


class SegmentSignals(NamedTuple):
    """The period and the signals' names throughout one segment of the journal."""

    period_s: float
    names: SignalNames
    has_targets: bool = False  # its scans hold a steady state
    unmeasured: tuple[str, ...] = ()  # among the DVs
    plots_targets: bool = False  # older segments have targets in their scans alone

    @property
    def series(self) -> list[tuple[str, str, str]]:
        """(kind of signal, its name, which of its values), in the order of `plotted`."""
        parts = _PLOTTED + _TARGETS * self.plots_targets
        return [(kind, name, part) for kind, part in parts for name in getattr(self.names, kind)]


def encode_layout(definition: Mapping[str, Any]) -> str:
    cvs, mvs, dvs = (definition.get(kind) or {} for kind in SignalNames._fields)
    has_targets = len(cvs) > len(mvs) or any(
        keys.get("zone") or keys.get("cost") or keys.get("ideal") is not None
        for keys in (*cvs.values(), *mvs.values())
    )
    unmeasured = [name for name, keys in dvs.items() if keys.get("measured") is False]
    outlook = [has_targets, unmeasured, has_targets] if has_targets or unmeasured else []
    return json.dumps([parse_duration(definition["period"]), *SignalNames.of(definition), *outlook])


@lru_cache(maxsize=1024)
def decode_layout(text: str) -> SegmentSignals:
    period_s, cvs, mvs, dvs, *outlook = json.loads(text)
    has_targets, unmeasured, *plots_targets = outlook or (False, ())
    names = SignalNames(tuple(cvs), tuple(mvs), tuple(dvs))
    return SegmentSignals(period_s, names, has_targets, tuple(unmeasured), *plots_targets)


def plotted(inputs: ScanInputs, result: ScanResult, with_targets: bool) -> bytes:
    """One scan's series as doubles. What the loop would not use is NaN, not the last good value."""
    cv = [math.nan if bad else value for value, bad in zip(result.cv, result.cv_fault, strict=True)]
    applied = [
        value if is_good(reading.status) else math.nan
        for value, reading in zip(result.applied, inputs.mv, strict=True)
    ]
    dv = [reading.value if is_good(reading.status) else math.nan for reading in inputs.dv]
    if result.estimate:
        dv = [dv[k] if math.isnan(load) else load for k, load in enumerate(result.estimate)]
    values = array("d", (*cv, *result.setpoint, *applied, *result.output, *dv))
    if with_targets:
        steady = result.steady_state
        values.extend(steady.target if steady else [math.nan] * (len(cv) + len(applied)))
    return values.tobytes()


def rows_of(times: list[float], packed: bytes) -> Array:
    """One row for each scan. `packed` is their `plotted` values, joined."""
    values = np.frombuffer(packed).reshape(len(times), -1)
    bad = ~np.isfinite(values)
    values = np.where(bad, np.nan, values)
    return np.column_stack([times, times, values, values, bad])


def parts(rows: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Views of the first times, last times, lows, highs and breaks."""
    n = (rows.shape[1] - 2) // 3
    return rows[:, 0], rows[:, 1], rows[:, 2 : 2 + n], rows[:, 2 + n : -n], rows[:, -n:]


def outages(rows: Array, period_s: float | Array) -> NDArray[np.intp]:
    """The rows that come after an outage."""
    return np.flatnonzero(rows[1:, 0] - rows[:-1, 1] > OUTAGE_PERIODS * period_s) + 1


def merged(rows: Array, starts: NDArray[np.intp]) -> Array:
    """One row for each run of rows that begins at one of `starts`."""
    ufuncs = (np.minimum, np.maximum, np.fmin, np.fmax, np.maximum)
    return np.column_stack(
        [ufunc.reduceat(part, starts) for ufunc, part in zip(ufuncs, parts(rows), strict=True)]
    )


def rolled_up(times: list[float], packed: bytes, period_s: float) -> bytes:
    """The rows that are stored with a block. None of them spans an outage."""
    rows = rows_of(times, packed)
    starts = np.union1d(np.arange(0, len(rows), SCANS_PER_ROW), outages(rows, period_s))
    return merged(rows, starts).tobytes()
