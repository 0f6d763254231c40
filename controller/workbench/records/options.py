"""What the commands' options say about a data file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from controller.config import values
from controller.config.units import parse_duration, time_unit_s
from controller.errors import InputError
from controller.workbench.records.record import Reading
from controller.workbench.records.stamps import ORDERS

T = TypeVar("T")

_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """As the user wrote them. docs/data-files.md explains each."""

    time: str | None = None
    period: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def reading(self) -> Reading:
        if self.time and self.period:
            raise InputError("give --time or --period, not both")
        return Reading(
            time=self.time,
            period_s=self.converted("period", parse_period),
            time_unit_s=self.converted("time_unit", time_unit_s),
            decimal=_MARKS.get(self.converted("decimal", values.choice(*_MARKS)) or ""),
            date_order=self.converted("date_order", values.choice(*ORDERS)),
            time_zone=self.time_zone,
            sheet=self.sheet,
        )

    def converted(self, key: str, convert: Callable[[str], T]) -> T | None:
        try:
            return None if (text := getattr(self, key)) is None else convert(text)
        except ValueError as error:
            raise InputError(f"--{key.replace('_', '-')}: {error}") from None


def parse_period(text: str) -> float:
    if (seconds := parse_duration(text)) < 1e-6:
        raise ValueError(f'"{text}" is too short; a period is a microsecond or more')
    return seconds
