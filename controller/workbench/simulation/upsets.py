"""What a scenario adds to any plant: loads that wander or cycle, and valves that stick."""

import math
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from controller.link.ports import Move
from controller.loop.inputs import Reading, Written
from controller.models.transfer import Array
from controller.workbench.simulation.layout import PlantLayout
from controller.workbench.simulation.plant import Plant
from controller.workbench.simulation.scenario import Event, Scenario


def load_series(scenario: Scenario, name: str, ticks: int, tick_s: float) -> Array:
    """A signal's `load` over each tick. It starts from zero, since the plant starts at rest."""
    series = np.zeros(ticks)
    if (load := scenario.load.get(name)) is None:
        return series
    if load.deviation:
        # The exact samples of white noise through a lag. The stream is apart from the sensor's.
        generator = np.random.default_rng([scenario.seed, zlib.crc32(name.encode()), 1])
        pole = math.exp(-tick_s / load.time_constant_s)
        shocks = generator.normal(0, load.deviation * math.sqrt(1 - pole**2), ticks)
        series += list(accumulate(shocks.tolist(), lambda last, shock: pole * last + shock))
    if load.amplitude:
        series += load.amplitude * np.sin(2 * np.pi * np.arange(ticks) * tick_s / load.period_s)
    return series


def valve_position(position: float, request: float, stiction: float, backlash: float) -> float:
    """The two-parameter friction model of He, Wang, Pottmann and Qin (2007)."""
    gap = request - position
    return request - math.copysign(backlash, gap) if abs(gap) > stiction + backlash else position


class UpsetPlant:
    """Stands between the loops and a plant."""

    def __init__(
        self, plant: Plant, layout: PlantLayout, scenario: Scenario, ticks: int, tick_s: float
    ) -> None:
        self._plant, self._layout = plant, layout
        self._loads = {
            name: iter(load_series(scenario, name, ticks, tick_s)) for name in scenario.load
        }
        self._stiction = defaultdict(float, scenario.stiction)
        self._backlash = defaultdict(float, scenario.backlash)
        at_rest = plant.read()
        # What the events have set, to which the loads are added.
        self._steps = {name: at_rest[name].value if name in layout.dvs else 0.0 for name in at_rest}
        self._positions = {name: at_rest[name].value for name in layout.mvs}
        self._requests: dict[str, Reading] = {}
        self._read_back = {
            layout.names[config.name, mv.name]
            for config in layout.loops
            for mv, tags in zip(config.loop.spec.mvs, config.tags.mv, strict=True)
            if tags.readback
        }

    def read(self) -> dict[str, Reading]:
        return self._plant.read() | self._requests

    def write(self, moves: Sequence[Move]) -> Mapping[str, Written]:
        outcomes = self._plant.write([self._through_valve(move) for move in moves])
        return {m.tag: outcomes[m.tag]._replace(value=m.value) for m in moves}

    def _through_valve(self, move: Move) -> Move:
        name = move.tag
        friction = self._stiction[name], self._backlash[name]
        self._positions[name] = valve_position(self._positions[name], move.value, *friction)
        self._requests.pop(name, None)
        if any(friction) and name not in self._read_back:
            self._requests[name] = Reading(move.value)
        return move._replace(value=self._positions[name])

    def disturb(self, event: Event) -> None:
        self._stiction.update(event.stiction)
        self._backlash.update(event.backlash)
        self._steps.update({**event.input_load, **event.output_load, **event.dv})
        self._plant.disturb(event)

    def advance(self) -> Array:
        if now := {name: self._steps[name] + float(next(s)) for name, s in self._loads.items()}:
            mv, cv, dv = (
                {name: value for name, value in now.items() if name in kind}
                for kind in (self._layout.mvs, self._layout.cvs, self._layout.dvs)
            )
            self._plant.disturb(Event(0.0, input_load=mv, output_load=cv, dv=dv))
        return self._plant.advance()
