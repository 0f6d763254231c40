"""A scan's steady state by signal, with the sentence that says why each MV moves.

The tags, the API, exports and simulations all take their words from here.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from controller.laws.steady_state import Constraint, Purpose, Reason, SteadyState
from controller.loop.result import ScanResult
from controller.loop.spec import MANUAL, OFF, SHADOW

# A move away from the target is mentioned if it is more than this share of the way there.
_DETOUR = 0.05


class Target(NamedTuple):
    """Where one CV or MV is heading. Outside auto and shadow its numbers are NaN."""

    target: float = math.nan
    constraint: str = ""
    shadow_price: float = math.nan
    why: str = ""  # of an MV


def targets_of(
    cvs: Sequence[str], mvs: Sequence[str], result: ScanResult, steady: SteadyState | None
) -> dict[str, Target]:
    """By name: the CVs, then the MVs."""
    if steady is None:
        return dict.fromkeys(cvs, Target()) | dict.fromkeys(mvs, Target(why=_idle(result)))
    why = {mv: _sentence(mv, j, steady, result) for j, mv in enumerate(mvs)}
    rows = zip((*cvs, *mvs), steady.target, steady.constraint, steady.shadow_price, strict=True)
    return {
        name: Target(target, constraint.value, price, why.get(name, ""))
        for name, target, constraint, price in rows
    }


def _idle(result: ScanResult) -> str:
    if result.mode is OFF:
        return "not moved, because the loop is off"
    if result.mode is MANUAL:
        mover = "plant test" if result.test and result.test.phase.active else "operator"
        return f"left to the {mover}, because the loop is in manual"
    if all(map(math.isnan, result.output)):
        return f"not moved at this scan ({result.reason or 'the law gave no move'})"
    return "no reason could be worked out at this scan"


def _sentence(mv: str, j: int, steady: SteadyState, result: ScanResult) -> str:
    reason = steady.reason[j]
    if mv in result.out_of_service:
        return "not moved, because it is out of service"
    if reason.until == mv and reason.limit is Constraint.HELD:
        return "held, because the plant will not move it as asked"
    unmet = (
        reason.serves in steady.yielding
        if reason.purpose is Purpose.SETPOINT
        else f"{reason.serves} {reason.purpose.partition(' ')[0]}" in result.given_up
    )
    words = (_moving if reason.direction else _resting)(mv, reason, unmet)
    words += ", which cannot be held" if unmet and not reason.direction else ""
    at, target = result.applied[j], steady.target[len(result.cv) + j]
    if reason.direction * (at - result.output[j]) > _DETOUR * abs(target - at) and reason.direction:
        way = "lowered" if reason.direction > 0 else "raised"
        words = f"{way} for now to steady the CVs, then {words}"
    return f"in auto it would be {words}" if result.mode is SHADOW else words


def _moving(mv: str, reason: Reason, unmet: bool) -> str:
    words = f"{'raised' if reason.direction > 0 else 'lowered'} {_purpose(mv, reason, unmet)}"
    if _stops_at_its_purpose(reason):
        return f"{words} of {reason.value:g}"
    if not _is_stopped(mv, reason, unmet):
        return words + (", which cannot be held" if unmet else "")
    if reason.until != mv and reason.limit in (Constraint.SETPOINT, Constraint.IDEAL):
        return f"{words} while {reason.until} keeps to {_bound(reason)}"
    who = "it" if reason.until == mv and reason.serves in ("", mv) else reason.until
    return f"{words}{',' * bool(reason.serves)} until {who} reaches {_bound(reason)}"


def _resting(mv: str, reason: Reason, unmet: bool) -> str:
    place = f"kept at {_bound(reason)}" if reason.until == mv else "kept steady"
    if not reason.purpose:
        return f"{place}, because nothing needs it to move"
    if reason.until == reason.serves == mv:
        return place
    words = f"{place} {_purpose(mv, reason, unmet)}"
    if _stops_at_its_purpose(reason):
        return f"{words} of {reason.value:g}"
    if reason.until == mv or unmet or not _is_stopped(mv, reason, unmet):
        return words
    past = "past" if reason.limit in (Constraint.LOW, Constraint.HIGH, Constraint.MODEL) else "off"
    return f"{words}; going further would take {reason.until} {past} {_bound(reason)}"


def _purpose(mv: str, reason: Reason, unmet: bool) -> str:
    purpose, serves = reason.purpose, reason.serves
    if purpose is Purpose.COST:
        return "to save cost"
    if purpose is Purpose.TEST:
        return "for the plant test"
    if serves == mv:
        return f"{'toward' if reason.direction else 'short of'} its {purpose}"
    if _stops_at_its_purpose(reason) or (purpose is Purpose.SETPOINT and not unmet):
        return f"to hold {serves} at its {purpose}"
    if unmet or purpose is Purpose.IDEAL:
        return f"to {'bring' if reason.direction else 'keep'} {serves} nearer its {purpose}"
    return f"to keep {serves} {'above' if purpose is Purpose.LOW else 'below'} its {purpose}"


def _stops_at_its_purpose(reason: Reason) -> bool:
    same_kind = reason.limit.value == reason.purpose.value
    return same_kind and reason.until == reason.serves != ""


def _is_stopped(mv: str, reason: Reason, unmet: bool) -> bool:
    """Whether `until` is worth naming. Another signal does not stop a goal that is reached."""
    if reason.limit in (Constraint.NONE, Constraint.HELD):
        return False
    return unmet or reason.until == mv or reason.purpose in (Purpose.COST, Purpose.IDEAL)


def _bound(reason: Reason) -> str:
    if reason.limit is Constraint.MODEL:
        return f"its model range's end of {reason.value:g}"
    return f"its {reason.limit} of {reason.value:g}"
