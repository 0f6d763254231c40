"""An operator tag's value for a plant: text with the number that stands for it in docs/dcs.md.

PLC programs depend on these numbers. Add to them, and never change one.
"""

import math

from controller.ipc.messages import Shown
from controller.link.mapped import REQUESTED_MODE, shown_mode
from controller.loop import reasons
from controller.loop.inputs import is_good
from controller.loop.spec import Mode
from controller.station.alarms import Alarms
from controller.station.tags import STATION_FOLDER, Tag, folder_of
from controller.station.view import LoopView

# By the last part of a tag's name. Each word's number is its place.
_WORDS: dict[str, tuple[str, ...]] = {
    "Constraint": ("", "low limit", "high limit", "setpoint", "ideal value", "held", "model range"),
    "ActiveLimit": ("", "low", "high", "rate", "wind-up", "out of service"),
    "State": ("none", "starting", "running", "returning", "complete", "aborted"),
}


def shown(tag: Tag, view: LoopView, alarms: Alarms) -> Shown:
    value, last = tag.read(), tag.name.rpartition(".")[2]
    if not isinstance(value, str):
        if not is_good(tag.status()):
            return Shown(math.nan)
        return Shown(float(value) if tag.type is float else int(value))
    if last in ("Mode", REQUESTED_MODE):
        return shown_mode(Mode(value))
    number = int(bool(value))
    if last == "ModeReason":
        number = reason_number(view)
    elif last == "Alarms":
        listed = alarms.listed(None if folder_of(tag.name) == STATION_FOLDER else view.name)
        number = max((alarm.severity for alarm in listed if alarm.active), default=0)
    elif value in _WORDS.get(last, ()):
        number = _WORDS[last].index(value)
    return Shown(float(number), value)


def reason_number(view: LoopView) -> int:
    signals = (signal.name for signal in view.spec.signals)
    return reasons.number_of(view.reason, view.requests.trip, signals)
