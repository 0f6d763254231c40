"""Who owns what, as the station knows it, and the sharing of changes with the other hosts."""

import asyncio
import math
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from controller.config.settings import Config, StandbySettings, Unit
from controller.config.standby import owned_units
from controller.errors import InputError
from controller.ipc.messages import Duties, Order, Standing, Synced
from controller.loop.orders import Refusal
from controller.security.users import Role, User
from controller.standby.etcd import Etcd, EtcdError, Json, transaction
from controller.standby.mirror import Mirror
from controller.standby.records import ORDER, OWNER, WISH, RecordError, SharedOrder, Wish, encoded
from controller.station.orders import tag_of
from controller.station.standby.unshared import Unshared

if TYPE_CHECKING:
    from controller.station.station import Station

POLL_S = 0.25
ANNOUNCE_S = 2.5  # how long a write waits for the plant's echo, which takes up to two scans
NO_ETCD = "BadResourceUnavailable"


class Ownership(NamedTuple):
    """Of one unit, as this host knows it."""

    unit: str
    loops: tuple[str, ...]
    owner: str  # empty if there is none, or it is not known
    epoch: int
    standbys: tuple[str, ...]  # the other hosts that are ready to take it
    fenced: bool
    here: bool  # this host is the owner


class Peers:
    def __init__(self, station: "Station", settings: StandbySettings) -> None:
        self.settings = settings
        self.etcd = Etcd(settings)
        self.mirror = Mirror(self.etcd)
        self.units: dict[str, Unit] = {}  # by loop
        self.unshared = Unshared(station.ledger, station.alarms)
        # By loop: the fingerprint of etcd's online changes as last dealt with, and what was lost.
        self.applied: dict[str, tuple[str, str]] = {}
        self._told: dict[str, tuple[object, Synced]] = {}  # by loop: over which channel, and what
        self._station = station
        self._duties: dict[int, Duties] = {}
        self._standings: dict[str, Standing] = {}
        self._ready: dict[str, set[str]] = {}
        self._trouble = ""
        self._started_at = time.monotonic()
        # Refused for want of an answer, and perhaps stored all the same.
        self._doubtful: list[tuple[str, SharedOrder]] = []

    @property
    def trouble(self) -> str:
        """Why this host cannot use etcd, or empty."""
        workers = self._station.fleet.workers
        of_workers = (d.trouble for worker, d in self._duties.items() if worker in workers)
        return self.mirror.trouble or self._trouble or next(filter(None, of_workers), "")

    def reconfigure(self, config: Config) -> None:
        self.units = self._units(config)
        self._told = {loop: told for loop, told in self._told.items() if loop in self.units}

    def require_same_units(self, config: Config) -> None:
        for loop, unit in self._units(config).items():
            was = self.units.get(loop, unit)
            if (was.loops, was.fence) != (unit.loops, unit.fence):
                raise InputError(f"loop.{loop}: a change of its unit needs a restart")

    def hear(self, duties: Duties) -> None:
        self._duties[duties.worker] = duties
        self._standings |= {standing.unit: standing for standing in duties.units}

    @property
    def all_reported(self) -> bool:
        return all(unit.name in self._standings for unit in self.units.values())

    def standing(self, loop: str) -> Standing:
        """As the loop's worker last reported it, if that worker is still there."""
        name, view = self.units[loop].name, self._station.loops[loop]
        standing = self._standings.get(name) if view.scanning else None
        return standing or Standing(name, reason="the loop is not being scanned on this host")

    def ownership(self, loop: str) -> Ownership:
        unit, epoch = self.units[loop], self.standing(loop).epoch
        owner, here = self.settings.host if epoch else "", bool(epoch)
        with suppress(RecordError):
            if not (here or self.mirror.trouble) and (held := self.mirror.tenure(OWNER, unit.name)):
                owner, epoch = held.host, held.epoch
        standbys = tuple(h for h, units in self._ready.items() if unit.name in units and h != owner)
        return Ownership(unit.name, unit.loops, owner, epoch, standbys, bool(unit.fence), here)

    def ownerships(self) -> list[Ownership]:
        return [self.ownership(loop) for loop, unit in self.units.items() if loop == unit.name]

    async def refresh(self) -> None:
        try:
            if await self.mirror.refresh():
                self._ready = {host: self.mirror.ready_units(host) for host in self.settings.hosts}
            await self._withdraw_doubtful()
            self._trouble = ""
        except (EtcdError, RecordError) as error:
            self._ready, self._trouble = {}, str(error)
            self.mirror.trouble = self._trouble

    def tell_workers(self, loops: Iterable[str]) -> None:
        """Only once a worker has been sent the loop's present settings."""
        for loop in loops:
            if channel := self._station.fleet.channel_if_current(loop):
                applied, lost = self.applied.get(loop, (None, ""))
                synced = Synced(loop, applied, lost, loop in self.unshared.loops)
                if self._told.get(loop) != (channel, synced):
                    self._told[loop] = channel, synced
                    channel.send(synced)

    def objection(self, loop: str) -> Refusal | None:
        """Why this host cannot take a write to `loop`."""
        ownership, host = self.ownership(loop), self.settings.host
        if ownership.here:
            return None
        if ownership.owner in ("", host):
            reason = self.standing(loop).reason
            return Refusal("BadInvalidState", f"host {host} does not own this loop ({reason})")
        reason = f"host {host} is a standby for this loop; write to its owner, {ownership.owner}"
        return Refusal("BadInvalidState", reason)

    async def share(self, orders: Sequence[Order], urgent: Collection[int]) -> dict[int, Refusal]:
        """Store them in etcd. Returns the refusals, by id. `urgent` ones go ahead without etcd."""
        keyed = {_key(order): order for order in orders}  # the last for each tag
        shared = {key: SharedOrder(*o.command, o.expires_at) for key, o in keyed.items()}
        puts = [
            (keyed[k].loop, [self.etcd.put(k, encoded(record))]) for k, record in shared.items()
        ]
        refusals = dict(zip(keyed, await self.store(puts), strict=True))
        refused = {o.command.id: refusal for o in orders if (refusal := refusals[_key(o)])}
        unstored = [o for o in orders if (r := refusals[_key(o)]) and r.status == NO_ETCD]
        obstacles = await self.go_on_alone(
            {o.loop: refused[o.command.id] for o in unstored if o.command.id not in urgent}
        )
        for order in unstored:
            loop, (number, action, signal, value) = order.loop, order.command
            if loop in obstacles and number not in urgent:
                refused[number] = obstacles[loop]
                self._doubtful = [*self._doubtful[-1000:], (_key(order), shared[_key(order)])]
            elif loop in self.units:
                del refused[number]
                write = {tag_of(loop, action, signal): str(value)[:80]}
                self.unshared.add(loop, self.standing(loop).epoch, write, number)
        self.tell_workers({order.loop for order in unstored})
        return refused

    async def go_on_alone(self, unstored: Mapping[str, Refusal]) -> dict[str, Refusal]:
        """By loop: why a write that etcd did not store cannot be taken on this host's word either.

        An owner that no standby has replaced by now is on its own, and must stay operable.
        """
        obstacles = {loop: why for loop in unstored if (why := self._too_soon(loop))}
        for loop in unstored.keys() - obstacles.keys():
            self.unshared.add(loop, self.standing(loop).epoch, {})
        for loop in await self._unannounced(unstored.keys() - obstacles.keys()):
            obstacles[loop] = (
                "and the plant has yet to show that this host is on its own; "
                "try again after two scans"
            )
        return {
            loop: Refusal(NO_ETCD, f"{unstored[loop].reason}, {why}")
            for loop, why in obstacles.items()
        }

    async def confirm(self, orders: Iterable[Order]) -> dict[int, Refusal]:
        """Once they are on their way to the scan. By id: those that a takeover could still undo."""
        entries = self.unshared.loops
        alone = [
            order
            for order in orders
            if order.loop in entries and order.command.id <= entries[order.loop].last_command
        ]
        unsure = await self._unannounced({order.loop for order in alone})
        reason = (
            "this host is carrying it out, but it has no etcd and the plant has not answered yet, "
            "so a standby that takes over now would not know; watch the loop's mode and owner"
        )
        return {o.command.id: Refusal("BadTimeout", reason) for o in alone if o.loop in unsure}

    async def store(self, puts: Sequence[tuple[str, Sequence[Json]]]) -> list[Refusal | None]:
        """Each loop's operations land only while this host still owns it."""
        try:
            if self.mirror.trouble:
                raise EtcdError(self.mirror.trouble)
            held = await self.etcd.commit([self._as_owner(*put) for put in puts])
        except EtcdError as error:
            return [Refusal(NO_ETCD, f"etcd is lost ({error})")] * len(puts)
        lost = Refusal("BadInvalidState", "this host has just lost the loop; look at its owner")
        return [None if ok else lost for ok in held]

    async def hand_over(self, loop: str, user: User, host: str) -> Refusal | None:
        """Returns once `host` has the loop's unit."""
        await self.refresh()
        ownership = self.ownership(loop)
        if refusal := self._obstacle(ownership, user, host):
            return refusal
        if ownership.owner == host:
            return None
        # The wish expires by itself, or a host that died just now would block all the others.
        seconds = self.settings.lease_s + math.ceil(self._longest_tick_s(loop))
        try:
            lease, seconds = await self.etcd.grant(seconds)
            wish = self.etcd.put(f"{WISH}/{ownership.unit}", encoded(Wish(host)), lease)
            await self.etcd.commit([transaction([], [wish])])
        except EtcdError as error:
            return Refusal("BadResourceUnavailable", f"etcd did not confirm it: {error}")
        deadline = time.monotonic() + seconds + 1
        while time.monotonic() < deadline:
            await asyncio.sleep(POLL_S / 2)
            if (now := self.ownership(loop)).owner == host and now.here == (
                host == self.settings.host
            ):
                return None
        return Refusal("BadTimeout", f"host {host} did not take the unit within {seconds} s")

    def _obstacle(self, ownership: Ownership, user: User, host: str) -> Refusal | None:
        if host not in self.settings.hosts:
            return Refusal("BadOutOfRange", f"the hosts are {', '.join(self.settings.hosts)}")
        if ownership.owner and not user.may(Role.ENGINEER):
            reason = f"taking a loop from its owner needs the role {Role.ENGINEER}"
            return Refusal("BadUserAccessDenied", reason)
        if self.mirror.trouble:
            return Refusal("BadResourceUnavailable", f"etcd is lost: {self.mirror.trouble}")
        if host not in (ownership.owner, *ownership.standbys):
            reason = f"host {host} is not ready: it must be running, and see the plant and etcd"
            return Refusal("BadInvalidState", reason)
        return None

    def _longest_tick_s(self, loop: str) -> float:
        unit = self.units[loop]
        return min(unit.period_s, 2 * self._station.config.plants[unit.plant].timeout_s)

    def _as_owner(self, loop: str, operations: Sequence[Json]) -> Json:
        standing = self.standing(loop)
        # An owner between two leases has no key, and no revision is -1.
        owns = self.etcd.created_at(f"{OWNER}/{standing.unit}", standing.revision or -1)
        return transaction([owns], operations)

    def _too_soon(self, loop: str) -> str:
        if not self.units[loop].fence:
            return "and without a fence this host writes nothing"
        wait_s = 2 * self.settings.lease_s + 2 * self.units[loop].period_s
        left_s = math.ceil(wait_s - time.monotonic() + max(self.mirror.heard_at, self._started_at))
        advice = f"so a standby may be taking over; look at the owner, and try again in {left_s} s"
        return advice if left_s > 0 else ""

    async def _unannounced(self, loops: Collection[str]) -> list[str]:
        """Waits for the fences to echo that these loops have unshared writes. Returns the rest."""
        deadline = time.monotonic() + ANNOUNCE_S
        while True:
            fenced = (loop for loop in loops if loop in self.units and self.units[loop].fence)
            loops = [loop for loop in fenced if not self.standing(loop).announced]
            if not loops or time.monotonic() > deadline:
                return loops
            self.tell_workers(loops)
            await asyncio.sleep(0.02)

    async def _withdraw_doubtful(self) -> None:
        etcd, doubtful = self.etcd, list(self._doubtful)
        entries = ((key, self.mirror.entry(*key.split("/", 1)), o) for key, o in doubtful)
        await etcd.commit(
            [
                transaction([etcd.modified_at(key, entry.modified)], [etcd.delete(key)])
                for key, entry, order in entries
                if entry and entry.text == encoded(order)
            ]
        )
        self._doubtful = [item for item in self._doubtful if item not in doubtful]

    def _units(self, config: Config) -> dict[str, Unit]:
        units: Iterable[Unit] = owned_units(self.settings, config.loops.values())
        return {loop: unit for unit in units for loop in unit.loops}


def _key(order: Order) -> str:
    return f"{ORDER}/{order.loop}/{tag_of('', order.command.action, order.command.signal)}"
