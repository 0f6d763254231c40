"""Each law's keys as a few numbers to search over.

A law has one or more forms. A form fixes the switches and the horizons, and leaves knobs, which are
searched on a logarithmic scale and always take values of three digits. A law with no forms of its
own gets one from the declarations of its keys.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from controller.config.loops import design
from controller.laws.defaults import slowest_lag_s, tidy
from controller.laws.interface import DesignError
from controller.laws.keys import Filter, Key, Kind, Per, keys_of
from controller.models.responses import any_integrates, integrators, leading_gain, settling_time_s
from controller.models.transfer import Array
from controller.workbench.tuning.study import Study

_REACH = 7.0  # a knob stays within exp(_REACH) times its first value


class Knob(NamedTuple):
    """One key, with a value per signal."""

    field: str
    first: Sequence[float]
    slower: float  # the power of k by which it grows when the loop is made k times slower
    floor: float = 0.0  # values well below this act as 0, which is then within reach
    unit: float = 1.0  # it has three digits in this unit
    write: Callable[[tuple[float, ...]], Any] = tuple  # makes the key's value
    fall: float = _REACH  # without a floor, it stays above exp(-fall) times its first value


@dataclass(frozen=True)
class Form:
    """A point has an entry for each value of each knob, and is 0 at their first values. If they
    move `together`, it has one for each knob."""

    fixed: Any  # a tuning with the keys that are not searched
    knobs: Sequence[Knob]
    together: bool = False

    @property
    def kind(self) -> tuple[object, ...]:
        """Equal for two forms whose tunings differ only in numbers that can be interpolated."""
        return getattr(self.fixed, "filter_order", None), *(knob.field for knob in self.knobs)

    @property
    def slower(self) -> Array:
        return np.array([knob.slower for knob in self.knobs for _ in self._searched(knob)])

    @property
    def bounds(self) -> tuple[Array, Array]:
        low = [
            math.log(knob.floor / (first + knob.floor)) if knob.floor else -knob.fall
            for knob in self.knobs
            for first in self._searched(knob)
        ]
        return np.array(low), np.full(len(low), _REACH)

    def tuning(self, point: Array) -> Any:
        repeats = [len(knob.first) for knob in self.knobs] if self.together else 1
        factors = iter(np.repeat(np.exp(point), repeats).tolist())
        keys = {
            knob.field: knob.write(tuple(_value(knob, v, next(factors)) for v in knob.first))
            for knob in self.knobs
        }
        return replace(self.fixed, **keys)

    def _searched(self, knob: Knob) -> Sequence[float]:
        return [min(knob.first)] if self.together else knob.first


def _value(knob: Knob, first: float, factor: float) -> float:
    value = (first + knob.floor) * factor - knob.floor
    return 0.0 if abs(value) < knob.floor / 10 else tidy(value / knob.unit) * knob.unit


class Forms:
    """The forms of one loop's law."""

    def __init__(self, study: Study) -> None:
        self._type, self._problem, self._given = study.law_type, study.problem, study.given
        self._unit_s, self._together = study.config.time_unit_s, study.is_large
        self._blank: Any = type(study.given)
        self._several = len(study.problem.model.cvs) > 1

    def all(self) -> Iterator[Form]:
        """Each takes a design or two, so they come one at a time."""
        by_law = {
            "imc": self._imc,
            "dmc": self._dmc,
            "factorised_imc": self._factorised,
            "inferential": self._factorised,
            "mac": self._mac,
            "stc": self._stc,
            "pid": self._pid,
            "smith": self._smith,
            "ogunnaike_ray": self._smith,
        }
        forms = by_law.get(self._type, self._declared)()
        return (replace(form, together=self._together) for form in forms)

    def _worked_out(self, *tunings: Any) -> Iterator[Any]:
        """Each with its defaults filled in, if the law can be built from it."""
        for tuning in dict.fromkeys(tunings):
            with suppress(DesignError):
                yield design(self._type, self._problem, tuning).tuning

    def _time(self, field: str, first: Sequence[float], slower: float = 1.0) -> Knob:
        return Knob(field, first, slower, self._problem.period_s, self._unit_s)

    def _declared(self) -> Iterator[Form]:
        """Every time and every number that the law gives a value. Longer times slow it down."""
        for keys in [*self._worked_out(self._given, self._blank())][:1]:
            knobs = []
            for field, key in keys_of(self._blank).values():
                if key.kind in (Kind.DURATION, Kind.NUMBER) and getattr(keys, field) is not None:
                    first = np.atleast_1d(getattr(keys, field)).tolist()
                    is_time = key.kind is Kind.DURATION
                    knob = self._time(field, first) if is_time else Knob(field, first, 0)
                    knobs.append(knob._replace(write=partial(_within, key)))
            if knobs:
                yield Form(self._given, knobs)

    def _predictive(self, penalty: str, slower: float) -> Iterator[Form]:
        """With the horizons left to the law, for loads that are steps and for those that lag."""
        lags = tuple(
            0.0
            if any(map(integrators, row))
            else min(filter(None, map(slowest_lag_s, row)), default=0)
            for row in self._problem.model.from_mv
        )
        lagging = self._blank(disturbance_time_s=lags if any(lags) else None)
        for keys in self._worked_out(self._blank(), lagging):
            knobs = [
                self._time("filter_time_s", keys.filter_time_s),
                Knob(penalty, getattr(keys, penalty), slower),
            ]
            if any(keys.disturbance_time_s):
                knobs.append(self._time("disturbance_time_s", keys.disturbance_time_s, 0))
            if keys.inference_time_s:
                knobs.append(self._time("inference_time_s", keys.inference_time_s))
            yield self._weighted(self._blank(), knobs, keys.output_weight[0])

    def _weighted(self, fixed: Any, knobs: list[Knob], weights: Sequence[float]) -> Form:
        """Only the weights' ratios matter, so the first stays as it is."""
        if not self._several or self._together:
            return Form(replace(fixed, output_weight=(tuple(weights),)), knobs)
        others = Knob("output_weight", weights[1:], 0, write=lambda rest: ((weights[0], *rest),))
        return Form(fixed, [*knobs, others])

    def _dmc(self) -> Iterator[Form]:
        return self._predictive("move_suppression", 2)

    def _imc(self) -> Iterator[Form]:
        yield from self._predictive("move_weight", 1)
        channels = self._problem.model.from_mv
        if any_integrates(channels):
            return
        # The classic form weighs the MV's position, and so can move it in one step and no more.
        settling = max(settling_time_s(c) for row in channels for c in row) / self._problem.period_s
        short = self._blank(prediction_horizon=max(round(settling), 2), control_horizon=2)
        for keys in self._worked_out(self._blank()):
            weights = keys.output_weight[0]
            gains = np.array([list(map(leading_gain, row)) for row in channels])
            effect = np.linalg.norm(gains * np.array(weights)[:, None], axis=0)
            for fixed in (self._blank(), short):
                knobs = [
                    self._time("filter_time_s", [time_s / 2 for time_s in keys.filter_time_s]),
                    Knob("input_weight", (effect / 5).tolist(), 1, write=lambda row: (row,)),
                ]
                yield self._weighted(fixed, knobs, weights)

    def _factorised(self) -> Iterator[Form]:
        for keys in [*self._worked_out(self._blank(), self._given)][:1]:
            # The inferential law's filter is by definition of the model's relative degree.
            free = self._type != "inferential"
            for order in sorted({1, 2, keys.filter_order}) if free else [self._given.filter_order]:
                share = keys.filter_order / (order or keys.filter_order)
                first = [time_s * share for time_s in keys.filter_time_s]
                fixed = self._blank(filter_order=order, ringing=self._given.ringing)
                yield Form(fixed, [self._time("filter_time_s", first)])

    def _mac(self) -> Iterator[Form]:
        """MAC stays MAC, and MAC-LQC stays MAC-LQC."""
        for keys in [*self._worked_out(self._blank(), self._given)][:1]:
            time = self._time("filter_time_s", [keys.filter_time_s])._replace(write=_only)
            if (weight := self._given.lq_weight) is not None:
                floor = 1e-4 * leading_gain(self._problem.model.from_mv[0][0]) ** 2
                yield Form(
                    self._blank(), [time, Knob("lq_weight", [weight], 2, floor, write=_only)]
                )
                continue
            least = keys.prediction_horizon or 1
            for horizon in sorted({1, math.ceil(least / 2), least, 2 * least, 4 * least}):
                yield Form(self._blank(prediction_horizon=horizon), [time])

    def _stc(self) -> Iterator[Form]:
        """The weightings are tuned. How the law learns is left as given."""
        fixed = replace(
            self._given,
            output_weight=None,
            input_weight=None,
            setpoint_weight=None,
            offset_time_s=None,
        )
        for keys in self._worked_out(fixed):
            roots = np.roots(keys.output_weight.num).astype(complex)
            yield Form(
                fixed,
                [
                    Knob("output_weight", [1.0], 1, write=lambda k, r=roots: _stretched(r, k[0])),  # type: ignore[misc]
                    # Q also damps what a load teaches the estimator, which no linear figure shows.
                    Knob("input_weight", keys.input_weight.num[:1], 1, write=_on_moves, fall=0.7),
                    self._time("offset_time_s", [keys.offset_time_s])._replace(
                        floor=0, write=_only
                    ),
                ],
            )

    def _pid(self) -> Iterator[Form]:
        """A proportional loop stays one, and a PI gains derivative action only if it has some."""
        for keys in self._worked_out(self._blank(), self._given):
            resets = self._given.integral_time_s or keys.integral_time_s
            integral_s = [
                time_s * bool(on) for time_s, on in zip(keys.integral_time_s, resets, strict=True)
            ]
            knobs = [Knob("gain", keys.gain, -1)]
            if any(integral_s):
                knobs.append(Knob("integral_time_s", integral_s, 0.5, unit=self._unit_s))
            yield Form(self._given, knobs + self._derivative(keys))

    def _smith(self) -> Iterator[Form]:
        default = self._blank(decouple=self._given.decouple)
        for keys in self._worked_out(default, self._given):
            resets = [1 - zero for zero in keys.zero]
            knobs = [Knob("gain", keys.gain, -1), Knob("zero", resets, 0, write=_zeros)]
            fixed = replace(self._given, decouple=keys.decouple if self._several else None)
            yield Form(fixed, knobs + self._derivative(keys))

    def _derivative(self, keys: Any) -> list[Knob]:
        wanted = any(self._given.derivative_time_s or ())
        return [self._time("derivative_time_s", keys.derivative_time_s, 0)] if wanted else []


def _only(values: tuple[float, ...]) -> float:
    return values[0]


def _within(key: Key, values: tuple[float, ...]) -> Any:
    kept = tuple(min(max(value, key.low), key.high) for value in values)
    return kept[0] if key.per is Per.LOOP else kept


def _zeros(resets: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(round(max(1 - reset, 0.0), 10) for reset in resets)


def _on_moves(weight: tuple[float, ...]) -> Filter:
    return Filter((weight[0], -weight[0]))


def _stretched(roots: np.ndarray, factor: float) -> Filter:
    """The polynomial of unit gain whose time constants are `factor` times those of `roots`."""
    num = np.atleast_1d(np.poly(roots ** (1 / factor))).real
    terms = num / num.sum()
    return Filter(tuple(round(term, 4) for term in terms.tolist()))
