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
from controller.laws.keys import keys_of
from controller.models.transfer import Array
from controller.workbench.simulation.default_scenario import default_scenario
from controller.workbench.simulation.run import Run
from controller.workbench.simulation.runner import simulate
from controller.workbench.simulation.scenario import Scenario
from controller.workbench.tuning.goal import Outcome
from controller.workbench.tuning.own_scenario import own_scenario, scan_weights
from controller.workbench.tuning.plants import plants_around

# A loop with more pairs of a CV and an MV gets fewer events, plants and knobs.
LARGE_PAIRS = 100


class Study:
    """`loops` is the loop to tune, then any beneath it. A tuning holds only the keys that a file
    would give: the law works out the rest."""

    def __init__(self, loops: Sequence[LoopConfig], scenario: Scenario | None, mismatch: float):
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
        nominal = {**self.layout.modelled(), **self.scenario.plant}
        self.plants = plants_around(nominal, list(self.layout.mvs), mismatch, not self.is_large)
        self.is_weighted = scenario is None and len(model.cvs) > 1
        self._weights = np.ones((self.scans, len(model.cvs)))
        if self.is_weighted:
            self._weights = scan_weights(self.config, self.scenario, self.scans)

    def outcome(self, errors: Array, effort: float, fault: str = "") -> Outcome:
        """`errors` has a row per scan and a column per CV."""
        return Outcome(float((self._weights * errors).sum()), float(errors.sum()), effort, fault)

    def without_inner_loops(self) -> "Study":
        """This study if it runs one loop, or else the like on the outer loop's own model."""
        if len(self.layout.loops) == 1:
            return self
        alone = self.loops[:1]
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
        scenario = replace(self.scenario, plant=self.plants[plant].entries)
        return simulate((self.configured(tuning), *self.loops[1:]), scenario)
