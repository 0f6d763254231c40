"""A proposal as text and as JSON."""

import math
from collections.abc import Iterator
from typing import Any

from controller.config.model_message import message
from controller.config.units import format_duration
from controller.journal.times import format_time
from controller.models.formatter import format_transfer
from controller.models.responses import integrators, leading_gain
from controller.models.transfer import Channel, PulseResponse
from controller.workbench.refit.benefit import Benefit
from controller.workbench.refit.channels import Choice
from controller.workbench.refit.model_range import range_lines
from controller.workbench.refit.proposal import Proposal, laws_in
from controller.workbench.tuning.law_table import assignments

Table = list[list[object]]


def heading(proposal: Proposal) -> str:
    config, (start, end) = proposal.present, proposal.times
    point = f", at {config.schedule.on} = {proposal.at:g}" if config.schedule else ""
    return (
        f"Loop {config.name}{point}, from {proposal.used}: {proposal.scans:,} scans in "
        f"{format_duration(end - start, digits=3)}, {format_time(start)} to {format_time(end)}"
    )


def tables(proposal: Proposal) -> Iterator[Table]:
    """Each starts with its header."""
    yield _channel_table(proposal)
    if ranges := list(range_lines(proposal.present, proposal.proposed)):
        yield [["Model range", "Present", "Proposed"], *ranges]
    if scores := proposal.review.held_out:
        header: list[object] = ["Prediction error on held-out data", "Present", "Proposed"]
        yield [header, *([cv, score.present, score.proposed] for cv, score in scores.items())]
    if proposal.benefit:
        yield _benefit_table(proposal.benefit)


def _channel_table(proposal: Proposal) -> Table:
    table: Table = [["Channel", "Grade", "Present", "Proposed"]]
    for (cv, source), choice in proposal.review.choices.items():
        shown = _channel(choice, proposal.present.time_unit_s, digits=3)
        proposed = f"kept: {choice.kept_because}" if choice.kept_because else shown["proposed"]
        if (interval := shown["interval"]) and not choice.kept_because:
            proposed += "; gain {:.3g} to {:.3g}".format(*interval)
        table.append([f"{cv}.{source}", choice.grade, shown["present"], proposed])
    return table


def law_lines(proposal: Proposal) -> Iterator[str]:
    table = proposal.proposed.definition
    own, points = laws_in(table)
    yield from assignments(own)
    for point, keys in zip(table.get("schedule", {}).get("point", ()), points, strict=True):
        yield f"at {point['at']:g}: {', '.join(assignments(keys)) or 'no keys of its own'}"


def _benefit_table(benefit: Benefit) -> Table:
    rows = {
        "Error after steps and loads": [each.error for each in benefit],
        "Effort": [each.effort for each in benefit],
        "Peak sensitivity, Ms": [each.peak_sensitivity for each in benefit],
    }
    for cv in benefit.present.deviation:
        rows[f"Standard deviation of {cv}"] = [each.deviation[cv] for each in benefit]
    table: Table = [["Predicted, on the new model", "Present", "Proposed", "Change"]]
    for label, (old, new) in rows.items():
        change = f"{100 * (new / old - 1):+z.0f} %" if 0 < old < math.inf and new < math.inf else ""
        table.append([label, *("unstable" if x == math.inf else x for x in (old, new)), change])
    return table


def data(proposal: Proposal) -> dict[str, Any]:
    present, proposed, review = proposal.present, proposal.proposed, proposal.review
    return {
        "loop": present.name,
        "at": proposal.at,
        "from": proposal.times[0],
        "to": proposal.times[1],
        "scans": proposal.scans,
        "changed": proposal.changed,
        "channels": [
            {"cv": cv, "input": source, **_channel(choice, present.time_unit_s, digits=5)}
            for (cv, source), choice in review.choices.items()
        ],
        "held_out": {cv: score._asdict() for cv, score in review.held_out.items()},
        "model_range": proposed.definition.get("model_range", {}),
        "present_law": present.definition.get("law"),
        "law": proposed.definition.get("law"),
        "benefit": proposal.benefit
        and {name: each._asdict() for name, each in proposal.benefit._asdict().items()},
        "apply": message(proposed.definition, present.definition) if proposal.changed else None,
        "warnings": list(proposal.warnings),
    }


def _channel(choice: Choice, unit_s: float, digits: int) -> dict[str, Any]:
    """An integrator's gain is a slope, per unit of the model's time."""

    def text(channel: Channel) -> str:
        if isinstance(channel, PulseResponse):
            return f"a series with a gain of {leading_gain(channel):.{digits}g}"
        return format_transfer(channel, unit_s, digits)

    present, found = choice.present, choice.found
    scale = unit_s ** integrators(found.transfer) if found else 1.0
    return {
        "grade": choice.grade,
        "kept": bool(choice.kept_because),
        "reason": choice.kept_because,
        "present": text(present),
        "proposed": text(found.transfer if found and not choice.kept_because else present),
        "present_gain": leading_gain(present) * unit_s ** integrators(present),
        "gain": found.gain * scale if found and found.interval else None,
        "interval": found and found.interval and [end * scale for end in found.interval],
    }
