"""Reads a model's entries, and joins them into a model."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import TypeAlias

from controller.config import values
from controller.config.units import format_duration
from controller.models.parser import parse_transfer
from controller.models.sampling import poles
from controller.models.transfer import MAX_DELAY_PERIODS, ZERO, Channel, Model, PulseResponse

MAX_SERIES_TERMS = 5000
# Per period. Past these, sampling overflows or loses all its digits.
_MAX_GROWTH = 20
_MAX_POLE = 1e9

Entries: TypeAlias = Mapping[tuple[str, str], Channel]  # by CV and input

_parse = lru_cache(maxsize=1024)(parse_transfer)


def model_of(cvs: Sequence[str], mvs: Sequence[str], dvs: Sequence[str], entries: Entries) -> Model:
    from_mv, from_dv = (
        tuple(tuple(entries[cv, name] for name in inputs) for cv in cvs) for inputs in (mvs, dvs)
    )
    return Model(tuple(cvs), tuple(mvs), tuple(dvs), from_mv, from_dv)


def entries_of(model: Model) -> Entries:
    return {
        (cv, name): channel
        for cv, from_mv, from_dv in zip(model.cvs, model.from_mv, model.from_dv, strict=True)
        for name, channel in zip(model.mvs + model.dvs, from_mv + from_dv, strict=True)
    }


def read_entry(value: object, unit_s: float, period_s: float) -> Channel:
    if isinstance(value, dict | list):
        return _series(value, period_s)
    channel = _parse(value if isinstance(value, str) else repr(values.number(value)), unit_s)
    if channel.delay_s > MAX_DELAY_PERIODS * period_s:
        raise ValueError(
            f"its dead time of {format_duration(channel.delay_s)} is more than the limit of "
            f"{MAX_DELAY_PERIODS} periods; check time_unit, or lengthen the period"
        )
    for pole in poles(channel):
        if pole.real * period_s > _MAX_GROWTH or abs(pole) * period_s > _MAX_POLE:
            raise ValueError(
                f"its time constant of {1 / abs(pole):.3g} s is too short to sample at this "
                "period; check its numbers, signs and time_unit"
            )
    return channel


def _series(value: object, period_s: float) -> Channel:
    if not isinstance(value, dict) or set(value) not in ({"pulse_response"}, {"step_response"}):
        raise ValueError(
            "must be a transfer function in quotes, { pulse_response = [...] } "
            "or { step_response = [...] }"
        )
    ((kind, series),) = value.items()
    terms = values.numbers(series, MAX_SERIES_TERMS)
    if kind == "step_response":
        terms = tuple(now - before for before, now in pairwise((0.0, *terms)))
    return PulseResponse(terms, period_s) if any(terms) else ZERO
