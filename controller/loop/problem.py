"""What a loop's specification asks of its law."""

import math
from collections.abc import Sequence

import numpy as np

from controller.laws.interface import Economics, Limits, Problem
from controller.loop.spec import CvSpec, LoopSpec, MvSpec
from controller.models.transfer import Model


def problem_of(model: Model, spec: LoopSpec, mv_ranges: Sequence[tuple[float, float]]) -> Problem:
    return Problem(
        model,
        spec.period_s,
        cv_span=tuple(cv.linear_span(cv.range) for cv in spec.cvs),
        mv_span=tuple(mv.linear_span(ends) for mv, ends in zip(spec.mvs, mv_ranges, strict=True)),
        zoned=tuple(not cv.has_setpoint for cv in spec.cvs),
        priority=tuple(cv.priority for cv in spec.cvs),
        update_every_s=tuple(cv.update_ticks * spec.period_s for cv in spec.cvs),
        zone_priority=tuple(map(_zone_priority, spec.cvs)),
        dv_measured=tuple(dv.measured for dv in spec.dvs),
        dv_span=tuple(dv.linear_span(dv.range) for dv in spec.dvs),
    )


def limits_of(spec: LoopSpec) -> Limits:
    """With every MV free within its limits, and every CV in service."""
    low, high = np.array([mv.limits for mv in spec.mvs], dtype=float).T.copy()
    zones = np.array([cv.zone or (-math.inf, math.inf) for cv in spec.cvs], dtype=float).T.copy()
    steps = np.array([mv.max_step for mv in spec.mvs], dtype=float)
    in_service = np.ones(len(spec.cvs), dtype=bool)
    return Limits(low, high, low, high, steps, zones[0], zones[1], in_service, economics_of(spec))


def economics_of(spec: LoopSpec) -> Economics | None:
    """None if no signal has a cost or an ideal value."""
    if not (any(cv.cost for cv in spec.cvs) or any(map(_has_economics, spec.mvs))):
        return None
    economics = Economics(
        cv_cost=np.array([cv.cost for cv in spec.cvs], dtype=float),
        mv_cost=np.array([mv.cost for mv in spec.mvs], dtype=float),
        ideal=np.array([math.nan if mv.ideal is None else mv.ideal for mv in spec.mvs], float),
        ideal_priority=tuple(mv.ideal_priority or 0 for mv in spec.mvs),
    )
    if any(mv.model_range for mv in spec.mvs):
        low, high = np.array(
            [np.clip(mv.model_range or mv.limits, *mv.limits) for mv in spec.mvs]
        ).T
        return economics._replace(model_range=(low, high))
    return economics


def _has_economics(mv: MvSpec) -> bool:
    return bool(mv.cost) or (mv.ideal is not None and math.isfinite(mv.ideal))


def _zone_priority(cv: CvSpec) -> int:
    limited = cv.zone is not None and any(map(math.isfinite, cv.zone))
    return (cv.zone_priority or cv.priority) if limited else 0
