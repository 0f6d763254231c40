"""The API's routes for jobs: assessing, planning and grading a test, refitting, and acting on one.

A job is a command that changes nothing. Acting on its result is an ordinary write of a tag.
"""

import json
import time
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from aiohttp import web

from controller.config.model_message import tables_of
from controller.errors import InputError
from controller.journal.times import parse_time
from controller.loop.requests import Refusal
from controller.security.users import Role, User
from controller.station.console.future import operators_setpoints
from controller.station.console.grades import remember_grades
from controller.station.console.jobs import Job, Jobs
from controller.station.console.login import USER
from controller.station.console.views import loop_named, present
from controller.station.console.wire import Json, RefusedError, read_object, reply
from controller.station.console.writes import Writes, outdated, present_value, refused
from controller.station.station import Station
from controller.station.view import LoopView

PLAN_LASTS_S = 600
MOST_VALUES, LONGEST_VALUE = 500, 200  # of a job's options


class _Kind(NamedTuple):
    command: tuple[str, ...]
    options: tuple[str, ...]  # none may name a file
    tag: str = ""  # only those who may write it may run the job


_TEST = "amplitude", "band", "duration", "switching-time", "settling-time"
_NUMBERS = "at", "max-sensitivity"
_KINDS = {
    "assess": _Kind(("assess",), ("from", "to", "against")),
    "plan": _Kind(("excite", "--in-auto", "--dry-run"), _TEST, "PlantTest.Start"),
    "grades": _Kind(("excite", "--grades"), (), "PlantTest.Start"),
    "refit": _Kind(("refit",), ("from", "to", "keep-tuning", *_NUMBERS), "Tuning.Model"),
}


class JobApi:
    def __init__(self, station: Station, writes: Writes, jobs: Jobs) -> None:
        self._station = station
        self._writes = writes
        self._jobs = jobs

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/jobs", self._list),
            web.post("/api/jobs", self._start),
            web.get("/api/jobs/{job}", self._result),
            web.delete("/api/jobs/{job}", self._stop),
            web.post("/api/jobs/{job}/apply", self._apply),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        asked = {key: request.query[key] for key in ("kind", "loop") if key in request.query}
        jobs = self._jobs.listed(lambda job: all(getattr(job, k) == v for k, v in asked.items()))
        return reply({"jobs": [self._described(job) for job in jobs]})

    async def _start(self, request: web.Request) -> web.Response:
        station = self._station
        body = await read_object(request, ("loop", "options"), kind=str)
        name, loop, options = body["kind"], body.get("loop", ""), body.get("options", {})
        if not (kind := _KINDS.get(name)):
            raise RefusedError(400, f"kind must be one of {', '.join(_KINDS)}")
        if not (isinstance(loop, str) and isinstance(options, dict)):
            raise RefusedError(400, "loop must be a string, and options an object")
        view = loop_named(station, loop) if loop or kind.tag else None
        self._require_permitted(request[USER], name, loop)
        if view and name == "plan" and view.pending:
            raise RefusedError(409, "a change is waiting for the loop's next scan; try again then")
        views = [view] if view else station.loops.values()
        now = max((present(station, each) for each in views), default=time.time())
        source = station.config.path if view and kind.tag else station.settings.data
        arguments = [*kind.command, str(source.absolute()), "--json"]
        arguments += [f"--loop={loop}"] * bool(loop) + _arguments(kind, options, now)
        seen = self._seen(name, view) if view else {}
        job = Job(name, loop, request[USER].name, options, seen)
        # An engineer need not wait for the assessment of a whole site.
        self._jobs.start(job, "models" if kind.tag else "assessments", arguments)
        return reply(self._described(job), 202)

    async def _result(self, request: web.Request) -> web.Response:
        job = finished(self._jobs, request.match_info["job"])
        return web.Response(body=job.output, content_type="application/json")

    async def _stop(self, request: web.Request) -> web.Response:
        job = self._jobs.named(request.match_info["job"])
        if job.user != request[USER].name and not request[USER].may(Role.ENGINEER):
            raise RefusedError(403, f"only {job.user} or an engineer may stop this job")
        job.stop()
        return reply(self._described(job))

    async def _apply(self, request: web.Request) -> web.Response:
        await read_object(request)
        job = finished(self._jobs, request.match_info["job"])
        if not (text := _proposed(job)):
            raise RefusedError(409, "this job proposes no change")

        def conflict() -> RefusedError | None:
            return outdated(why) if (why := self._outdated(job)) else None

        tag = f"{job.loop}.{_KINDS[job.kind].tag}"
        answer = await self._writes.write(request[USER], tag, text, conflict)
        if job.kind == "refit":
            remember_grades(self._station.ledger, job.loop, job.result)
        return answer

    def _require_permitted(self, user: User, kind: str, loop: str) -> None:
        if not (name := _KINDS[kind].tag):
            return
        if not (tag := self._station.tags.find(f"{loop}.{name}")):
            raise RefusedError(409, f"loop {loop} has no model; a first one comes from `identify`")
        if isinstance(refusal := self._station.commands.permitted(user, tag, ""), Refusal):
            raise refused(refusal)

    def _seen(self, kind: str, view: LoopView) -> Json:
        """By what to call it, each thing that the job's result holds for."""
        seen: Json = {}
        if kind != "assess":
            seen["the model or its tuning"] = revision(view.config.definition)
        if kind in ("plan", "grades"):
            seen["the latest test"] = view.test.name
        if kind == "plan":
            seen["a limit or a setting"] = present_value(self._station, view.name)
            seen["the mode"] = view.mode, view.requested
            seen["a setpoint"] = [
                present_value(self._station, t) for t in operators_setpoints(view)
            ]
            seen["which signals are in service"] = view.requests.withdrawn
        return seen

    def _outdated(self, job: Job) -> str:
        """Why its result no longer holds. Empty if it does."""
        if not job.seen:
            return ""
        if not (view := self._station.loops.get(job.loop)):
            return "the loop has been removed"
        now = self._seen(job.kind, view)
        for what in (what for what in now if now[what] != job.seen[what]):
            return f"{what} has changed since this was worked out"
        if job.kind == "plan" and time.time() > job.asked_at + PLAN_LASTS_S:
            return f"this was worked out over {PLAN_LASTS_S // 60} min ago"
        return ""

    def _described(self, job: Job) -> Json:
        keys = "id", "kind", "loop", "user", "options", "asked_at", "state", "progress", "error"
        return {key: getattr(job, key) for key in keys} | {"outdated": self._outdated(job)}


def revision(definition: Mapping[str, Any]) -> int:
    """Of a model with its tuning."""
    return zlib.crc32(json.dumps(tables_of(definition), sort_keys=True).encode())


def finished(jobs: Jobs, name: str) -> Job:
    if (job := jobs.named(name)).state != "done":
        raise RefusedError(409, job.error or f"this job has no result: it is {job.state}")
    return job


def _proposed(job: Job) -> str | None:
    """The text to write to its kind's tag."""
    if job.kind == "plan":
        return str(job.result["plan"]["start"])
    return job.result["apply"] if job.kind == "refit" else None


def _arguments(kind: _Kind, options: Json, now: float) -> list[str]:
    """Each is one word that begins with its option, so no value can pass for another option."""
    arguments = []
    for key, given in options.items():
        if key not in kind.options:
            known = ", ".join(kind.options) or "none"
            raise RefusedError(400, f'"{key[:40]}" is not an option; this kind has {known}')
        if key == "keep-tuning":
            if not isinstance(given, bool):
                raise RefusedError(400, f"{key} must be true or false")
            arguments += [f"--{key}"] * given
            continue
        for text in given if isinstance(given, list) else [given]:
            if not (isinstance(text, str) and text.isprintable() and len(text) <= LONGEST_VALUE):
                raise RefusedError(400, f"{key} must be text of at most {LONGEST_VALUE} characters")
            try:
                arguments.append(f"--{key}={_resolved(key, text, now)}")
            except InputError as error:
                raise RefusedError(400, str(error)) from None
            except ValueError:
                raise RefusedError(400, f"{key} must be a number") from None
    if len(arguments) > MOST_VALUES:
        raise RefusedError(400, f"the options have more than {MOST_VALUES} values")
    return arguments


def _resolved(key: str, text: str, now: float) -> str:
    """Times count back from the loop's own clock, which in lock-step is the plant's."""
    if key in ("from", "to", "against"):
        ends = text.split("..", 1) if key == "against" else [text]
        return "..".join(end and f"{parse_time(end, now, key):013.3f}" for end in ends)
    return repr(float(text)) if key in _NUMBERS else text
