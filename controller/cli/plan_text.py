"""A plant test's plan, in words for the engineer who must agree to it."""

from controller.cli.terminal import columns
from controller.config.units import format_duration
from controller.excite.proposal import Proposal
from controller.excite.request import Request
from controller.excite.situation import Situation
from controller.workbench.excitation.patterns import Kind

_MOVES = {
    Kind.STEP: "each MV in turn steps away for {switch}, then back",
    Kind.PULSE: "each MV in turn gets one pulse of {switch}",
    Kind.PRBS: "each MV switches between two levels, at most every {switch}",
    Kind.STAIRS: "each MV in turn walks up, down and back, one stair every {switch}",
}


def plan_text(request: Request, now: Situation, proposal: Proposal) -> str:
    (spec, start), (plan, expected, _) = now, proposal
    mvs = [["MV", "Unit", "Now", "Moves over", "Limits"]]
    for mv in spec.mvs:
        at = start[mv.name]
        moves = plan.moves.get(mv.name)
        reach = _range(*(at + offset for offset in moves.offsets)) if moves else "held"
        mvs.append([mv.name, mv.unit, f"{at:.5g}", reach, _range(*mv.limits)])
    cvs = [["CV", "Unit", "Now", "Abort outside", "By the model" if expected else ""]]
    for cv in (cv for cv in spec.cvs if cv.name in start):
        reach = _range(*expected[cv.name]) if expected else ""
        cvs.append([cv.name, cv.unit, f"{start[cv.name]:.5g}", _range(*plan.bands[cv.name]), reach])
    length_s = plan.ticks(spec.period_s) * spec.period_s
    title = "PRBS" if request.kind is Kind.PRBS else request.kind
    return (
        f"A {title} test of loop {spec.name}: {_time(length_s)} in all,"
        f" for a settling time of {_time(request.settling_s)}.\n"
        f"After {_time(plan.lead_s)} at rest,"
        f" {_MOVES[request.kind].format(switch=_time(plan.switch_s))}.\n"
        f"It ends with {_time(plan.tail_s)} at rest.\n\n{columns([*mvs, [''], *cvs])}\n"
    )


def _range(low: float, high: float) -> str:
    return f"{low:.5g} to {high:.5g}"


def _time(seconds: float) -> str:
    unit_s = next((unit for unit in (3600.0, 60.0) if seconds >= 2 * unit), 1.0)
    return format_duration(seconds, unit_s, digits=3)
