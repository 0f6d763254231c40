"""The one way to change anything, and what became of a change."""

import math
import zlib
from collections.abc import Callable
from functools import partial

from aiohttp import web

from controller.journal.codec import to_json
from controller.loop.requests import Refusal
from controller.security.users import User
from controller.station.alarms import Alarm
from controller.station.console.login import USER
from controller.station.console.wire import Json, RefusedError, read_object, reply, shown
from controller.station.orders import tag_of
from controller.station.precondition import precondition
from controller.station.station import Station
from controller.station.view import LoopView

MOST_EXPECTED = 500
_HTTP_STATUS = {
    "BadUserAccessDenied": 403,
    "BadNodeIdUnknown": 404,
    "BadInvalidState": 409,
    "BadTooManyOperations": 429,
    "BadResourceUnavailable": 503,
}


class Writes:
    def __init__(self, station: Station) -> None:
        self._station = station
        # By loop and tag. The alarm itself is gone as soon as anybody acknowledges it.
        self._dropped: dict[str, dict[str, Json]] = {}
        station.alarms.listeners.append(self._note)
        for alarm in station.alarms.listed():
            self._note(alarm)

    def routes(self) -> list[web.RouteDef]:
        return [web.post("/api/write", self._write)]

    def outcomes(self, view: LoopView) -> Json:
        commands = (order.command for order in view.pending)
        return {
            "pending": sorted({tag_of(view.name, each.action, each.signal) for each in commands}),
            "dropped": self._dropped.get(view.name, {}),
        }

    def _note(self, alarm: Alarm) -> None:
        if alarm.kind == "command":
            dropped = {"id": alarm.id, "message": alarm.message}
            self._dropped.setdefault(alarm.loop, {})[alarm.subject] = dropped

    async def _write(self, request: web.Request) -> web.Response:
        body = await read_object(request, ("expect",), tag=str, value=object)
        expected = body.get("expect", {})
        if not isinstance(expected, dict) or len(expected) > MOST_EXPECTED:
            raise RefusedError(400, f"expect must be an object of at most {MOST_EXPECTED} tags")
        value = value_of(self._station, body)
        return await self.write(request[USER], body["tag"], value, partial(self._compare, expected))

    async def write(
        self, user: User, tag: str, value: object, conflict: Callable[[], RefusedError | None]
    ) -> web.Response:
        """`conflict` is asked, once the write's turn has come, whether its author's view is old."""
        found: RefusedError | None = None

        def unmet() -> Refusal | None:
            nonlocal found
            found = conflict()
            return Refusal("BadInvalidState", str(found)) if found else None

        token = precondition.set(unmet)
        try:
            refusal = await self._station.write(user, tag, value)
        finally:
            precondition.reset(token)
        if refusal:
            raise found or refused(refusal)
        return reply({"status": "Good"})

    def _compare(self, expected: Json) -> RefusedError | None:
        now = {name: present_value(self._station, name) for name in expected}
        changed = {name: value for name, value in now.items() if value != expected[name]}
        reason = f"{next(iter(changed), '')[:200]} has changed since it was read"
        return outdated(reason, changed=changed) if changed else None


def outdated(reason: str, **details: object) -> RefusedError:
    return RefusedError(409, reason, status="BadInvalidState", **details)


def present_value(station: Station, name: str) -> object:
    """Of a tag. A loop's own name stands for all its settings together."""
    if name in station.sources:
        return zlib.crc32(to_json(station.sources[name]).encode())
    return shown(tag.read()) if (tag := station.tags.find(name)) else None


def value_of(station: Station, body: Json) -> object:
    """JSON has no infinity, so "inf" and "-inf" stand for it."""
    tag, value = station.tags.find(body["tag"]), body["value"]
    if tag and tag.type is float and value in ("inf", "-inf"):
        return math.inf if value == "inf" else -math.inf
    return value


def refused(refusal: Refusal) -> RefusedError:
    http_status = _HTTP_STATUS.get(refusal.status, 422)
    return RefusedError(http_status, refusal.reason, status=refusal.status)
