"""The loop's model as the plant, but for the entries in which a scenario says that it differs."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np

from controller.config.model import Entries, entries_of
from controller.link.ports import Move
from controller.loop.inputs import Reading, Written
from controller.loop.requests import configured_setpoint
from controller.loop.transformed import Curves
from controller.models.carry import carry_positions
from controller.models.recursion import Recursion
from controller.models.schedule import ModelSchedule
from controller.models.transfer import ZERO, Array, Channel, PulseResponse
from controller.workbench.simulation.ageing import ageing, obstacle
from controller.workbench.simulation.layout import PlantLayout
from controller.workbench.simulation.plant import SUBSTEPS
from controller.workbench.simulation.scenario import Event, Scenario

# A scheduled plant is sampled anew when its signal has moved by this share of the least distance
# between two points.
_SCHEDULE_STEP = 0.002


def rest_values(layout: PlantLayout, given: Mapping[str, float]) -> dict[str, float]:
    """Unless given: CVs at their setpoint or mid-zone, MVs amid their model's range or their
    limits, DVs mid-range. A DV that a schedule follows rests at the middle point."""
    rest = {
        name: float(np.clip(mv.model_range or mv.limits, *mv.limits).mean())
        for name, mv in layout.mvs.items()
    }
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
        if config.schedule and (on := layout.names[config.name, config.schedule.on]) in layout.dvs:
            rest[on] = config.schedule.middle
        for mv in filter(layout.cascades, config.loop.spec.mvs):
            assert mv.cascade
            inner = layout.names[mv.cascade]
            if layout.cvs[inner].setpoint is None:
                rest[inner] = sum(mv.limits) / 2
    return rest | dict(given)


class _Schedule:
    """The part of the plant that one loop's schedule describes."""

    def __init__(self, models: ModelSchedule, names: Mapping[str, str]) -> None:
        self._models, self._names, self._value = models, names, np.inf
        self._step = _SCHEDULE_STEP * min(np.diff(models.points), default=0.0)

    def changes(self, values: Mapping[str, float]) -> Entries:
        """Its entries at these values of the signals, unless they are those last returned."""
        value = self._models.held(values[self._names[self._models.on]])
        if not abs(value - self._value) > self._step:
            return {}
        self._value, entries = value, entries_of(self._models.model_at(value))
        return {(self._names[cv], self._names[u]): entry for (cv, u), entry in entries.items()}


class ModelPlant:
    """It follows the loops' schedules, on the true values of their signals."""

    def __init__(self, layout: PlantLayout, scenario: Scenario, tick_s: float) -> None:
        self._cvs, self._inputs = list(layout.cvs), [*layout.mvs, *layout.dvs]
        self._tick_s, self._differing = tick_s, dict(scenario.plant)
        self._modelled = dict(layout.modelled())
        self._schedules = [
            _Schedule(c.schedule, {own: n for (of, own), n in layout.names.items() if of == c.name})
            for c in layout.loops
            if c.schedule and not any(map(layout.cascades, c.loop.spec.mvs))
        ]
        self._ageing: dict[tuple[str, str], Iterator[Channel]] = {}
        self._recursion = self._sampled()
        self._state = self._recursion.rest()
        self._carried = np.zeros(len(self._cvs))  # what keeps the CVs from jumping at a change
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
        ticks = round(event.over_s / self._tick_s)
        for entry, channel in event.plant.items():
            now = self._differing.get(entry, self._modelled.get(entry, ZERO))
            self._ageing.pop(entry, None)
            if ticks and not obstacle(now, channel):
                self._ageing[entry] = ageing(now, channel, ticks)
            else:
                self._differing[entry] = channel
        if event.plant:
            self._change()

    def _age(self) -> None:
        aged = {entry: now for entry, way in self._ageing.items() if (now := next(way, None))}
        if not aged.items() <= self._differing.items():
            self._differing.update(aged)
            self._change()

    def _sampled(self) -> Recursion:
        entries = self._modelled | self._differing
        rows = (tuple(entries.get((cv, u), ZERO) for u in self._inputs) for cv in self._cvs)
        return _recursion(tuple(rows), self._tick_s)

    def _change(self) -> None:
        """Takes up the entries now in force. A plant that was at rest stays at rest."""
        old, new = self._recursion, self._sampled()
        if new is not old:
            state = carry_positions(old, new).dot(self._state)
            self._carried += (old.output(self._state) - new.output(state))[-len(self._cvs) :]
            self._recursion, self._state = new, state

    def advance(self) -> Array:
        if self._ageing:
            self._age()
        for schedule in self._schedules:
            if entries := schedule.changes(self._values):
                self._modelled.update(entries)
                self._change()
        held = self._input_offset + [self._values[name] for name in self._inputs]
        # Loads are in engineering units, so they are added outside the transforms.
        for k, curve in self._input_curves:
            rest = self._rest[self._inputs[k]]
            held[k] = curve.forward(rest + held[k]) - curve.forward(rest)
        self._state = self._recursion.advance(self._state, held)
        changes = self._recursion.output(self._state).reshape(SUBSTEPS, -1) + self._carried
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
