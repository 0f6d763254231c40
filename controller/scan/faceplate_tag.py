"""One mapped tag of the plant: tells an operator's change from an old value and from our echo."""

import math
from collections import deque
from enum import Enum, auto

from controller.config.settings import MappedTag
from controller.link.driver import NOT_SENT
from controller.link.mapped import Kind, Raw, is_same
from controller.loop.inputs import is_good

MOVING_S = 2.0  # a value that never holds still is taken after this long
BURST, INTERVAL_S = 20, 10.0  # a tag is taken this often at once, and then once an interval
RETRY_S = 5.0  # before the same value is written again
ECHO_S = 5.0  # a server may show a write this late
_REMEMBERED_S = 30.0


class News(Enum):
    NONE = auto()
    FOUND = auto()  # it differs, but nobody was seen to change it
    MOVING = auto()  # it has changed, and is not yet to be taken
    CHANGED = auto()


class FaceplateTag:
    """Times are monotonic."""

    def __init__(self, entry: MappedTag, taken: bool, shown: bool) -> None:
        """`taken` if it is in `from_plant`, and `shown` if it is in `to_plant`."""
        self.entry, self.taken, self.shown = entry, taken, shown
        self.kind: Kind = None
        self.reading: Raw | None = None  # the latest; None if it was bad
        self.known: Raw | None = None  # the last value that has been dealt with
        self.blind = True  # a change since the last reading may have been missed
        self.changed_after: float | None = None  # while a change waits to be taken
        self.missed = False  # `known` came unseen, and may be an operator's entry that is lost
        self.throttled = False
        self.write_status = ""  # of the last write, if it failed
        self._read_at = self._budget_used_until = self._written_at = -math.inf
        self._written: Raw | None = None
        # What was written and has not been read back yet, each with its time.
        self._unechoed: deque[tuple[Raw, float]] = deque(maxlen=128)

    def is_zeroed(self, raw: Raw | None) -> bool:
        """By the plant, if this is the next reading."""
        return bool(self.known) and raw in (0, "") and self._echo(raw) is None

    def observe(self, raw: Raw | None, now: float) -> News:
        """After MOVING or CHANGED, `settle` marks the value as dealt with."""
        last, read_at, blind = self.reading, self._read_at, self.blind or not self.taken
        self.reading, self._read_at, self.blind, self.throttled = raw, now, raw is None, False
        while self._unechoed and now - self._unechoed[0][1] > _REMEMBERED_S:
            self._unechoed.popleft()
        if raw is None or raw == self.known:
            self.changed_after = None
            return News.NONE
        if (echo := self._echo(raw)) is not None:
            sent_at = [self._unechoed.popleft() for _ in range(echo + 1)][-1][1]
            self.known, self.changed_after = raw, None
            return News.NONE if now - sent_at < ECHO_S else News.FOUND
        if blind:
            self.known, self.changed_after = raw, None
            return News.FOUND
        if self.changed_after is None:
            self.changed_after = read_at
            return News.MOVING
        if raw != last and now - self.changed_after < MOVING_S:
            return News.MOVING
        self.throttled = self._budget_used_until - now > (BURST - 1) * INTERVAL_S
        return News.MOVING if self.throttled else News.CHANGED

    def settle(self, now: float) -> None:
        self.known, self.changed_after, self._written = self.reading, None, None
        used_until = max(self._budget_used_until, now) + INTERVAL_S
        self._budget_used_until = min(used_until, now + BURST * INTERVAL_S)

    def needs(self, wanted: Raw, now: float) -> bool:
        """Whether to write this now. A tag that cannot be read is written now and then."""
        if self.changed_after is not None or (self.taken and self.reading is None):
            return False  # it could overwrite what an operator has just entered
        lagging = self._unechoed and self._written is not None and self._written != wanted
        if is_same(self.reading, wanted) and not lagging:
            self.write_status, self.missed = "", False
            return False
        return wanted != self._written or now - self._written_at > RETRY_S

    def is_overwritten(self, wanted: Raw) -> bool:
        """Where it `needs` a value: whether the plant has taken that before, and never shown it."""
        unseen = self._echo(wanted) is not None and self.reading is not None
        return unseen and wanted == self._written and not self.write_status

    def writing(self, raw: Raw, now: float) -> None:
        self._written, self._written_at, self.missed = raw, now, False
        self._unechoed.append((raw, now))

    def wrote(self, status: str) -> None:
        if status == NOT_SENT:
            self._written = None
        else:
            self.write_status = "" if is_good(status) else status

    def _echo(self, raw: Raw | None) -> int | None:
        return next((k for k, (sent, _) in enumerate(self._unechoed) if is_same(sent, raw)), None)
