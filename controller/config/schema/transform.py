"""A signal's key `transform`."""

from typing import Any

from controller.config import values
from controller.config.schema.types import PAIR
from controller.models.transforms import MAX_POINTS, Interval, Log, Logit, Sqrt, Table, Transform

_NAMES = ("log", "logit", "sqrt")
SCHEMA: dict[str, Any] = {
    "anyOf": [
        {"enum": list(_NAMES)},
        {"type": "array", "items": PAIR, "minItems": 2, "maxItems": MAX_POINTS},
        {
            "type": "object",
            "properties": {"logit": PAIR},
            "required": ["logit"],
            "additionalProperties": False,
        },
    ]
}


def read_transform(value: object, span: Interval, unit: str = "") -> Transform:
    """For a signal that moves within `span`. Raises ValueError with the fix."""
    if isinstance(value, list):
        table = Table(tuple(_point(n, point) for n, point in enumerate(value[:10_000], 1)))
        table.require_cover(span)
        return table
    if isinstance(value, dict) and value.keys() == {"logit"}:
        return Logit(span, values.interval(value["logit"]))
    if not isinstance(value, str):
        raise ValueError(
            'must be "log", "logit", "sqrt", { logit = [low, high] } or a table such as'
            f" [[0, 0], [50, 20], [100, 100]], not {values.shown(value)}"
        )
    name = values.choice(*_NAMES)(value)
    if name == "logit":
        return Logit(span, _logit_scale(span, unit))
    return Log(span) if name == "log" else Sqrt(span)


def _point(number: int, point: object) -> tuple[float, float]:
    try:
        if not isinstance(point, list) or len(point) != 2:
            raise ValueError(f"must be [signal, linear value], not {values.shown(point)}")
        return values.number(point[0]), values.number(point[1])
    except ValueError as error:
        raise ValueError(f"point {number}: {error}") from None


def _logit_scale(span: Interval, unit: str) -> Interval:
    """A fraction, or a percentage if it goes above 1. Where that may be wrong, the user says."""
    explicit = "say which scale is meant, as in transform = { logit = [0, 100] }"
    if span[1] <= 1 and "%" in unit:
        raise ValueError(f"the range looks like a fraction, but the unit is {unit}; {explicit}")
    if span[0] < 1 < span[1] < 2 and "%" not in unit:
        raise ValueError(
            f"the range ends at {span[1]:g}, outside the domain of a fraction's logit, 0 to 1;"
            f" narrow it or, if this is no fraction, {explicit}"
        )
    return (0.0, 1.0) if span[1] <= 1 else (0.0, 100.0)
