"""Rows in which a CV has met a limit, as when a vessel overflows or a sensor's range ends."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.config.units import format_duration
from controller.models.transfer import Flags
from controller.workbench.identification.descent import refine
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.fitting import Fit
from controller.workbench.records.record import MIN_ROWS

_NEAR_PERFECT = 98
_LOST = 3


def stuck_at_limits(test: Experiment, percent: float) -> dict[float, Flags]:
    """By limit, the repeats of a CV that is noisy elsewhere and dead flat at its highest or lowest.

    Each flag is for a row and the next. `percent` is the fit with those rows.
    """
    flat = np.diff(test.output) == 0
    # Rest before the first response may be just as flat.
    moved = np.logical_or.accumulate(~flat)
    limits = test.output.min(), test.output.max()
    inside = (test.output[1:] > limits[0]) & (test.output[1:] < limits[1])
    if percent > _NEAR_PERFECT or not inside.any() or flat[inside].mean() > 0.2:
        return {}
    stuck = {limit: flat & moved & (test.output[1:] == limit) for limit in limits}
    return {limit: rows for limit, rows in stuck.items() if rows.sum() >= MIN_ROWS}


def search_unclipped(
    test: Experiment, search: Callable[[Experiment], Fit], cv: str, warnings: list[str]
) -> tuple[Experiment, Fit]:
    """The samples to believe, and their fit.

    A flow is as flat at 0 behind a shut valve, and rightly so. Rows are therefore left out only if
    the others then fit better, by a model that takes the CV past the limit.
    """
    fit = search(test)
    limits = stuck_at_limits(test, fit.percent)
    clipped = np.isin(test.output, list(limits))
    if not 0 < clipped.mean() < 0.5:
        return test, fit
    left = test.without(clipped)
    if len(left.time_s) < 2 * MIN_ROWS or not np.ptp(left.output):
        return test, fit
    if any(test.moves(index) != left.moves(index) for index in range(len(test.inputs))):
        return test, fit
    rival = search(left)
    # An overflow loses what spills, but behind a sensor's limit the plant goes on as it would.
    whole = refine(replace(rival.test, starts_s=test.starts_s), rival.structure)
    if whole.residual.var() < _LOST * rival.residual.var():
        left = replace(left, starts_s=test.starts_s)
        rival = search(left) if len(rival.test.starts_s) > len(test.starts_s) else rival
    miss = (left.output - rival.simulate(left)).std()
    old_miss = (left.output - fit.simulate(replace(left, starts_s=test.starts_s))).std()
    unlimited = rival.simulate(replace(test, starts_s=left.starts_s))
    beyond = unlimited - np.clip(unlimited, test.output.min(), test.output.max())
    if miss > 0.95 * old_miss or np.abs(beyond[clipped]).mean() < miss:
        return test, fit
    warnings.append(
        f"{cv} stays at exactly {' or '.join(f'{limit:g}' for limit in limits)} for "
        f"{clipped.sum()} rows, first at {format_duration(test.time_s[clipped][0], digits=3)}. It "
        "seems to saturate there, so they were left out. Smaller moves would avoid that."
    )
    return left, rival
