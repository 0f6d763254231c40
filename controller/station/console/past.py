"""The API's routes for what the journal holds: trends, the audit trail, and CSV downloads."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from aiohttp import web

from controller.errors import SteadyloopError
from controller.journal.export import EVENT_KINDS, events_csv, reporting_damage, scans_csv
from controller.journal.extremes import SegmentSignals
from controller.journal.history import History
from controller.journal.ledger import Event, read_events, read_marks
from controller.journal.times import LATEST
from controller.journal.trend import read_trend
from controller.loop.spec import SignalNames
from controller.station.console.background import BoundedExecutor
from controller.station.console.views import loop_named, present, signals_asked
from controller.station.console.wire import (
    Json,
    RefusedError,
    encode,
    finite,
    reply,
    search_words,
    time_range,
    whole_number,
)
from controller.station.station import Station
from controller.station.view import LoopView

MOST_POINTS = 2000
MOST_MARKS = 500
LONGEST_MARK = 500  # characters: a model or a test's plan is written as one value
STALLED_DOWNLOAD_S = 30


class PastApi:
    def __init__(
        self, station: Station, queries: BoundedExecutor, downloads: BoundedExecutor
    ) -> None:
        self._station = station
        self._folder = station.settings.data
        self._queries = queries
        self._downloads = downloads

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/loops/{loop}/trend", self._trend),
            web.get("/api/loops/{loop}/history.csv", self._history_csv, allow_head=False),
            web.get("/api/audit", self._audit),
            web.get("/api/{what:audit|alarms}.csv", self._events_csv, allow_head=False),
        ]

    async def _trend(self, request: web.Request) -> web.Response:
        view = loop_named(self._station, request.match_info["loop"])
        now = present(self._station, view)
        start, end = time_range(request, now - 3600, now, now)
        points = whole_number(request, "points", 600, 10, MOST_POINTS)
        signals = SegmentSignals(view.spec.period_s, signals_asked(request, view))
        signals = signals._replace(plots_targets=view.config.loop.outlook.has_targets)
        if (only := request.query.get("only")) not in (None, "values"):
            raise RefusedError(400, 'only must be "values"')
        read = partial(self._read_trend, view, signals, (start, end, points), only is not None)
        return web.json_response(text=await self._queries.once(lambda: encode(read())))

    def _read_trend(
        self,
        view: LoopView,
        signals: SegmentSignals,
        window: tuple[float, float, int],
        only_values: bool,
    ) -> Json:
        start, end, points = window
        with reporting_damage(self._folder), History(self._folder) as history:
            trend = read_trend(history, view.name, signals, start, end, points)
            limits, marks = {}, []
            if not only_values:
                limits = _limits(history.definitions(view.name, start, end, points), signals.names)
                estimate = self._plant_clock(history, view)
                marks = read_marks(self._folder, view.name, (start, end), MOST_MARKS, estimate)
        body: Json = {"time": trend.time.round(3).tolist(), "cv": {}, "mv": {}, "dv": {}}
        for (kind, name, part), low, high in zip(
            trend.series, trend.low.T.tolist(), trend.high.T.tolist(), strict=True
        ):
            if only_values and part not in ("value", "applied"):
                continue
            extremes = {"low": list(map(finite, low)), "high": list(map(finite, high))}
            body[kind].setdefault(name, {})[part] = extremes
        return body | {"events": [_mark(*each) for each in marks], "limits": limits}

    def _plant_clock(self, history: History, view: LoopView) -> Callable[[float], float] | None:
        if not self._station.config.plants[view.config.tags.plant].lock_step:
            return None
        wall, plant = np.array([*history.clocks(view.name), (time.time(), view.time)]).T
        return lambda at: float(np.interp(at, wall, plant))

    async def _audit(self, request: web.Request) -> web.Response:
        kind = _kind(request)
        start, end = time_range(request, 0, LATEST, time.time())
        read = partial(
            read_events,
            self._folder,
            loop=request.query.get("loop"),
            kinds=[kind] if kind else EVENT_KINDS["audit"],
            start=start,
            end=end,
            search=search_words(request),
            before=whole_number(request, "before", 2**62, 1, 2**62),
            limit=whole_number(request, "limit", 100, 1, 1000),
        )
        with reporting_damage(self._folder):
            events = await self._queries.once(read)
        return reply({"events": [event._asdict() for event in events]})

    async def _history_csv(self, request: web.Request) -> web.StreamResponse:
        view = loop_named(self._station, request.match_info["loop"])
        start, end = time_range(request, 0, LATEST, present(self._station, view))
        pieces = scans_csv(self._folder, view.name, start, end)
        return await self._download(request, view.name, pieces)

    async def _events_csv(self, request: web.Request) -> web.StreamResponse:
        what, loop = request.match_info["what"], request.query.get("loop")
        start, end = time_range(request, 0, LATEST, time.time())
        only = _kind(request), search_words(request)
        pieces = events_csv(self._folder, what, loop, start, end, *only)
        return await self._download(request, what, pieces)

    async def _download(
        self, request: web.Request, name: str, pieces: Iterator[str]
    ) -> web.StreamResponse:
        response = web.StreamResponse()
        response.content_type, response.charset = "text/csv", "utf-8"
        response.headers["Content-Disposition"] = f'attachment; filename="{name}.csv"'
        next_piece = partial(next, pieces, None)
        with self._downloads.slot():
            piece = await self._downloads.run(next_piece)
            with suppress(SteadyloopError, TimeoutError, ConnectionError):
                await response.prepare(request)
                while piece is not None:
                    async with asyncio.timeout(STALLED_DOWNLOAD_S):
                        await response.write(piece.encode())
                    piece = await self._downloads.run(next_piece)
        # A file that was cut short must fail to download, not pass for a whole one.
        if piece is not None and request.transport:
            request.transport.abort()
        return response


def _kind(request: web.Request) -> str | None:
    kind, known = request.query.get("kind"), [*EVENT_KINDS["audit"], *EVENT_KINDS["alarms"]]
    if kind not in (None, *known):
        raise RefusedError(400, f"kind must be one of {', '.join(known)}")
    return kind


def _limits(definitions: Iterable[tuple[float, Mapping[str, Any]]], names: SignalNames) -> Json:
    """By signal, each zone or pair of limits that it had, and from when."""
    found: Json = {name: [] for name in names.cv + names.mv}
    for since, definition in definitions:
        for name, had in found.items():
            kind, key = ("cv", "zone") if name in names.cv else ("mv", "limits")
            ends = definition[kind].get(name, {}).get(key) or (math.inf, math.inf)
            low, high = (finite(float(end)) for end in ends)
            if not had or (had[-1]["low"], had[-1]["high"]) != (low, high):
                had.append({"from": since, "low": low, "high": high})
    return found


def _mark(event: Event, count: int) -> Json:
    subject = event.subject.removeprefix(f"{event.loop}.")
    change = f"{event.old} → {event.new}" if event.new else event.message
    text = event.message if event.kind == "alarm" else f"{event.user}: {subject} {change}"
    return {"time": event.time, "kind": event.kind, "text": text[:LONGEST_MARK], "count": count}
