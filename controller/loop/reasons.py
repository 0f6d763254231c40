"""Every sentence that ModeReason can show, with the number that stands for it in a plant.

A reason is stored and replicated as text, so its number is found from the wording. Keeping both
here means that one cannot change without the other. PLC programs depend on the numbers, which
docs/dcs.md lists: add to them, and never change one.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

OTHER, OTHER_TRIP, BAD_SIGNAL = 9, 10, 13


class Wording(NamedTuple):
    number: int
    template: str

    def __call__(self, *parts: object) -> str:
        return self.template.format(*parts)

    def fits(self, reason: str) -> bool:
        pattern = ".*".join(map(re.escape, self.template.split("{}")))
        return bool(re.match(pattern, reason, re.DOTALL))


NOT_SCANNED = Wording(1, "the loop is not being scanned")
NEXT_SCAN = Wording(2, "the request takes effect at the next scan")
FIRST_SCAN = Wording(2, "waiting for a scan")
INNER_LOOP = Wording(6, "waiting: its inner loop {} is not in auto")
WAITING = Wording(3, "waiting: {}")
COASTING = Wording(4, "coasting: {}")
PLANT_TEST = Wording(5, "a plant test {}")
STANDBY = Wording(OTHER, "standby: {}")

# The causes of a trip. A bad signal's reason starts with its name.
THEN_DENIED = Wording(12, "{}; then {}")
NO_LINK = Wording(11, "no link to plant {}: {}")
HEARTBEAT = Wording(11, "the plant's heartbeat {} {}")
PERMISSIVE = Wording(12, "the permissive {} {}")
OTHER_WRITER = Wording(12, "loop {} is writing {}; switch it off first")
WRITE_FAILED = Wording(14, "the write of {} failed with {}")
NONE_IN_SERVICE = Wording(15, "no {} is in service{}")
RESTARTED = Wording(16, "the service restarted {} resume_within")
STARTED_FOR_TEST = Wording(16, "the service was started for a plant test")
STATE_LOST = Wording(16, "its state was lost{}")
TRIP_NOT_STORED = Wording(16, "it had left auto before the restart, at a scan that was not stored")
WRITES_LOST = Wording(
    16,
    "the last owner acknowledged writes while it had no etcd, and they never reached "
    "this host; that host's alarms and audit trail name them",
)
CHANGES_LOST = Wording(16, "etcd lost the last owner's online changes before this host had them")
UNSOLVED = Wording(17, "the law gave no finite output")
LAW_REMOVED = Wording(17, "the loop no longer has a law")
NO_LAW_HERE = Wording(17, "the loop has no law on this host")
LOOP_FAILED = Wording(17, "the loop failed with {}; see the log")

_WORDINGS = [each for each in list(globals().values()) if isinstance(each, Wording)]
_CAUSES = [each for each in _WORDINGS if each.number > OTHER_TRIP and each is not THEN_DENIED]
_STATES = [each for each in _WORDINGS if each.number < OTHER_TRIP]


def number_of(reason: str, trip: str, signals: Iterable[str]) -> int:
    """`trip` is empty unless the loop has tripped. The first wording that fits counts."""
    if not reason:
        return 0
    if reason != trip and (state := _first(_STATES, reason)):
        return state
    if not trip:
        return OTHER
    # A tripped loop that is then forbidden to write shows the later cause.
    _, then, denied = trip.rpartition(THEN_DENIED("", ""))
    if cause := (then and _first(_CAUSES, denied)) or _first(_CAUSES, trip):
        return cause
    return BAD_SIGNAL if any(trip.startswith(f"{name} ") for name in signals) else OTHER_TRIP


def _first(wordings: Iterable[Wording], reason: str) -> int:
    return next((each.number for each in wordings if each.fits(reason)), 0)
