"""An assessment in words, in tables and as JSON."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from controller.workbench.assessment.cause import Cause
from controller.workbench.assessment.figures import CvFigures, Figures
from controller.workbench.assessment.from_data import later
from controller.workbench.assessment.job import Assessed, Assessment

JSON_VERSION = 1

_CAUSES = {
    Cause.STICTION: ("sticking valve", "A sticking valve is the likely cause."),
    Cause.TUNING: (
        "tight tuning",
        "The tuning is probably too tight: slow it, or refit the model.",
    ),
    Cause.LOAD: ("cycling load", "It probably comes from outside: look for that period upstream."),
    Cause.SETPOINT: ("cycling setpoint", "Its setpoint swings too: look at whatever sets that."),
    Cause.UNCLEAR: (
        "swings, cause unclear",
        "The cause is unclear. If the swing goes on in manual, it comes from outside.",
    ),
}
_LOW_HARRIS, _LEAST_SAMPLES = 0.4, 200
HEALTHY = "no fault found"


def as_json(assessment: Assessment) -> dict[str, Any]:
    loops = [
        {
            "name": loop.name,
            **_period_json(loop.now.figures),
            "against": loop.against and _period_json(loop.against.figures),
            "changes": list(changes(loop)),
        }
        for loop in assessment.loops
    ]
    return {"version": JSON_VERSION, "loops": loops, "warnings": assessment.warnings}


def _period_json(figures: Figures) -> dict[str, Any]:
    start = figures.start
    return asdict(figures) | {
        "start": start and start.isoformat(),
        "end": start and later(start, figures.duration_s).isoformat(),
        "verdict": verdict(figures),
        "findings": list(findings(figures)),
    }


def percent(share: float) -> str:
    """Never rounded to all or nothing, which would hide a rare event."""
    if math.isnan(share):
        return "-"
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "<0.1 %" if share < 0.5 else ">99.9 %"
    return f"{100 * share:.{int(0 < share < 0.01 or 0.99 < share < 1)}f} %"


def amount(value: float, unit: str = "") -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,.0f} {unit}".strip() if abs(value) >= 100 else f"{value:.3g} {unit}".strip()


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return amount(seconds / size, unit)
    return amount(seconds, "s")


def when(figures: Figures) -> str:
    if not (start := figures.start):
        return duration(figures.duration_s)
    return f"{duration(figures.duration_s)} from {start:%Y-%m-%d %H:%M %Z}".strip()


def harris(cv: CvFigures) -> str:
    is_lower_bound = math.isnan(cv.dead_time_s)
    if cv.harris >= 0.01:
        return f"{'at least ' * is_lower_bound}{cv.harris:.2f}"
    return "-" if is_lower_bound or math.isnan(cv.harris) else "<0.01"


def verdict(figures: Figures) -> str:
    """The main trouble, in a few words."""
    troubles = {
        "mostly not in auto": figures.in_auto < 0.5,
        _CAUSES[figures.diagnosis or Cause.UNCLEAR][0]: figures.diagnosis is not None,
        "out of specification": figures.in_spec < 0.9,
        "often at a limit": figures.at_limit > 0.2 and math.isnan(figures.cost_rate),
        "often not in auto": figures.in_auto < 0.9,
        "too little data": figures.samples < _LEAST_SAMPLES,
        "could be steadier": any(map(_could_be_steadier, figures.cv.values())),
    }
    return next((words for words, holds in troubles.items() if holds), HEALTHY)


def _could_be_steadier(cv: CvFigures) -> bool:
    return cv.harris < _LOW_HARRIS and not math.isnan(cv.dead_time_s)


def findings(figures: Figures) -> Iterator[str]:
    """What deserves attention, and what to do about it."""
    if figures.in_auto < 0.9:
        yield f"It was in auto for only {percent(figures.in_auto)} of the time."
    for name, cv in figures.cv.items():
        if swing := cv.oscillation:
            yield (
                f"{name} swings by {amount(swing.amplitude, cv.unit)} either way every"
                f" {duration(swing.period_s)}, for {percent(swing.share)} of the time in auto."
                f" {_CAUSES[swing.cause][1]}"
            )
        elif _could_be_steadier(cv):
            yield (
                f"{name} has a typical error of {amount(cv.rms_error, cv.unit)}. Its dead time"
                f" would allow {amount(cv.least_rms_error, cv.unit)}, so a retune may help."
            )
        if cv.in_spec < 0.99:
            yield f"{name} was out of specification for {percent(1 - cv.in_spec)} of the time."
    for name, mv in figures.mv.items():
        if not math.isnan(mv.stiction):
            yield (
                f"{name} shows signs of sticking: after a reversal it needs about"
                f" {amount(float(f'{mv.stiction:.2g}'), mv.unit)} to move. Have the valve checked"
                " before retuning."
            )
        for side, share in (("low", mv.at_low), ("high", mv.at_high)):
            if share > 0.05:
                yield f"{name} was at its {side} limit for {percent(share)} of the time in auto."
    for limit in figures.limits[:5]:
        if limit.cost_per_unit > 0:
            unit = (figures.cv.get(limit.signal) or figures.mv[limit.signal]).unit or "unit"
            yield (
                f"The {limit.limit} of {limit.signal} held the loop back for"
                f" {percent(limit.share)} of the time. Easing it by 1 {unit} would have saved"
                f" about {amount(limit.cost_per_unit)}."
            )
    if figures.in_test:
        yield f"Plant tests took {percent(figures.in_test)} of the time; the errors leave them out."
    if (covered := figures.hours * 3600 / figures.duration_s) < 0.95:
        yield f"The record covers only {percent(covered)} of this time."


def changes(loop: Assessed) -> Iterator[str]:
    """From the time compared with to the time assessed."""
    if not loop.against:
        return
    old, new = loop.against.figures, loop.now.figures
    for name in (name for name in new.cv if name in old.cv):
        yield from _cv_changes(name, old.cv[name], new.cv[name])
    if verdict(old) != verdict(new):
        yield f'The verdict went from "{verdict(old)}" to "{verdict(new)}".'
    for what, was, now in (
        ("Time in auto", old.in_auto, new.in_auto),
        ("Time in specification", old.in_spec, new.in_spec),
        ("Time with an output at its limit", old.at_limit, new.at_limit),
    ):
        if abs(now - was) >= 0.01:
            yield f"{what} went from {percent(was)} to {percent(now)}."
    for name in (name for name in new.mv if name in old.mv):
        was, now = old.mv[name].travel_per_hour, new.mv[name].travel_per_hour
        if was > 0 and abs(now / was - 1) >= 0.1:
            yield f"The movement of {name}, which causes wear, {_went(was, now)}."
    if abs(saved := old.cost_rate - new.cost_rate) > 1e-3 * abs(old.cost_rate):
        yield (
            f"The cost went from {amount(old.cost_rate)} to {amount(new.cost_rate)} an hour:"
            f" {amount(24 * abs(saved))} a day {'better' if saved > 0 else 'worse'}."
        )


def _cv_changes(name: str, old: CvFigures, new: CvFigures) -> Iterator[str]:
    was, now = old.rms_error, new.rms_error
    if not (was > 0 and now >= 0):
        if old.deviation > 0 and abs(new.deviation / old.deviation - 1) >= 0.1:
            yield f"The spread of {name} {_went(old.deviation, new.deviation)}."
        return
    values = f"from {amount(was)} to {amount(now, new.unit)}"
    chance = 2 * math.hypot(old.rms_error_uncertainty, new.rms_error_uncertainty)
    if abs(now - was) < 0.03 * was:
        yield f"The typical error of {name} is about the same: {amount(now, new.unit)}."
    elif abs(now - was) > chance:
        yield f"The typical error of {name} {_went(was, now)}, {values}."
    else:
        yield f"The typical error of {name} {_went(was, now)}, {values}, but that may be chance."
    # No controller can change the least error, so it shows whether the upsets were alike.
    least = old.least_rms_error, new.least_rms_error
    if least[0] > 0 and abs(least[1] / least[0] - 1) >= 0.25 and old.dead_time_s == new.dead_time_s:
        yield f"The two times are not alike: the upsets to {name} {_went(*least)}."


def _went(was: float, now: float) -> str:
    if now > 3 * was:
        return f"rose to {amount(now / was)} times as much"
    return f"{'fell' if now < was else 'rose'} by {100 * abs(now / was - 1):.0f} %"


def ranking(assessment: Assessment) -> list[list[str]]:
    """A header, then a row for each loop."""
    rows = [["Loop", "Score", "Verdict", "In auto", "In specification", "At a limit", "Harris"]]
    compares = any(loop.against for loop in assessment.loops)
    rows[0][2:2] = ["Score before"] * compares
    for loop in assessment.loops:
        now, before = loop.now.figures, loop.against
        indexed = [cv for cv in now.cv.values() if not math.isnan(cv.harris)]
        shares = map(percent, (now.in_auto, now.in_spec, now.at_limit))
        worst = harris(min(indexed, key=lambda cv: cv.harris)) if indexed else "-"
        was = [f"{100 * before.figures.score:.0f}" if before else "-"] * compares
        rows.append([loop.name, f"{100 * now.score:.0f}", *was, verdict(now), *shares, worst])
    return rows


def details(loop: Assessed) -> list[list[str]]:
    """A header, then a row for each figure that either time has."""
    columns = [dict(_details(period.figures)) for period in loop.periods.values()]
    labels = dict.fromkeys(label for column in reversed(columns) for label in column)
    rows = [[label, *(column.get(label, "-") for column in columns)] for label in labels]
    return [["", *loop.periods], *(row for row in rows if set(row[1:]) != {"-"})]


def _details(figures: Figures) -> Iterator[tuple[str, str]]:
    yield "Period", when(figures)
    yield "Time in auto", percent(figures.in_auto)
    yield "Time in specification", percent(figures.in_spec)
    yield "Time with an output at its limit", percent(figures.at_limit)
    yield "Cost per hour", amount(figures.cost_rate)
    for name, cv in figures.cv.items():
        if math.isnan(cv.rms_error):
            yield f"{name}: spread", amount(cv.deviation, cv.unit)
        yield f"{name}: typical error", amount(cv.rms_error, cv.unit)
        if not math.isnan(cv.dead_time_s):
            yield f"{name}: least possible error", amount(cv.least_rms_error, cv.unit)
        yield f"{name}: Harris index", harris(cv)
        swing = cv.oscillation
        size = swing and f"{amount(swing.amplitude, cv.unit)} every {duration(swing.period_s)}"
        yield f"{name}: swing", size or "-"
    for name, mv in figures.mv.items():
        yield f"{name}: travel per hour", amount(mv.travel_per_hour, mv.unit)
        yield f"{name}: reversals per hour", amount(mv.reversals_per_hour)
    for limit in figures.limits:
        cost = f", costing {amount(limit.cost_per_unit)} a unit" * bool(limit.cost_per_unit)
        yield f"{limit.signal}: held at its {limit.limit}", percent(limit.share) + cost
