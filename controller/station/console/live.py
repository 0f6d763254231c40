"""The API's routes for the present: loops and alarms."""

import time

from aiohttp import web

from controller.station.console.login import USER
from controller.station.console.overview import Overview
from controller.station.console.settings import Settings
from controller.station.console.trips import plant_tags
from controller.station.console.views import alarm_counts, detail, loop_named
from controller.station.console.wire import RefusedError, reply, search_words, whole_number
from controller.station.console.writes import Writes
from controller.station.station import Station

MOST_PER_PAGE = 500


class LiveApi:
    def __init__(self, station: Station, writes: Writes) -> None:
        self._writes = writes
        self._settings = Settings(station)
        self._station = station
        self._overview = Overview(station)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/status", self._status),
            web.get("/api/loops", self._loops),
            web.get("/api/loops/{loop}", self._loop),
            web.get("/api/alarms", self._alarms),
        ]

    async def _status(self, request: web.Request) -> web.Response:
        links = self._station.links.values()
        return reply(
            {
                "time": time.time(),
                "host": self._station.standby and self._station.standby.peers.settings.host,
                "secure": self._station.settings.secure,
                "user": request[USER].name,
                "role": request[USER].role,
                "alarms": alarm_counts(self._station.alarms.listed()),
                "plants": [{"name": k.plant, "up": k.up, "reason": k.reason} for k in links],
            }
        )

    async def _loops(self, request: web.Request) -> web.Response:
        search, only = search_words(request), request.query.get("only")
        if only not in (None, "abnormal"):
            raise RefusedError(400, 'only must be "abnormal"')
        return reply(self._overview.page(search, only is not None, *_page(request)))

    async def _loop(self, request: web.Request) -> web.Response:
        name, omitted = request.match_info["loop"], request.query.get("omit")
        if omitted not in (None, "settings"):
            raise RefusedError(400, 'omit must be "settings"')
        filed = await self._settings.as_filed(loop_named(self._station, name).name)
        view = loop_named(self._station, name)  # a reload may have come in between
        loop = detail(self._station, view) | self._writes.outcomes(view)
        self._settings.add_to(loop, filed)
        return reply(loop if omitted else loop | {"settings": self._settings.listed(view, filed)})

    async def _alarms(self, request: web.Request) -> web.Response:
        loop = request.query.get("loop")
        alarms = self._station.alarms.listed(loop and loop_named(self._station, loop).name)
        alarms.sort(key=lambda alarm: alarm.acknowledged)
        offset, limit = _page(request)
        page = [alarm._asdict() for alarm in alarms[offset : offset + limit]]
        for alarm in page:
            del alarm["momentary"]
            view = self._station.loops.get(alarm["loop"])
            alarm["plant_tags"] = plant_tags(view, alarm["message"]) if view else []
        newest = max((alarm.id for alarm in alarms), default=0)
        return reply(
            alarm_counts(alarms) | {"matched": len(alarms), "newest": newest, "alarms": page}
        )


def _page(request: web.Request) -> tuple[int, int]:
    offset = whole_number(request, "offset", 0, 0, 10**9)
    return offset, whole_number(request, "limit", 100, 1, MOST_PER_PAGE)
