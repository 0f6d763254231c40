"""What loggers say of the time in the lines above their table."""

import re
from collections.abc import Sequence

import numpy as np

from controller.workbench.records.rows import Row
from controller.workbench.records.time_units import unit_in

_SAMPLE_TIME = re.compile(r"sample ?time ?[(\[](\w+)[)\]]", re.I)


def scope_clocks(above: Sequence[Row], sample: Sequence[Row]) -> dict[int, str]:
    """The unit of each column that TwinCAT Scope heads with `SampleTime[ms]` and the period.

    Other loggers state a period in one unit and count in another, so the steps must agree.
    """
    clocks = {}
    for row in above:
        for column, cell in enumerate(row.cells[:-1]):
            if (named := _SAMPLE_TIME.fullmatch(cell.strip())) and unit_in(named[1]):
                steps = np.diff([_number(each, column) for each in sample])
                steps = steps[np.isfinite(steps)]
                if len(steps) and np.isclose(np.median(steps), _number(row, column + 1), 0.01):
                    clocks[column] = named[1]
    return clocks


def labview_heading(rows: Sequence[Row]) -> int:
    """How many rows precede a LabVIEW file's data. They hold numbers, but no samples."""
    if not rows or not rows[0].cells[0].startswith("LabVIEW Measurement"):
        return 0
    return next((n for n, row in enumerate(rows, 1) if row.cells[0] == "X_Value"), 0)


def labview_period_s(heading: Sequence[Row], sample: Sequence[Row]) -> float | None:
    """`Delta_X`, if the time column is empty and the channels agree."""
    if any(row.cells[0].strip() for row in sample[:1]):
        return None
    stated = (row for row in heading if row.cells[0] == "Delta_X")
    steps = {_number(row, c) for row in stated for c, cell in enumerate(row.cells) if c and cell}
    return step if len(steps) == 1 and 0 < (step := steps.pop()) < np.inf else None


def _number(row: Row, column: int) -> float:
    try:
        return float(row.cells[column].replace(",", "."))
    except (IndexError, ValueError):
        return np.nan
