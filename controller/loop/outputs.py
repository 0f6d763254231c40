"""Chooses what to write. Whatever the law says, it is finite, in range and within rate."""

import math
from typing import NamedTuple

import numpy as np

from controller.laws.interface import Law, Limits, State
from controller.loop.actuators import WIND_UP, Window, active_limit, clip, window
from controller.loop.inputs import FLAG_UNREAD
from controller.loop.problem import economics_of
from controller.loop.senses import Senses
from controller.loop.spec import LoopSpec

OUT_OF_SERVICE = "out of service"


class Outputs(NamedTuple):
    value: tuple[float, ...]
    write: tuple[bool, ...]
    limit: tuple[str, ...]
    given_up: tuple[str, ...] = ()


def no_outputs(spec: LoopSpec) -> Outputs:
    mvs = len(spec.mvs)
    return Outputs((math.nan,) * mvs, (False,) * mvs, ("",) * mvs)


def windows_of(
    spec: LoopSpec,
    senses: Senses,
    sent: tuple[float, ...],
    windup: tuple[int, ...],
    out_of_service: tuple[str, ...],
    rate_share: tuple[float, ...] = (),
) -> list[Window]:
    windows = []
    for j, mv in enumerate(spec.mvs):
        standing = senses.actuators[j].standing
        if mv.name in out_of_service:
            windows.append(Window(*[0.0 if math.isnan(standing) else standing] * 4))
        else:
            flags, share = windup[j] if windup else 0, rate_share[j] if rate_share else 1.0
            windows.append(window(mv, standing, sent[j], flags, share))
    return windows


def limit_lifted(
    spec: LoopSpec,
    limits: tuple[str, ...],
    sent: tuple[float, ...],
    windup: tuple[int, ...],
    out_of_service: tuple[str, ...],
) -> bool:
    """Whether one of the `limits` that the last scan's outputs met is no longer there."""
    for j, (mv, limit) in enumerate(zip(spec.mvs, limits, strict=True)):
        if limit == WIND_UP:
            stands = bool(windup and windup[j] & ~FLAG_UNREAD)
        elif limit == OUT_OF_SERVICE:
            stands = mv.name in out_of_service
        elif limit in ("low", "high") and not math.isnan(sent[j]):
            stands = active_limit(mv, Window(*mv.limits, *mv.limits), sent[j]) == limit
        else:
            continue
        if not stands:
            return True
    return False


def any_spent(spec: LoopSpec, senses: Senses, windup: tuple[int, ...]) -> bool:
    """Whether the plant shows some MV at a limit, held by a wind-up flag, or not available."""
    if senses.unavailable:
        return True
    return any(flags & ~FLAG_UNREAD for flags in windup) or any(
        min(now.standing - mv.limits[0], mv.limits[1] - now.standing) <= mv.readback_tolerance
        for mv, now in zip(spec.mvs, senses.actuators, strict=True)
    )


def configured_limits(spec: LoopSpec) -> Limits:
    low, high = np.array([mv.limits for mv in spec.mvs], dtype=float).T.copy()
    zones = np.array([cv.zone or (-math.inf, math.inf) for cv in spec.cvs], dtype=float).T.copy()
    max_step = np.array([mv.max_step for mv in spec.mvs], dtype=float)
    in_service = np.ones(len(spec.cvs), dtype=bool)
    return Limits(
        low, high, low, high, max_step, zones[0], zones[1], in_service, economics_of(spec)
    )


def law_limits(configured: Limits, windows: list[Window], cv_out: tuple[bool, ...]) -> Limits:
    bounds = np.array(tuple(zip(*windows, strict=True)), dtype=float)
    _, _, _, _, max_step, zone_low, zone_high, in_service, economics, _ = configured
    if any(cv_out):
        in_service = ~np.array(cv_out)
    next_low, next_high, low, high = bounds[0], bounds[1], bounds[2], bounds[3]
    return Limits(
        next_low, next_high, low, high, max_step, zone_low, zone_high, in_service, economics
    )


def solve(law: Law, state: State, limits: Limits) -> tuple[list[float], tuple[str, ...]] | None:
    """The law's MVs and the limits that it gave up, or None if it has no finite answer."""
    try:
        decision = law.decide(state, limits)
    except (ArithmeticError, ValueError):
        return None
    wanted = decision.mv.tolist()
    return (wanted, decision.given_up) if math.isfinite(sum(wanted)) else None


def bounded(
    spec: LoopSpec,
    wanted: list[float],
    windows: list[Window],
    out_of_service: tuple[str, ...],
    write: bool,
    given_up: tuple[str, ...] = (),
) -> Outputs:
    """Bring each wanted value inside its window. NaN leaves that MV alone."""
    values, writes, limits = [], [], []
    for mv, value, bounds in zip(spec.mvs, wanted, windows, strict=True):
        is_out = mv.name in out_of_service
        if is_out or math.isnan(value + bounds.next_low):
            value, limit = math.nan, OUT_OF_SERVICE if is_out else ""
        else:
            value = clip(value, bounds.next_low, bounds.next_high)
            limit = active_limit(mv, bounds, value)
        values.append(value)
        writes.append(write and not math.isnan(value))
        limits.append(limit)
    return Outputs(tuple(values), tuple(writes), tuple(limits), given_up)
