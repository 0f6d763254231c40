"""Where one worker stands on one unit. The scan and the election each tell it what they see."""

import math
from collections.abc import Mapping

from controller.config.settings import StandbySettings, Unit
from controller.ipc.messages import Order
from controller.link.ports import Readings
from controller.loop.spec import Mode
from controller.standby.fence import Fence
from controller.standby.mirror import Tenure
from controller.standby.records import Copy
from controller.standby.sync import LoopSync

STAMP_EVERY_S = 5.0
_LATE_S = 0.5


class Post:
    """Times are monotonic."""

    def __init__(self, settings: StandbySettings, unit: Unit, now: float) -> None:
        self.settings = settings
        self.unit = unit
        self.fence = Fence(unit.fence) if unit.fence else None

        self.epoch = 0  # while this worker is the owner, which a fenced one can be without etcd
        self.spent = 0  # the highest epoch that it has had and lost
        self.leaving = False  # it has stopped writing, to hand the unit over
        self.news = ""  # how it last won or lost the unit, if that is worth an alarm
        self.trouble = ""

        # From etcd.
        self.owner: Tenure | None = None
        self.held = False  # `owner` is this worker, on its present lease
        self.newest: Tenure | None = None  # the last claim seen, even if etcd has lost it
        self.released = False
        self.wish = ""
        self.named = False  # an operator chose this host, having seen the modes
        self.owner_is_ready = True  # by its own word
        self.shared_at = -math.inf  # until then, another owner was surely telling etcd everything
        self.offered: Mapping[str, Copy] = {}
        self.orders: list[Order] = []
        self.rival_epoch = 0  # the highest that another host is known to have claimed

        # From the station, and from etcd.
        self.syncs = {loop: LoopSync() for loop in unit.loops}
        self.in_sync_at = -math.inf

        # From the scan.
        self.copies: dict[str, Copy] = {}  # the newest known, from either
        self.controlling = False
        self.in_tick = False
        self.sees_plant = False
        self.scanned_at = now
        self.controlled_at = -math.inf  # by this worker, or by an owner that etcd knew

    @property
    def rival(self) -> str:
        """The other host that holds the unit, if one does."""
        owner = self.owner
        return owner.host if owner and owner.host != self.settings.host and not self.epoch else ""

    @property
    def hot_s(self) -> float:
        """A longer gap in control is an outage, and no longer a takeover."""
        return STAMP_EVERY_S + 2 * self.settings.lease_s + 3 * self.unit.period_s

    @property
    def written_by_another(self) -> bool:
        """Whether the plant's echo may still be moving."""
        fence = self.fence
        return bool(fence and fence.echoed[0] and fence.still_s < 1.5 * self.unit.period_s)

    @property
    def owner_is_silent(self) -> bool:
        """Nothing of the owner's has reached the plant for a lease, whatever etcd hears of it."""
        fence, period_s = self.fence, self.unit.period_s
        if not (fence and self.owner):
            return False
        # Or a plant that ignores every host would have the unit passed round for ever.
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
        if self.leaving:
            return "standby: handing the loop over"
        if (self.behind and not self.rival) or (self.epoch and self.fence):
            return "standby: waiting for this host's station to apply the last online changes"
        if self.epoch:
            return "standby: without a fence, nothing is written until etcd confirms the lease"
        if self.rival:
            return f"standby: host {self.rival} owns this loop"
        if self.newest and self.awaits_operator:
            return (
                f"standby: host {self.newest.host} is lost and there is no fence; make sure "
                "that it cannot write, then name the new owner"
            )
        return "standby: etcd names no owner"

    def scanning(self, now: float) -> bool:
        return now - self.scanned_at < 2 * self.unit.period_s + _LATE_S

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
        if fence and fence.unshared and not (self.unshared and fence.echoed[0] > self.rival_epoch):
            return (
                "the last owner acknowledged writes while it had no etcd, and they never reached "
                "this host; that host's alarms and audit trail name them"
            )
        return self.syncs[loop].loss

    @property
    def would_lose(self) -> bool:
        return any(map(self.loss, self.unit.loops))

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

    def stand_down(self, news: str) -> None:
        self.news = news and f"{news} (this host had epoch {self.epoch})"
        self.spent, self.epoch, self.leaving = self.epoch, 0, False
        self.controlling = False  # the unit may be back before the next scan, with other orders

    def hear(self, readings: Readings, now: float) -> None:
        """An owner that wrote on without etcd may have left auto, and its copies would not say."""
        assert self.fence
        self.fence.hear(readings, now)
        self.sees_plant &= not self.fence.fault
        self.controlled_at = max(self.controlled_at, min(self.fence.moved_after, self.shared_at))

    def informed(self, now: float) -> bool:
        """Whether the copies tell what is being done to the plant now."""
        return now - max(self.shared_at, self.controlled_at) < self.settings.lease_s

    def relays(self, loop: str, now: float) -> bool:
        """Whether this host hears in time of the setpoints that the loop's CVs are following."""
        copy = self.offered.get(loop)
        return bool(copy and self.informed(now) and (copy.mode == Mode.AUTO or not copy.setpoint))

    def inherited(self, copy: Copy, now: float) -> tuple[Copy, float, bool]:
        """What to carry on from, after how long a gap, and whether that is a takeover."""
        gap_s = now - self.controlled_at
        hot = gap_s < self.hot_s
        if not hot:  # the MVs may have been moved since, and no standby shows these values
            copy = copy._replace(manual={})
        return (copy, 0.0, True) if self.named else (copy, gap_s, hot)

    def newest_copy(self, loop: str, own: Copy) -> Copy:
        """Whether to go by etcd's copy or by `own`, for a loop that this worker is not writing."""
        offered = self.offered.get(loop)
        if offered is None:
            return own
        if offered.host == self.settings.host:  # this host's journal is then as new, or newer
            return offered if offered.last_command > own.last_command else own
        # An etcd restored from a backup holds old copies. Only a fence keeps epochs rising then.
        newer = (offered.epoch, offered.last_command) >= (own.epoch, own.last_command)
        return offered if newer or (not self.fence and offered.host == self.rival) else own
