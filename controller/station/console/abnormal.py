"""Why a loop needs attention. The overview, a loop's page and the metrics all ask here."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from controller.loop.outputs import WIND_UP
from controller.loop.reasons import NEXT_SCAN
from controller.loop.spec import AUTO
from controller.station.alarms import Alarm
from controller.station.console.trips import MOST_NAMED, listed, obstacles
from controller.station.deviations import SATURATED, margin
from controller.station.station import Station
from controller.station.view import LoopView


class Abnormality(NamedTuple):
    kind: str  # scan, link, trip, mode, zone, setpoint, service or alarm
    text: str


def abnormalities(station: Station, view: LoopView, up: Collection[str]) -> list[Abnormality]:
    """The gravest first; none if the loop is normal. `up` names the plants whose link is."""
    found = list(_of_the_loop(station, view, up))
    if alarms := station.alarms.listed(view.name):
        found += _alarmed(alarms, " ".join(each.text for each in found))
    return found


def _of_the_loop(station: Station, view: LoopView, up: Collection[str]) -> Iterator[Abnormality]:
    if not view.scanning:
        yield Abnormality("scan", view.reason)
        return
    if view.config.tags.plant not in up:
        yield Abnormality("link", f"no link to plant {view.config.tags.plant}")
    if _standing_by(station, view):
        return  # its owner judges it
    requests, reason = view.requests, view.reason
    if requests.trip:
        gone = f"; {requests.requested} is possible again" * (obstacles(view) == [])
        yield Abnormality("trip", f"tripped: {requests.trip}{gone}")
    elif reason and reason != NEXT_SCAN():
        yield Abnormality("mode", reason)
    if view.deviations.found:
        yield from _not_held(view)
    out = set(requests.withdrawn)
    # While the loop is not meant to write, it is normal for the plant to keep an MV to itself.
    if view.record and requests.target.writes:
        out.update(view.record.result.out_of_service)
    if out:
        yield Abnormality("service", f"out of service: {listed(sorted(out))}")


def _standing_by(station: Station, view: LoopView) -> bool:
    ownership = station.standby and station.standby.peers.ownership(view.name)
    return bool(ownership and ownership.owner and not ownership.here)


def _not_held(view: LoopView) -> Iterator[Abnormality]:
    by_kind: dict[str, list[str]] = {"zone": [], "setpoint": []}
    result = view.record and view.record.result
    for name, fault in zip(view.spec.names.cv, result.cv_fault, strict=True) if result else ():
        if not fault and (words := view.deviations.found.get(name)):  # a fault has its alarm
            by_kind["setpoint" if "setpoint" in words else "zone"].append(f"{name} {words}")
    stops = list(_stopped_mvs(view))
    cause = f", with {listed(stops)}" if 0 < len(stops) <= MOST_NAMED else ""
    kinds = [kind for kind, cvs in by_kind.items() if cvs]
    for kind in kinds:
        yield Abnormality(kind, listed(by_kind[kind]) + cause * (kind == kinds[-1]))


def _stopped_mvs(view: LoopView) -> Iterator[str]:
    """Only in auto is a limit a cause. An optimiser may stop a hair short of one."""
    if not (view.record and (result := view.record.result).mode is AUTO):
        return
    for j, mv in enumerate(view.spec.mvs):
        near = margin(mv.limits, view.config.mv_ranges[j])
        ends = zip(("low", "high"), mv.limits, strict=True)
        there = (end for end, limit in ends if abs(result.output[j] - limit) <= near)
        if result.limit[j] == WIND_UP:
            yield f"{mv.name} wound up"
        elif end := result.limit[j] if result.limit[j] in SATURATED else next(there, ""):
            yield f"{mv.name} at its {end} limit"


def _alarmed(alarms: Sequence[Alarm], said: str) -> Iterator[Abnormality]:
    """At most one, and none for alarms that only repeat what was said."""
    others = [a for a in alarms if a.message not in said and not (a.kind == "trip" and a.active)]
    if others or not said:
        first, *more = sorted(others or alarms, key=lambda alarm: not alarm.active)
        text = first.message if first.active else f"cleared, not acknowledged: {first.message}"
        yield Abnormality("alarm", text + (f" (and {len(more)} more)" if more else ""))
