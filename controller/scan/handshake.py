"""The plant's half of the handshake: its permissive and its own heartbeat."""

import math

from controller.config.settings import PlantSettings
from controller.link.ports import CLEAR, Interlock, Readings, permission
from controller.loop import reasons
from controller.loop.inputs import NO_READING, is_good


class Handshake:
    def __init__(self, settings: PlantSettings) -> None:
        self.settings = settings
        self._value = math.nan
        # In lock-step nothing can change before the first scan, at which the plant's time is 0.
        self._changed_at = 0.0 if settings.lock_step else None

    @property
    def tags(self) -> list[str]:
        return [tag for tag in (self.settings.permissive, self.settings.plant_heartbeat) if tag]

    def reconfigure(self, settings: PlantSettings, now: float) -> None:
        if settings.plant_heartbeat != self.settings.plant_heartbeat:
            # Running loops must not trip while a newly named heartbeat shows its first change.
            self._value, self._changed_at = math.nan, now
        self.settings = settings

    def judge(self, readings: Readings, now: float) -> Interlock:
        permissive, heartbeat = self.settings.permissive, self.settings.plant_heartbeat
        interlock = permission(permissive, readings) if permissive else CLEAR
        if heartbeat and (fault := self._heartbeat_fault(heartbeat, readings, now)):
            return Interlock(reasons.HEARTBEAT(heartbeat, fault), interlock.denied)
        return interlock

    def _heartbeat_fault(self, tag: str, readings: Readings, now: float) -> str:
        value, status, _ = readings.get(tag, NO_READING)
        if not is_good(status):
            return f"has status {status}"
        if math.isfinite(value):
            if value != self._value and not math.isnan(self._value):
                self._changed_at = now
            self._value = value
        if self._changed_at is None:
            return "has not changed yet"
        return "has stopped" * (now - self._changed_at > self.settings.plant_heartbeat_timeout_s)
