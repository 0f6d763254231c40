"""A worker's lease, which lasts only while its scans progress, and the end of other leases."""

import asyncio
import math
import time
from collections.abc import Callable, Collection
from contextlib import suppress

from controller.config.settings import StandbySettings
from controller.standby.etcd import Etcd, EtcdError

RENEWALS_PER_LEASE = 6
_TRUSTED_SHARE = 0.9  # this clock and etcd's need not run at quite the same rate
_NEARLY_A_SECOND = 0.7  # leaves 0.3 s of the lease for polling and claiming


class Lease:
    def __init__(self, settings: StandbySettings) -> None:
        self.id = 0
        self.proven_until = -math.inf  # monotonic
        self._seconds = settings.lease_s
        self._etcd = Etcd(settings)  # its own, so that a renewal never queues behind other work

    async def keep(self, progressing: Callable[[], bool]) -> None:
        """Run as a task."""
        while True:
            if progressing():
                with suppress(EtcdError):  # the election meets the same trouble, and reports it
                    await self._renew()
            await asyncio.sleep(self._seconds / RENEWALS_PER_LEASE)

    async def end(self) -> None:
        with suppress(EtcdError):
            if self.id:
                await self._etcd.revoke(self.id)
        self._etcd.close()

    async def _renew(self) -> None:
        asked_at = time.monotonic()  # etcd counts from some later moment
        seconds = await self._etcd.renew(self.id) if self.id else 0
        if seconds <= 0:
            self.id, self.proven_until = 0, -math.inf
            self.id, seconds = await self._etcd.grant(self._seconds)
        self.proven_until = asked_at + _TRUSTED_SHARE * seconds


class LeaseMonitor:
    """Tells when other workers' leases end. etcd itself looks only twice a second."""

    def __init__(self, etcd: Etcd) -> None:
        self._etcd = etcd
        self._last_second: dict[int, float] = {}  # by lease: since when it has been in it
        self._looked_at = -math.inf

    async def ended(self, leases: Collection[int]) -> set[int]:
        """Call several times a second. Raises EtcdError."""
        began = time.monotonic()
        ending = [lease for lease in leases if await self._etcd.remaining(lease) <= 0]
        now = time.monotonic()
        # Over a longer gap, a renewal could have come and gone unseen.
        earlier = self._last_second if now - self._looked_at < 1 else {}
        self._last_second = {lease: earlier.get(lease, now) for lease in ending}
        self._looked_at = began
        return {lease for lease, at in self._last_second.items() if began - at > _NEARLY_A_SECOND}
