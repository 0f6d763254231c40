"""The API's routes for what the journal holds: trends, the audit trail, and CSV downloads."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from aiohttp import web

from controller.errors import SteadyloopError
from controller.journal.export import EVENT_KINDS, events_csv, reporting_damage, scans_csv
from controller.journal.extremes import SegmentSignals
from controller.journal.history import History
from controller.journal.ledger import Event, read_events
from controller.journal.times import LATEST
from controller.journal.trend import read_trend
from controller.station.console.background import BoundedExecutor
from controller.station.console.views import loop_named, present, signals_asked
from controller.station.console.wire import (
    Json,
    RefusedError,
    encode,
    finite,
    reply,
    time_range,
    whole_number,
)
from controller.station.station import Station
from controller.station.view import LoopView

MOST_POINTS = 2000
MOST_MARKS = 200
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
            events = [] if only_values else self._marks(history, view, start, end)
        body: Json = {"time": trend.time.round(3).tolist(), "cv": {}, "mv": {}, "dv": {}}
        for (kind, name, part), low, high in zip(
            trend.series, trend.low.T.tolist(), trend.high.T.tolist(), strict=True
        ):
            if only_values and part not in ("value", "applied"):
                continue
            extremes = {"low": list(map(finite, low)), "high": list(map(finite, high))}
            body[kind].setdefault(name, {})[part] = extremes
        return body | {"events": events}

    def _marks(self, history: History, view: LoopView, start: float, end: float) -> list[Json]:
        read = partial(
            read_events, self._folder, loop=view.name, kinds=("write", "alarm"), limit=MOST_MARKS
        )
        if self._station.config.plants[view.config.tags.plant].lock_step:
            # Events bear the wall clock's time, but these scans bear the plant's.
            wall, plant = np.array([*history.clocks(view.name), (time.time(), view.time)]).T
            events = [e._replace(time=float(np.interp(e.time, wall, plant))) for e in read()]
        else:
            events = read(start=start, end=end)
        return [_mark(event) for event in reversed(events) if start <= event.time <= end]

    async def _audit(self, request: web.Request) -> web.Response:
        kind, known = request.query.get("kind"), [*EVENT_KINDS["audit"], *EVENT_KINDS["alarms"]]
        if kind not in (None, *known):
            raise RefusedError(400, f"kind must be one of {', '.join(known)}")
        start, end = time_range(request, 0, LATEST, time.time())
        read = partial(
            read_events,
            self._folder,
            loop=request.query.get("loop"),
            kinds=[kind] if kind else EVENT_KINDS["audit"],
            start=start,
            end=end,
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
        return await self._download(request, what, events_csv(self._folder, what, loop, start, end))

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


def _mark(event: Event) -> Json:
    subject = event.subject.removeprefix(f"{event.loop}.")
    change = f"{event.old} → {event.new}" if event.new else event.message
    text = event.message if event.kind == "alarm" else f"{event.user}: {subject} {change}"
    return {"time": event.time, "kind": event.kind, "text": text}
