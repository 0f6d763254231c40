"""What the engineer knows of each plant, and what only the study knows.

One set of rules makes both from the file that `steadyloop init` writes.
"""

import copy
import tomllib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from controller.config.examples import example
from controller.config.loops import build_loop
from controller.config.settings import LoopConfig
from controller.models.responses import settling_time_s
from controller.workbench.simulation.default_scenario import effect_of
from plant_emulator.catalogue import BUILT_IN

_UNSTABLE = {"unstable"}
_TWINS = {"blending-tank-scheduled", "shell-fractionator-case-1"}  # of another plant, once at rest
PLANTS = [name for name in BUILT_IN if name not in _UNSTABLE | _TWINS]

# Where the example's model is not the linearisation: fits to a tiny step, within 0.2 % of the gain.
_LINEARISED = {
    "ph-tank": {"time_unit": "s", "pH": {"Base": "0.503 exp(-10s) / ((88s + 1)(15s + 1))"}},
    "binary-column": {
        "time_unit": "min",
        "xD": {
            "L": "0.8754 (13.11s + 1) / ((194s + 1)(12.31s + 1))",
            "V": "-0.8618 (12.94s + 1) / ((194s + 1)(15.05s + 1))",
        },
        "xB": {
            "L": "1.0846 / (194s + 1)",
            "V": "-1.0982 (10.35s + 1) / ((194s + 1)(7.84s + 1))",
        },
    },
}
_FRACTIONATOR = "shell-fractionator"
_DESIGN_KEYS = "model", "law", "schedule", "transform", "cost"
LOAD_OF_BAND, LOAD_OF_MV_ROOM = 0.5, 0.25
SETTLINGS_PER_LOAD, FEWEST_SCANS_PER_LOAD = 4, 200

Table = dict[str, Any]


@dataclass(frozen=True)
class Job:
    name: str
    plant: Table  # of the file
    loop: Table  # signals, limits and the period
    true_model: Table

    @property
    def prefix(self) -> str:
        return BUILT_IN[self.name]().prefix

    @property
    def truth(self) -> LoopConfig:
        return build_loop("job", self.loop | {"model": self.true_model})

    @property
    def period_s(self) -> float:
        return self.truth.loop.spec.period_s

    @property
    def settling_s(self) -> float:
        """The slowest channel's, to one digit in minutes."""
        slowest = max(settling_time_s(c) for row in self.truth.model.from_mv for c in row)
        return 60 * float(f"{slowest / 60:.1g}")

    @property
    def bands(self) -> dict[str, tuple[float, float]]:
        """A CV may go wherever its setpoint may."""
        cvs = self.loop["cv"].items()
        return {name: tuple(cv["setpoint_limits"]) for name, cv in cvs if "setpoint" in cv}

    @property
    def rooms(self) -> np.ndarray:
        """From each setpoint to the nearer end of its band: the unit of that CV's error."""
        cvs = self.loop["cv"]
        return np.array(
            [min(abs(end - cvs[cv]["setpoint"]) for end in band) for cv, band in self.bands.items()]
        )

    @property
    def loads(self) -> dict[str, tuple[float, float]]:
        """By MV, a load on it, and how far that would take the worst CV with no control."""
        model, loads = self.truth.model, {}
        rows = [model.from_mv[model.cvs.index(cv)] for cv in self.bands]
        for j, (name, mv) in enumerate(self.loop["mv"].items()):
            effect = max(abs(np.array([effect_of(r[j], self.period_s) for r in rows]) / self.rooms))
            room = min(abs(end - self.at_rest(mv["tag"])) for end in mv["limits"])
            size = float(min(LOAD_OF_BAND / effect, LOAD_OF_MV_ROOM * room))
            loads[name] = size, size * float(effect)
        return loads

    @property
    def scans_per_load(self) -> int:
        scans = round(SETTLINGS_PER_LOAD * self.settling_s / self.period_s)
        return max(scans, FEWEST_SCANS_PER_LOAD)

    @property
    def resting(self) -> dict[str, float]:
        """The DVs to take back at time 0: a fractionator case begins with an upset."""
        dvs = BUILT_IN[self.name]().dvs if self.name.startswith(_FRACTIONATOR) else ()
        return {dv.name: 0.0 for dv in dvs}

    def at_rest(self, tag: str) -> float:
        return next(mv.initial for mv in BUILT_IN[self.name]().mvs if tag.endswith(f".{mv.name}"))


@cache
def job_of(name: str) -> Job:
    like = _FRACTIONATOR if name.startswith(_FRACTIONATOR) else name
    file = tomllib.loads(example(like, lock_step=True, start_in="off"))
    (plant,), (given,) = file["plant"].values(), file["loop"].values()
    loop = _without_design(given) | {"plant": "site"}
    loop["dv"] = {name: dv for name, dv in loop.get("dv", {}).items() if "tag" in dv}
    model = copy.deepcopy(_LINEARISED.get(name) or given["model"])
    for cv in loop["cv"]:
        # The loads are not measured, so feedforward has no part in the result.
        model[cv] = {mv: model[cv][mv] for mv in loop["mv"]} | dict.fromkeys(loop["dv"], "0")
    if like != name:
        _take_gains(model, name)
    return Job(name, plant, loop, model)


def _take_gains(model: Table, name: str) -> None:
    """A fractionator case differs from the example only in its gains."""
    plant = BUILT_IN[name]()
    for j, mv in enumerate(plant.mvs):
        process = plant.new_process()
        process.set_inputs(0.0, np.eye(len(plant.mvs) + len(plant.dvs))[j].tolist())
        for cv, gain in zip(plant.cvs, process.outputs(1e6), strict=True):
            model[cv.name][mv.name] = f"{gain:.4f} {model[cv.name][mv.name].partition(' ')[2]}"


def _without_design(table: Table) -> Table:
    return {
        key: _without_design(value) if isinstance(value, dict) else value
        for key, value in table.items()
        if key not in _DESIGN_KEYS
    }
