"""Acknowledged commands, from the ledger to the scan that takes them.

The ledger keeps the last command for each tag even after it was taken. A loop remembers the id of
the last command that it took, so after any restart everything above that id is simply sent again.
"""

import math
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

from controller.ipc.messages import Order
from controller.journal.codec import decode_command
from controller.journal.database import StorageError
from controller.journal.ledger import Facts, Ledger
from controller.loop.inputs import Action, Command
from controller.loop.spec import LoopSpec, Mode
from controller.station.alarms import Alarms
from controller.station.view import LoopView

# A command that starts or moves an output must reach a scan within two periods and this long.
GRACE_S = 10.0
_FACT = "order"
_TAGS = {
    Action.MODE: "RequestedMode",
    Action.SETPOINT: "Setpoint",
    Action.MANUAL: "Manual",
    Action.IN_SERVICE: "InService",
    Action.START_TEST: "PlantTest.Start",
    Action.ABORT_TEST: "PlantTest.Abort",
    Action.FINISH_TEST: "PlantTest.Finish",
}


def tag_of(loop: str, action: Action, signal: str) -> str:
    return ".".join(part for part in (loop, signal, _TAGS[action]) if part)


def stored_setpoints(ledger: Ledger) -> dict[str, dict[str, float]]:
    """By loop and CV, the setpoints that operators last gave."""
    setpoints: dict[str, dict[str, float]] = {}
    for fact in ledger.facts(_FACT).values():
        if (command := decode_command(fact["command"])).action is Action.SETPOINT:
            setpoints.setdefault(fact["loop"], {})[command.signal] = float(command.value)
    return setpoints


class OrderBook:
    def __init__(self, ledger: Ledger, alarms: Alarms, loops: Mapping[str, LoopView]) -> None:
        self._ledger = ledger
        self._alarms = alarms
        self._loops = loops
        self._last_id = 0
        self._dropped = False
        # Orders up to this id, by loop, date from before the loop last stopped.
        self._before_stop: dict[str, int] = {}
        self._issued_at: dict[int, float] = {}  # of the pending requests for auto

    def inherit(self) -> None:
        """Queue the commands that an earlier station stored, unless the file has changed since."""
        self.forget_overruled()
        for fact in sorted(self._ledger.facts(_FACT).values(), key=lambda f: f["command"][0]):
            order = Order(fact["loop"], decode_command(fact["command"]), fact["expires_at"])
            self.accept(order, fact["issued_at"])
            self._before_stop[order.loop] = self._last_id = order.command.id

    def forget_overruled(self) -> None:
        for name, fact in self._ledger.facts(_FACT).items():
            view, command = self._loops.get(fact["loop"]), decode_command(fact["command"])
            if view is None or fact["configured"] != _configured(view.spec, command):
                self._ledger.remember({(_FACT, name): None})
            elif reason := _no_longer_allowed(view, command):
                self._ledger.remember({(_FACT, name): None})
                message = f"{name} = {command.value} has given way to the nearest limit: {reason}"
                self._alarms.happened(view.name, "command", name, message)

    def draft(self, view: LoopView, command: Command, target: Mode) -> Order:
        """Give a command its id and its expiry. `target` is the loop's mode before it."""
        now = time.time()
        # From the clock, so that ids keep rising even if the ledger is lost.
        self._last_id = max(self._last_id + 1, int(now * 1e6))
        starts_writing = command.action is Action.MODE and (
            command.value == Mode.AUTO or (command.value == Mode.MANUAL and not target.writes)
        )
        urgent = starts_writing or command.action in (Action.MANUAL, Action.START_TEST)
        expires_at = now + 2 * view.spec.period_s + GRACE_S if urgent else math.inf
        return Order(view.name, command._replace(id=self._last_id), expires_at)

    def as_fact(self, order: Order) -> Facts:
        fact = order._asdict() | {
            "issued_at": time.time(),
            "configured": _configured(self._loops[order.loop].spec, order.command),
        }
        return {(_FACT, _tag(order)): fact}

    def accept(self, order: Order, issued_at: float) -> None:
        self._loops[order.loop].pending.append(order)
        if order.command.value == Mode.AUTO:
            self._issued_at[order.command.id] = issued_at

    def stopped(self, view: LoopView) -> None:
        self._before_stop[view.name] = self._last_id

    def starting(self, view: LoopView, last_taken: int, may_resume: bool) -> None:
        """Drop what a restart voids. A request for auto counts only within `resume_within`."""
        self.taken(view, last_taken)
        now, within_s = time.time(), view.spec.resume_within_s if may_resume else 0
        self._fail(
            view,
            lambda order: (
                order.command.id <= self._before_stop.get(view.name, 0)
                and order.command.id in self._issued_at
                and not 0 <= now - self._issued_at[order.command.id] < within_s
            ),
            "the loop restarted before taking it",
        )
        self._fail(
            view,
            lambda order: (
                order.command.action is Action.START_TEST
                and order.command.id <= self._before_stop.get(view.name, 0)
            ),
            "the loop restarted before taking it",
        )
        self.expire(view, now)

    async def store_drops(self) -> None:
        """Call before a loop starts. Once it has taken a later command, a station that never
        learned of a drop would count the dropped one as taken, and raise no alarm."""
        if self._dropped:
            self._dropped = False
            with suppress(StorageError):  # it has its own alarm
                await self._ledger.commit()

    def stay_above(self, id: int) -> None:
        self._last_id = max(self._last_id, id)

    def taken(self, view: LoopView, last_id: int) -> None:
        self.stay_above(last_id)
        self._remove(view, lambda order: order.command.id <= last_id)

    def refused(self, view: LoopView, id: int, reason: str) -> None:
        self._fail(view, lambda order: order.command.id == id, reason)

    def expired(self, ids: Collection[int]) -> None:
        for view in self._loops.values():
            if view.pending:
                self._fail(view, lambda order: order.command.id in ids, "it came too late")

    def expire(self, view: LoopView, before: float) -> None:
        self._fail(view, lambda order: order.expires_at < before, "no scan took it in time")

    def _fail(self, view: LoopView, failed: Callable[[Order], bool], reason: str) -> None:
        for order in self._remove(view, failed):
            tag, command = _tag(order), order.command
            asked = tag if command.action is Action.START_TEST else f"{tag} = {command.value}"
            message = f"{asked} was not carried out: {reason}"
            self._alarms.happened(view.name, "command", tag, message)
            self._dropped = True
            stored = self._ledger.fact(_FACT, tag)
            if stored and stored["command"][0] == command.id:
                self._ledger.remember({(_FACT, tag): None})

    def _remove(self, view: LoopView, chosen: Callable[[Order], bool]) -> list[Order]:
        removed = [order for order in view.pending if chosen(order)]
        if removed:
            view.pending = [order for order in view.pending if not chosen(order)]
        for order in removed:
            self._issued_at.pop(order.command.id, None)
        return removed


def _tag(order: Order) -> str:
    return tag_of(order.loop, order.command.action, order.command.signal)


def _no_longer_allowed(view: LoopView, command: Command) -> str:
    """Why the file's new limits exclude an operator's stored setpoint; empty if they do not."""
    follows = view.spec.track_setpoint or command.signal in view.masters
    if command.action is not Action.SETPOINT or follows:
        return ""
    refusal = view.config.loop.objection(command, Mode.AUTO)
    return refusal.reason if refusal else ""


def _configured(spec: LoopSpec, command: Command) -> Any:
    """The file's value for what the command sets. If that changes, the command is dropped."""
    if command.action is Action.MODE:
        return spec.start_in
    if command.action is Action.SETPOINT:
        return [cv.setpoint for cv in spec.cvs if cv.name == command.signal]
    return command.signal in [signal.name for signal in (*spec.cvs, *spec.mvs)]
