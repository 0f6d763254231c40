"""Reads the signal that a loop's schedule follows, and tells people what the law makes of it."""

import math

from controller.laws.schedule import ScheduledLaw
from controller.loop.measurements import Measurements, Observation
from controller.loop.result import Alarm, AlarmKind
from controller.loop.spec import AUTO, SHADOW, LoopSpec, Mode
from controller.loop.tracking import Tracking


class OperatingPoint:
    def __init__(self, spec: LoopSpec, name: str) -> None:
        self._name = name
        self._index = [signal.name for signal in spec.signals].index(name)
        self._is_cv = self._index < len(spec.cvs)

    def added_to(self, seen: Observation, withdrawn: tuple[str, ...]) -> Observation:
        """A CV that an operator has withdrawn may be on its test gas, and counts as bad."""
        signal = seen.now.signals[self._index]
        if signal.fault or (self._is_cv and self._name in withdrawn):
            return seen
        return seen._replace(operating_point=signal.value)

    def last_good(self, now: Measurements) -> float | None:
        value = now.signals[self._index].value
        return None if math.isnan(value) else value

    def alarms(self, seen: Observation, mode: Mode, held: float | None) -> tuple[Alarm, ...]:
        """With the plant out of reach there is alarm enough, and outside auto no design matters."""
        is_bad = seen.operating_point is None and not seen.fault
        if held is None or not (is_bad and mode in (AUTO, SHADOW)):
            return ()
        message = f"{self._name} cannot be used, so the schedule holds its design for {held:g}"
        return (Alarm(AlarmKind.SIGNAL, f"{self._name} schedule", message),)


def value_in_use(law: object, tracking: Tracking) -> float | None:
    """That of the design in force: within the points, and held while the signal is bad."""
    if not isinstance(law, ScheduledLaw) or tracking.state is None:
        return None
    return law.models.held(law.operating_point(tracking.state))
