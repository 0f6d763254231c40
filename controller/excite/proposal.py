"""Turns a request into a plan, given where the plant stands."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.config.units import format_duration, round_down
from controller.errors import InputError
from controller.excite.request import Request
from controller.excite.situation import Situation
from controller.loop import plan as plans
from controller.loop.plan import Moves, Plan
from controller.loop.sizing import switches_to_grow
from controller.loop.spec import CvSpec, LoopSpec, MvSpec
from controller.models.responses import is_stable, pulse_response
from controller.models.transfer import Model
from controller.workbench.excitation.dither import DEFAULT_BAND, Band
from controller.workbench.excitation.patterns import Kind, stairs

DEFAULT_AMPLITUDE = 0.04  # of the span between the MV's limits
BAND_TO_USE = 0.7  # at most, by the model, with default amplitudes
# Of the span, inside each limit: the MV may read back a little differently when the test starts.
STAIRS_MARGIN = 0.02
_MOST_CUTS = 10
START_AT = 0.01  # of default amplitudes, where no model says what the bands allow
_NARROWED = (
    "the stairs stop short of the limits, so that by the model the CVs stay in their bands; for"
    " the whole range, give a wider --band"
)


class Proposal(NamedTuple):
    plan: Plan
    # Each CV's extremes by the model, and in auto each MV's too. Empty without a model.
    expected: dict[str, tuple[float, float]]
    warnings: list[str]


def propose(name: str, request: Request, now: Situation, models: Sequence[Model]) -> Proposal:
    """Raises InputError if the plan would break a limit."""
    spec, start = now
    tested = [mv for mv in spec.mvs if mv.name in request.mvs]
    bands = {cv.name: _band(cv, request.bands.get(cv.name), start) for cv in spec.cvs}
    plan = Plan(name, *request.shape.times_s(spec.period_s), _moves(tested, request, start), bands)
    if request.kind is Kind.PRBS and request.bands and not (models or request.amplitudes):
        plan = _self_sizing(plan)
    refuse_if(plans.too_long(plan), plans.plan_error(plan, spec))

    expected, warnings = _expected(plan, now, models), []
    if not (request.amplitudes or request.reaches):
        # Behind a transform, one cut in proportion may not be enough.
        for _ in range(_MOST_CUTS):
            if (used := _band_used(plan, expected, start)) <= BAND_TO_USE:
                break
            smaller = {
                mv: each._replace(amplitude=round_down(each.amplitude * BAND_TO_USE / used, 2))
                for mv, each in plan.moves.items()
            }
            plan = plan._replace(moves=smaller)
            expected = _expected(plan, now, models)
            warnings = [_NARROWED] if request.kind is Kind.STAIRS else []
    refuse_if(*plans.breaches(plan, spec, start), *(_too_fast(plan, spec, mv) for mv in tested))
    return Proposal(plan, expected, warnings + leaving_bands(plan, expected))


def _self_sizing(plan: Plan) -> Plan:
    """The sequence goes round again for as long as the moves may take to grow."""
    extra = switches_to_grow(START_AT)
    moves = {
        mv: each._replace(pattern=(each.pattern * extra)[: len(each.pattern) + extra])
        for mv, each in plan.moves.items()
    }
    return plan._replace(moves=moves, start_at=START_AT)


def leaving_bands(plan: Plan, expected: dict[str, tuple[float, float]]) -> list[str]:
    return [
        f"by the model, {cv} will leave its band and abort the test; use smaller amplitudes"
        for cv, (low, high) in plan.bands.items()
        if cv in expected and (expected[cv][0] < low or expected[cv][1] > high)
    ]


def _moves(tested: list[MvSpec], request: Request, start: dict[str, float]) -> dict[str, Moves]:
    if request.kind is not Kind.STAIRS:
        return {
            mv.name: Moves(request.amplitudes.get(mv.name) or _amplitude(mv, request, start), signs)
            for mv, signs in zip(tested, request.shape.patterns, strict=True)
        }
    moves, waits = {}, 0
    for mv in tested:
        offsets = stairs(*_reach(mv, request.reaches.get(mv.name), start[mv.name]), request.stairs)
        # The loop aborts if a read-back stays half an amplitude away, so that is the least stair.
        height = min(abs(offset) for offset in offsets if offset)
        levels = (float(f"{offset / height:.12g}") for offset in offsets)
        moves[mv.name] = Moves(height, (*[0.0] * waits, *levels))
        waits += len(offsets) + 1
    return moves


def _reach(mv: MvSpec, given: Band | None, at: float) -> tuple[float, float]:
    """The ends of the stairs, as offsets."""
    if given is None:
        (low, high), margin = mv.limits, STAIRS_MARGIN * (mv.limits[1] - mv.limits[0])
        return min(low + margin - at, 0.0), max(high - margin - at, 0.0)
    if given.relative:
        return given.low, given.high
    if not given.low <= at <= given.high:
        refuse_if(
            f"--amplitude: {mv.name} is at {at:g}, outside {given.low:g} to {given.high:g}; widen"
            " that, or move it first"
        )
    return given.low - at, given.high - at


def refuse_if(*problems: str) -> None:
    if any(problems):
        raise InputError(*filter(None, problems), "nothing was moved")


def _too_fast(plan: Plan, spec: LoopSpec, mv: MvSpec) -> str:
    takes_s = math.ceil(plan.moves[mv.name].largest / mv.max_step - 1e-9) * spec.period_s
    if takes_s <= plan.switch_s * (1 + 1e-9):
        return ""
    return (
        f"at its max_rate, a move of {mv.name} takes {format_duration(takes_s)}, which is longer"
        f" than the switching time of {format_duration(plan.switch_s)}; use a smaller"
        " --amplitude, or a longer --switching-time"
    )


def _amplitude(mv: MvSpec, request: Request, start: dict[str, float]) -> float:
    """A step or a pulse goes up, unless only down has room."""
    low, high = mv.limits
    size = min(DEFAULT_AMPLITUDE * (high - low), mv.max_step * request.shape.switch / 2)
    size = round_down(size, 2)
    return -size if request.kind is not Kind.PRBS and start[mv.name] + size > high else size


def _band(cv: CvSpec, given: Band | None, start: dict[str, float]) -> tuple[float, float]:
    low, high = cv.range
    if given and not given.relative:
        return given.low, given.high
    if (at := start.get(cv.name)) is None:
        return low, high  # it is out of service
    width = given.high if given else DEFAULT_BAND * (high - low)
    band = max(at - width, low), min(at + width, high)
    if given or not cv.zone or not cv.zone[0] < at < cv.zone[1]:
        return band
    if cv.has_setpoint:
        return max(band[0], cv.zone[0]), min(band[1], cv.zone[1])
    low, high = (
        end if math.isfinite(end) else usual for end, usual in zip(cv.zone, band, strict=True)
    )
    return low, high


def _expected(
    plan: Plan, now: Situation, models: Sequence[Model]
) -> dict[str, tuple[float, float]]:
    spec, start = now
    if not models or not all(is_stable(c) for model in models for r in model.from_mv for c in r):
        return {}
    period_s, ticks = spec.period_s, plan.ticks(spec.period_s)
    moves = {}
    for j, mv in enumerate(spec.mvs):
        if mv.name in plan.moves:
            offsets = np.array([plan.offset(mv.name, tick, period_s) for tick in range(ticks)])
            moves[j] = np.fft.rfft(mv.linear_change(start[mv.name], offsets), 2 * ticks)
    expected = {}
    for i, cv in enumerate(spec.cvs):
        if cv.name not in start:
            continue
        extremes = []
        for model in models:
            effects = [
                np.fft.rfft(pulse_response(model.from_mv[i][j], period_s, ticks), 2 * ticks) * move
                for j, move in moves.items()
            ]
            change = np.fft.irfft(np.sum(effects, axis=0))[:ticks]
            course = start[cv.name] + cv.engineering_change(start[cv.name], change)
            extremes += [float(course.min()), float(course.max())]
        expected[cv.name] = (min(extremes), max(extremes))
    return expected


def _band_used(
    plan: Plan, expected: dict[str, tuple[float, float]], start: dict[str, float]
) -> float:
    """The largest share of the way from a CV's start to the edge of its band."""
    shares = [
        (extreme - start[cv]) / (edge - start[cv])
        for cv, extremes in expected.items()
        for extreme, edge in zip(extremes, plan.bands[cv], strict=True)
        if edge != start[cv]
    ]
    return max(shares, default=0.0)
