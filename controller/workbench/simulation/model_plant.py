"""The loop's model as the plant, but for the entries in which a scenario says that it differs."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from controller.link.ports import Move
from controller.loop.inputs import Reading, Written
from controller.loop.requests import configured_setpoint
from controller.loop.transformed import Curves
from controller.models.recursion import Recursion
from controller.models.transfer import ZERO, Array, Channel, PulseResponse
from controller.workbench.simulation.layout import PlantLayout
from controller.workbench.simulation.plant import SUBSTEPS
from controller.workbench.simulation.scenario import Event, Scenario


def rest_values(layout: PlantLayout, given: Mapping[str, float]) -> dict[str, float]:
    """Unless given: CVs at their setpoint or mid-zone, MVs mid-limits, DVs mid-range."""
    rest = {name: sum(mv.limits) / 2 for name, mv in layout.mvs.items()}
    for name, cv in layout.cvs.items():
        setpoint = configured_setpoint(cv)
        rest[name] = sum(cv.setpoint_limits) / 2 if np.isnan(setpoint) else setpoint
        if cv.zone and not cv.has_setpoint and np.isinf(cv.zone).any():
            # An open zone has no middle, so take the range's if it lies inside.
            middle, (low, high) = sum(cv.range) / 2, np.clip(cv.zone, *cv.range).tolist()
            rest[name] = middle if low < middle < high else (low + high) / 2
    for name, dv in layout.dvs.items():
        rest[name] = sum(dv.range) / 2 if np.isfinite(dv.range[0]) else 0.0
    # An inner loop's CV rests where its master's MV does.
    for config in layout.loops:
        for mv in filter(layout.cascades, config.loop.spec.mvs):
            assert mv.cascade
            inner = layout.names[mv.cascade]
            if layout.cvs[inner].setpoint is None:
                rest[inner] = sum(mv.limits) / 2
    return rest | dict(given)


class ModelPlant:
    def __init__(self, layout: PlantLayout, scenario: Scenario, tick_s: float) -> None:
        self._cvs, self._inputs = list(layout.cvs), [*layout.mvs, *layout.dvs]
        entries = {**layout.modelled(), **scenario.plant}
        self._recursion = _recursion(
            tuple(tuple(entries.get((cv, u), ZERO) for u in self._inputs) for cv in self._cvs),
            tick_s,
        )
        self._state = self._recursion.rest()
        self._values = rest_values(layout, scenario.initial)
        self._rest = dict(self._values)
        # With the loads in them, these turn inputs into deviations and deviations into CVs.
        self._input_offset = -np.array([self._rest[name] for name in self._inputs])
        self._cv_offset = np.array([self._rest[name] for name in self._cvs])
        self._input_curves = Curves([*layout.mvs.values(), *layout.dvs.values()]).each
        self._curved_cvs = [(i, cv) for i, cv in enumerate(layout.cvs.values()) if cv.transform]

    def read(self) -> dict[str, Reading]:
        return {name: Reading(value) for name, value in self._values.items()}

    def write(self, moves: Sequence[Move]) -> Mapping[str, Written]:
        self._values.update({move.tag: move.value for move in moves})
        return {move.tag: Written(move.value) for move in moves}

    def disturb(self, event: Event) -> None:
        self._values.update(event.dv)
        for name, load in event.input_load.items():
            self._input_offset[self._inputs.index(name)] = load - self._rest[name]
        for name, load in event.output_load.items():
            self._cv_offset[self._cvs.index(name)] = load + self._rest[name]

    def advance(self) -> Array:
        held = self._input_offset + [self._values[name] for name in self._inputs]
        # Loads are in engineering units, so they are added outside the transforms.
        for k, curve in self._input_curves:
            rest = self._rest[self._inputs[k]]
            held[k] = curve.forward(rest + held[k]) - curve.forward(rest)
        self._state = self._recursion.advance(self._state, held)
        changes = self._recursion.output(self._state).reshape(SUBSTEPS, -1)
        for i, cv in self._curved_cvs:
            changes[:, i] = cv.engineering_change(self._rest[self._cvs[i]], changes[:, i])
        cvs: Array = changes + self._cv_offset
        self._values.update(zip(self._cvs, cvs[-1].tolist(), strict=True))
        return cvs


@lru_cache(maxsize=64)
def _recursion(channels: tuple[tuple[Channel, ...], ...], tick_s: float) -> Recursion:
    rows = [[_at_tick(channel, tick_s) for channel in row] for row in channels]
    return Recursion.of(rows, tick_s, SUBSTEPS)


def _at_tick(channel: Channel, tick_s: float) -> Channel:
    """A series from a slower loop of a cascade, with its step response joined by straight lines."""
    if not isinstance(channel, PulseResponse):
        return channel
    ticks = round(channel.period_s / tick_s)
    return PulseResponse(tuple(np.repeat(channel.terms, ticks) / ticks), tick_s)
