"""A plant test's plan and grades, in words for the engineer and as data."""

from typing import Any

from controller.cli.terminal import columns
from controller.config.units import format_duration
from controller.excite.grading import Graded
from controller.excite.proposal import Proposal
from controller.excite.request import Request
from controller.excite.situation import Situation
from controller.loop.plan import Plan
from controller.loop.problem import economics_of
from controller.loop.spec import LoopSpec, SignalSpec
from controller.workbench.excitation.patterns import Kind

_MOVES = {
    Kind.STEP: "each {what} in turn steps away for {switch}, then back",
    Kind.PULSE: "each {what} in turn gets one pulse of {switch}",
    Kind.PRBS: "each {what} switches between two levels, at most every {switch}",
    Kind.STAIRS: "each {what} in turn walks up, down and back, one stair every {switch}",
}


def plan_text(request: Request, now: Situation, proposal: Proposal) -> str:
    (spec, start), (plan, expected, _) = now, proposal
    mvs = [["MV", "Unit", "Now", "By the model" if plan.in_auto else "Moves over", "Limits"]]
    for mv in (mv for mv in spec.mvs if mv.name in start):
        at, reach = start[mv.name], "held"
        if plan.in_auto:
            reach = _range(*expected[mv.name])
        elif moves := plan.moves.get(mv.name):
            reach = _range(*(at + offset for offset in moves.offsets))
        mvs.append([mv.name, mv.unit, f"{at:.5g}", reach, _range(*mv.limits)])
    cvs = [["CV", "Unit", "Now", "Abort outside", "By the model" if expected else ""]]
    for cv in (cv for cv in spec.cvs if cv.name in start):
        reach = _range(*expected[cv.name]) if expected else ""
        cvs.append([cv.name, cv.unit, f"{start[cv.name]:.5g}", _range(*plan.bands[cv.name]), reach])
    length_s = plan.ticks(spec.period_s) * spec.period_s
    title = "PRBS" if request.kind is Kind.PRBS else request.kind
    what, note = "MV", ""
    if plan.in_auto:
        what, note = "dither", "\n" + _dither_text(plan, spec)
    elif plan.start_at < 1:
        note = (
            f"\nThe moves begin at {100 * plan.start_at:g} % of the size below, and grow only"
            " as far as the CVs' bands allow."
        )
    return (
        f"A {title} test of loop {spec.name}{' in auto' * plan.in_auto}: {_time(length_s)} in all,"
        f" for a settling time of {_time(request.settling_s)}.\n"
        f"After {_time(plan.lead_s)} at rest,"
        f" {_MOVES[request.kind].format(what=what, switch=_time(plan.switch_s))}.\n"
        f"It ends with {_time(plan.tail_s)} at rest.{note}\n\n{columns([*mvs, [''], *cvs])}\n"
    )


def plan_data(request: Request, now: Situation, proposal: Proposal) -> dict[str, Any]:
    """`start` is the text to write to `PlantTest.Start`."""
    (spec, start), (plan, expected, warnings) = now, proposal

    def facts(signal: SignalSpec) -> dict[str, Any]:
        moves = plan.moves.get(signal.name)
        return {
            "unit": signal.unit,
            "now": start.get(signal.name),
            "amplitude": moves.amplitude if moves else None,
            "expected": expected.get(signal.name),
        }

    return {
        "name": plan.name,
        "in_auto": plan.in_auto,
        "signal": request.kind,
        "duration_s": plan.ticks(spec.period_s) * spec.period_s,
        "switching_time_s": plan.switch_s,
        "settling_time_s": request.settling_s,
        "cv": {cv.name: facts(cv) | {"band": plan.bands[cv.name]} for cv in spec.cvs},
        "mv": {mv.name: facts(mv) | {"limits": mv.limits} for mv in spec.mvs},
        "warnings": warnings,
        "start": plan.text(),
    }


def grades_text(grades: list[Graded]) -> str:
    rows: list[list[object]] = [["CV", "MV", "Grade", "Gain", "95 % interval"]]
    for cv, mv, grade, gain, interval in grades:
        rows.append(
            [
                cv,
                mv,
                grade,
                "" if gain is None else gain,
                _range(*interval, digits=3) if interval else "",
            ]
        )
    return columns(rows)


def _dither_text(plan: Plan, spec: LoopSpec) -> str:
    lines = []
    for aim, signals in (("setpoints", spec.cvs), ("MV targets", spec.mvs)):
        dithered = (signal for signal in signals if signal.name in plan.moves)
        sizes = [f"{s.name} {plan.moves[s.name].amplitude:.4g} {s.unit}".rstrip() for s in dithered]
        if sizes:
            lines.append(f"Dither on {aim}: {', '.join(sizes)}.")
    if plan.moves.keys() & set(spec.names.mv) and economics_of(spec):
        lines.append("The optimiser waits until the test ends.")
    return "\n".join([*lines, "Loads and noise come on top of the model's figures."])


def _range(low: float, high: float, *, digits: int = 5) -> str:
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _time(seconds: float) -> str:
    unit_s = next((unit for unit in (3600.0, 60.0) if seconds >= 2 * unit), 1.0)
    return format_duration(seconds, unit_s, digits=3)
