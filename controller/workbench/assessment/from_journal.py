"""A loop's operation, from the journal."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from controller.config.loops import table_of
from controller.config.schema.loop import LoopTable
from controller.journal.series import CONSTRAINTS, LIMITS, Series
from controller.laws.steady_state import Constraint
from controller.loop.spec import Mode
from controller.models.sampling import is_zero, whole_delay
from controller.models.transfer import Array, Flags
from controller.workbench.assessment.operation import Cv, Limit, Mv, Operation


def operation_of(series: Series, warnings: list[str]) -> Operation:
    """Units and dead times are those of the loop's last definition in this time."""
    last = series.definitions[-1][1]
    table = table_of(last, series.loop)
    if any(definition["period"] != last["period"] for _, definition in series.definitions):
        warnings.append(
            f"{series.loop}: its period changed during this time, which distorts the figures;"
            " assess each part alone, with --from and --to"
        )
    auto = series.in_mode(Mode.AUTO)
    has_costs = bool(np.nan_to_num(series.cost_rate).any())
    return Operation(
        name=series.loop,
        period_s=series.period_s,
        time_s=series.time,
        start=datetime.fromtimestamp(series.time[0], UTC).astimezone(),
        auto=auto,
        testing=series.testing,
        cvs=[_cv(series, table, name) for name in series.names.cv],
        mvs=[_mv(series, table, name, auto) for name in series.names.mv],
        optimises=any(mv.cost or mv.ideal is not None for mv in table.mv.values()) or has_costs,
        cost_rate=series.cost_rate if has_costs else None,
        limits=_limits(series, auto & ~series.testing),
    )


def _cv(series: Series, table: LoopTable, name: str) -> Cv:
    i, keys = series.names.cv.index(name), table.cv[name]
    value, setpoint = series.cv[:, i], series.setpoint[:, i]
    if (uncontrolled := series.cv_out_of_service[:, i]).any():
        setpoint = np.where(uncontrolled, np.nan, setpoint)
    return Cv(
        name=name,
        unit=keys.unit,
        value=value,
        setpoint=setpoint if keys.has_setpoint else None,
        in_spec=_in_zone(series, name, value),
        dead_time_s=_dead_time_s(table, name),
        every=max(round((keys.update_every_s or 0) / series.period_s), 1),
        span=keys.range[1] - keys.range[0],
    )


def _in_zone(series: Series, name: str, value: Array) -> Flags | None:
    """By the zone in force at each scan. None if it never had one with an edge."""
    inside, has_zone = np.ones(len(value), dtype=bool), False
    ends = [row for row, _ in series.definitions[1:]] + [len(value)]
    for (start, definition), end in zip(series.definitions, ends, strict=True):
        keys: Mapping[str, Any] = definition["cv"].get(name, {})
        low, high = map(float, keys.get("zone") or (-math.inf, math.inf))
        has_zone |= math.isfinite(low) or math.isfinite(high)
        # An optimiser holds a CV exactly on its edge, where rounding must not count.
        slack = 1e-6 * float(np.ptp(keys.get("range", (0, 0))))
        inside[start:end] = (value[start:end] >= low - slack) & (value[start:end] <= high + slack)
    return inside if has_zone else None


def _dead_time_s(table: LoopTable, cv: str) -> float | None:
    """The shortest from any MV, at any point of a schedule: no move acts sooner."""
    models = [table.model, *(p.model for p in (table.schedule.point if table.schedule else ()))]
    delays = [
        whole_delay(channel, table.period_s) * table.period_s
        for model in filter(None, models)
        for (to, source), channel in model.entries.items()
        if to == cv and source in table.mv and not is_zero(channel)
    ]
    return min(delays, default=None)


def _mv(series: Series, table: LoopTable, name: str, auto: Flags) -> Mv:
    j, keys = series.names.mv.index(name), table.mv[name]
    applied, output, limit = series.applied[:, j], series.output[:, j], series.limit[:, j]
    request = np.where(auto & np.isfinite(output), output, applied)
    # A wind-up flag does not say which way the plant is blocked, but where the MV stands does.
    blocked, is_high = limit == LIMITS.index("wind-up"), request > sum(keys.limits) / 2
    return Mv(
        name=name,
        unit=keys.unit,
        request=request,
        position=applied if keys.readback not in (None, keys.tag) else None,
        at_low=(limit == LIMITS.index("low")) | (blocked & ~is_high),
        at_high=(limit == LIMITS.index("high")) | (blocked & is_high),
        at_rate=limit == LIMITS.index("rate"),
    )


def _limits(series: Series, auto: Flags) -> list[Limit]:
    """The dearest first."""
    limits = []
    for n in range(series.constraint.shape[1]):
        for side in (Constraint.LOW, Constraint.HIGH):
            if (binding := auto & (series.constraint[:, n] == CONSTRAINTS.index(side))).any():
                prices = np.nan_to_num(series.shadow_price[binding, n])
                total = float(prices.sum()) * series.period_s / 3600
                name = (series.names.cv + series.names.mv)[n]
                limits.append(
                    Limit(name, side.value, float(binding.mean()), float(prices.mean()), total)
                )
    return sorted(limits, key=lambda limit: -limit.cost_per_unit)
