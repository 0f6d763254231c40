"""Who owns what, as the station knows it, and handovers."""

import asyncio
import math
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from controller.config.settings import Config, PlantSettings, StandbySettings, Unit
from controller.config.standby import owned_units
from controller.errors import InputError
from controller.ipc.messages import StandbyStatus, UnitStatus
from controller.loop.requests import Refusal
from controller.security.users import Role, User
from controller.standby.etcd import Etcd, EtcdError, transaction
from controller.standby.mirror import Mirror
from controller.standby.records import HandoverRequest, Kind, RecordError, encoded
from controller.station.standby.local import LocalStation

POLL_S = 0.25
_NOT_SCANNED = "the loop is not being scanned on this host"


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
    def __init__(self, station: LocalStation, settings: StandbySettings) -> None:
        self.settings = settings
        self.etcd = Etcd(settings)
        self.mirror = Mirror(self.etcd)
        self.units: dict[str, Unit] = {}  # by loop
        self._station = station
        self._workers: dict[int, StandbyStatus] = {}
        self._statuses: dict[str, UnitStatus] = {}
        self._ready: dict[str, set[str]] = {}
        self._plants: Mapping[str, PlantSettings] = {}

    @property
    def trouble(self) -> str:
        """Why this host cannot use etcd, or empty."""
        workers = self._station.fleet.workers
        of_workers = (d.trouble for worker, d in self._workers.items() if worker in workers)
        return self.mirror.trouble or next(filter(None, of_workers), "")

    def reconfigure(self, config: Config) -> None:
        self.units, self._plants = self._units(config), config.plants

    def require_same_units(self, config: Config) -> None:
        for loop, unit in self._units(config).items():
            was = self.units.get(loop, unit)
            if (was.loops, was.fence) != (unit.loops, unit.fence):
                raise InputError(f"loop.{loop}: a change of its unit needs a restart")

    def receive(self, message: StandbyStatus) -> None:
        self._workers[message.worker] = message
        self._statuses |= {status.unit: status for status in message.units}

    @property
    def all_reported(self) -> bool:
        return all(unit.name in self._statuses for unit in self.units.values())

    def status(self, loop: str) -> UnitStatus:
        """As the loop's worker last reported it, if that worker is still there."""
        name, view = self.units[loop].name, self._station.loops[loop]
        status = self._statuses.get(name) if view.scanning else None
        return status or UnitStatus(name, reason=_NOT_SCANNED, blind=True)

    def ownership(self, loop: str) -> Ownership:
        unit, epoch = self.units[loop], self.status(loop).epoch
        owner, here = self.settings.host if epoch else "", bool(epoch)
        with suppress(RecordError):
            if not (here or self.mirror.trouble) and (
                held := self.mirror.term(Kind.OWNER, unit.name)
            ):
                owner, epoch = held.host, held.epoch
        standbys = tuple(h for h, units in self._ready.items() if unit.name in units and h != owner)
        return Ownership(unit.name, unit.loops, owner, epoch, standbys, bool(unit.fence), here)

    def ownerships(self) -> list[Ownership]:
        return [self.ownership(loop) for loop, unit in self.units.items() if loop == unit.name]

    async def refresh(self) -> None:
        try:
            if await self.mirror.refresh():
                self._ready = {host: self.mirror.ready_units(host) for host in self.settings.hosts}
        except (EtcdError, RecordError) as error:
            self._ready, self.mirror.trouble = {}, str(error)

    async def hand_over(self, loop: str, user: User, host: str) -> Refusal | None:
        """Returns once `host` has the loop's unit."""
        await self.refresh()
        ownership = self.ownership(loop)
        if refusal := self._obstacle(ownership, user, host):
            return refusal
        if ownership.owner == host:
            return None
        unit, key = self.units[loop], f"{Kind.HANDOVER}/{ownership.unit}"
        tick_s = min(unit.period_s, 2 * self._plants[unit.plant].timeout_s)
        try:
            # The request expires, or a host that has just died would block all the others.
            lease, seconds = await self.etcd.grant(self.settings.lease_s + math.ceil(tick_s))
            request = self.etcd.put(key, encoded(HandoverRequest(host)), lease)
            await self.etcd.commit([transaction([], [request])])
        except EtcdError as error:
            return Refusal("BadResourceUnavailable", f"etcd did not confirm it: {error}")
        deadline = time.monotonic() + seconds + 1
        while time.monotonic() < deadline:
            await asyncio.sleep(POLL_S / 2)
            now = self.ownership(loop)
            if (now.owner, now.here) == (host, host == self.settings.host):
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

    def _units(self, config: Config) -> dict[str, Unit]:
        units = owned_units(self.settings, config.loops.values())
        return {loop: unit for unit in units for loop in unit.loops}
