"""Health checks, and metrics for Prometheus."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from aiohttp import web
from prometheus_client import CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.ipc.messages import Scanned
from controller.station.console.abnormal import abnormalities
from controller.station.console.background import BoundedExecutor
from controller.station.console.views import plants_up
from controller.station.console.wire import reply
from controller.station.station import Station

BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"


class _Loop(NamedTuple):
    name: str
    mode: str
    requested: str
    scans: int
    overruns: int
    period_s: float
    age_s: float
    abnormal: list[str]  # the kinds of its reasons


class Monitoring:
    def __init__(self, station: Station, executor: BoundedExecutor) -> None:
        self._station = station
        self._executor = executor
        self._timing = CollectorRegistry()
        self._duration = self._histogram("duration", "Time to read, step and write one tick.")
        self._lateness = self._histogram("lateness", "How long after its deadline a tick began.")
        self._started_at = time.time()
        station.scan_listeners.append(self._observe)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/healthz", self._health),
            web.get("/readyz", self._readiness),
            web.get("/metrics", self._metrics),
        ]

    def _histogram(self, name: str, text: str) -> Histogram:
        full_name = f"steadyloop_scan_{name}_seconds"
        return Histogram(full_name, text, ["plant"], buckets=BUCKETS_S, registry=self._timing)

    def _observe(self, scanned: Scanned) -> None:
        self._duration.labels(scanned.plant).observe(scanned.duration_s)
        self._lateness.labels(scanned.plant).observe(scanned.lateness_s)

    async def _health(self, _: web.Request) -> web.Response:
        return reply({"status": "ok"})

    async def _readiness(self, _: web.Request) -> web.Response:
        """A plant that is down does not count: its operators need the console most of all."""
        if idle := sum(not view.scanning for view in self._station.loops.values()):
            return reply({"status": "not ready", "loops_not_scanned": idle}, 503)
        return reply({"status": "ready"})

    async def _metrics(self, _: web.Request) -> web.Response:
        with self._executor.slot():
            snapshot = _Snapshot(self._station, self._started_at)
            body = await self._executor.run(
                lambda: generate_latest(self._timing) + generate_latest(snapshot)
            )
        return web.Response(body=body, headers={"Content-Type": _TEXT_FORMAT})


class _Snapshot(Collector):
    """Copied on the event loop, and turned into text on another thread."""

    def __init__(self, station: Station, started_at: float) -> None:
        now, up = time.time(), plants_up(station)
        self._loops = [
            _Loop(
                name,
                view.mode,
                view.requested,
                view.counters.scans,
                view.counters.overruns,
                view.spec.period_s,
                max(now - (view.time or started_at), 0),
                [each.kind for each in abnormalities(station, view, up)],
            )
            for name, view in station.loops.items()
        ]
        self._links = list(station.links.values())
        self._alarms = station.alarms.listed()
        peers = station.standby and station.standby.peers
        self._units = peers.ownerships() if peers else []
        self._etcd_up = bool(peers and not peers.trouble)

    def collect(self) -> Iterator[Metric]:
        yield from self._per_loop()
        links = _gauge("plant_link_up", "1 while the plant's server is connected.", "plant")
        for link in self._links:
            links.add_metric([link.plant], link.up)
        active = _gauge("alarms_active", "Alarms whose condition holds.", "kind")
        for kind, count in Counter(alarm.kind for alarm in self._alarms if alarm.active).items():
            active.add_metric([kind], count)
        new = _gauge("alarms_unacknowledged", "Alarms that await an operator.")
        new.add_metric([], sum(not alarm.acknowledged for alarm in self._alarms))
        yield from (links, active, new)
        if self._units:
            yield from self._per_unit()

    def _per_unit(self) -> Iterator[Metric]:
        etcd = _gauge("etcd_up", "1 while this host can use etcd.")
        etcd.add_metric([], self._etcd_up)
        owned = _gauge("unit_owned", "1 while this host owns the unit.", "unit")
        epoch = _gauge("unit_epoch", "The owner's epoch; 0 if none is known.", "unit")
        standbys = _gauge("unit_standbys", "Hosts that are ready to take over.", "unit")
        elsewhere = _gauge("loop_standby", "1 while this host is not the loop's owner.", "loop")
        for unit in self._units:
            owned.add_metric([unit.unit], unit.here)
            epoch.add_metric([unit.unit], unit.epoch)
            standbys.add_metric([unit.unit], len(unit.standbys))
            for loop in unit.loops:
                elsewhere.add_metric([loop], not unit.here)
        yield from (etcd, owned, epoch, standbys, elsewhere)

    def _per_loop(self) -> Iterator[Metric]:
        scans = CounterMetricFamily("steadyloop_loop_scans", "Completed scans.", labels=["loop"])
        lost = CounterMetricFamily("steadyloop_loop_overruns", "Lost ticks.", labels=["loop"])
        mode = _gauge("loop_mode", "1 for the actual mode.", "loop", "mode")
        requested = _gauge("loop_requested_mode", "1 for the requested mode.", "loop", "mode")
        period = _gauge("loop_period_seconds", "The configured period.", "loop")
        age = _gauge("loop_last_scan_age_seconds", "Time since the last scan.", "loop")
        abnormal = _gauge("loop_abnormal", "1 while the loop needs attention.", "loop")
        why = _gauge("loop_abnormal_reason", "1 for each reason that holds.", "loop", "kind")
        for loop in self._loops:
            abnormal.add_metric([loop.name], bool(loop.abnormal))
            for kind in loop.abnormal:
                why.add_metric([loop.name, kind], 1)
            scans.add_metric([loop.name], loop.scans)
            lost.add_metric([loop.name], loop.overruns)
            mode.add_metric([loop.name, loop.mode], 1)
            requested.add_metric([loop.name, loop.requested], 1)
            period.add_metric([loop.name], loop.period_s)
            age.add_metric([loop.name], loop.age_s)
        yield from (scans, lost, mode, requested, period, age, abnormal, why)


def _gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"steadyloop_{name}", text, labels=labels)
