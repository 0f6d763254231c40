"""The API's routes for what would happen: the forecast, and the preview of a change.

Both run the loop's own code on a copy of its state, in a thread of the station. The scan's process
only hands the state over.
"""

import json
import math
import time
from functools import partial

from aiohttp import web

from controller.errors import InputError
from controller.journal.ledger import Event
from controller.laws.steady_state import SteadyState
from controller.loop.handover import reconfigured
from controller.loop.inputs import Action, Command
from controller.loop.loop import Loop
from controller.loop.requests import Refusal, after_command
from controller.loop.state import LoopState
from controller.station.change_audit import Edit
from controller.station.console.background import BoundedExecutor
from controller.station.console.login import USER
from controller.station.console.views import loop_named, signals_asked
from controller.station.console.wire import Json, RefusedError, finite, read_object, reply
from controller.station.console.writes import present_value, refused, value_of
from controller.station.fleet import Live
from controller.station.station import Station
from controller.station.tags import Ask, Change, Tag, Value, folder_of
from controller.station.view import LoopView

_MOVE_TARGETS = Action.SETPOINT, Action.IN_SERVICE


class FutureApi:
    def __init__(
        self, station: Station, forecasts: BoundedExecutor, previews: BoundedExecutor
    ) -> None:
        self._station = station
        self._forecasts = forecasts
        self._previews = previews

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/loops/{loop}/forecast", self._forecast),
            web.post("/api/preview", self._preview),
        ]

    async def _forecast(self, request: web.Request) -> web.Response:
        view = loop_named(self._station, request.match_info["loop"])
        asked = signals_asked(request, view)
        live = await self._station.fleet.state(view.name)
        plan = None
        if live:
            plan = await self._forecasts.once(partial(live.config.loop.forecast, live.state))
        if not (live and plan):
            return reply({"time": [], "cv": {}, "mv": {}})
        spec, steps = live.config.loop.spec, len(plan.cv) + 1
        cv = dict(zip(spec.names.cv, plan.cv.T.tolist(), strict=True))
        mv = dict(zip(spec.names.mv, plan.mv.T.tolist(), strict=True))
        return reply(
            {
                "time": [live.time + k * spec.period_s for k in range(steps)],
                "cv": {n: _held([math.nan, *cv[n]], steps) for n in cv if n in asked.cv},
                "mv": {n: _held(mv[n], steps) for n in mv if n in asked.mv},
            }
        )

    async def _preview(self, request: web.Request) -> web.Response:
        station, body = self._station, await read_object(request, tag=str, value=object)
        tag = station.tags.find(body["tag"])
        permitted = station.commands.permitted(request[USER], tag, value_of(station, body))
        if isinstance(permitted, Refusal):
            raise refused(permitted)
        if folder_of(body["tag"]) not in station.loops:
            raise RefusedError(400, "only a loop's tags have a preview")
        with self._previews.slot():
            try:
                return reply(await self._what_if(station.loops[folder_of(body["tag"])], *permitted))
            except InputError as error:
                raise refused(Refusal("BadOutOfRange", str(error))) from None

    async def _what_if(self, view: LoopView, tag: Tag, value: Value) -> Json:
        station, effect, was = self._station, tag.effect, view.config
        edit, command = None, None
        # Read first: whatever changes from here on must fail the write that expects these.
        seen = (view.name, *operators_setpoints(view)) if tag.button else (tag.name,)
        expected = {name: present_value(station, name) for name in seen}
        if isinstance(effect, Change):
            edit = await station.draft(view.name, effect.edit(value))
        elif isinstance(effect, Ask) and effect.action in _MOVE_TARGETS:
            command = Command(0, *effect, value)
            if refusal := was.loop.objection(command, view.requests.target):
                raise refused(refusal)
        else:
            raise RefusedError(400, "only a setting, a setpoint or InService has a preview")

        answer: Json = {"expect": expected, "changes": [], "targets": [], "cost_rate": None}
        if edit:
            answer["changes"] = await self._previews.run(partial(_changes, edit))
        if was.optimises and (live := await station.fleet.state(view.name)):
            if live.config.loop.spec.names != view.spec.names:
                return answer
            # The commands that wait for the next scan count as taken.
            live = live._replace(state=live.state._replace(requests=view.requests))
            windup = view.record.inputs.windup if view.record else ()
            loop = (edit.now if edit else live.config).loop
            answer |= await self._previews.run(partial(_targets, live, loop, command, windup))
        return answer


def operators_setpoints(view: LoopView) -> list[str]:
    """The others follow a master or a measurement, and never stand still."""
    cvs = () if view.spec.track_setpoint and not view.mode.writes else view.spec.cvs
    return [f"{view.name}.{cv.name}.Setpoint" for cv in cvs if cv.name not in view.masters]


def _changes(edit: Edit) -> list[Json]:
    """The rows that the audit trail would get."""

    def read(text: str) -> object:
        return json.loads(text, parse_constant=lambda word: word.replace("Infinity", "inf"))

    return [
        {"key": row.subject.partition(".")[2], "old": read(row.old), "new": read(row.new)}
        for row in edit.events(Event(time.time(), "write"))
    ]


def _targets(live: Live, loop: Loop, command: Command | None, windup: tuple[int, ...]) -> Json:
    def destination(loop: Loop, state: LoopState) -> SteadyState | None:
        limits = loop.law_limits(state, windup)._replace(dither=None)  # a test will have ended
        return loop.outlook.destination(state, limits)

    was, state, spec = live.config.loop, live.state, loop.spec
    before = destination(was, state)
    if command:
        state = state._replace(requests=after_command(spec, state.requests, command))
    after = destination(loop, state if loop is was else reconfigured(loop, was, state))
    if not (before and after):
        return {}
    signals = spec.cvs + spec.mvs
    return {
        "targets": [
            {"name": each.name, "before": _end(before, n), "after": _end(after, n)}
            | {"abnormal": _given_up(loop, after, n)}
            for n, each in enumerate(signals)
        ],
        "cost_rate": {
            "before": finite(before.target_cost_rate),
            "after": finite(after.target_cost_rate),
        },
    }


def _end(steady: SteadyState, n: int) -> Json:
    return {"target": finite(steady.target[n]), "constraint": steady.constraint[n]}


def _given_up(loop: Loop, steady: SteadyState, n: int) -> str:
    if n >= len(loop.spec.cvs) or steady.constraint[n] == "held":
        return ""
    cv = loop.spec.cvs[n]
    low, high = cv.zone or (-math.inf, math.inf)
    rounding = 1e-5 * (cv.range[1] - cv.range[0])
    if not low - rounding <= steady.target[n] <= high + rounding:
        return f"{'low' if steady.target[n] < low else 'high'} limit given up"
    return "setpoint given up" if cv.name in steady.yielding else ""


def _held(values: list[float], length: int) -> list[float | None]:
    """A plan's last move holds to the end of the horizon."""
    return [finite(values[min(k, len(values) - 1)]) for k in range(length)]
