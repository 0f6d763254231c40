"""Turns a plant's true values into readings: seeded noise, timestamps and analysers' holds."""

import zlib

import numpy as np

from controller.loop.inputs import Reading
from controller.workbench.simulation.layout import PlantLayout
from controller.workbench.simulation.scenario import Scenario


def sample_ticks(layout: PlantLayout, tick_s: float) -> dict[str, int]:
    """The ticks between the samples of each analyser."""
    return {
        layout.names[spec.name, signal.name]: round(signal.update_ticks * spec.period_s / tick_s)
        for spec in (config.loop.spec for config in layout.loops)
        for signal in (*spec.cvs, *spec.dvs)
        if signal.update_ticks
    }


class Sensors:
    def __init__(self, layout: PlantLayout, scenario: Scenario, tick_s: float) -> None:
        # A stream per signal, so that one signal's noise does not depend on which others have any.
        self._noise = {
            name: (np.random.default_rng([scenario.seed, zlib.crc32(name.encode())]), deviation)
            for name, deviation in scenario.noise.items()
        }
        self._sample_ticks = sample_ticks(layout, tick_s)
        self._held: dict[str, Reading] = {}

    def measure(self, true: dict[str, Reading], tick: int) -> dict[str, Reading]:
        stamp = tick + 1.0
        readings = {
            name: Reading(value, status, stamp) for name, (value, status, _) in true.items()
        }
        for name, (generator, deviation) in self._noise.items():
            value = generator.normal(readings[name].value, deviation)
            readings[name] = readings[name]._replace(value=float(value))
        for name, ticks in self._sample_ticks.items():
            if tick % ticks == 0:
                self._held[name] = readings[name]
            readings[name] = self._held[name]
        return readings
