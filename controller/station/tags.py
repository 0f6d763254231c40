"""What an operator tag is. The OPC UA server and the console show and write the same ones."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

from controller.journal.ledger import Event
from controller.loop.inputs import GOOD, Action
from controller.loop.requests import Refusal
from controller.security.users import Role, User
from controller.station.changes import Changes
from controller.station.view import LoopView

STATION_FOLDER = "Station"

Value: TypeAlias = float | int | bool | str


class Ask(NamedTuple):
    """A write is a command to the loop."""

    action: Action
    signal: str = ""


class Change(NamedTuple):
    """A write changes the loop's configuration. `edit` may raise InputError, and its None
    drops all online changes."""

    edit: Callable[[Any], Changes | None]


class Do(NamedTuple):
    """A write is carried out by the station itself. `run` may return its own audit rows."""

    run: Callable[[User, Any], Awaitable[Refusal | list[Event] | None]]


class Tag(NamedTuple):
    name: str
    type: type  # float, int, bool or str
    read: Callable[[], Value]
    help: str
    unit: str = ""
    range: tuple[float, float] | None = None
    role: Role | None = None  # the least that may write it; None if nobody may
    effect: Ask | Change | Do | None = None
    status: Callable[[], str] = lambda: GOOD
    button: bool = False  # a write sets something off, and the tag keeps no value


class Tags:
    """A loop's tags are made when first asked for, and compute their values on demand."""

    def __init__(
        self,
        loops: Mapping[str, LoopView],
        of_loop: Callable[[LoopView], Iterable[Tag]],
        of_station: Callable[[], Iterable[Tag]],
    ) -> None:
        self._loops = loops
        self._of_loop = of_loop
        self._of_station = of_station
        self._made: dict[str, dict[str, Tag]] = {}

    def of(self, folder: str) -> Mapping[str, Tag]:
        """By full name: a loop's tags, or the station's. Empty if there is no such folder."""
        if folder not in self._made:
            view = self._loops.get(folder)
            if view is None and folder != STATION_FOLDER:
                return {}
            tags = self._of_loop(view) if view else self._of_station()
            named = (tag._replace(name=f"{folder}.{tag.name}") for tag in tags)
            self._made[folder] = {tag.name: tag for tag in named}
        return self._made[folder]

    def find(self, name: str) -> Tag | None:
        return self.of(folder_of(name)).get(name)

    def forget(self, folder: str) -> None:
        self._made.pop(folder, None)


def folder_of(name: str) -> str:
    return name.partition(".")[0]
