"""The station's half of `from_plant` and `to_plant`. The workers talk to the plant."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping

from controller.ipc.messages import Display, FaceplateState, PlantWrite, PlantWrites, Shown
from controller.journal.ledger import Event, Ledger
from controller.link.mapped import REQUESTED_MODE
from controller.loop.inputs import Action
from controller.loop.requests import Refusal
from controller.loop.spec import Mode
from controller.security.users import Role, User
from controller.station import codes
from controller.station.alarms import Alarms
from controller.station.commands import Commands
from controller.station.fleet import Fleet
from controller.station.orders import GRACE_S
from controller.station.starts import PLANT_MODE
from controller.station.tags import STATION_FOLDER, Ask, Tag, Tags
from controller.station.time_slices import in_slices
from controller.station.view import LoopView

UPDATE_S = 0.2
MAX_BUSY = 0.1  # the share of the station's time that displays may take
_LATE_S = 3.0  # beyond this, the audit trail also says when a mode was asked for
_TROUBLE, _REFUSED = "dcs", "command"  # kinds of alarm


def _full_name(loop: str, name: str) -> str:
    return name if name.startswith(f"{STATION_FOLDER}.Alarms") else f"{loop}.{name}"


class Faceplates:
    def __init__(
        self,
        loops: Mapping[str, LoopView],
        tags: Tags,
        fleet: Fleet,
        alarms: Alarms,
        ledger: Ledger,
        commands: Commands,
        write_all: Callable[[User, list[tuple[str, object]]], Awaitable[list[Refusal | None]]],
    ) -> None:
        self._loops, self._tags, self._fleet = loops, tags, fleet
        self._alarms, self._ledger = alarms, ledger
        self._commands, self._write_all = commands, write_all
        self._mapped: list[LoopView] = []
        self._received: asyncio.Queue[PlantWrites] = asyncio.Queue()
        self._last_received: dict[str, int] = {}
        self._answered: dict[str, int] = {}
        self._told: dict[str, tuple[object, ...]] = {}

    def reconfigure(self) -> None:
        self._mapped = [view for view in self._loops.values() if view.config.tags.mapped]
        for view in self._loops.values():
            if not view.config.tags.mapped:
                self._alarms.conditions(view.name, (_TROUBLE,), ())
        self._told.clear()

    def receive(self, message: PlantWrites | FaceplateState) -> None:
        loop = message.loop
        if not ((view := self._fleet.view_of(loop)) and view.config.tags.mapped):
            return
        if isinstance(message, FaceplateState):
            self._alarms.conditions(loop, (_TROUBLE,), [(_TROUBLE, *t) for t in message.troubles])
            if list(message.mode) != self._ledger.fact(PLANT_MODE, loop):
                self._ledger.remember({(PLANT_MODE, loop): list(message.mode)})
        elif self._last_received.get(loop) != message.id:  # or it was only sent again
            self._last_received[loop] = message.id
            self._received.put_nowait(message)

    async def serve(self) -> None:
        """Run as a task. Each loop's writes have their own, so that a design delays no other's."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_shown())
            while True:
                tasks.create_task(self._take(await self._received.get()))

    async def _keep_shown(self) -> None:
        while True:
            busy_s = 0.0
            async for view in in_slices(self._mapped):
                began = time.thread_time()
                self._show(view)
                busy_s += time.thread_time() - began
            await asyncio.sleep(max(UPDATE_S, busy_s / MAX_BUSY))

    def _show(self, view: LoopView) -> None:
        channel = view.name in self._loops and self._fleet.channel_if_current(view.name)
        if channel and view.known:
            display = Display(view.name, dict(self._values(view)), self._answered.get(view.name, 0))
            if (told := (channel, repr(display))) != self._told.get(view.name):  # NaN equals NaN
                self._told[view.name] = told
                channel.send(display)

    def _values(self, view: LoopView) -> Iterator[tuple[str, Shown]]:
        """Those to show, and those that the plant's tag should agree with."""
        tags = view.config.tags
        for place, entry in enumerate(tags.mapped):
            tag = self._tags.find(_full_name(view.name, entry.name))
            if tag and (place >= len(tags.from_plant) or _stands(tag, view)):
                yield entry.name, codes.shown(tag, view, self._alarms)

    async def _take(self, message: PlantWrites) -> None:
        loop = message.loop
        while loop in self._loops and not self._loops[loop].known:
            await asyncio.sleep(UPDATE_S)  # a new station has yet to hear the loop's mode
        if view := self._loops.get(loop):
            await self._write(view, message.writes)
        self._answered[loop] = message.id
        if view:
            self._show(view)

    async def _write(self, view: LoopView, asked: tuple[PlantWrite, ...]) -> None:
        loop, mapped = view.name, {entry.name for entry in view.config.tags.from_plant}
        user = User(f"plant {view.config.tags.plant}", Role(view.config.tags.plant_role))
        outcomes: dict[PlantWrite, Refusal | None] = {}
        turns: dict[PlantWrite, int] = {}
        for write in asked:
            tag = self._tags.find(f"{loop}.{write.name}")  # a reload may have come in between
            if not (tag and write.name in mapped) or (tag.button and write.value == 0):
                continue
            if write.name == REQUESTED_MODE and time.time() - write.at > _LATE_S:
                message = f"the plant asked for {write.value}; the station heard of it only later"
                self._ledger.note(Event(write.at, "service", loop, tag.name, message=message))
            outcomes[write] = late = _stale(view, tag, write)
            if late:
                self._commands.refused(user, tag.name, write.value, late)
            else:
                turns[write] = _turn(tag, write)
        writes = sorted(turns, key=turns.__getitem__)
        answers = await self._write_all(user, [(f"{loop}.{w.name}", w.value) for w in writes])
        outcomes.update(zip(writes, answers, strict=True))
        for (name, value, *_), refusal in outcomes.items() if loop in self._loops else ():
            if refusal:
                message = f"{name} = {value} from the plant was refused: {refusal.reason}"
                self._alarms.happened(loop, _REFUSED, f"{loop}.{name}", message)
            else:
                self._alarms.condition(loop, _REFUSED, f"{loop}.{name}", "")


def _stands(tag: Tag, view: LoopView) -> bool:
    """Whether only a write changes the tag, and it then keeps that value."""
    action = tag.effect.action if isinstance(tag.effect, Ask) else None
    follows = action is Action.SETPOINT and view.spec.track_setpoint
    return not (tag.button or follows or action in (Action.MODE, Action.MANUAL))


def _stale(view: LoopView, tag: Tag, write: PlantWrite) -> Refusal | None:
    """What starts or moves an output is carried out at once or not at all."""
    if write.objection:
        return Refusal("BadInvalidState", write.objection)
    is_mode = write.name == REQUESTED_MODE
    starts = write.value == Mode.AUTO or (
        write.value == Mode.MANUAL and not view.requests.target.writes
    )
    moves = isinstance(tag.effect, Ask) and tag.effect.action is Action.MANUAL
    if ((is_mode and starts) or moves) and not abs(time.time() - write.at) < GRACE_S:
        return Refusal("BadTimeout", f"it could not be taken within {GRACE_S:g} s; ask again")
    if is_mode and starts and view.requests.trip and not write.tripped:
        return Refusal("BadInvalidState", "the loop has tripped since it was asked for; ask again")
    return None


def _turn(tag: Tag, write: PlantWrite) -> int:
    """The order in which values that change together suit each other: a limit gives room before
    the room is used, and takes it afterwards. A mode comes before what needs that mode."""
    if write.name == REQUESTED_MODE:
        return 0 if write.value == Mode.AUTO else -3
    last, was = tag.name.rpartition(".")[2], tag.read()
    if (
        isinstance(write.value, str)
        or isinstance(was, str)
        or not ("Low" in last or "High" in last)
    ):
        return 1
    depth = 1 if last.startswith("Outer") else 0
    widens = (write.value > was) == ("High" in last)
    return -1 - depth if widens else 2 + depth
