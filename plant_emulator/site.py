"""Everything that one emulator plays: the copies of a plant, their clock and their script."""

import asyncio
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from plant_emulator import arrays
from plant_emulator.clock import Clock, Instant
from plant_emulator.errors import Refused
from plant_emulator.instruments import Reading
from plant_emulator.plant import Plant
from plant_emulator.spares import spare_tags
from plant_emulator.tags import Kind, Tag, plant_tags
from plant_emulator.unit import Options, Unit

ADVANCE_TO = "Clock.AdvanceTo"
LONGEST_STEP_S = 7 * 86400.0
LONGEST_REPLY_DELAY_S = 60.0
_SLICE_S = 3600.0  # a long step is taken in slices, between which other clients are served

Found: TypeAlias = tuple["Unit | Site", Tag]  # a tag, with its owner


class Event(NamedTuple):
    """A write that a script makes."""

    time_s: float
    tag: str
    value: object


@dataclass
class ServerFaults:
    reply_delay_s: float = 0.0
    service_level: float = 255.0

    def tags(self, folder: str) -> dict[str, Tag]:
        def tag(field: str, highest: float) -> Tag:
            return Tag(
                Kind.NUMBER,
                lambda _: getattr(self, field),
                lambda _, value: setattr(self, field, value),
                (0.0, highest),
            )

        return {
            f"{folder}.Fault.ReplyDelay": tag("reply_delay_s", LONGEST_REPLY_DELAY_S),
            f"{folder}.Fault.ServiceLevel": tag("service_level", 255.0),
        }


class Site:
    """Call `tick` once per request, so that all of a batch happens at one instant.

    A unit is only computed when something looks at it, which keeps idle copies free.
    """

    def __init__(
        self,
        plant: Plant,
        options: Options,
        clock: Clock,
        copies: int | None = None,
        script: Iterable[Event] = (),
    ) -> None:
        self.clock = clock
        self.now = Instant(0.0, clock.now().stamp)
        self.server, self.backup = ServerFaults(), ServerFaults()
        numbers = range(1, copies + 1) if copies else [""]
        prefixes = [f"{plant.prefix}{number}" for number in numbers]
        self.units = {prefix: Unit(plant, prefix, options, self.now) for prefix in prefixes}
        self._unit_tags = plant_tags(plant)
        self.arrays = arrays.arrays_of(list(self.units.values()), self._unit_tags)
        self._script = deque(sorted(script, key=lambda event: event.time_s))
        self._target_s = 0.0
        self._found: dict[str, tuple[Unit, Tag]] = {}
        self._stepping = asyncio.Lock()
        self._own_tags = {
            "Clock.Time": Tag(Kind.NUMBER, lambda site: site.now.time_s),
            ADVANCE_TO: Tag(Kind.NUMBER, lambda site: site._target_s, Site._aim_at),
            **self.server.tags("Server"),
            **self.backup.tags("Server.Backup"),
            **{name: array.tag() for name, array in self.arrays.items()},
            **spare_tags(),
        }

    def folders(self) -> list[str]:
        return list(dict.fromkeys([*self.units, arrays.FOLDER, "Clock", "Server"]))

    def names(self, folder: str) -> Iterator[str]:
        """The full names of all tags under one of `folders`."""
        if folder in self.units:
            return (f"{folder}.{name}" for name in self._unit_tags)
        return (name for name in self._own_tags if name.startswith(f"{folder}."))

    def find(self, name: str) -> Found | None:
        if found := self._found.get(name):
            return found
        prefix, _, rest = name.partition(".")
        if unit := self.units.get(prefix):
            tag = self._unit_tags.get(rest)
            return self._found.setdefault(name, (unit, tag)) if tag else None
        return (self, tag) if (tag := self._own_tags.get(name)) else None

    def tick(self) -> None:
        """Move to the clock's present, making each scripted write at its own time on the way."""
        now = self.clock.now()
        while self._script and self._script[0].time_s <= now.time_s:
            event = self._script.popleft()
            self.now = Instant(event.time_s, now.stamp)
            try:
                self.write(event.tag, event.value)
            except Refused as refusal:
                print(f"script: {event.tag} at {event.time_s:g} s: {refusal}", file=sys.stderr)
        self.now = now

    def known(self, name: str) -> Found:
        if found := self.find(name):
            return found
        raise Refused("BadNodeIdUnknown", "there is no such tag")

    def read(self, name: str) -> Reading:
        owner, tag = self.known(name)
        if isinstance(owner, Unit):
            owner.advance(self.now)
        value = tag.read(owner)
        return value if type(value) is Reading else Reading(value, "Good", self.now.stamp)

    def values(self, tags: Iterable[Found]) -> list[Any]:
        values = []
        for owner, tag in tags:
            if isinstance(owner, Unit):
                owner.advance(self.now)
            value = tag.read(owner)
            values.append(value.value if type(value) is Reading else value)
        return values

    def write(self, name: str, value: object) -> None:
        """Raises Refused. After a write of Clock.AdvanceTo, await `step`."""
        self.write_all([self.known(name)], [value])

    def write_all(self, tags: Iterable[Found], values: Iterable[object]) -> None:
        """As `write`. Those before the one that is refused have been written."""
        for (owner, tag), value in zip(tags, values, strict=True):
            if isinstance(owner, Unit):
                owner.advance(self.now)
            checked = tag.checked(value)
            assert tag.write is not None
            tag.write(owner, checked)

    def _aim_at(self, time_s: float) -> None:
        if not 0 <= time_s <= self.now.time_s + LONGEST_STEP_S:
            raise Refused("BadOutOfRange", "it takes a plant time at most a week ahead")
        self._target_s = max(self._target_s, time_s)
        if not self._stepping.locked():
            self.clock.hold(self.now.time_s)

    async def step(self) -> None:
        """Return once the plant has reached the time last written to Clock.AdvanceTo."""
        async with self._stepping:
            while (ahead_s := self._target_s - self.now.time_s) > 0:
                target_s = min(self._target_s, self.now.time_s + _SLICE_S)
                if wait_s := self.clock.pace(min(ahead_s, _SLICE_S)):
                    await asyncio.sleep(wait_s)
                self.clock.hold(target_s)
                self.tick()
                if ahead_s > _SLICE_S:
                    await self.catch_up()

    async def catch_up(self) -> None:
        """Compute every unit, so that none that goes unread builds up a backlog."""
        self.tick()
        for count, unit in enumerate(self.units.values()):
            unit.advance(self.now)
            unit.true_value(0)
            if count % 50 == 0:
                await asyncio.sleep(0)
