"""The Tennessee Eastman process under Ricker's PI loops, from the package tep-studio."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

HOUR_S = 3600
INTERVAL_S = 36  # of the PI loops
SETPOINTS = {
    "Pressure.SP": "reactor_pressure",
    "Level.SP": "reactor_level",
    "Temperature.SP": "reactor_temperature",
    "FeedA.SP": "ya",
    "FeedAC.SP": "yac",
    "G.SP": "pct_g",
}
_DISTURBANCES = np.arange(1, 29)


class Figures(NamedTuple):
    """Over every interval of the PI loops. The cost is the simulator's own, from its meters."""

    cost: float
    production: float
    g: float
    g_deviation: float
    highest_pressure: float
    lowest_level: float


class Plant:
    """Starts at the base case. Measurements and disturbances are numbered as by Downs and Vogel.

    `upsets` holds each disturbance's number, start and end. It can be copied and pickled.
    """

    def __init__(self, seed: int = 1) -> None:
        from tep_studio.control.controller import RickerMultiLoopController

        self._process, self._loops = _process(), RickerMultiLoopController()
        self._measured, _ = self._process.reset(seed=seed)
        self._loops.reset(self._measured)
        self._log: list[tuple[float, ...]] = []
        self.upsets: list[tuple[int, float, float]] = []
        self.shutdown = ""
        self.inputs = {tag: getattr(self._loops.setpoints, name) for tag, name in SETPOINTS.items()}
        self._publish()

    def __getstate__(self) -> dict:
        return {**vars(self), "_process": self._process.snapshot()}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state, _process=_process())
        self._process.restore(state["_process"])

    @property
    def time_s(self) -> float:
        return len(self._log) * INTERVAL_S

    def advance_to(self, time_s: float) -> None:
        setpoints = {name: self.inputs[tag] for tag, name in SETPOINTS.items()}
        self._loops.setpoints = replace(self._loops.setpoints, **setpoints)
        while self.time_s < time_s - INTERVAL_S / 2:
            self._log.append((math.nan,) * 5 if self.shutdown else self._step())
        self._publish()

    def ramp(self, setpoints: dict[str, float], hours: int) -> None:
        for left in range(hours, 0, -1):
            for tag, value in setpoints.items():
                self.inputs[tag] += (value - self.inputs[tag]) / left
            self.advance_to(self.time_s + HOUR_S)

    def figures(self, start_s: float, end_s: float) -> Figures:
        """NaN if the plant shut down."""
        rows = self._log[round(start_s / INTERVAL_S) : round(end_s / INTERVAL_S)]
        cost, production, g, pressure, level = np.array(rows).T
        means = cost.mean(), production.mean(), g.mean()
        return Figures(*map(float, (*means, g.std(), pressure.max(), level.min())))

    def _step(self) -> tuple[float, ...]:
        active = [number for number, start, end in self.upsets if start <= self.time_s < end]
        valves, _ = self._loops.compute_action(self._measured, time=self._process.time)
        step = self._process.advance(
            valves,
            control_interval=INTERVAL_S / HOUR_S,
            disturbances=np.isin(_DISTURBANCES, active),
        )
        self._measured = step.measurements
        if step.shutdown_status["terminated"]:
            self.shutdown = step.shutdown_status["message"]
        cost = step.objective_terms["operating_cost_measured_per_hour"]
        return cost, *self._measured[[16, 39, 6, 7]].tolist()

    def _publish(self) -> None:
        values = np.where(bool(self.shutdown), math.nan, self._measured).tolist()
        self.outputs = {f"XMEAS{n}": value for n, value in enumerate(values, 1)}


def _process():
    from tep_studio.simulation.core import TennesseeEastmanProcess

    # As the original program integrates, and a few times quicker than the package's default.
    return TennesseeEastmanProcess(solver_method="Euler")
