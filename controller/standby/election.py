"""A worker's dealings with etcd, beside its scans: claim, publish, release.

Each round reads etcd, brings the posts up to date, and sends the transactions that are then called
for. No answer to a transaction is needed: the next round sees what became of it.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import structlog

from controller.config.settings import StandbySettings
from controller.standby.etcd import MAX_OPERATIONS, Etcd, EtcdError, Json, transaction
from controller.standby.lease import Lease, Lookout
from controller.standby.mirror import Mirror, Tenure
from controller.standby.post import STAMP_EVERY_S, Post
from controller.standby.records import (
    ALIVE,
    CLAIM,
    COPY,
    ORDER,
    OWNER,
    READY,
    RELEASED,
    TUNING,
    WISH,
    Claim,
    Copy,
    RecordError,
    SharedOrder,
    Stamp,
    Tuning,
    Wish,
    encoded,
)

POLL_S = 0.1
_BREATH_S = 0.005
_FAST_S = 1.0  # from this period up, a takeover has time to wait until etcd ends a lease

log = structlog.get_logger()


class Election:
    def __init__(self, settings: StandbySettings, worker: int, posts: Mapping[str, Post]) -> None:
        self.lease = Lease(settings)
        self.wake = asyncio.Event()
        self.trouble = ""
        self._settings = settings
        self._worker = worker
        self._name = f"{settings.host}/{worker}"
        self._posts = posts
        self._etcd = Etcd(settings)
        self._mirror = Mirror(self._etcd)
        self._lookout = Lookout(self._etcd)
        self._ended: set[int] = set()
        self._ready: dict[str, set[str]] = {}  # by host: the units that it could take
        self._holders: dict[str, str] = {}  # by loop: the unit under which it is owned
        self._observed: tuple[int, list[Post]] = (0, [])
        self._stamped_at = -math.inf

    async def run(self, on_round: Callable[[], None]) -> None:
        """Run as a task."""
        while True:
            self.wake.clear()
            acted = await self._round()
            on_round()
            await asyncio.sleep(_BREATH_S)
            if not acted:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.wake.wait(), POLL_S)

    def progressing(self) -> bool:
        now = time.monotonic()
        return all(post.scanning(now) for post in self._posts.values() if post.held)

    async def resign(self) -> None:
        """Once the scans have stopped: a standby need not wait for the lease to end."""
        held = [post for post in self._posts.values() if post.held and post.epoch]
        with suppress(EtcdError):
            leaving = (post for post in held if not post.in_tick)
            await self._etcd.commit([t for post in leaving for t in self._publish(post, True)])
        await self.lease.end()
        self._etcd.close()

    async def _round(self) -> bool:
        try:
            changed = await self._mirror.refresh()
            if changed or self._observed != (self.lease.id, list(self._posts.values())):
                self._observe()
            self._ended = await self._lookout.ended(self._leases_to_watch())
            now = time.monotonic()
            wanted = [t for post in self._posts.values() for t in self._wanted(post, now)]
            await self._etcd.commit([*wanted, *self._stamps(now)])
        except (EtcdError, RecordError) as error:
            if not self.trouble:
                log.warning("etcd lost", reason=str(error))
            self.trouble, self._observed = str(error), (0, [])
            for post in self._posts.values():
                # A handover that cannot be finished must not leave the plant uncontrolled.
                post.leaving = post.leaving and not post.fence
            return False
        if self.trouble:
            log.info("etcd regained")
        self.trouble = ""
        return bool(wanted)

    def _leases_to_watch(self) -> set[int]:
        fast = (p for p in self._posts.values() if p.fence and p.unit.period_s < _FAST_S)
        return {post.owner.lease for post in fast if post.owner and not post.held}

    def _observe(self) -> None:
        mirror = self._mirror
        self._ready = {host: mirror.ready_units(host) for host in self._settings.hosts}
        self._holders = {
            loop: min(claim.loops)
            for claim in mirror.children(Claim, OWNER)
            for loop in claim.loops
        }
        for post in self._posts.values():
            try:
                self._read(post)
                post.trouble = ""
            except RecordError as error:
                post.trouble = str(error)
        self._observed = self.lease.id, list(self._posts.values())

    def _read(self, post: Post) -> None:
        mirror, name = self._mirror, post.unit.name
        owner = post.owner = mirror.tenure(OWNER, name)
        post.held = bool(owner and owner.lease == self.lease.id)
        post.owner_is_ready = bool(owner and name in self._ready.get(owner.host, ()))
        post.offered = {
            loop: copy for loop in post.unit.loops if (copy := mirror.record(Copy, COPY, loop))
        }
        post.orders = [
            shared.order(loop)
            for loop in post.unit.loops
            for shared in mirror.children(SharedOrder, f"{ORDER}/{loop}")
        ]
        newest = mirror.tenure(CLAIM, name)
        if owner and post.held:
            if owner.epoch > max(post.epoch, post.spent):
                self._win(post, owner)
        elif post.leaving:
            post.stand_down("")
        elif post.epoch and newest and newest.epoch > post.epoch:
            post.stand_down(f"host {newest.host} took the unit over")
        elif post.epoch and not post.fence:
            post.stand_down("")
        post.newest = newest or post.newest
        if newest and newest.host != self._settings.host:
            post.rival_epoch = max(post.rival_epoch, newest.epoch)
        post.released = mirror.entry(RELEASED, name) is not None
        wish = mirror.record(Wish, WISH, name)
        post.wish = wish.host if wish else ""
        post.leaving = bool(post.epoch) and post.held and post.wish not in ("", self._settings.host)
        for loop, sync in post.syncs.items():
            sync.see(mirror.record(Tuning, TUNING, loop))

    def _win(self, post: Post, owner: Tenure) -> None:
        """`post` still has the last claim, release and wish from before this one."""
        before, host = post.newest, self._settings.host
        if not post.epoch:
            post.news, post.named = "", post.wish == host
            if before and before.host != host and not post.named:
                how = "stopped" if post.released else "was lost"
                post.news = f"took over from host {before.host}, which {how} (epoch {owner.epoch})"
        post.epoch = owner.epoch
        log.info("unit won", unit=post.unit.name, epoch=post.epoch)

    def _wanted(self, post: Post, now: float) -> Iterator[Json]:
        owner = post.owner
        if owner and post.held and post.epoch:
            yield from self._publish(post, release=post.leaving and not post.in_tick)
        elif owner:
            # An etcd that has just come back shows its old keys for a lease, whoever is left.
            if now - self._mirror.regained_at > 2 * self._settings.lease_s:
                post.shared_at = now
            lost = post.owner_is_silent or (post.fence and owner.lease in self._ended)
            # Its own key is of no use once the plant has seen a higher epoch.
            if post.held or (lost and self._is_candidate(post, now)):
                yield transaction(
                    [self._etcd.created_at(_key(OWNER, post), owner.revision)],
                    [self._etcd.delete(_key(OWNER, post))],
                )
        elif self._is_candidate(post, now) and self._is_free(post, now):
            yield self._claim(post, now)

    def _is_candidate(self, post: Post, now: float) -> bool:
        host, name = self._settings.host, post.unit.name
        if not post.able(now) or now > self.lease.proven_until or post.wish not in ("", host):
            return False
        # Hosts whose files group these loops differently must not both own them.
        if any(self._holders.get(loop, name) != name for loop in post.unit.loops):
            return False
        if post.behind:
            return False
        standby = any(name in units for other, units in self._ready.items() if other != host)
        if post.would_lose and not (post.wish or post.epoch):
            # A host that has everything goes first, and needs a moment once etcd is back.
            return not standby and now - self._mirror.regained_at > self._settings.lease_s
        # A former owner lets a standby go first, which has tracked the loops without a break.
        former = post.newest and post.newest.host == host and not (post.epoch or post.wish)
        return not (former and standby and (post.fence or post.released))

    def _is_free(self, post: Post, now: float) -> bool:
        """Whether a unit that etcd shows without an owner may be claimed."""
        if post.epoch or post.wish or post.released:
            return True
        if not post.fence:
            return not post.awaits_operator
        if not post.written_by_another:
            return True
        if not post.newest or post.newest.epoch < post.fence.echoed[0]:
            return False
        # An owner that is still writing has been taking commands that etcd never saw, unless
        # this host watched its lease run out while etcd was well.
        watched = now - post.shared_at < self._settings.lease_s
        watched &= post.shared_at > self._mirror.regained_at
        return watched or post.newest.host == self._settings.host

    def _claim(self, post: Post, now: float) -> Json:
        etcd, mirror, name = self._etcd, self._mirror, post.unit.name
        post.controlled_at = max(post.controlled_at, now - self._unattended_s(post))
        newest, stored = post.newest, mirror.entry(CLAIM, name)
        base = newest.claim.base if newest else 0
        echoed = post.fence.echoed[0] if post.fence else 0
        highest = max(echoed, post.epoch, post.spent, newest.epoch if newest else 0)
        if base + mirror.revision < highest:
            base = highest
        text = encoded(Claim(self._settings.host, self._worker, post.unit.loops, base))
        return transaction(
            [
                etcd.created_at(_key(OWNER, post), 0),
                etcd.modified_at(_key(CLAIM, post), stored.modified if stored else 0),
            ],
            [
                etcd.put(_key(OWNER, post), text, self.lease.id),
                etcd.put(_key(CLAIM, post), text),
                etcd.delete(_key(RELEASED, post)),
                etcd.delete(_key(WISH, post)),
            ],
        )

    def _unattended_s(self, post: Post) -> float:
        """At most this long since the unit was controlled, by its last owner's stamps."""
        stamps = [self._mirror.record(Stamp, RELEASED, post.unit.name)]
        if post.newest:
            worker = f"{post.newest.host}/{post.newest.claim.worker}"
            stamps.append(self._mirror.record(Stamp, ALIVE, worker))
        ages = (abs(time.time() - s.at) for s in stamps if s and post.unit.name in s.units)
        return min(ages, default=math.inf)

    def _publish(self, post: Post, release: bool) -> Iterator[Json]:
        assert post.owner
        etcd = self._etcd
        operations = [
            etcd.put(f"{COPY}/{loop}", encoded(copy))
            for loop, copy in post.copies.items()
            if copy.epoch == post.epoch and copy != post.offered.get(loop)
        ]
        if release:
            at = time.time() - min(time.monotonic() - post.controlled_at, time.time())
            operations.append(etcd.put(_key(RELEASED, post), encoded(Stamp([post.unit.name], at))))
            operations.append(etcd.delete(_key(OWNER, post)))
        still_owner = [etcd.created_at(_key(OWNER, post), post.owner.revision)]
        for start in range(0, len(operations), MAX_OPERATIONS):
            yield transaction(still_owner, operations[start : start + MAX_OPERATIONS])

    def _stamps(self, now: float) -> Iterator[Json]:
        etcd, lease = self._etcd, self.lease
        ready = encoded(Stamp([name for name, post in self._posts.items() if post.ready(now)]))
        entry = self._mirror.entry(READY, self._name)
        if now < lease.proven_until and (
            not entry or (entry.text, entry.lease) != (ready, lease.id)
        ):
            yield transaction([], [etcd.put(f"{READY}/{self._name}", ready, lease.id)])
        if now - self._stamped_at > STAMP_EVERY_S and (
            units := [
                n for n, post in self._posts.items() if post.controlling and post.scanning(now)
            ]
        ):
            self._stamped_at = now
            alive = encoded(Stamp(units, time.time()))
            yield transaction([], [etcd.put(f"{ALIVE}/{self._name}", alive)])


def _key(kind: str, post: Post) -> str:
    return f"{kind}/{post.unit.name}"
