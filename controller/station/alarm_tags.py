"""The tags that show and acknowledge alarms."""

import time
from collections.abc import Iterator

from controller.journal.ledger import Event
from controller.loop.requests import Refusal
from controller.security.users import Role, User
from controller.station.alarms import Alarm, Alarms
from controller.station.tags import Do, Tag

MAX_LINES = 100


def alarm_tags(alarms: Alarms, loop: str | None) -> Iterator[Tag]:
    """Of one loop, or with None of the whole service."""

    async def acknowledge(user: User, value: bool) -> list[Event]:
        return _acknowledged(alarms, alarms.listed(loop) if value else [], user)

    async def acknowledge_one(user: User, id: int) -> Refusal | list[Event]:
        if found := [alarm for alarm in alarms.listed() if alarm.id == id]:
            return _acknowledged(alarms, found, user)
        return Refusal("BadEventIdUnknown", "that alarm is no longer listed")

    async def acknowledge_up_to(user: User, id: int) -> list[Event]:
        return _acknowledged(alarms, [alarm for alarm in alarms.listed() if alarm.id <= id], user)

    def text() -> str:
        listed = alarms.listed(loop)
        more = [f"and {len(listed) - MAX_LINES} more"] if len(listed) > MAX_LINES else []
        return "\n".join([*map(_line, listed[:MAX_LINES]), *more])

    yield Tag("Alarms", str, text, "One line for each alarm that is active or unacknowledged")
    yield Tag(
        "Alarms.Active",
        int,
        lambda: sum(alarm.active for alarm in alarms.listed(loop)),
        "How many alarms are active",
    )
    yield Tag(
        "Alarms.Unacknowledged",
        int,
        lambda: sum(not alarm.acknowledged for alarm in alarms.listed(loop)),
        "How many alarms wait for acknowledgement",
    )
    yield Tag(
        "Acknowledge",
        bool,
        lambda: False,
        "Write true to acknowledge them all",
        role=Role.OPERATOR,
        effect=Do(acknowledge),
        button=True,
    )
    if loop is None:
        yield Tag(
            "AcknowledgeAlarm",
            int,
            lambda: 0,
            "Write an alarm's id to acknowledge it",
            role=Role.OPERATOR,
            effect=Do(acknowledge_one),
            button=True,
        )
        yield Tag(
            "AcknowledgeUpTo",
            int,
            lambda: 0,
            "Write an alarm's id to acknowledge it and all that were raised before it",
            role=Role.OPERATOR,
            effect=Do(acknowledge_up_to),
            button=True,
        )


def _acknowledged(alarms: Alarms, chosen: list[Alarm], user: User) -> list[Event]:
    """Acknowledges them, and returns the audit trail's rows: one for each alarm that waited."""
    waiting = [alarm for alarm in chosen if not alarm.acknowledged]
    alarms.acknowledge(waiting, user.name)
    row = Event(time.time(), "write", message="no alarm was waiting for it")
    return [
        row._replace(loop=alarm.loop, message=f"acknowledged {_name(alarm)}: {alarm.message}")
        for alarm in waiting
    ] or [row]


def _name(alarm: Alarm) -> str:
    return " ".join(filter(None, (alarm.loop or "station", "alarm", alarm.kind, alarm.subject)))


def _line(alarm: Alarm) -> str:
    state = "cleared" if not alarm.active else "acknowledged" if alarm.acknowledged else "new"
    message = " ".join(alarm.message.split())
    return f"[{state}] {alarm.loop or 'station'} {alarm.kind}: {message}"
