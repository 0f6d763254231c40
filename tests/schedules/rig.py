"""Scheduled loops in brief, and a plant that changes with its flow and shares no code with them."""

import math

import numpy as np

from controller.config.loops import build_loop
from controller.loop.inputs import Action, Command, Reading, ScanInputs

LAW_TYPES = ("imc", "dmc", "factorised_imc", "inferential", "mac", "stc", "pid", "smith")
PERIOD_S = 10.0


def heater_at(flow):
    """Gain, lag and dead time."""
    return 0.5 / flow, 40 / flow, 30 / flow


def text_of(gain, lag, delay):
    return f"{gain:.9f} exp(-{delay:.9f}s) / ({lag:.9f}s + 1)"


def point(at, entry, load="0", **law):
    table = {"at": at, "model": {"time_unit": "s", "Temp": {"Valve": entry, "Flow": load}}}
    return table | ({"law": law} if law else {})


def definition(law="imc", points=(0.5, 1.0, 2.0), on="Flow", **keys):
    """A point is a table, or a flow for the heater's model there."""
    tables = [p if isinstance(p, dict) else point(p, text_of(*heater_at(p))) for p in points]
    return {
        "period": "10 s",
        "start_in": "auto",
        "cv": {"Temp": {"range": [0, 100], "setpoint": 50}},
        "mv": {"Valve": {"limits": [0, 100]}},
        "dv": {"Flow": {"range": [0, 5]}},
        "law": {"type": law} if isinstance(law, str) else law,
        "schedule": {"on": on, "point": tables},
    } | keys


def scheduled(*arguments, **keys):
    return build_loop("heater", definition(*arguments, **keys))


def plain(law, entry, **keys):
    table = definition(law, **keys) | {"model": point(0, entry)["model"]}
    del table["schedule"]
    return build_loop("heater", table)


class Heater:
    """A lag behind a pipe, in steps of a second. A change of flow alone leaves it at rest."""

    def __init__(self, at=heater_at):
        self._at, self.flow, self.load = at, 1.0, 0.0
        self.temp, self._lagged, self._past = 50.0, 40.0, [40.0] * 1000

    def advance(self, valve):
        gain, lag, delay = self._at(self.flow)
        whole, part, share = int(delay), delay % 1, -math.expm1(-1 / lag)
        for _ in range(int(PERIOD_S)):
            self._past.append(valve + self.load)
            arriving = (1 - part) * self._past[-1 - whole] + part * self._past[-2 - whole]
            change = share * (arriving - self._lagged)
            self._lagged, self.temp = self._lagged + change, self.temp + gain * change


class Run:
    """A loop on a plant. `valves` and `errors` grow with each scan."""

    def __init__(self, config, plant=None, flow=1.0):
        self.loop, self.plant = config.loop, plant or Heater()
        self.plant.flow, self.state = flow, config.loop.initial_state()
        self.valves, self.errors, self.inputs, self.results = [40.0], [], [], []
        self._commands = []

    def command(self, action, signal, value):
        self._commands.append(Command(len(self.inputs) + 1, action, signal, value))
        return self

    def setpoint(self, value):
        return self.command(Action.SETPOINT, "Temp", value)

    def scan(self, times=1, flow=None, noise=0.0):
        """`flow` is a reading in place of the true flow's."""
        for _ in range(times):
            inputs = ScanInputs(
                (Reading(self.plant.temp + noise),),
                (Reading(self.valves[-1]),),
                (flow or Reading(self.plant.flow),),
                commands=tuple(self._commands),
            )
            self._commands = []
            self.state, result = self.loop.step(self.state, inputs)
            self.valves.append(result.output[0] if result.write[0] else self.valves[-1])
            self.plant.advance(self.valves[-1])
            self.errors.append(result.setpoint[0] - self.plant.temp)
            self.inputs.append(inputs)
            self.results.append(result)
        return result

    def through(self, flows):
        for self.plant.flow in flows:
            self.scan()
        return self

    def travel(self, scans):
        return float(np.abs(np.diff(self.valves[-scans - 1 :])).sum())

    def error(self, scans):
        return float(np.abs(self.errors[-scans:]).sum())
