"""The one path for every write, from any client: authorise, validate, store, audit, pass on."""

import asyncio
import difflib
import math
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from controller.config import model_message
from controller.errors import InputError
from controller.ipc.messages import Order
from controller.journal.database import StorageError
from controller.journal.ledger import Event, Ledger
from controller.loop import plan
from controller.loop.inputs import Action, Command
from controller.loop.requests import TEST_UNDER_WAY, Refusal
from controller.loop.spec import Mode
from controller.security.users import User
from controller.station.deadline import DeadlineExceeded
from controller.station.orders import OrderBook
from controller.station.precondition import unmet_precondition
from controller.station.rate_limit import RateLimit
from controller.station.tags import Ask, Change, Do, Tag, Tags, Value, folder_of
from controller.station.time_slices import in_slices
from controller.station.view import LoopView

if TYPE_CHECKING:
    from controller.station.standby.writes import SharedWrites

MAX_TEXT = 200  # characters in a tag's name or value
MAX_HINTS = 3  # unknown tags in one request for which a similar name is looked up, which is slow
MAX_PENDING = 1000  # commands that wait for one loop's next scan
# Each user may write this many at once, and then so many a second.
BURST = 10_000
PER_SECOND = 200.0

_WANTED = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}
_NO_SUCH_TAG = Refusal("BadNodeIdUnknown", "there is no such tag")
_TOO_FAST = Refusal("BadTooManyOperations", f"more than {PER_SECOND:g} writes a second")


class _Staged(NamedTuple):
    place: int  # in the request
    order: Order
    tag: Tag
    is_stop: bool


class Commands:
    def __init__(
        self,
        tags: Tags,
        loops: Mapping[str, LoopView],
        ledger: Ledger,
        orders: OrderBook,
        deliver: Callable[[Order], None],
        change: Callable[[Event, Value], Awaitable[None]],
    ) -> None:
        self.last_refusal = ""
        self.shared: SharedWrites | None = None
        self._tags = tags
        self._loops = loops
        self._ledger = ledger
        self._orders = orders
        self._deliver = deliver
        self._change = change
        # Orders must reach a loop in the order of their ids. No design may hold this lock.
        self.in_order = asyncio.Lock()
        self._writes = RateLimit(PER_SECOND, BURST)
        self._flood_rows = RateLimit(per_second=0.1, burst=1)

    async def write(self, user: User, writes: list[tuple[str, object]]) -> list[Refusal | None]:
        """Each write is judged by itself, in order. Consecutive commands are stored together."""
        outcomes: list[Refusal | None] = [None] * len(writes)
        asks: list[tuple[int, Tag, Value]] = []
        hints = 0
        async for place, (name, raw) in in_slices(enumerate(writes)):
            admitted = self._admit(user, name, raw)
            if admitted is _NO_SUCH_TAG and hints < MAX_HINTS:
                outcomes[place], hints = self._did_you_mean(name), hints + 1
            elif isinstance(admitted, Refusal):
                outcomes[place] = admitted
            elif isinstance(admitted[0].effect, Ask):
                asks.append((place, *admitted))
            else:
                await self._ask(user, asks, outcomes)
                asks = []
                outcomes[place] = await self._carry_out(user, *admitted)
        await self._ask(user, asks, outcomes)
        async for (name, raw), refusal in in_slices(zip(writes, outcomes, strict=True)):
            if refusal:
                self.refused(user, name, raw, refusal)
        await self._commit_audit()
        return outcomes

    async def give_setpoints(self, setpoints: Mapping[tuple[str, str], float]) -> None:
        """Send the setpoints that a reload has moved, by loop and CV. Hold `in_order`.

        As commands, they overrule one that a scan has yet to take, and outlive this host.
        """
        orders = []
        for (loop, cv), value in setpoints.items():
            view, command = self._loops[loop], Command(0, Action.SETPOINT, cv, value)
            target, elsewhere = view.requests.target, self.shared and self.shared.objection(loop)
            if not (elsewhere or self._obstacle(view, command, target, 0)):
                orders.append(self._orders.draft(view, command, target))
        if self.shared and orders:
            await self.shared.share(orders, [order.command.id for order in orders])
        for order in orders:
            self._ledger.remember(self._orders.as_fact(order))
            self._orders.accept(order, time.time())
            self._deliver(order)

    def refused(self, user: User, name: str, value: object, refusal: Refusal) -> None:
        if refusal.status == _TOO_FAST.status and not self._flood_rows.take(user.name):
            return  # a flood must not fill the audit trail
        name = name[:MAX_TEXT]
        self.last_refusal = f"{name}: {refusal.reason}"
        if view := self._loops.get(folder_of(name)):
            view.last_refusal = self.last_refusal
        event = self._event(user, name, value)
        self._ledger.note(event._replace(kind="refusal", message=": ".join(refusal)))

    def _admit(self, user: User, name: str, raw: object) -> tuple[Tag, Value] | Refusal:
        tag = self._tags.find(name)
        if not (self._writes.take(user.name) or self._is_permitted_stop(user, tag, raw)):
            return _TOO_FAST
        return self.permitted(user, tag, raw)

    def permitted(self, user: User, tag: Tag | None, raw: object) -> tuple[Tag, Value] | Refusal:
        """The value in the tag's own type, if this user may write it on this host."""
        if tag is None:
            return _NO_SUCH_TAG
        if tag.role is None:
            return Refusal("BadNotWritable", "this tag is read-only")
        if not user.may(tag.role):
            reason = f"this needs the role {tag.role}, and {user.name} has the role {user.role}"
            return Refusal("BadUserAccessDenied", reason)
        if (
            self.shared
            and not isinstance(tag.effect, Do)
            and (elsewhere := self.shared.objection(folder_of(tag.name)))
        ):
            return elsewhere
        value = _typed(tag, raw)
        return value if isinstance(value, Refusal) else (tag, value)

    def _did_you_mean(self, name: str) -> Refusal:
        near = difflib.get_close_matches(name[:MAX_TEXT], self._tags.of(folder_of(name)), 1)
        hint = f"; did you mean {near[0]}?" if near else ""
        return _NO_SUCH_TAG._replace(reason=_NO_SUCH_TAG.reason + hint)

    def _is_permitted_stop(self, user: User, tag: Tag | None, raw: object) -> bool:
        if not (tag and tag.role and user.may(tag.role) and isinstance(tag.effect, Ask)):
            return False
        if tag.effect.action not in (Action.MODE, Action.ABORT_TEST):
            return False
        view = self._loops[folder_of(tag.name)]
        return _is_stop(view, tag.effect.action, _typed(tag, raw), view.requests.target)

    async def _carry_out(self, user: User, tag: Tag, value: Value) -> Refusal | None:
        event, effect = self._event(user, tag.name, value), tag.effect
        assert isinstance(effect, Change | Do)
        try:
            if isinstance(effect, Change):
                await self._change(event, value)
                return None
            outcome = await effect.run(user, value)
            if isinstance(outcome, Refusal):
                return outcome
            for row in outcome or [event]:
                loop = row.loop or event.loop
                self._ledger.note(row._replace(loop=loop, subject=tag.name, user=user.name))
        except InputError as error:
            status = "BadOutOfRange" if isinstance(effect, Change) else "BadConfigurationError"
            return Refusal(status, str(error))
        except StorageError as error:
            return _unstored(error)
        except DeadlineExceeded as error:
            return Refusal("BadTimeout", str(error))
        return None

    async def _ask(
        self, user: User, asks: list[tuple[int, Tag, Value]], outcomes: list[Refusal | None]
    ) -> None:
        if not asks:
            return
        async with self.in_order:
            staged = list(self._stage(user, asks, outcomes))
            tags = {s.tag.name: s.tag for s in staged}
            before = {name: str(tag.read()) for name, tag in tags.items()}
            staged = await self._shared(staged, outcomes)
            facts = {k: v for s in staged for k, v in self._orders.as_fact(s.order).items()}
            try:
                await self._ledger.commit(facts, self._events(user, staged, before))
            except StorageError as error:
                for place, order, _, is_stop in staged:
                    # A full disk must never keep a loop in auto, and etcd has stored it anyway.
                    if not (is_stop or self.shared):
                        outcomes[place] = _unstored(error)
                    elif order.loop in self._loops:
                        self._ledger.remember(self._orders.as_fact(order))
                kept = [s for s in staged if outcomes[s.place] is None]
                for event in self._events(user, kept, before):
                    self._ledger.note(event)
            for place, order, *_ in staged:
                if outcomes[place] is None and order.loop in self._loops:
                    self._orders.accept(order, time.time())
                    self._deliver(order)
        if self.shared:
            unsure = await self.shared.confirm(s.order for s in staged)
            for place, order, *_ in staged:
                outcomes[place] = unsure.get(order.command.id)

    async def _shared(self, staged: list[_Staged], outcomes: list[Refusal | None]) -> list[_Staged]:
        """In a standby pair, stores the commands in etcd. Returns those that may go ahead."""
        if not self.shared:
            return staged
        urgent = {s.order.command.id for s in staged if s.is_stop}
        refused = await self.shared.share([s.order for s in staged], urgent)
        for place, order, *_ in staged:
            outcomes[place] = refused.get(order.command.id)
        return [s for s in staged if outcomes[s.place] is None and s.order.loop in self._loops]

    def _stage(
        self, user: User, asks: list[tuple[int, Tag, Value]], outcomes: list[Refusal | None]
    ) -> Iterable[_Staged]:
        targets: dict[str, Mode] = {}
        queued: Counter[str] = Counter()
        for place, admitted, value in asks:
            # A reload may have come in between.
            view, tag = self._loops.get(folder_of(admitted.name)), self._tags.find(admitted.name)
            if not (view and tag and isinstance(tag.effect, Ask)):
                outcomes[place] = Refusal("BadNodeIdUnknown", "the tag has just been removed")
                continue
            command = Command(0, *tag.effect, value)
            target = targets.get(view.name) or view.requests.target
            is_stop = _is_stop(view, command.action, value, target)
            targets[view.name] = target
            outcomes[place] = (
                view.config.loop.objection(command, target)
                or (None if is_stop else self._obstacle(view, command, target, queued[view.name]))
                or unmet_precondition()
            )
            if outcomes[place] is None:
                order = self._orders.draft(view, command, target)
                queued[view.name] += 1
                if command.action is Action.MODE:
                    targets[view.name] = Mode(str(value))
                yield _Staged(place, order, tag, is_stop)

    def _obstacle(
        self, view: LoopView, command: Command, target: Mode, queued: int
    ) -> Refusal | None:
        if len(view.pending) + queued >= MAX_PENDING:
            return Refusal("BadTooManyOperations", "too many commands wait for the next scan")
        if command.action is Action.START_TEST:
            return _obstacle_to_test(view, plan.parse_plan(str(command.value)))
        if command.action is Action.SETPOINT:
            for master in map(self._loops.__getitem__, view.masters.get(command.signal, ())):
                if master.mode.writes and master.requests.target.writes:
                    reason = f"loop {master.name} is writing this setpoint; switch it off first"
                    return Refusal("BadInvalidState", reason)
            if view.spec.track_setpoint and target in (Mode.OFF, Mode.MANUAL):
                reason = f"in {target} the setpoint follows the measurement; request auto first"
                return Refusal("BadInvalidState", reason)
        return None

    def _events(
        self, user: User, staged: list[_Staged], before: Mapping[str, str]
    ) -> Iterable[Event]:
        """A tag that is written twice has the first value as the old one of the second write."""
        shown = dict(before)
        for _, order, tag, _ in staged:
            event = self._event(user, tag.name, order.command.value, shown[tag.name])
            if tag.effect != Ask(Action.START_TEST):
                shown[tag.name] = event.new
            yield event

    def _event(self, user: User, name: str, value: object, old: str | None = None) -> Event:
        tag, loop = self._tags.find(name), folder_of(name)
        event = Event(time.time(), "write", loop if loop in self._loops else "", name, user.name)
        if tag and tag.button and isinstance(value, bool):
            return event._replace(message="requested" if value else "false, which does nothing")
        if old is None:
            old = str(tag.read()) if tag and tag.role and not tag.button else ""
        return event._replace(old=old, new=str(value)[: _longest(tag)])

    async def _commit_audit(self) -> None:
        with suppress(StorageError):  # it has its own alarm, and the events wait in memory
            await self._ledger.commit()


def _is_stop(view: LoopView, action: Action, value: object, target: Mode) -> bool:
    """Whether it takes a loop out of auto or manual, or aborts a test. No limit refuses that."""
    if action is Action.ABORT_TEST:
        repeated = any(order.command[1:] == (action, "", True) for order in view.pending[-1:])
        return value is True and view.testing and not repeated
    lower = value != target and value in (Mode.OFF, Mode.SHADOW, Mode.MANUAL)
    return action is Action.MODE and target.writes and lower


def _obstacle_to_test(view: LoopView, wanted: plan.Plan) -> Refusal | None:
    """A first check. The loop checks again at its scan, with fresh readings."""
    if view.testing:
        return TEST_UNDER_WAY
    start = {mv.name: view.manual(j) for j, mv in enumerate(view.spec.mvs)}
    if not wanted.in_auto and any(math.isnan(start[mv]) for mv in wanted.moves):
        return None
    setpoints = dict(zip(view.spec.names.cv, view.requests.setpoint, strict=True))
    found = plan.breaches(wanted, view.spec, start, setpoints)
    return Refusal("BadOutOfRange", "; ".join(found)) if found else None


def _longest(tag: Tag | None) -> int:
    if tag and tag.type is str and isinstance(tag.effect, Change):
        return model_message.MAX_CHARACTERS
    return plan.MAX_CHARACTERS if tag and tag.effect == Ask(Action.START_TEST) else MAX_TEXT


def _unstored(error: StorageError) -> Refusal:
    return Refusal("BadResourceUnavailable", f"it could not be stored: {error}")


def _typed(tag: Tag, raw: Any) -> Value | Refusal:
    """Any numeric type will do for a number, and 0 or 1 for a switch."""
    number = isinstance(raw, int | float) and not isinstance(raw, bool)
    if tag.type is str and isinstance(raw, str):
        if len(raw) > _longest(tag):
            return Refusal("BadOutOfRange", f"the text is longer than {_longest(tag)} characters")
        return raw.strip().lower() if tag.effect == Ask(Action.MODE) else raw
    if tag.type is bool and isinstance(raw, int | float) and raw in (0, 1):
        return bool(raw)
    if number and (raw != raw or (isinstance(raw, int) and abs(raw) >= 2**64)):
        return Refusal("BadOutOfRange", "the value must be a finite number")
    if tag.type is float and number:
        return float(raw)
    if tag.type is int and number and math.isfinite(raw) and raw == int(raw):
        return int(raw)
    return Refusal("BadTypeMismatch", f"this tag takes {_WANTED[tag.type]}")
