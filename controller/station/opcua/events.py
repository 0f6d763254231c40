"""Alarms as OPC UA events. An event is its fields, by browse path, as in "ActiveState/Id"."""

import re
import secrets
from datetime import UTC, datetime
from typing import TypeAlias

from asyncua import ua

from controller.station.alarms import Alarm
from controller.station.opcua.nodes import Nodes, standard_id
from controller.station.tags import STATION_FOLDER

Fields: TypeAlias = dict[str, ua.Variant]

CONDITION_ID = "NodeId"  # clients ask for it as this attribute of the condition, with no path

_Id = ua.ObjectIds
SERVER = standard_id(_Id.Server)
# An alarm's type, and all that it derives from.
ALARM_TYPES = frozenset(
    map(
        standard_id,
        (
            _Id.AlarmConditionType,
            _Id.AcknowledgeableConditionType,
            _Id.ConditionType,
            _Id.BaseEventType,
        ),
    )
)


def alarm_id(event_id: object) -> int:
    """The alarm that an event was about; 0 if it is none of ours."""
    found = re.fullmatch(rb"(\d{1,18})/\d\d", event_id) if isinstance(event_id, bytes) else None
    return int(found[1]) if found else 0


def server_event(event_type: int, message: str = "", severity: int = 1) -> Fields:
    now = ua.Variant(datetime.now(UTC))
    return {
        "EventId": ua.Variant(secrets.token_bytes(16)),
        "EventType": ua.Variant(standard_id(event_type)),
        "SourceNode": ua.Variant(SERVER),
        "SourceName": ua.Variant("Server"),
        "Time": now,
        "ReceiveTime": now,
        "Message": ua.Variant(ua.LocalizedText(message)),
        "Severity": ua.Variant(severity, ua.VariantType.UInt16),
    }


def alarm_event(alarm: Alarm, nodes: Nodes) -> Fields:
    source, name = alarm.loop or STATION_FOLDER, f"{alarm.kind} {alarm.subject}".rstrip()
    values = {
        CONDITION_ID: nodes.id_of(f"{source}/{name}"),
        "EventId": f"{alarm.id}/{alarm.active:d}{alarm.acknowledged:d}".encode(),
        "SourceNode": nodes.id_of(source),
        "SourceName": source,
        "ConditionName": name,
        "Retain": alarm.listed,
        "Quality": ua.StatusCode(),
        "SuppressedOrShelved": False,
    }
    for state, holds, words in (
        ("EnabledState", True, ("Disabled", "Enabled")),
        ("ActiveState", alarm.active, ("Inactive", "Active")),
        ("AckedState", alarm.acknowledged, ("Unacknowledged", "Acknowledged")),
    ):
        values |= {state: ua.LocalizedText(words[holds]), f"{state}/Id": holds}
    fields = server_event(_Id.AlarmConditionType, alarm.message, alarm.severity)
    return fields | {path: ua.Variant(value) for path, value in values.items()}
