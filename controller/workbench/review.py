"""What `check` says of a loop: its model as understood, its tuning and its margins, as data."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from controller.config.loops import table_of
from controller.config.model import entries_of
from controller.config.refusals import loop_refusal
from controller.config.settings import LoopConfig
from controller.config.tuning import tuning_values
from controller.config.units import format_duration, time_unit_name
from controller.laws import objective
from controller.laws.analysis import ClosedLoop, facts_of, margins_of
from controller.laws.analysis.margins import weakest_channel
from controller.laws.interface import Law, Problem
from controller.laws.predictive.tuning import PredictiveTuning
from controller.laws.schedule import ScheduledLaw
from controller.laws.schedule_design import fragility, frozen_laws, place_of
from controller.loop.problem import limits_of, problem_of
from controller.models.formatter import format_transfer
from controller.models.responses import gain_matrix, leading_gain
from controller.models.sampling import is_zero, whole_delay
from controller.models.schedule import ModelSchedule
from controller.models.transfer import Channel, Model, PulseResponse, TransferFunction

FRAGILE_PEAK = 2.0
LEAST_GAIN_MARGIN = 1.5
NOTABLE_OFFSET = 0.01
HIGH_RELATIVE_GAIN = 10.0
UNFINISHED_SLOPE = 0.2  # of the steepest: a lag then has a fifth of its way to go
SLOW_FILTER = 50  # times the dead time and the interval between measurements
_MARGINS = (
    *("peak_sensitivity", "gain_margin", "gain_reduction_margin", "delay_margin_s"),
    *("offset", "weakest_channel"),
)


def review(config: LoopConfig) -> dict[str, Any]:
    """docs/configuration.md lists the keys."""
    spec, law = config.loop.spec, config.loop.law
    data: dict[str, Any] = {
        "period_s": spec.period_s,
        "time_unit": time_unit_name(config.time_unit_s),
        "cvs": [cv.name for cv in spec.cvs],
        "mvs": [mv.name for mv in spec.mvs],
        "dvs": [dv.name for dv in spec.dvs],
    }
    if calculated := [(s.name, s.calculation) for s in spec.signals if s.calculation]:
        data["calculated"] = {name: calculation.expression.text for name, calculation in calculated}
    if transforms := spec.transforms:
        data["transforms"] = {name: curve.spelling() for name, curve in transforms.items()}
    if config.schedule:
        found, warnings = _of_schedule(config, config.schedule)
    else:
        found, warnings = _of_design(config, config.model, law)
    return data | found | {"refusal": loop_refusal(config) or None, "warnings": warnings}


def _of_design(
    config: LoopConfig, model: Model | None, law: Law | None
) -> tuple[dict[str, Any], list[str]]:
    data: dict[str, Any] = {}
    if model:
        data |= _of_model(problem_of(model, config.loop.spec, config.mv_ranges), config.time_unit_s)
    if law:
        data["law"] = {"type": config.law_type, **tuning_values(law, config.time_unit_s)}
        data |= _of_law(law)
    return data, _warnings(replace(config, model=model), law, data)


def _of_schedule(config: LoopConfig, schedule: ModelSchedule) -> tuple[dict[str, Any], list[str]]:
    """The loop's own model and law are the middle point's, and its margins those of the most
    fragile place, so that whatever reads them is not misled."""
    law = config.loop.law
    laws: dict[float, Law | None] = dict.fromkeys(schedule.points)
    if isinstance(law, ScheduledLaw):
        laws |= _points_and_worst_between(law)
    reviews = {at: _of_design(config, schedule.model_at(at), laws[at]) for at in sorted(laws)}
    places = [{"at": at, **data} for at, (data, _) in reviews.items()]
    data = dict(reviews[schedule.middle][0])
    if designs := [each for each in laws.values() if each]:
        data = {key: value for key, value in data.items() if key not in _MARGINS}
        data |= _of_law(max(designs, key=fragility))
    data["schedule"] = {
        "on": schedule.on,
        "designs": len(law.grid) if isinstance(law, ScheduledLaw) else 0,
        "points": [place for place in places if place["at"] in schedule.points],
        "between": [place for place in places if place["at"] not in schedule.points],
    }
    said = {at: warnings for at, (_, warnings) in reviews.items()}
    return data, [*_misplaced(config, schedule), *_by_place(schedule, said)]


def _points_and_worst_between(law: ScheduledLaw) -> dict[float, Law]:
    frozen = dict(frozen_laws(law))
    chosen = list(law.models.points)
    for low, high in pairwise(law.models.points):
        between = [at for at in frozen if low < at < high]
        chosen += [max(between, key=lambda at: fragility(frozen[at]))] if between else []
    return {at: frozen[at] for at in chosen}


def _by_place(schedule: ModelSchedule, said: dict[float, list[str]]) -> Iterator[str]:
    """What holds at every point is said once. Between points, only what neither has."""
    first = said[schedule.points[0]]
    everywhere = [text for text in first if all(text in said[at] for at in schedule.points)]
    yield from everywhere
    own = {at: [text for text in texts if text not in everywhere] for at, texts in said.items()}
    places = list(own)
    for k, at in enumerate(places):
        if at in schedule.points or not (own[places[k - 1]] or own[places[k + 1]]):
            yield from (f"{place_of(schedule, at)}, {text}" for text in own[at])


def _misplaced(config: LoopConfig, schedule: ModelSchedule) -> Iterator[str]:
    spec = config.loop.spec
    ranges = {signal.name: signal.range for signal in spec.signals}
    ranges |= zip(spec.names.mv, config.mv_ranges, strict=True)
    low, high = ranges[schedule.on]
    if outside := [f"{at:g}" for at in schedule.points if not low <= at <= high]:
        yield (
            f"{schedule.on} runs from {low:g} to {high:g}, and never reaches the point at"
            f" {', '.join(outside)}; check that `at` is in the signal's own units"
        )
    if len(schedule.points) == 1:
        yield f"its schedule has one point, so nothing follows {schedule.on} yet; add another"
    if len(schedule.points) == 2 and _gains_more_than_double(*schedule.models):
        yield "a gain more than doubles between its two points, so add one between them"
    table = table_of(config.definition)
    if table.model and table.schedule:
        entries = table.model.entries.keys()
        if all(point.model.entries.keys() >= entries for point in table.schedule.point):
            yield "its own model is not used, since every point gives every entry; remove it"


def _gains_more_than_double(one: Model, other: Model) -> bool:
    sizes = np.abs([gain_matrix(one.from_mv), gain_matrix(other.from_mv)])
    return bool((sizes.max(axis=0) > 2.001 * sizes.min(axis=0)).any())


@lru_cache(maxsize=128)
def _of_model(problem: Problem, unit_s: float) -> dict[str, Any]:
    facts = facts_of(problem)
    entries = entries_of(problem.model).items()
    return {
        "model": {".".join(key): _text(channel, unit_s) for key, channel in entries},
        "delays": facts.delays.tolist(),
        "output_delays": facts.output_delays,
        "imbalance": facts.imbalance,
        "zeros": None if facts.zeros is None else [[z.real, z.imag] for z in facts.zeros.tolist()],
        "relative_gains": None if facts.relative_gains is None else facts.relative_gains.tolist(),
        "condition_number": facts.condition_number,
        "inverse_responses": [response._asdict() for response in facts.inverse_responses],
    }


def _text(channel: Channel, unit_s: float) -> str:
    if isinstance(channel, TransferFunction):
        return format_transfer(channel, unit_s, digits=6)
    return f"a series of {len(channel.terms)} terms, with gain {leading_gain(channel):.6g}"


@lru_cache(maxsize=128)
def _of_law(law: Law) -> dict[str, Any]:
    loop = ClosedLoop(law)
    data: dict[str, Any] = {"stable": loop.stable, "largest_pole": loop.radius}
    if margins := margins_of(loop):
        data |= {
            "peak_sensitivity": loop.held_sensitivity,
            "gain_margin": margins.gain,
            "gain_reduction_margin": margins.gain_reduction,
            "delay_margin_s": margins.delay_s,
            "offset": loop.offset,
        }
        model = law.problem.model
        weakest = weakest_channel(loop) if len(model.cvs) * len(model.mvs) > 1 else None
        data["weakest_channel"] = weakest and weakest._asdict()
    return data


def unfinished_series(config: LoopConfig) -> Iterator[str]:
    """A record cut short, or a step response given as a pulse response, makes a wrong model that
    no analysis of the model itself can fault."""
    for key, channel in entries_of(config.model).items() if config.model else ():
        if isinstance(channel, PulseResponse):
            terms = np.trim_zeros(np.array(channel.terms), "f")
            tail = terms[-max(len(terms) // 5, 2) :]
            if len(terms) > 4 and abs(tail.mean()) > UNFINISHED_SLOPE * np.abs(terms).max():
                yield (
                    f"the series {'.'.join(key)} is still moving at its end, where it is taken to "
                    "stop; record it until it settles, check whether it is a pulse_response or a "
                    "step_response, or write an integrator as 1/s"
                )


def slow_default(config: LoopConfig) -> Iterator[str]:
    """The default's pace follows the plant's lag, however little its dead time calls for that."""
    law, spec = config.loop.law, config.loop.spec
    if not law or config.schedule or config.definition["law"].keys() != {"type"}:
        return
    filters_s = law.tuning.filter_time_s if isinstance(law.tuning, PredictiveTuning) else ()
    rows = law.problem.model.from_mv
    for cv, filter_s, row in zip(spec.cvs, filters_s or (), rows, strict=False):
        delay = max(whole_delay(channel, spec.period_s) for channel in row)
        if filter_s > SLOW_FILTER * (delay + max(cv.update_ticks, 1)) * spec.period_s:
            yield (
                f"the default tuning is slow for {cv.name}: its filter_time of "
                f"{format_duration(filter_s, digits=3)} is far longer than its dead time calls "
                "for; if the MVs have room to spare, `steadyloop tune` finds a faster one"
            )


def _loads_without_effect(config: LoopConfig) -> Iterator[str]:
    for k, dv in enumerate(config.loop.spec.dvs):
        if config.model and not dv.measured and all(is_zero(r[k]) for r in config.model.from_dv):
            yield (
                f"{dv.name} is not measured and moves no CV in the model, so it is never inferred; "
                "give it a model, or take it out of the loop"
            )


def _narrow_margins(config: LoopConfig, data: dict[str, Any]) -> Iterator[str]:
    def is_narrow(factor: float) -> bool:
        return 1 / LEAST_GAIN_MARGIN < factor < LEAST_GAIN_MARGIN

    if is_narrow(rise := data.get("gain_margin", 0)):
        yield (
            f"the gain margin is {rise:.3g}: under {LEAST_GAIN_MARGIN:g}, an everyday change in "
            "the plant's gain can make the loop unstable; detune it"
        )
    elif is_narrow(fall := data.get("gain_reduction_margin", 0)):
        yield (
            f"the gain margin is {1 / fall:.3g} downward: under {LEAST_GAIN_MARGIN:g}, and the "
            f"loop is unstable if a gain falls to {fall:.2g} times the model's; retune it"
        )
    # Without spare MVs no tuning helps, and the relative gains already tell of it.
    spec, weakest = config.loop.spec, data.get("weakest_channel")
    has_spare_mvs = len(spec.mvs) > sum(cv.has_setpoint for cv in spec.cvs)
    if has_spare_mvs and weakest and is_narrow(weakest["factor"]):
        yield (
            f"the gain margin of {weakest['cv']}.{weakest['mv']} alone is under "
            f"{LEAST_GAIN_MARGIN:g}: the loop is unstable at {weakest['factor']:.3g} times that "
            "gain, as it leans on a small difference between its MVs; detune it, or leave an MV out"
        )


def _warnings(config: LoopConfig, law: Law | None, data: dict[str, Any]) -> list[str]:
    warnings = [*unfinished_series(config), *_loads_without_effect(config), *slow_default(config)]
    if data.get("peak_sensitivity", 0) > FRAGILE_PEAK:
        warnings.append(
            f"Ms is {data['peak_sensitivity']:.2f}: above {FRAGILE_PEAK:g}, a small error in the "
            "model can make the loop swing; detune it if the plant allows"
        )
    warnings += _narrow_margins(config, data)
    if data.get("offset", 0) > NOTABLE_OFFSET:
        warnings.append(f"a step leaves a lasting error of up to {data['offset']:.0%} of its size")
    if (largest := np.abs(data.get("relative_gains") or 0).max()) > HIGH_RELATIVE_GAIN:
        warnings.append(
            f"a relative gain of {largest:.3g} makes the loop sensitive to errors in single "
            "gains; simulate it on a plant that differs"
        )
    if law is None:
        warnings.append("it has no law, so it offers off and manual only")
    else:
        warnings += objective.warnings(law.problem, limits_of(config.loop.spec))
    return warnings
