"""One loop's tuning problem: its scenario, its plants, and how its errors are weighed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from controller.config.loops import build_loop
from controller.config.model import entries_of
from controller.config.settings import LoopConfig
from controller.config.tuning import config_value
from controller.config.units import format_duration
from controller.laws.keys import keys_of
from controller.models.transfer import Array
from controller.workbench.simulation.default_scenario import default_scenario
from controller.workbench.simulation.run import Run
from controller.workbench.simulation.runner import simulate
from controller.workbench.simulation.scenario import Scenario
from controller.workbench.tuning.goal import Outcome
from controller.workbench.tuning.own_scenario import own_scenario, scan_weights
from controller.workbench.tuning.plants import Plant, plants_around

# A loop with more pairs of a CV and an MV gets fewer events, plants and knobs.
LARGE_PAIRS = 100


class Study:
    """`loops` is the loop to tune, then any beneath it. A tuning holds only the keys that a file
    would give: the law works out the rest. The `others` are plants that it must hold on as it does
    on the model, each with the entries in which it differs."""

    def __init__(
        self,
        loops: Sequence[LoopConfig],
        scenario: Scenario | None,
        mismatch: float,
        others: Sequence[Plant] = (),
    ):
        self.loops, self.config, self.mismatch = tuple(loops), loops[0], mismatch
        law = self.config.loop.law
        assert law
        self.law_type, self.problem = str(self.config.law_type), law.problem
        model = self.problem.model
        self.given = self.config.given_tuning

        self.pairs = len(model.cvs) * len(model.mvs)
        self.is_large = self.pairs > LARGE_PAIRS
        self._configured: dict[Any, LoopConfig] = {self.given: self.config}  # the latest only

        self.scenario = scenario or own_scenario(loops, at_once=self.is_large)
        self.scans = math.ceil(self.scenario.duration_s / self.problem.period_s - 1e-6)
        self.layout = self.scenario.layout(loops)
        modelled, mvs = self.layout.modelled(), list(self.layout.mvs)
        nominal = {**modelled, **self.scenario.plant}
        self.others = [Plant(label, {**modelled, **entries}) for label, entries in others]
        self.plants = plants_around(nominal, mvs, mismatch, not self.is_large, self.others)
        self._emulated: dict[Any, Run] = {}
        if self.scenario.emulator:
            self.plants = [Plant("the emulator", {})]
        self.is_weighted = scenario is None and len(model.cvs) > 1
        self._weights = np.ones((self.scans, len(model.cvs)))
        if self.is_weighted:
            self._weights = scan_weights(self.config, self.scenario, self.scans)

    def outcome(self, errors: Array, effort: float, fault: str = "") -> Outcome:
        """`errors` has a row per scan and a column per CV."""
        return Outcome(float((self._weights * errors).sum()), float(errors.sum()), effort, fault)

    def linear(self) -> "Study":
        """This study if it runs one loop on linear plants, or else the like on the loop's model."""
        alone, one_loop = self.loops[:1], len(self.layout.loops) == 1
        if one_loop and not self.scenario.is_nonlinear:
            return self
        if one_loop:
            changed = (
                Plant(f"the scenario's model from {format_duration(at_s)}", entries)
                for at_s, entries in self.scenario.plants()
                if entries
            )
            return Study(alone, None, self.mismatch, [*self.others, *changed])
        assert self.config.model
        plant = entries_of(self.config.model)
        return Study(alone, default_scenario(alone, Scenario(plant=plant)), self.mismatch)

    def keys(self, tuning: Any) -> dict[str, Any]:
        """The law's table as it is written."""
        table, model = self.config.definition["law"], self.problem.model
        keys = {"type": table["type"]}
        for key, (field, declared) in keys_of(type(tuning)).items():
            value, unit_s = getattr(tuning, field), self.config.time_unit_s
            if key in table and value == getattr(self.given, field):
                keys[key] = table[key]
            elif value is not None:
                keys[key] = config_value(declared, value, model.cvs, model.mvs, unit_s, 12)
        return keys

    def configured(self, tuning: Any) -> LoopConfig:
        """The loop as it will be read back from the file."""
        if tuning not in self._configured:
            definition = {**self.config.definition, "law": self.keys(tuning)}
            self._configured = {tuning: build_loop(self.config.name, definition)}
        return self._configured[tuning]

    def run(self, tuning: Any, plant: int) -> Run:
        if tuning in self._emulated:
            return self._emulated[tuning]
        scenario = replace(self.scenario, plant=self.plants[plant].entries)
        run = simulate((self.configured(tuning), *self.loops[1:]), scenario)
        if scenario.emulator:
            self._emulated[tuning] = run
        return run
