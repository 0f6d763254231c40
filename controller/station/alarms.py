"""The alarm list. An alarm stays on it until it has both cleared and been acknowledged."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from controller.journal.ledger import Event, Ledger
from controller.loop import result

STATION = ""  # in place of a loop's name

# On OPC UA's scale of 1 to 1000. High: control was lost. Low: nothing but history was.
HIGH, MEDIUM, LOW = 900, 600, 300
_SEVERITY = {
    **dict.fromkeys(
        ("trip", "link", "worker", "absent", "silent", "restore", "no-owner", "fence", "lost"), HIGH
    ),
    **dict.fromkeys(("overrun", "gap", "restart"), LOW),
}
_FACT = "alarm"


class Alarm(NamedTuple):
    id: int
    loop: str
    kind: str
    subject: str
    message: str
    severity: int
    raised_at: float
    active: bool = True
    acknowledged: bool = False
    # It reports something that happened, so only its acknowledgement clears it.
    momentary: bool = False
    plant_time: float | None = None  # as in `Event`

    @property
    def key(self) -> tuple[str, str]:
        return self.kind, self.subject

    @property
    def listed(self) -> bool:
        return self.active or not self.acknowledged


class Alarms:
    def __init__(self, ledger: Ledger) -> None:
        self.listeners: list[Callable[[Alarm], None]] = []
        self._ledger = ledger
        self._by_loop: dict[str, dict[tuple[str, str], Alarm]] = defaultdict(dict)
        self._last_id = 0
        for fields in ledger.facts(_FACT).values():
            alarm = Alarm(**fields)
            self._by_loop[alarm.loop][alarm.key] = alarm
            self._last_id = max(self._last_id, alarm.id)  # the clock may have been set back

    def listed(self, loop: str | None = None) -> list[Alarm]:
        """Of one loop, of the station itself, or all; the most severe and newest first."""
        groups = self._by_loop.values() if loop is None else [self._by_loop.get(loop, {})]
        alarms = [alarm for group in groups for alarm in group.values()]
        return sorted(alarms, key=lambda alarm: (-alarm.severity, -alarm.id))

    def of_scans(self, loop: str) -> tuple[result.Alarm, ...]:
        """The active ones that the loop itself raised."""
        return tuple(
            result.Alarm(result.AlarmKind(alarm.kind), alarm.subject, alarm.message)
            for alarm in self._by_loop.get(loop, {}).values()
            if alarm.active and alarm.kind in tuple(result.AlarmKind)
        )

    def condition(self, loop: str, kind: str, subject: str, message: str) -> None:
        """Say how a condition stands now; an empty message means that it does not hold."""
        alarm = self._by_loop[loop].get((kind, subject))
        if not (alarm and alarm.active):
            if message:
                self._raise(loop, kind, subject, message, momentary=False)
        elif not message:
            self._note("cleared", alarm)
            self._put(alarm._replace(active=False))
        elif message != alarm.message:
            self._by_loop[loop][alarm.key] = alarm._replace(message=message)

    def conditions(
        self,
        loop: str,
        kinds: Collection[str],
        holding: Iterable[tuple[str, str, str]],
        unknown: Collection[tuple[str, str]] = (),
    ) -> None:
        """Of these kinds, the given (kind, subject, message) hold. The others clear, but for the
        (kind, subject) in `unknown`, on which there is no evidence either way."""
        now = {key: "" for key in self._by_loop[loop] if key[0] in kinds and key not in unknown}
        now |= {(str(kind), subject): message for kind, subject, message in holding}
        for (kind, subject), message in now.items():
            self.condition(loop, kind, subject, message)

    def happened(self, loop: str, kind: str, subject: str, message: str) -> None:
        self._raise(loop, kind, subject, message, momentary=True)

    def acknowledge(self, alarms: Iterable[Alarm], user: str) -> None:
        for alarm in alarms:
            if not alarm.acknowledged:
                self._note("acknowledged", alarm, user)
                active = alarm.active and not alarm.momentary
                self._put(alarm._replace(acknowledged=True, active=active))

    def forget_all_but(self, loops: Collection[str]) -> None:
        for loop in [loop for loop in self._by_loop if loop != STATION and loop not in loops]:
            for alarm in self.listed(loop):
                self._put(alarm._replace(active=False, acknowledged=True))
            del self._by_loop[loop]

    def _raise(self, loop: str, kind: str, subject: str, message: str, momentary: bool) -> None:
        now = time.time()
        self._last_id = max(self._last_id + 1, int(now * 1e6))
        severity = _SEVERITY.get(kind, MEDIUM)
        alarm = Alarm(self._last_id, loop, kind, subject, message, severity, now)
        alarm = alarm._replace(momentary=momentary, plant_time=self._ledger.plant_time(loop))
        self._note("alarm", alarm)
        self._put(alarm)

    def _note(self, what: str, alarm: Alarm, user: str = "") -> None:
        subject = f"{alarm.kind} {alarm.subject}".rstrip()
        event = Event(time.time(), what, alarm.loop, subject, user, message=alarm.message)
        self._ledger.note(event)

    def _put(self, alarm: Alarm) -> None:
        if alarm.listed:
            self._by_loop[alarm.loop][alarm.key] = alarm
        else:
            del self._by_loop[alarm.loop][alarm.key]
        name = "/".join((alarm.loop, *alarm.key))
        self._ledger.remember({(_FACT, name): alarm._asdict() if alarm.listed else None})
        for listener in self.listeners:
            listener(alarm)
