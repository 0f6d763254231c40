"""What an operator needs to know after a trip. A trip's reason outlasts its cause, so the advice
is made from the latest scan."""

import re
from collections.abc import Sequence

from controller.config.uses import loop_uses
from controller.loop import reasons
from controller.loop.result import AlarmKind
from controller.loop.spec import AUTO, MANUAL
from controller.station.console.wire import Json
from controller.station.view import LoopView

MOST_NAMED = 4
_ABOUT_A_SIGNAL = re.compile(
    r"(?:left \w+: )?(?:no MV is in service: )?(the write of |the available tag of )?(\S+)"
)


def listed(parts: Sequence[str]) -> str:
    more = len(parts) - MOST_NAMED
    return ", ".join(parts[:MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def obstacles(view: LoopView) -> list[tuple[str, str]] | None:
    """What would trip the requested mode again now, each with the remedy. None if unknown."""
    if not (view.record and view.scanning):
        return None
    inputs, result = view.record.inputs, view.record.result
    if inputs.denied and not inputs.fault:
        return [(inputs.denied, "Find out why writing is forbidden, and restore the permission")]
    if inputs.fault:
        return [(inputs.fault, "Check the plant's server, its program and the network")]
    found = []
    if reasons.INNER_LOOP.fits(inputs.hold):
        found.append((inputs.hold.removeprefix(reasons.WAITING("")), "Put the inner loop in auto"))
    if view.requested is not AUTO:
        return found
    needed = {signal.name for signal in view.spec.cvs + view.spec.mvs if not signal.optional}
    needed -= set(result.out_of_service)  # auto goes on without an MV that is not available
    for group, names in (("CV", view.spec.names.cv), ("MV", view.spec.names.mv)):
        if set(names) <= set(result.out_of_service):
            found.append((f"no {group} is in service", f"Bring one {group} back into service"))
            needed.update(names, (f"{name} available" for name in names))
    for kind, name, message in result.alarms:
        if name in needed and kind is AlarmKind.WRITE:
            found.append((message, f"Find out why the plant refuses writes of {name}"))
        elif name in needed and name.endswith(" available"):
            found.append((message, "Put the plant's own controller back in cascade"))
        elif name in needed and kind is AlarmKind.SIGNAL:
            found.append((message, f"Have the signal {name} checked"))
    return found or (None if _needs_a_try(view) else [])


def trip_advice(view: LoopView) -> Json | None:
    """Four sentences, and whether the requested mode is `possible` now. Null there is unknown."""
    if not (trip := view.requests.trip):
        return None
    mode, standing = view.requested.capitalize(), obstacles(view)
    by_hand = "operate from the plant's own controls"
    if view.mode is MANUAL and view.record and any(view.record.result.write):
        by_hand = "set the outputs by hand"
    if standing:
        remedies = list(dict.fromkeys(remedy for _, remedy in standing))[:MOST_NAMED]
        now = f"{'. '.join(remedies)}. Until then, {by_hand}."
        causes = listed([_with_tags(view, cause) for cause, _ in standing])
        same = [cause for cause, _ in standing] == [trip]
        lasting = "The fault is still there." if same else f"At present {causes}."
        resume = f"Not yet. {lasting} Once that is mended, press {mode}: it never resumes alone."
    elif not (view.record and view.scanning):
        now, resume = f"For now, {by_hand}.", "Not until the loop is being scanned."
    elif standing is None:
        now = f"Find the cause, in the plant or in the service's log. Until then, {by_hand}."
        resume = f"Only a try can show whether the cause has gone. Press {mode} to try."
    else:
        now = "Check that the readings and setpoints are right."
        resume = f"Now. Nothing stands in the way any more: press {mode} to resume."
    return {
        "failed": f"{_with_tags(view, trip)}." + " That has since cleared." * (standing == []),
        "held": _held(view),
        "action": now,
        "resume": resume,
        "possible": None if standing is None else not standing,
    }


def plant_tags(view: LoopView, message: str) -> list[str]:
    """A fault's message names its signal first. Whoever mends it knows the plant's tag instead."""
    about = _ABOUT_A_SIGNAL.match(message)
    if not about:
        return []
    prefix, name = about.groups()
    if prefix == "the write of ":
        keys = ["tag"]
    elif prefix or message.endswith(" is not available"):
        keys = ["available"]
    else:
        keys = ["readback", "inputs", "tag"]
    own = [(use.key.split(".")[3:], use.tag) for use in loop_uses(view.config)]
    for key in keys:
        if tags := [tag for place, tag in own if place[:2] == [name, key]]:
            return tags
    return []


def _with_tags(view: LoopView, message: str) -> str:
    tags = plant_tags(view, message)
    return f"{message} (plant tag{'s' * (len(tags) > 1)} {listed(tags)})" if tags else message


def _needs_a_try(view: LoopView) -> bool:
    """Whether it tripped on something that its present mode does not attempt."""
    trip, writes = view.requests.trip, view.record and any(view.record.result.write)
    of_the_law = reasons.UNSOLVED, reasons.LOOP_FAILED, reasons.NO_LAW_HERE
    return any(w.fits(trip) for w in of_the_law) or (reasons.WRITE_FAILED.fits(trip) and not writes)


def _held(view: LoopView) -> str:
    held, left = [], []
    for j, mv in enumerate(view.spec.mvs):
        result = view.record and view.record.result
        refused = result and any(alarm[:2] == (AlarmKind.WRITE, mv.name) for alarm in result.alarms)
        if result and view.mode is MANUAL and result.write[j] and not refused:
            held.append(f"{mv.name} at {result.output[j]:.5g} {mv.unit}".rstrip())
        else:
            left.append(mv.name)
    sentences = [f"Manual holds {listed(held)}."] if held else []
    if left:
        sentences.append(f"No write reaches {listed(left)}: the plant decides what happens there.")
    return " ".join(sentences)
