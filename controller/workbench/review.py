"""What `check` says of a loop: its model as understood, its tuning and its margins, as data."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from controller.config.model import entries_of
from controller.config.refusals import loop_refusal
from controller.config.settings import LoopConfig
from controller.config.tuning import tuning_values
from controller.config.units import time_unit_name
from controller.laws import objective
from controller.laws.analysis import ClosedLoop, facts_of, margins_of
from controller.laws.analysis.margins import weakest_channel
from controller.laws.interface import Law, Problem
from controller.loop.problem import limits_of, problem_of
from controller.models.formatter import format_transfer
from controller.models.responses import leading_gain
from controller.models.sampling import is_zero
from controller.models.transfer import Channel, PulseResponse, TransferFunction

FRAGILE_PEAK = 2.0
LEAST_GAIN_MARGIN = 1.5
NOTABLE_OFFSET = 0.01
HIGH_RELATIVE_GAIN = 10.0
UNFINISHED_SLOPE = 0.2  # of the steepest: a lag then has a fifth of its way to go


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
    if config.model:
        data |= _of_model(problem_of(config.model, spec, config.mv_ranges), config.time_unit_s)
    if law:
        data["law"] = {"type": config.law_type, **tuning_values(law, config.time_unit_s)}
        data |= _of_law(law)
    data["refusal"] = loop_refusal(config) or None
    data["warnings"] = _warnings(config, data)
    return data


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


def _warnings(config: LoopConfig, data: dict[str, Any]) -> list[str]:
    warnings = [*unfinished_series(config), *_loads_without_effect(config)]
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
    if config.loop.law is None:
        warnings.append("it has no law, so it offers off and manual only")
    else:
        warnings += objective.warnings(config.loop.law.problem, limits_of(config.loop.spec))
    return warnings
