"""What is wrong, or doubtful, in the costs, ideal values and zones that a loop is given."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import null_space

from controller.laws.interface import DesignError, Limits, Problem
from controller.models.responses import any_integrates, gain_matrix
from controller.models.transfer import Array, Flags

# The sine of the angle between two rows or columns of gains. Below the first they are nearly
# collinear; below the second exactly so, which does no harm.
_NEARLY_COLLINEAR, _COLLINEAR = 0.025, 1e-6
_MOST_PAIRS = 5


def require_sound(problem: Problem, limits: Limits) -> None:
    """Raises DesignError if the objective is unbounded. MV limits bound every other cost."""
    if (economics := limits.economics) is None:
        return
    model = problem.model
    for i in np.flatnonzero(_integrating(problem) & (economics.cv_cost != 0)):
        raise DesignError(
            f"{model.cvs[i]} integrates, so it has no steady value and this cost is unbounded;"
            " remove it, and put the cost on a flow",
            f"cv.{model.cvs[i]}.cost",
        )


def require_consistent(problem: Problem, limits: Limits, setpoints: Sequence[float]) -> None:
    """Raises DesignError if two keys contradict each other. The law copes with all of these, so
    that an operator can always narrow a limit; in a file they are mistakes."""
    model = problem.model
    zones = zip(model.cvs, setpoints, limits.zone_low, limits.zone_high, strict=True)
    for (name, setpoint, low, high), has_setpoint in zip(zones, ~_zoned(problem), strict=True):
        if has_setpoint and (setpoint < low or setpoint > high):
            raise DesignError(
                f"{setpoint:g} is outside the zone, {low:g} to {high:g}, so the two can never both"
                " be held; change one of them",
                f"cv.{name}.setpoint",
            )
    if (economics := limits.economics) is None:
        return
    for j, name in enumerate(model.mvs):
        ideal, low, high = economics.ideal[j], limits.low[j], limits.high[j]
        if ideal < low or ideal > high:
            raise DesignError(
                f"{ideal:g} is outside the limits, {low:g} to {high:g}; change one of them",
                f"mv.{name}.ideal",
            )


def warnings(problem: Problem, limits: Limits) -> list[str]:
    return [
        *_spare_mvs(problem, limits),
        *_overruled(problem, limits),
        *_unheld_levels(problem),
        *_unchecked_costs(problem, limits),
        *_collinear(problem, limits),
    ]


def _spare_mvs(problem: Problem, limits: Limits) -> Iterator[str]:
    fixing, given = _controlled(problem, limits), np.zeros(len(limits.low), dtype=bool)
    if economics := limits.economics:
        fixing |= economics.cv_cost != 0
        given = (economics.mv_cost != 0) | np.isfinite(economics.ideal)
    if fixing.sum() >= len(given):
        return
    rows = np.vstack((_unit_rows(_scaled_gains(problem)[fixing]), np.eye(len(given))[given]))
    loose = np.linalg.norm(null_space(rows, 1e-7), axis=1) > 1e-6 if len(rows) else ~given
    if loose.any():
        names = ", ".join(np.array(problem.model.mvs)[loose])
        yield (
            f"the loop has MVs to spare, and nothing says where {names} should rest, so they may"
            " end up working against each other; give them a cost or an ideal value"
        )


def _overruled(problem: Problem, limits: Limits) -> Iterator[str]:
    if (economics := limits.economics) is None:
        return
    unranked = np.isfinite(economics.ideal) & (np.array(economics.ideal_priority) == 0)
    for j in np.flatnonzero(unranked & (economics.mv_cost != 0)):
        yield (
            f"{problem.model.mvs[j]} has both a cost and an ideal value, and the cost comes first;"
            " to make the ideal value count, give it an ideal_priority"
        )


def _unheld_levels(problem: Problem) -> Iterator[str]:
    for i in np.flatnonzero(_integrating(problem)).tolist():
        if problem.only_measures(i):
            yield (
                f"{problem.model.cvs[i]} integrates and is only measured, so the MVs may ramp it"
                " out of its range; unless something else holds it, give it a zone"
            )


def _unchecked_costs(problem: Problem, limits: Limits) -> Iterator[str]:
    if (economics := limits.economics) is None:
        return
    for i in np.flatnonzero(_zoned(problem) & (economics.cv_cost != 0)):
        side, ends = (
            ("low", limits.zone_low) if economics.cv_cost[i] > 0 else ("high", limits.zone_high)
        )
        reach = np.abs(gain_matrix(problem.model.from_mv)[i]) @ problem.mv_span
        # From mid-range, with the MVs halfway, it then gets to the end of its range.
        if np.isinf(ends[i]) and reach > problem.cv_span[i]:
            yield (
                f"the cost of {problem.model.cvs[i]} may drive it out of its range, which trips"
                f" the loop; give its zone a {side} limit"
            )


def _collinear(problem: Problem, limits: Limits) -> list[str]:
    """A square loop with setpoints alone has no corners, and its relative gains say the same."""
    model, controlled = problem.model, _controlled(problem, limits)
    if limits.economics is None and not np.isfinite([limits.zone_low, limits.zone_high]).any():
        return []
    gains = _unit_rows(_scaled_gains(problem)[controlled])
    columns = _unit_rows(gains.T)
    found = [
        f"{a} and {b} answer the MVs in nearly the same proportions"
        for a, b in _close_pairs(_unit_rows(columns.T), np.array(model.cvs)[controlled])
    ] + [
        f"{a} and {b} move the CVs in nearly the same proportions"
        for a, b in _close_pairs(columns, np.array(model.mvs))
    ]
    return [
        f"{pair}: these gains are nearly collinear, so a small error or load shifts the targets"
        " far; if the difference is not real, make the gains exactly proportional"
        for pair in found[:_MOST_PAIRS]
    ]


def _close_pairs(rows: Array, names: np.ndarray) -> list[tuple[str, str]]:
    sine = np.sqrt(np.maximum(1 - (rows @ rows.T) ** 2, 0))
    close = np.triu((sine > _COLLINEAR) & (sine < _NEARLY_COLLINEAR), 1)
    return [(names[a], names[b]) for a, b in np.argwhere(close)]


def _zoned(problem: Problem) -> Flags:
    return np.array(problem.zoned or (False,) * len(problem.model.cvs))


def _controlled(problem: Problem, limits: Limits) -> Flags:
    return ~_zoned(problem) | np.isfinite(limits.zone_low) | np.isfinite(limits.zone_high)


def _integrating(problem: Problem) -> Flags:
    return np.array([any_integrates((row,)) for row in problem.model.from_mv])


def _scaled_gains(problem: Problem) -> Array:
    return _unit_rows(gain_matrix(problem.model.from_mv) * problem.mv_span)


def _unit_rows(matrix: Array) -> Array:
    return np.asarray(matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300))
