"""Whether a worker's loops have the online changes that their last owner acknowledged.

The station applies those changes, since it designs the laws. The worker reads etcd for itself, so
it notices when its station is behind, hung or restarting.
"""

from controller.ipc.messages import Synced
from controller.loop import reasons
from controller.standby.records import Tuning, fingerprint


class LoopSync:
    def __init__(self) -> None:
        self.unshared = False  # this host has acknowledged something that etcd lacks
        self._lost = ""  # what the station could not take over from the last owner
        self._record: Tuning | None = None
        self._stored = ""  # fingerprints: of the last record seen in etcd,
        self._applied: str | None = None  # and of the last that the station dealt with

    @property
    def behind(self) -> bool:
        """There is something to wait for."""
        return self._applied is None or bool(self._record and self._applied != self._stored)

    @property
    def loss(self) -> str:
        """What will be missing if this host takes the loop over, or empty."""
        if not (self.behind or self._record) and self._stored not in ("", self._applied):
            return reasons.CHANGES_LOST()
        return self._lost

    def see(self, record: Tuning | None) -> None:
        if record and record is not self._record:
            self._stored = fingerprint(record.filed, record.changes)
        self._record = record

    def receive(self, synced: Synced, is_owner: bool) -> None:
        self._applied, self.unshared = synced.fingerprint, synced.unshared
        # A new owner's station stores its own settings and sees no loss, perhaps before any scan.
        if synced.lost or not is_owner:
            self._lost = synced.lost

    def settle(self) -> None:
        """This host is controlling the loop, so its own settings are the ones that count."""
        self._lost = ""
        if not self._record:
            self._stored = ""
