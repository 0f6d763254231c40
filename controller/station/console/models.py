"""The API's routes for a loop's model: what it is, its step responses, and going back."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from aiohttp import web

from controller.config.model import Entries, entries_of, read_entry
from controller.config.model_message import tables_of, transforms_of
from controller.config.settings import LoopConfig
from controller.config.units import time_unit_name
from controller.journal.export import reporting_damage
from controller.journal.ledger import read_events
from controller.loop.plan import ditherable
from controller.loop.spec import SignalNames
from controller.models import responses
from controller.models.formatter import format_transfer
from controller.models.sampling import is_zero, poles
from controller.models.transfer import Channel, PulseResponse
from controller.station.changes import differences, previous_model
from controller.station.console.background import BoundedExecutor
from controller.station.console.grades import grade_of, stored_grades
from controller.station.console.job_api import finished, revision
from controller.station.console.jobs import Jobs
from controller.station.console.login import USER
from controller.station.console.views import loop_named, signals_asked
from controller.station.console.wire import Json, RefusedError, encode, finite, read_object, reply
from controller.station.console.writes import Writes, outdated
from controller.station.station import Station
from controller.text import json_data

MOST_CHANNELS, MOST_CHANGES = 400, 200
_STEPS = 60  # of a response


class ModelApi:
    def __init__(
        self, station: Station, writes: Writes, jobs: Jobs, queries: BoundedExecutor
    ) -> None:
        self._station = station
        self._writes = writes
        self._jobs = jobs
        self._queries = queries

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/loops/{loop}/model", self._model),
            web.get("/api/loops/{loop}/model/responses", self._responses),
            web.get("/api/loops/{loop}/model/changes", self._changes),
            web.post("/api/loops/{loop}/model/back", self._back),
        ]

    async def _model(self, request: web.Request) -> web.Response:
        view = loop_named(self._station, request.match_info["loop"])
        config, test, tag = view.config, view.test, f"{view.name}.PlantTest.Dither"
        return reply(
            {
                "has_model": config.model is not None,
                "revision": revision(config.definition),
                "points": config.schedule.points if config.schedule else (),
                "transformed": list(transforms_of(config.definition)),
                "ditherable": ditherable(view.spec, config.loop.law),
                "test": {
                    "name": test.name,
                    "state": test.phase,
                    "in_auto": test.in_auto,
                    "progress": 100 * test.share,
                    "left_s": max(test.ticks - test.tick, 0) * view.spec.period_s,
                    "outcome": test.outcome,
                    "dither": self._station.tags.of(view.name)[tag].read(),
                },
            }
        )

    async def _responses(self, request: web.Request) -> web.Response:
        view = loop_named(self._station, request.match_info["loop"])
        config, names = view.config, signals_asked(request, view)
        if not config.model:
            raise RefusedError(409, f"loop {view.name} has no model")
        if len(names.cv) * len(names.mv + names.dv) > MOST_CHANNELS:
            raise RefusedError(400, f"name fewer signals: the limit is {MOST_CHANNELS} channels")
        try:
            at = float(request.query["at"]) if "at" in request.query else None
        except ValueError:
            at = np.nan
        if at is not None and not np.isfinite(at):
            raise RefusedError(400, "at must be a number")
        grades = stored_grades(self._station.ledger, view.name)
        work = partial(_matrix, config, names, at, self._proposal(request), grades)
        return web.json_response(text=await self._queries.once(lambda: encode(work())))

    async def _changes(self, request: web.Request) -> web.Response:
        view = loop_named(self._station, request.match_info["loop"])
        now, proposal = view.config.definition, self._proposal(request)
        previous = previous_model(self._station.sources[view.name].changes)
        folder, tag = self._station.settings.data, f"{view.name}.Tuning.Model"

        def work() -> Json:
            with reporting_damage(folder):
                writes = read_events(folder, loop=view.name, kinds=["write"], search=tag, limit=1)
            proposed = json.loads(proposal["apply"]) if proposal.get("apply") else None
            last = next(iter(writes), None)
            return {
                "revision": revision(now),
                "last": last and {"user": last.user, "time": last.plant_time or last.time},
                "back": previous and _differences(now, previous),
                "proposed": proposed and _differences(now, proposed),
            }

        return reply(await self._queries.once(work))

    async def _back(self, request: web.Request) -> web.Response:
        body = await read_object(request, revision=object)
        station, name = self._station, loop_named(self._station, request.match_info["loop"]).name
        tag = station.tags.find(f"{name}.Tuning.PreviousModel")
        if not (text := tag and tag.read()):
            raise RefusedError(409, f"loop {name} has no earlier model to go back to")

        def conflict() -> RefusedError | None:
            if revision(station.loops[name].config.definition) == body["revision"]:
                return None
            return outdated("the model or its tuning has changed; look again")

        return await self._writes.write(request[USER], f"{name}.Tuning.Model", text, conflict)

    def _proposal(self, request: web.Request) -> Json:
        """The result of the refit that the parameter `job` names."""
        if "job" not in request.query:
            return {}
        job = finished(self._jobs, request.query["job"])
        if (job.kind, job.loop) != ("refit", request.match_info["loop"]):
            raise RefusedError(400, "job must be a refit of this loop")
        return job.result


def _differences(now: Mapping[str, Any], other: Mapping[str, Any]) -> Json:
    def by_key(definition: Mapping[str, Any]) -> Json:
        tables = tables_of(definition)
        for point in tables.pop("schedule", {}).get("point", ()):
            law = {**point.get("law", {}), **point.get("changed_law", {})}
            tables[f"at {point['at']:g}"] = {"model": point["model"], "law": law}
        return tables

    found = differences(by_key(now), by_key(other))
    found.sort(key=lambda row: "law" not in row[0].split("."))
    listed = [dict(zip(("key", "old", "new"), row, strict=True)) for row in found[:MOST_CHANGES]]
    return {"count": len(found), "changes": json_data(listed)}


def _matrix(
    config: LoopConfig,
    names: SignalNames,
    at: float | None,
    proposal: Json,
    grades: Mapping[str, Json],
) -> Json:
    """The channels of one CV share a time scale."""
    schedule, unit_s, period_s = config.schedule, config.time_unit_s, config.loop.spec.period_s
    at = schedule.held(schedule.middle if at is None else at) if schedule else None
    model = schedule.model_at(at) if schedule and at is not None else config.model
    assert model
    models: dict[str, Entries] = {"present": entries_of(model)}
    models["proposed"] = {
        (each["cv"], each["input"]): read_entry(each["proposed"], unit_s, period_s)
        for each in (proposal["channels"] if proposal and proposal["at"] == at else ())
        if not each["kept"] and each["cv"] in names.cv and each["input"] in names.mv + names.dv
    }
    rows = []
    for cv in names.cv:
        drawn = [
            (source, which, entries[cv, source])
            for source in names.mv + names.dv
            for which, entries in models.items()
            if (cv, source) in entries and not is_zero(entries[cv, source])
        ]
        span_s = max([10 * period_s, *(_span_s(channel) for *_, channel in drawn)])
        channels: Json = {}
        for source, which, channel in drawn:
            shown = channels.setdefault(source, {})[which] = _response(channel, span_s, unit_s)
            if which == "present":
                shown["graded"] = grade_of(grades, at, cv, source, shown["gain"])
        rows.append({"cv": cv, "span_s": span_s, "channels": channels})
    return {"at": at, "time_unit": time_unit_name(unit_s), "rows": rows}


def _span_s(channel: Channel) -> float:
    if isinstance(channel, PulseResponse) or responses.is_stable(channel):
        return 1.25 * responses.settling_time_s(channel)
    growing = (pole for pole in poles(channel) if pole and pole.real >= -1e-9 * abs(pole))
    return channel.delay_s + 2 / float(max(map(abs, growing)))


def _response(channel: Channel, span_s: float, unit_s: float) -> Json:
    if isinstance(channel, PulseResponse):
        steps, text = np.cumsum([0.0, *channel.terms]), "a measured series"
        times = np.linspace(0, span_s / channel.period_s, _STEPS + 1)[1:]
        values = np.interp(times, np.arange(len(steps)), steps)
    else:
        text = format_transfer(channel, unit_s, 4)
        with np.errstate(all="ignore"):  # an unstable channel, beside a slow one
            values = responses.step_response(channel, span_s / _STEPS, _STEPS)
    order = responses.integrators(channel)
    return {
        "text": text,
        "gain": finite(responses.leading_gain(channel) * unit_s**order),
        "integrates": bool(order),
        "step": [0.0, *(finite(float(f"{value:.4g}")) for value in values)],
    }
