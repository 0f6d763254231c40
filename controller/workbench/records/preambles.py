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


def _number(row: Row, column: int) -> float:
    try:
        return float(row.cells[column].replace(",", "."))
    except (IndexError, ValueError):
        return np.nan
