"""A worker's dealings with etcd, beside its scans: claim, publish, release.

Each round reads etcd, brings the units up to date, and sends the transactions that are then called
for. No answer to a transaction is needed: the next round sees what became of it.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import structlog

from controller.config.settings import StandbySettings
from controller.standby import records
from controller.standby.etcd import MAX_OPERATIONS, Etcd, EtcdError, Json, transaction
from controller.standby.lease import Lease, LeaseMonitor
from controller.standby.mirror import Mirror, Term
from controller.standby.records import Claim, Kind, RecordError, Stamp, encoded
from controller.standby.unit_state import STAMP_EVERY_S, UnitState

POLL_S = 0.1
_MIN_PAUSE_S = 0.005
_FAST_S = 1.0  # from this period up, a takeover has time to wait until etcd ends a lease

log = structlog.get_logger()


class Election:
    def __init__(self, settings: StandbySettings, worker: int, units: dict[str, UnitState]) -> None:
        self.lease = Lease(settings)
        self.wake = asyncio.Event()
        self.trouble = ""
        self._settings = settings
        self._worker = worker
        self._name = f"{settings.host}/{worker}"
        self._units = units
        self._etcd = Etcd(settings)
        self._mirror = Mirror(self._etcd)
        self._monitor = LeaseMonitor(self._etcd)
        self._ended: set[int] = set()
        self._ready: dict[str, set[str]] = {}  # by host: the units that it could take
        self._holders: dict[str, str] = {}  # by loop: the unit under which it is owned
        self._observed: tuple[int, list[UnitState]] = (0, [])
        self._stamped_at = -math.inf

    async def run(self, on_round: Callable[[], None]) -> None:
        """Run as a task."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.lease.keep(self._progressing))
            while True:
                self.wake.clear()
                acted = await self._round()
                on_round()
                await asyncio.sleep(_MIN_PAUSE_S)
                if not acted:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(self.wake.wait(), POLL_S)

    def _progressing(self) -> bool:
        now = time.monotonic()
        return all(unit.scanning(now) for unit in self._units.values() if unit.held)

    async def resign(self) -> None:
        """Once the scans have stopped: a standby need not wait for the lease to end."""
        held = [unit for unit in self._units.values() if unit.held and unit.epoch]
        with suppress(EtcdError):
            leaving = (unit for unit in held if not unit.in_tick)
            await self._etcd.commit([t for unit in leaving for t in self._publish(unit, True)])
        await self.lease.end()
        self._etcd.close()

    async def _round(self) -> bool:
        try:
            changed = await self._mirror.refresh()
            if changed or self._observed != (self.lease.id, list(self._units.values())):
                self._observe()
            self._ended = await self._monitor.ended(self._leases_to_watch())
            now = time.monotonic()
            wanted = [t for unit in self._units.values() for t in self._wanted(unit, now)]
            await self._etcd.commit([*wanted, *self._stamps(now)])
        except (EtcdError, RecordError) as error:
            if not self.trouble:
                log.warning("etcd lost", reason=str(error))
            self.trouble, self._observed = str(error), (0, [])
            for unit in self._units.values():
                # A handover that cannot be finished must not leave the plant uncontrolled.
                unit.leaving = unit.leaving and not unit.fence
            return False
        if self.trouble:
            log.info("etcd regained")
        self.trouble = ""
        return bool(wanted)

    def _leases_to_watch(self) -> set[int]:
        fast = (p for p in self._units.values() if p.fence and p.config.period_s < _FAST_S)
        return {unit.owner.lease for unit in fast if unit.owner and not unit.held}

    def _observe(self) -> None:
        mirror = self._mirror
        self._ready = {host: mirror.ready_units(host) for host in self._settings.hosts}
        claims = mirror.children(Claim, Kind.OWNER)
        self._holders = {loop: min(claim.loops) for claim in claims for loop in claim.loops}
        for unit in self._units.values():
            try:
                self._read(unit)
                unit.trouble = ""
            except RecordError as error:
                unit.trouble = str(error)
        self._observed = self.lease.id, list(self._units.values())

    def _read(self, unit: UnitState) -> None:
        mirror, name, loops = self._mirror, unit.name, unit.config.loops
        owner = unit.owner = mirror.term(Kind.OWNER, name)
        unit.held = bool(owner and owner.lease == self.lease.id)
        unit.owner_is_ready = bool(owner and name in self._ready.get(owner.host, ()))
        found = ((loop, mirror.record(records.Replica, Kind.REPLICA, loop)) for loop in loops)
        unit.stored = {loop: replica for loop, replica in found if replica}
        unit.orders = [
            shared.order(loop)
            for loop in loops
            for shared in mirror.children(records.SharedOrder, f"{Kind.ORDER}/{loop}")
        ]
        newest = mirror.term(Kind.CLAIM, name)
        if owner and unit.held:
            if owner.epoch > max(unit.epoch, unit.last_epoch):
                self._win(unit, owner)
        elif unit.leaving:
            unit.stand_down("")
        elif unit.epoch and newest and newest.epoch > unit.epoch:
            unit.stand_down(f"host {newest.host} took the unit over")
        elif unit.epoch and not unit.fence:
            unit.stand_down("")
        unit.newest = newest or unit.newest
        if newest and newest.host != self._settings.host:
            unit.others_epoch = max(unit.others_epoch, newest.epoch)
        unit.released = mirror.entry(Kind.RELEASED, name) is not None
        request = mirror.record(records.HandoverRequest, Kind.HANDOVER, name)
        unit.handover_to = request.host if request else ""
        unit.leaving = bool(unit.epoch) and unit.held and unit.wanted_elsewhere
        for loop, sync in unit.syncs.items():
            sync.see(mirror.record(records.Tuning, Kind.TUNING, loop))

    def _win(self, unit: UnitState, owner: Term) -> None:
        """`unit` still has the last claim, release and handover request from before this claim."""
        before, host = unit.newest, self._settings.host
        if not unit.epoch:
            unit.contested_below = 0 if unit.last_owner_stopped else owner.epoch
            unit.notice, unit.chosen = "", unit.handover_to == host
            if before and before.host != host and not unit.chosen:
                how = f"host {before.host}, which {'stopped' if unit.released else 'was lost'}"
                unit.notice = f"took over from {how} (epoch {owner.epoch})"
        unit.epoch = owner.epoch
        log.info("unit won", unit=unit.name, epoch=unit.epoch)

    def _wanted(self, unit: UnitState, now: float) -> Iterator[Json]:
        owner = unit.owner
        if owner and unit.held and unit.epoch:
            yield from self._publish(unit, release=unit.leaving and not unit.in_tick)
        elif owner:
            # After an outage, etcd shows even a dead owner's key for one more lease.
            if now - self._mirror.regained_at > 2 * self._settings.lease_s:
                unit.shared_at = now
            lost = unit.owner_is_silent or (unit.fence and owner.lease in self._ended)
            # `held` here means that the plant has seen a higher epoch than this worker's key has.
            if unit.held or (lost and self._is_candidate(unit, now)):
                etcd, key = self._etcd, _key(Kind.OWNER, unit)
                yield transaction([etcd.created_at(key, owner.revision)], [etcd.delete(key)])
        elif self._is_candidate(unit, now) and self._is_free(unit, now):
            yield self._claim(unit, now)

    def _is_candidate(self, unit: UnitState, now: float) -> bool:
        host, name = self._settings.host, unit.name
        if unit.behind or unit.wanted_elsewhere or not unit.able(now):
            return False
        if now > self.lease.proven_until:
            return False
        # Hosts whose files group these loops differently must not both own them.
        if any(self._holders.get(loop, name) != name for loop in unit.config.loops):
            return False
        standby = any(name in units for other, units in self._ready.items() if other != host)
        if unit.would_lose and not (unit.handover_to or unit.epoch):
            # A host that has everything goes first, and needs a moment once etcd is back.
            return not standby and now - self._mirror.regained_at > self._settings.lease_s
        # A former owner lets a standby go first, which has tracked the loops without a break.
        former = unit.newest and unit.newest.host == host and not (unit.epoch or unit.handover_to)
        return not (former and standby and (unit.fence or unit.released))

    def _is_free(self, unit: UnitState, now: float) -> bool:
        """Whether a unit that etcd shows without an owner may be claimed."""
        if unit.epoch or unit.handover_to or unit.released:
            return True
        if not unit.fence:
            return not unit.awaits_operator
        if not unit.written_by_another:
            return True
        if not unit.newest or unit.newest.epoch < unit.fence.echoed[0]:
            return False
        # The owner is still writing. If etcd was down for all, leave it to claim again. Replace
        # it only if its lease ran out while this host had etcd, so that it alone is cut off.
        watched = now - unit.shared_at < self._settings.lease_s
        watched &= unit.shared_at > self._mirror.regained_at
        return watched or unit.newest.host == self._settings.host

    def _claim(self, unit: UnitState, now: float) -> Json:
        etcd, mirror, name = self._etcd, self._mirror, unit.name
        unit.controlled_at = max(unit.controlled_at, now - self._unattended_s(unit))
        newest, stored = unit.newest, mirror.entry(Kind.CLAIM, name)
        revision = stored.modified if stored else 0
        base = newest.claim.base if newest else 0
        echoed = unit.fence.echoed[0] if unit.fence else 0
        highest = max(echoed, unit.epoch, unit.last_epoch, newest.epoch if newest else 0)
        if base + mirror.revision < highest:
            base = highest
        text = encoded(Claim(self._settings.host, self._worker, unit.config.loops, base))
        owner, claim = _key(Kind.OWNER, unit), _key(Kind.CLAIM, unit)
        free = [etcd.created_at(owner, 0), etcd.modified_at(claim, revision)]
        drop = [etcd.delete(_key(kind, unit)) for kind in (Kind.RELEASED, Kind.HANDOVER)]
        puts = [etcd.put(owner, text, self.lease.id), etcd.put(claim, text)]
        return transaction(free, puts + drop)

    def _unattended_s(self, unit: UnitState) -> float:
        """At most this long since the unit was controlled, by its last owner's stamps."""
        stamps = [self._mirror.record(Stamp, Kind.RELEASED, unit.name)]
        if unit.newest:
            worker = f"{unit.newest.host}/{unit.newest.claim.worker}"
            stamps.append(self._mirror.record(Stamp, Kind.ALIVE, worker))
        ages = (abs(time.time() - s.at) for s in stamps if s and unit.name in s.units)
        return min(ages, default=math.inf)

    def _publish(self, unit: UnitState, release: bool) -> Iterator[Json]:
        assert unit.owner
        etcd = self._etcd
        operations = [
            etcd.put(f"{Kind.REPLICA}/{loop}", encoded(replica))
            for loop, replica in unit.replicas.items()
            if replica.epoch == unit.epoch and replica != unit.stored.get(loop)
        ]
        if release:
            at = time.time() - min(time.monotonic() - unit.controlled_at, time.time())
            operations.append(etcd.put(_key(Kind.RELEASED, unit), encoded(Stamp([unit.name], at))))
            operations.append(etcd.delete(_key(Kind.OWNER, unit)))
        still_owner = [etcd.created_at(_key(Kind.OWNER, unit), unit.owner.revision)]
        for start in range(0, len(operations), MAX_OPERATIONS):
            yield transaction(still_owner, operations[start : start + MAX_OPERATIONS])

    def _stamps(self, now: float) -> Iterator[Json]:
        etcd, lease = self._etcd, self.lease
        ready = encoded(Stamp([name for name, unit in self._units.items() if unit.ready(now)]))
        entry = self._mirror.entry(Kind.READY, self._name)
        stored = entry and (entry.text, entry.lease)
        if now < lease.proven_until and stored != (ready, lease.id):
            yield transaction([], [etcd.put(f"{Kind.READY}/{self._name}", ready, lease.id)])
        units = [u.name for u in self._units.values() if u.controlling and u.scanning(now)]
        if units and now - self._stamped_at > STAMP_EVERY_S:
            self._stamped_at = now
            alive = encoded(Stamp(units, time.time()))
            yield transaction([], [etcd.put(f"{Kind.ALIVE}/{self._name}", alive)])


def _key(kind: str, unit: UnitState) -> str:
    return f"{kind}/{unit.name}"
