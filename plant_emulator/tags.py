"""A plant's tags: what each shows and what a write to it does. All copies share one table."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import Any

from asyncua import ua

from plant_emulator.errors import Refused
from plant_emulator.plant import Plant, Range, Signal
from plant_emulator.unit import FENCE_MARKER, LARGEST_VALUE, Unit

ANY_NUMBER: Range = (-LARGEST_VALUE, LARGEST_VALUE)
NOT_NEGATIVE: Range = (0.0, LARGEST_VALUE)
SHORTEST_ANALYSER_CYCLE_S = 0.1


class Kind(Enum):
    NUMBER = "a number"
    SWITCH = "true or false"
    COUNTER = "a whole number"
    STATUS = 'the name of an OPC UA status, such as "BadSensorFailure" or "Good"'
    ARRAY = "an array of numbers"
    TEXT = "text"


_NUMBER = Kind.NUMBER


@dataclass(frozen=True)
class Tag:
    """`read` and `write` take the tag's owner first: a Unit, or the Site for the shared tags."""

    kind: Kind
    read: Callable[[Any], Any]
    write: Callable[[Any, Any], object] | None = None
    limits: Range | None = None
    """What a write may hold; None leaves that to `write`."""
    signal: Signal | None = None
    """Gives the engineering unit and range."""

    def checked(self, value: object) -> Any:
        """The value as `write` takes it. Raises Refused."""
        if self.write is None:
            raise Refused("BadNotWritable", "it is read-only")
        if type(value) is float and self.kind is _NUMBER:  # every scan's write
            return self._number(value)
        match self.kind, value:
            case (Kind.SWITCH, bool()) | (Kind.TEXT, str()):
                return value
            case Kind.COUNTER, int() | float():  # any heartbeat will do, a toggled Boolean too
                return self._number(value)
            case Kind.NUMBER, int() | float() if not isinstance(value, bool):
                return self._number(value)
            case Kind.ARRAY, list() if all(type(each) in (int, float) for each in value):
                return [float(each) for each in value]
            case Kind.STATUS, str():
                if not isinstance(vars(ua.StatusCodes).get(value), int):
                    raise Refused("BadOutOfRange", f"it takes {self.kind.value}")
                return value
        raise Refused("BadTypeMismatch", f"it takes {self.kind.value}")

    def _number(self, value: float) -> float:
        if self.limits and not self.limits[0] <= value <= self.limits[1]:
            low, high = self.limits
            raise Refused("BadOutOfRange", f"it takes a number from {low:g} to {high:g}")
        return float(value)


Tags = Iterator[tuple[str, Tag]]

# Tag name, field of the fault record, kind, limits.
_TRANSMITTER_FAULTS = (
    ("Status", "status", Kind.STATUS, None),
    ("NaN", "nan", Kind.SWITCH, None),
    ("Freeze", "freeze", Kind.SWITCH, None),
    ("Stale", "stale", Kind.SWITCH, None),
    ("Spike", "spike", Kind.NUMBER, ANY_NUMBER),
    ("Drift", "drift", Kind.NUMBER, ANY_NUMBER),
    ("Quantisation", "quantisation", Kind.NUMBER, NOT_NEGATIVE),
    ("AnalyserPeriod", "analyser_period", Kind.NUMBER, (0.0, 86400.0)),
    ("AnalyserDelay", "analyser_delay", Kind.NUMBER, (0.0, 86400.0)),
)
_ACTUATOR_FAULTS = (
    ("Stiction", "stiction", Kind.NUMBER, NOT_NEGATIVE),
    ("Backlash", "backlash", Kind.NUMBER, NOT_NEGATIVE),
    ("Quantisation", "quantisation", Kind.NUMBER, NOT_NEGATIVE),
    ("Gain", "gain", Kind.NUMBER, (-1000.0, 1000.0)),
    ("DeadTime", "dead_time", Kind.NUMBER, (0.0, 1000.0)),
    ("Lag", "lag", Kind.NUMBER, (0.001, 1000.0)),
    ("ClampLow", "clamp_low", Kind.NUMBER, (-math.inf, LARGEST_VALUE)),
    ("ClampHigh", "clamp_high", Kind.NUMBER, (-LARGEST_VALUE, math.inf)),
    ("RefuseWrites", "refuse_writes", Kind.SWITCH, None),
)
_LOAD_PARTS = (
    ("Load", "level", ANY_NUMBER),
    ("Load.Deviation", "deviation", NOT_NEGATIVE),
    ("Load.TimeConstant", "time_constant_s", (1.0, LARGEST_VALUE)),
)
HANDSHAKE_NAMES = ("Watchdog", "Heartbeat", "Permissive", "RemoteSwitch", "Fence")


def plant_tags(plant: Plant) -> dict[str, Tag]:
    """By name, without the plant's prefix."""
    tags: dict[str, Tag] = {}
    for index, signal in enumerate(plant.cvs):
        tags.update(_cv_tags(index, signal))
    for index, signal in enumerate(plant.mvs):
        tags.update(_mv_tags(index, signal))
    for index, signal in enumerate(plant.dvs):
        tags.update(_dv_tags(index, len(plant.cvs) + index, signal))
    for index, signal in enumerate((*plant.cvs, *plant.mvs)):
        for name, field, limits in _LOAD_PARTS:
            tags[f"{signal.name}.{name}"] = _load_part(index, field, limits)
    tags.update(_handshake_tags())
    return tags


def _load_part(index: int, field: str, limits: Range) -> Tag:
    def write(unit: Unit, value: float) -> None:
        unit.set_load(index, field, value)

    return Tag(Kind.NUMBER, lambda unit: getattr(unit.loads[index], field), write, limits)


def _cv_tags(index: int, cv: Signal) -> Tags:
    yield cv.name, Tag(Kind.NUMBER, lambda unit: unit.measure(index), signal=cv)
    yield f"{cv.name}.True", Tag(Kind.NUMBER, lambda unit: unit.true_value(index), signal=cv)
    for name, field, kind, limits in _TRANSMITTER_FAULTS:
        yield f"{cv.name}.Fault.{name}", _transmitter_fault(index, field, kind, limits)


def _dv_tags(index: int, transmitter: int, dv: Signal) -> Tags:
    def write(unit: Unit, value: float) -> None:
        unit.dvs[index] = value
        unit.drive()

    span = dv.limits or ANY_NUMBER
    yield dv.name, Tag(Kind.NUMBER, lambda unit: unit.measure(transmitter), write, span, dv)
    yield f"{dv.name}.True", Tag(Kind.NUMBER, lambda unit: unit.dvs[index], signal=dv)
    for name, field, kind, limits in _TRANSMITTER_FAULTS:
        yield f"{dv.name}.Fault.{name}", _transmitter_fault(transmitter, field, kind, limits)


def _transmitter_fault(index: int, field: str, kind: Kind, limits: Range | None) -> Tag:
    def write(unit: Unit, value: Any) -> None:
        if field.startswith("analyser") and 0 < value < SHORTEST_ANALYSER_CYCLE_S:
            raise Refused("BadOutOfRange", f"it takes 0, or {SHORTEST_ANALYSER_CYCLE_S} s or more")
        unit.set_transmitter_fault(index, field, value)

    return Tag(kind, lambda unit: getattr(unit.transmitters[index].faults, field), write, limits)


def _mv_tags(index: int, mv: Signal) -> Tags:
    def shown(field: str) -> Callable[[Unit], Any]:
        return lambda unit: getattr(unit.actuators[index], field)

    def write(unit: Unit, value: float) -> None:
        unit.write_mv(index, value)

    yield mv.name, Tag(Kind.NUMBER, shown("requested"), write, signal=mv)
    yield f"{mv.name}.Applied", Tag(Kind.NUMBER, shown("applied"), signal=mv)
    yield f"{mv.name}.AtHigh", Tag(Kind.SWITCH, shown("at_high"))
    yield f"{mv.name}.AtLow", Tag(Kind.SWITCH, shown("at_low"))
    for name, field, kind, limits in _ACTUATOR_FAULTS:
        yield f"{mv.name}.Fault.{name}", _actuator_fault(index, field, kind, limits)


def _actuator_fault(index: int, field: str, kind: Kind, limits: Range | None) -> Tag:
    def write(unit: Unit, value: object) -> None:
        unit.set_actuator_fault(index, field, value)

    return Tag(kind, lambda unit: getattr(unit.actuators[index].faults, field), write, limits)


def _handshake_tags() -> dict[str, Tag]:
    def set_switch(unit: Unit, value: bool) -> None:
        unit.handshake.remote_switch = value

    def stop_heartbeat(unit: Unit, stop: bool) -> None:
        if not stop or unit.handshake.heartbeat_stopped_s is None:
            unit.handshake.heartbeat_stopped_s = unit.now.time_s if stop else None

    return {
        "Watchdog": Tag(
            Kind.COUNTER,
            lambda unit: int(unit.handshake.watchdog) % 2**32,
            lambda unit, value: unit.handshake.feed_watchdog(value, unit.now.time_s),
            (-(2**64), 2**64),
        ),
        "Heartbeat": Tag(Kind.COUNTER, lambda unit: unit.handshake.heartbeat(unit.now.time_s)),
        "Heartbeat.Fault.Freeze": Tag(
            Kind.SWITCH, lambda unit: unit.handshake.heartbeat_stopped_s is not None, stop_heartbeat
        ),
        "Permissive": Tag(Kind.SWITCH, lambda unit: unit.permitted),
        "RemoteSwitch": Tag(Kind.SWITCH, lambda unit: unit.handshake.remote_switch, set_switch),
        "Fence": Tag(Kind.ARRAY, lambda unit: unit.nan_fence_request, Unit.write_nan_fence),
        "Fence.Echo": Tag(Kind.ARRAY, lambda unit: unit.fence_echo),
        "Fence.V2": Tag(Kind.ARRAY, lambda unit: unit.fence_request, Unit.write_fence),
        "Fence.V2.Echo": Tag(Kind.ARRAY, lambda unit: [FENCE_MARKER, *unit.fence_echo]),
    }
