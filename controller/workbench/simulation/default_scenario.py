"""The scenario when none is given: step each setpoint in turn, then load the first MV.

It depends on the model and the limits alone, so every law meets the same one. The steps are small
enough to leave the MVs room, and the CVs inside their sensors' ranges.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from controller.config.settings import LoopConfig
from controller.config.units import round_down
from controller.laws.analysis.facts import right_half_plane_zeros
from controller.loop.spec import LoopSpec, SignalSpec
from controller.models.responses import (
    gain_matrix,
    integrators,
    is_stable,
    leading_gain,
    settling_time_s,
)
from controller.models.sampling import whole_delay
from controller.models.transfer import Array, Channel, Model
from controller.workbench.simulation.model_plant import rest_values
from controller.workbench.simulation.scenario import Event, Scenario

STEP_OF_SPAN = 0.05
SHARE_OF_MV_ROOM = 0.25
MAX_PHASE_PERIODS = 5000
_MAX_CROSSING_PERIODS = 2000


def default_scenario(loops: Sequence[LoopConfig], setting: Scenario | None = None) -> Scenario:
    """`setting` may give the plant, the noise and the initial values."""
    setting = setting or Scenario()
    layout = setting.layout(loops)
    spec, model = layout.outer.loop.spec, layout.outer.model
    assert model
    rest = rest_values(layout, {})  # the setpoints, wherever the CVs start
    if schedule := layout.outer.schedule:
        model = schedule.model_at(rest_values(layout, setting.initial)[schedule.on])
    channels = [channel for row in model.from_mv for channel in row]
    periods = max(_phase_periods(c, spec.period_s) for c in channels)
    periods = min(max(periods, _crossing_periods(spec, model)), MAX_PHASE_PERIODS)
    phase_s = 10 * math.ceil(periods / 10) * spec.period_s

    # Gains from shares of each MV's room to shares of each CV's span.
    spans = np.array([cv.range[1] - cv.range[0] for cv in spec.cvs])
    rooms = np.array([(mv.limits[1] - mv.limits[0]) / 2 for mv in spec.mvs])
    gains = np.array([[effect_of(c, spec.period_s) for c in row] for row in model.from_mv])
    at = {mv.name: sum(mv.limits) / 2 for mv in spec.mvs} | rest
    gains = in_engineering_units(gains, spec.cvs, spec.mvs, at) * (rooms / spans[:, None])
    margins = [min(abs(rest[cv.name] - end) for end in cv.range) for cv in spec.cvs]
    share = min(STEP_OF_SPAN, max(min(margins / spans) / 2, STEP_OF_SPAN / 10))

    held = [i for i, cv in enumerate(spec.cvs) if cv.has_setpoint]
    events: list[Event] = []
    for i, moves in zip(held, np.linalg.pinv(gains[held]).T, strict=True):
        cv, start = spec.cvs[i], rest[spec.cvs[i].name]
        room = max((end - start for end in reversed(cv.setpoint_limits)), key=abs)
        size = spans[i] * min(share, SHARE_OF_MV_ROOM / max(np.abs(moves).max(), 1e-9))
        setpoint = start + math.copysign(round_down(min(size, 0.9 * abs(room)), 1), room)
        events.append(Event(len(events) * phase_s, {cv.name: float(f"{setpoint:.12g}")}))

    name, mv = next(iter(layout.mvs.items()))
    size = min(SHARE_OF_MV_ROOM, share / max(np.abs(gains[:, 0]).max(), 1e-9))
    load = round_down(size * (mv.limits[1] - mv.limits[0]) / 2, 1)
    events.append(Event(len(events) * phase_s, input_load={name: load}))
    return replace(setting, duration_s=len(events) * phase_s, events=tuple(events))


def in_engineering_units(
    gains: Array, cvs: Sequence[SignalSpec], inputs: Sequence[SignalSpec], at: Mapping[str, float]
) -> Array:
    """Gains between transformed values, as they are near these values of the signals."""
    return gains * slopes_at(inputs, at) / slopes_at(cvs, at)[:, None]


def slopes_at(signals: Sequence[SignalSpec], at: Mapping[str, float]) -> Array:
    return np.array([s.transform.slope(at[s.name]) if s.transform else 1.0 for s in signals])


def _phase_periods(channel: Channel, period_s: float) -> float:
    delays = 12 if is_stable(channel) and not integrators(channel) else 40
    settling = (2 * settling_time_s(channel) + 8 * sum(right_half_plane_zeros(channel))) / period_s
    return max(settling, delays * (whole_delay(channel, period_s) + 1), 50)


def _crossing_periods(spec: LoopSpec, model: Model) -> float:
    """A level has no lag to go by, so its pace is the time that the MVs take to fill its range."""
    travel = [mv.linear_span(mv.limits) for mv in spec.mvs]
    per_period = np.abs(gain_matrix(model.from_mv)) @ travel * spec.period_s
    crossings = (
        cv.linear_span(cv.range) / rise
        for cv, row, rise in zip(spec.cvs, model.from_mv, per_period.tolist(), strict=True)
        if max(map(integrators, row)) == 1
    )
    return float(min(max(crossings, default=0.0), _MAX_CROSSING_PERIODS))


def effect_of(channel: Channel, period_s: float) -> float:
    """The steady gain, or how far an integrator drifts before a loop can have stopped it."""
    reaction_s = 4 * (whole_delay(channel, period_s) + 1) * period_s
    return float(leading_gain(channel) * reaction_s ** integrators(channel))
