"""Stores each write in etcd before it is acknowledged, or keeps track of it while etcd is lost."""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from controller.ipc.messages import Order, Synced, UnitStatus
from controller.loop.requests import Refusal
from controller.standby.etcd import EtcdError, Json, transaction
from controller.standby.records import Kind, SharedOrder, encoded
from controller.station.orders import tag_of
from controller.station.standby.local import LocalStation
from controller.station.standby.peers import Peers

ANNOUNCE_S = 2.5  # how long a write waits for the plant's echo, which takes up to two scans
NO_ETCD = "BadResourceUnavailable"
CONTESTED = Refusal(
    "BadInvalidState",
    "this host has just taken over, and the last owner may write until the plant has echoed "
    "that; try again after two scans",
)
_FACT = "unshared"  # by loop


class Unshared(NamedTuple):
    """What an owner has acknowledged for one loop without etcd."""

    epoch: int = 0
    at: float = 0.0  # Unix seconds, of the last write
    last_command: int = 0
    writes: Mapping[str, str] = {}  # each tag or key, with its last value


class SharedWrites:
    def __init__(self, station: LocalStation, peers: Peers) -> None:
        self.unshared = {loop: Unshared(**f) for loop, f in station.ledger.facts(_FACT).items()}
        # By loop: the fingerprint of etcd's online changes as last dealt with, and what was lost.
        self.applied: dict[str, tuple[str, str]] = {}
        self._told: dict[str, tuple[object, Synced]] = {}  # by loop: over which channel, and what
        self._station, self._peers, self._etcd = station, peers, peers.etcd
        self._started_at = time.monotonic()
        # Refused for want of an answer, and perhaps stored all the same.
        self._doubtful: list[tuple[str, SharedOrder]] = []

    def note_unshared(self, loop: str, writes: Mapping[str, str], command: int = 0) -> None:
        """It is stored with the ledger's next commit, which is the write's own."""
        was = self.unshared.get(loop, Unshared())
        epoch, last = max(was.epoch, self._peers.status(loop).epoch), max(was.last_command, command)
        self.unshared[loop] = Unshared(epoch, time.time(), last, {**was.writes, **writes})
        self._station.ledger.remember({(_FACT, loop): self.unshared[loop]._asdict()})

    def forget_unshared(self, loop: str, lost_to: str = "") -> None:
        """`lost_to` is the host that took over without these writes, if one did."""
        unshared = self.unshared.pop(loop).writes
        writes = ", ".join(f"{key} = {value}" for key, value in unshared.items())
        self._station.ledger.remember({(_FACT, loop): None})
        if lost_to and writes:
            message = (
                f"host {lost_to} took over without these, which were acknowledged here while etcd "
                f"was lost: {writes}; write them again on the owner"
            )
            self._station.alarms.happened(loop, "lost", ", ".join(unshared), message)

    def tell_workers(self, loops: Iterable[str]) -> None:
        """Only once a worker has been sent the loop's present settings."""
        for loop in loops:
            if channel := self._station.fleet.channel_if_current(loop):
                applied, lost = self.applied.get(loop, (None, ""))
                synced = Synced(loop, applied, lost, loop in self.unshared)
                if self._told.get(loop) != (channel, synced):
                    self._told[loop] = channel, synced
                    channel.send(synced)

    def objection(self, loop: str) -> Refusal | None:
        """Why this host cannot take a write to `loop`."""
        ownership, host = self._peers.ownership(loop), self._peers.settings.host
        if ownership.here:
            return None
        if ownership.owner in ("", host):
            reason = self._peers.status(loop).reason
            return Refusal("BadInvalidState", f"host {host} does not own this loop ({reason})")
        reason = f"host {host} is a standby for this loop; write to its owner, {ownership.owner}"
        return Refusal("BadInvalidState", reason)

    async def share(self, orders: Sequence[Order], urgent: Collection[int]) -> dict[int, Refusal]:
        """Store them in etcd. Returns the refusals, by id. `urgent` ones go ahead without etcd."""
        contested = await self.contested({o.loop for o in orders if o.command.id not in urgent})
        early = {o.command.id for o in orders if o.loop in contested}.difference(urgent)
        orders = [order for order in orders if order.command.id not in early]
        keyed = {_key(order): order for order in orders}  # the last for each tag
        shared = {key: SharedOrder(*o.command, o.expires_at) for key, o in keyed.items()}
        puts = [(o.loop, [self._etcd.put(key, encoded(shared[key]))]) for key, o in keyed.items()]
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
            elif loop in self._peers.units:
                del refused[number]
                write = {tag_of(loop, action, signal): str(value)[:80]}
                self.note_unshared(loop, write, number)
        self.tell_workers({order.loop for order in unstored})
        return refused | dict.fromkeys(early, CONTESTED)

    async def contested(self, loops: Collection[str]) -> list[str]:
        """Waits for the fences to shut out earlier owners. Returns the loops where they do not."""
        return await self._await_echo(loops, lambda status: not status.contested)

    async def go_on_alone(self, unstored: Mapping[str, Refusal]) -> dict[str, Refusal]:
        """Prepare to take writes that etcd did not store. Returns the refusals, by loop.

        An owner that no standby has replaced by now is on its own, and must stay operable.
        """
        obstacles = {loop: why for loop in unstored if (why := self._too_soon(loop))}
        for loop in unstored.keys() - obstacles.keys():
            self.note_unshared(loop, {})
        for loop in await self._await_echo(unstored.keys() - obstacles.keys(), _announced):
            obstacles[loop] = (
                "and the plant has yet to show that this host is on its own; "
                "try again after two scans"
            )
        return {k: Refusal(NO_ETCD, f"{unstored[k].reason}, {why}") for k, why in obstacles.items()}

    async def confirm(self, orders: Iterable[Order]) -> dict[int, Refusal]:
        """Call once they are sent to the worker. Returns, by id, any that another host may undo."""
        orders, none = list(orders), Unshared()
        alone = [o for o in orders if o.command.id <= self.unshared.get(o.loop, none).last_command]
        unannounced, contested = await asyncio.gather(
            self._await_echo({order.loop for order in alone}, _announced),
            self.contested({order.loop for order in orders}),
        )
        unsure = [o for o in alone if o.loop in unannounced]
        unsure += [o for o in orders if o.loop in contested]
        reason = (
            "this host is carrying it out, but the plant has not echoed that yet, so another host "
            "could still control without it; watch the loop's mode and owner"
        )
        return {order.command.id: Refusal("BadTimeout", reason) for order in unsure}

    async def store(self, puts: Sequence[tuple[str, Sequence[Json]]]) -> list[Refusal | None]:
        """Each loop's operations land only while this host still owns it."""
        try:
            if self._peers.mirror.trouble:
                raise EtcdError(self._peers.mirror.trouble)
            held = await self._etcd.commit([self._as_owner(*put) for put in puts])
        except EtcdError as error:
            return [Refusal(NO_ETCD, f"etcd is lost ({error})")] * len(puts)
        lost = Refusal("BadInvalidState", "this host has just lost the loop; look at its owner")
        return [None if ok else lost for ok in held]

    def _as_owner(self, loop: str, operations: Sequence[Json]) -> Json:
        status = self._peers.status(loop)
        # An owner between two leases has no key; -1 then makes the condition fail.
        owns = self._etcd.created_at(f"{Kind.OWNER}/{status.unit}", status.revision or -1)
        return transaction([owns], operations)

    def _too_soon(self, loop: str) -> str:
        peers, unit = self._peers, self._peers.units[loop]
        if not unit.fence:
            return "and without a fence this host writes nothing"
        wait_s = 2 * peers.settings.lease_s + 2 * unit.period_s
        left_s = math.ceil(wait_s - time.monotonic() + max(peers.mirror.heard_at, self._started_at))
        advice = f"so a standby may be taking over; look at the owner, and try again in {left_s} s"
        return advice if left_s > 0 else ""

    async def _await_echo(
        self, loops: Collection[str], shown: Callable[[UnitStatus], bool]
    ) -> list[str]:
        """Returns the fenced loops whose echo has not shown it within ANNOUNCE_S."""
        deadline = time.monotonic() + ANNOUNCE_S
        while True:
            units = self._peers.units
            fenced = (loop for loop in loops if loop in units and units[loop].fence)
            loops = [loop for loop in fenced if not shown(self._peers.status(loop))]
            if not loops or time.monotonic() > deadline:
                return loops
            self.tell_workers(loops)
            await asyncio.sleep(0.02)

    async def withdraw_doubtful(self) -> None:
        """Call with a fresh mirror."""
        etcd, doubtful = self._etcd, list(self._doubtful)
        deletions = [
            transaction([etcd.modified_at(key, entry.modified)], [etcd.delete(key)])
            for key, order in doubtful
            if (entry := self._peers.mirror.entry(*key.split("/", 1)))
            and entry.text == encoded(order)
        ]
        with suppress(EtcdError):  # the next round tries again
            await etcd.commit(deletions)
            self._doubtful = [item for item in self._doubtful if item not in doubtful]


def _announced(status: UnitStatus) -> bool:
    return status.announced


def _key(order: Order) -> str:
    return f"{Kind.ORDER}/{order.loop}/{tag_of('', order.command.action, order.command.signal)}"
