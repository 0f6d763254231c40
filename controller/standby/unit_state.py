"""What one worker knows of one unit, from its scans and from etcd, and the rules for owning it."""

import math
from collections.abc import Mapping

from controller.config.settings import StandbySettings, Unit
from controller.ipc.messages import Order, UnitStatus
from controller.link.ports import Readings
from controller.loop import reasons
from controller.loop.spec import LoopSpec, Mode
from controller.loop.state import LoopState
from controller.standby.fence import Fence
from controller.standby.mirror import Term
from controller.standby.records import Replica
from controller.standby.replicas import replica_of
from controller.standby.sync import LoopSync

STAMP_EVERY_S = 5.0
_LATE_S = 0.5


class UnitState:
    """Times are monotonic."""

    def __init__(self, settings: StandbySettings, config: Unit, now: float) -> None:
        self.settings = settings
        self.config, self.name = config, config.name
        self.fence = Fence(config.fence) if config.fence else None

        self.epoch = 0  # nonzero while this worker is the owner; with a fence, even without etcd
        self.last_epoch = 0  # the highest epoch that it has had and lost
        self.contested_below = 0  # while the echo's epoch is lower, an old owner may be writing
        self.leaving = False  # it has stopped writing, to hand the unit over
        self.notice = ""  # how it last won or lost the unit, if that is worth an alarm
        self.trouble = ""

        # From etcd.
        self.owner: Term | None = None
        self.held = False  # `owner` is this worker, on its present lease
        self.newest: Term | None = None  # the last claim seen, even if etcd has lost it
        self.released = False
        self.handover_to = ""  # the host that an operator has asked for
        self.chosen = False  # an operator chose this host, having seen the modes
        self.owner_is_ready = True  # as the owner itself reports
        self.shared_at = -math.inf  # when another owner was last seen to have etcd
        self.stored: Mapping[str, Replica] = {}
        self.orders: list[Order] = []
        self.others_epoch = 0  # the highest that another host is known to have claimed

        # From the station, and from etcd.
        self.syncs = {loop: LoopSync() for loop in config.loops}
        self.in_sync_at = -math.inf

        # From the scan.
        self.replicas: dict[str, Replica] = {}  # the newest, whether from the scan or from etcd
        self.controlling = False
        self.in_tick = False
        self.sees_plant = False
        self.scanned_at = now
        self.controlled_at = -math.inf  # by this worker, or by an owner that etcd knew

    @property
    def other_owner(self) -> str:
        """The other host that holds the unit, if one does."""
        owner = self.owner
        return owner.host if owner and owner.host != self.settings.host and not self.epoch else ""

    @property
    def wanted_elsewhere(self) -> bool:
        return self.handover_to not in ("", self.settings.host)

    @property
    def attended(self) -> bool:
        """Whether some host is known to control the unit."""
        if self.controlling:
            return not (self.fence and self.fence.ignored)
        return self.written_by_another if self.fence else bool(self.other_owner)

    @property
    def last_owner_stopped(self) -> bool:
        """Whether it is certain, before a claim, that no other host's messages reach the plant."""
        last, echoed = self.newest, self.fence.echoed[0] if self.fence else 0
        if last is None:
            return not echoed
        return echoed == last.epoch and (self.released or last.host == self.settings.host)

    @property
    def contested(self) -> bool:
        return bool(self.epoch and self.fence and self.fence.echoed[0] < self.contested_below)

    @property
    def announced(self) -> bool:
        """The plant's echo shows that this worker has unshared writes."""
        fence = self.fence
        return bool(fence and fence.unshared and fence.echoed[0] == self.epoch) and self.unshared

    @property
    def written_by_another(self) -> bool:
        """Whether the plant's echo may still be moving."""
        fence = self.fence
        return bool(fence and fence.echoed[0] and fence.still_s < 1.5 * self.config.period_s)

    @property
    def owner_is_silent(self) -> bool:
        """Nothing of the owner's has reached the plant for a lease, whatever etcd hears of it."""
        fence, period_s = self.fence, self.config.period_s
        if not (fence and self.owner):
            return False
        # A plant that never echoed this owner may ignore every host: a takeover would not help.
        if fence.echoed[0] != self.owner.epoch and self.owner_is_ready:
            return False
        return fence.still_s >= max(self.settings.lease_s, 2.5 * period_s)

    @property
    def awaits_operator(self) -> bool:
        """Without a fence, nothing proves that another host's worker has stopped writing."""
        if self.fence or self.owner or self.released or not self.newest:
            return False
        return self.newest.host != self.settings.host

    @property
    def reason(self) -> str:
        """Why this worker is not writing, in words for the operator."""
        return reasons.STANDBY(self._why_idle())

    def _why_idle(self) -> str:
        if self.leaving:
            return "handing the loop over"
        if (self.behind and not self.other_owner) or (self.epoch and self.fence):
            return "waiting for this host's station to apply the last online changes"
        if self.epoch:
            return "without a fence, nothing is written until etcd confirms the lease"
        if self.other_owner:
            return f"host {self.other_owner} owns this loop"
        if self.newest and self.awaits_operator:
            return (
                f"host {self.newest.host} is lost and there is no fence; make sure "
                "that it cannot write, then name the new owner"
            )
        return "etcd names no owner"

    def scanning(self, now: float) -> bool:
        return now - self.scanned_at < 2 * self.config.period_s + _LATE_S

    @property
    def behind(self) -> bool:
        """It may not start controlling yet: its limits or tuning could be out of date."""
        return not self.controlling and any(sync.behind for sync in self.syncs.values())

    @property
    def unshared(self) -> bool:
        return any(sync.unshared for sync in self.syncs.values())

    def loss(self, loop: str) -> str:
        """What was acknowledged, and would be missing if this worker took the loop over."""
        if self.controlling:
            return ""
        fence = self.fence
        if fence and fence.unshared and not (self.unshared and fence.echoed[0] > self.others_epoch):
            return reasons.WRITES_LOST()
        return self.syncs[loop].loss

    @property
    def would_lose(self) -> bool:
        return any(map(self.loss, self.config.loops))

    def able(self, now: float) -> bool:
        return self.sees_plant and self.scanning(now) and not self.trouble

    def ready(self, now: float) -> bool:
        """Whether to tell the other hosts that this one could carry on with nothing lost.

        Each online change puts a standby behind for a moment, which is not worth telling.
        """
        if not self.behind:
            self.in_sync_at = now
        in_sync = now - self.in_sync_at < self.settings.lease_s
        return self.able(now) and in_sync and not self.would_lose

    def may_write(self, lease_is_proven: bool) -> bool:
        safe = self.fence is not None or (self.held and lease_is_proven)
        return bool(self.epoch) and safe and not self.leaving and not self.behind

    def stand_down(self, notice: str) -> None:
        self.notice = notice and f"{notice} (this host had epoch {self.epoch})"
        self.last_epoch, self.epoch, self.leaving = self.epoch, 0, False
        self.controlling = False  # the unit may be back before the next scan, with other orders

    def read_echo(self, readings: Readings, now: float) -> None:
        assert self.fence
        self.fence.read_echo(readings, now)
        self.sees_plant &= not self.fence.fault
        # Count another owner's writes only while it had etcd: later it may have left auto unseen.
        self.controlled_at = max(self.controlled_at, min(self.fence.moved_after, self.shared_at))

    def up_to_date(self, now: float) -> bool:
        """Whether the replicas tell what is being done to the plant now."""
        return now - max(self.shared_at, self.controlled_at) < self.settings.lease_s

    def knows_setpoints(self, loop: str, now: float) -> bool:
        """Whether the replica gives the setpoints that the loop's CVs are following now."""
        replica = self.stored.get(loop)
        return bool(
            replica and self.up_to_date(now) and (replica.mode == Mode.AUTO or not replica.setpoint)
        )

    def inherited(self, replica: Replica, now: float) -> tuple[Replica, float, bool]:
        """What to carry on from, the gap in control, and whether that is short of an outage."""
        gap_s = now - self.controlled_at
        hot = gap_s < STAMP_EVERY_S + 2 * self.settings.lease_s + 3 * self.config.period_s
        if not hot:  # the MVs may have been moved since, and no standby shows these values
            replica = replica._replace(manual={})
        return (replica, 0.0, True) if self.chosen else (replica, gap_s, hot)

    def update_replica(self, spec: LoopSpec, state: LoopState) -> Replica:
        """For a loop that this worker is not writing: the newer of etcd's replica and its own."""
        own = self.replicas.get(spec.name) or replica_of(spec, state, self.settings.host, 0)
        stored = self.stored.get(spec.name, own)
        if stored.host == self.settings.host:  # this host's journal is then as new, or newer
            newer = stored.last_command > own.last_command
        else:  # a restored etcd holds old replicas, and only a fence keeps epochs rising then
            newer = (stored.epoch, stored.last_command) >= (own.epoch, own.last_command)
            newer |= not self.fence and stored.host == self.other_owner
        self.replicas[spec.name] = stored if newer else own
        return self.replicas[spec.name]

    def status(self, lease_is_proven: bool) -> UnitStatus:
        fence, trouble, writing = self.fence, self.trouble, self.may_write(lease_is_proven)
        if fence and fence.fault and fence.answered:
            trouble = f"fence {fence.settings.name}: {fence.fault}"
        elif fence and self.controlling and fence.ignored and not fence.fault:
            trouble = f"fence {fence.settings.name}: the plant is not echoing this host's messages"
        ids = [order.command.id for order in self.orders]
        ids += [replica.last_command for replica in self.stored.values()]
        return UnitStatus(
            self.name,
            0 if self.leaving else self.epoch,
            self.owner.revision if self.owner and self.held else 0,
            "" if writing else self.reason,
            writing or bool(fence and fence.answered and self.written_by_another),
            trouble,
            self.notice,
            max(ids, default=0),
            self.announced,
            self.contested,
            bool(fence and not fence.answered),
        )
