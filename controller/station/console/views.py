"""A loop as the API describes it."""

import time
from collections.abc import Sequence

from aiohttp import web

from controller.loop.spec import SignalNames
from controller.station.alarms import Alarm
from controller.station.console.abnormal import abnormalities
from controller.station.console.signals import cv_detail, cv_reading, dv_detail, mv_detail
from controller.station.console.trips import trip_advice
from controller.station.console.wire import Json, RefusedError, finite
from controller.station.station import Station
from controller.station.view import LoopView


def loop_named(station: Station, name: str) -> LoopView:
    if name not in station.loops:
        raise RefusedError(404, f'there is no loop named "{name[:80]}"')
    return station.loops[name]


def signals_asked(request: web.Request, view: LoopView) -> SignalNames:
    """Those that the parameter `signals` lists, or else all."""
    names = view.spec.names
    if "signals" not in request.query:
        return names
    asked = set(filter(None, request.query["signals"].split(",")))
    if unknown := asked.difference(*names):
        raise RefusedError(400, f'{view.name} has no signal named "{min(unknown)[:80]}"')
    return SignalNames(*(tuple(name for name in kind if name in asked) for kind in names))


def present(station: Station, view: LoopView) -> float:
    """Now, on the loop's own clock. In lock-step that is the plant's."""
    return station.plant_time(view.name) or time.time()


def alarm_counts(alarms: Sequence[Alarm]) -> Json:
    return {
        "active": sum(alarm.active for alarm in alarms),
        "unacknowledged": sum(not alarm.acknowledged for alarm in alarms),
    }


def plants_up(station: Station) -> set[str]:
    return {link.plant for link in station.links.values() if link.up}


def summary(station: Station, view: LoopView, up: set[str]) -> Json:
    """A row of the overview. Its CV is a bad one, else one not held, else the furthest off."""
    cvs = (cv_reading(view, i) for i in range(len(view.spec.cvs)))
    worst = max(
        cvs, key=lambda cv: (bool(cv["fault"]), not cv["held"], abs(cv["deviation_percent"] or 0))
    )
    return _heading(station, view, up) | {"worst_cv": worst}


def detail(station: Station, view: LoopView) -> Json:
    optimises = view.config.optimises
    return _heading(station, view, plants_up(station)) | {
        "now": present(station, view),
        "lock_step": station.config.plants[view.config.tags.plant].lock_step,
        "law": view.config.law_type,
        "period_s": view.spec.period_s,
        "scans": view.counters.scans,
        "overruns": view.counters.overruns,
        "given_up": view.record.result.given_up if view.record else (),
        "out_of_service": view.record.result.out_of_service if view.record else (),
        "tripped": bool(view.requests.trip),
        "trip": trip_advice(view),
        "plant_test": view.test.phase,
        "optimises": optimises,
        "cv": [cv_detail(view, i) for i in range(len(view.spec.cvs))],
        "mv": [mv_detail(view, j) for j in range(len(view.spec.mvs))],
        "dv": [dv_detail(view, k) for k in range(len(view.spec.dvs))],
        "cost_rate": finite(view.record.result.cost_rate) if view.record and optimises else None,
        "yielding": view.yielding if optimises else (),
        "schedule": _schedule(view),
    }


def _schedule(view: LoopView) -> Json | None:
    if not view.config.schedule:
        return None
    value = view.record.result.operating_point if view.record else None
    return {"on": view.config.schedule.on, "value": value}


def _heading(station: Station, view: LoopView, up: set[str]) -> Json:
    found = abnormalities(station, view, up)
    return {
        "name": view.name,
        "plant": view.config.tags.plant,
        "link_up": view.config.tags.plant in up,
        "scanning": view.scanning,
        "scanned_at": view.time or None,
        "mode": view.mode,
        "requested_mode": view.requested,
        "reason": view.reason,
        "abnormal": bool(found),
        "abnormal_reasons": [each._asdict() for each in found],
        "alarms": alarm_counts(station.alarms.listed(view.name)),
        "ownership": station.standby and station.standby.peers.ownership(view.name)._asdict(),
    }
