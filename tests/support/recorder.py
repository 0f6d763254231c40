"""Runs a real loop on a linear plant in memory, and writes its scans through the real journal."""

import asyncio
import math

import numpy as np
import tomlkit

from controller.config.loops import build_loop
from controller.ipc.messages import Checkpoint, Record, Scanned
from controller.loop.handover import reconfigured
from controller.loop.inputs import Action
from controller.loop.result import AlarmKind
from controller.loop.snapshot import snapshot
from controller.workbench.excitation.dither import Dither, dither_plan
from controller.workbench.excitation.patterns import Kind, shape
from tests.support.configs import saved
from tests.support.linear_plant import LinearPlant
from tests.support.loops import Bench
from tests.support.recorded import START, record


class Recorder(Bench):
    """Every signal starts at 50. `plant` is a model table, by default the loop's own, and runs
    behind the loop's transforms. `load` is a standard deviation and a time constant in seconds."""

    def __init__(self, definition, plant=None, noise=0.0, load=(0.0, 1.0), seed=0, name="loop"):
        self.config = build_loop(name, definition)
        loop = self.config.loop
        super().__init__(loop.spec, loop.law, cv=50.0, mv=50.0, dv=50.0)
        self.loop, self.spec, self.time = loop, loop.spec, START
        self.noise, self.random = noise, np.random.default_rng(seed)
        self.load_size, self._load_pole = load[0], math.exp(-loop.spec.period_s / load[1])
        self.load = load[0] * self.random.standard_normal(len(self.cv))
        self.unloaded = self._linear("cv")
        self.messages, self.results = [], []
        self.become(plant or definition["model"])
        self._checkpoint()

    def become(self, plant):
        """The new plant is at rest wherever the old one was."""
        table = {k: v for k, v in self.config.definition.items() if k not in ("law", "schedule")}
        signals = {k: {n: {"range": [0, 1]} for n in table.get(k, ())} for k in ("cv", "dv")}
        signals["mv"] = {name: {"limits": [0, 1]} for name in table["mv"]}
        model = build_loop("plant", {"period": table["period"], **signals, "model": plant}).model
        at = self.unloaded, self._linear("mv"), self._linear("dv")
        self.plant = LinearPlant(model, self.spec.period_s, *at)
        return self

    def reconfigure(self, definition):
        self.config = build_loop(self.spec.name, definition)
        self.state = reconfigured(self.config.loop, self.loop, self.state)
        self.loop, self.spec = self.config.loop, self.config.loop.spec
        self._checkpoint()
        return self

    def command(self, action, signal, value):
        super().command(Action(action), signal, value)
        return self

    def run(self, scans, journalled=True):
        pole, count = self._load_pole, len(self.cv)
        for _ in range(scans):
            shock = self.load_size * math.sqrt(1 - pole**2) * self.random.standard_normal(count)
            self.load = pole * self.load + shock
            read = self.unloaded + self.load + self.noise * self.random.standard_normal(count)
            self.cv = [
                cv.from_linear(y) for cv, y in zip(self.spec.cvs, read.tolist(), strict=True)
            ]
            inputs = self.inputs()
            self.results.append(self.step(inputs))
            if journalled:
                scan = Record(self.spec.name, inputs, self.results[-1])
                self.messages.append(Scanned("plant", self.time, (scan,), 0.0, 0.0))
            self.unloaded = self.plant.advance(self._linear("mv"), self._linear("dv"))[-1]
            self.time += self.spec.period_s
        return self

    def steps(self, signal, values, scans, action="setpoint"):
        for value in values:
            self.command(action, signal, value).run(scans)
        return self

    def dither(self, amplitudes, duration_s, settling_s):
        """Runs a test in auto to its end."""
        period_s, names = self.spec.period_s, self.spec.names
        pattern = shape(Kind.PRBS, len(amplitudes), period_s, settling_s, None, duration_s)
        setpoints = dict(zip(names.cv, self.state.requests.setpoint, strict=True))
        cvs = dict(zip(names.cv, self.cv, strict=True))
        plan = dither_plan("test", self.config, Dither(amplitudes, pattern, {}), cvs, setpoints)
        self.command("start_test", "", plan.text()).run(plan.ticks(period_s) + 3)
        assert self.results[-1].test.phase == "complete", self.results[-1]
        return self

    def configuration(self, folder, definition=None):
        """Stores the journal, and returns the path of a file that names it."""
        self.store(folder / "data")
        station = {"opcua": "opc.tcp://127.0.0.1:1", "security": "none", "data": "data"}
        loops = {self.spec.name: definition or self.messages[0].definition}
        return saved(folder, tomlkit.dumps({"station": station, "loop": loops}))

    def store(self, folder):
        asyncio.run(record(folder, self.messages[:-5], self.messages[-5:]))
        return folder

    @property
    def model_alarms(self):
        """All that were ever raised, oldest first."""
        alarms = (alarm for result in self.results for alarm in result.alarms)
        return list(dict.fromkeys(a.message for a in alarms if a.kind is AlarmKind.MODEL))

    def _linear(self, kind):
        signals = zip(getattr(self.spec, f"{kind}s"), getattr(self, kind), strict=True)
        return np.array([signal.linear(value) for signal, value in signals])

    def _checkpoint(self):
        opening = self.config.definition, snapshot(self.state)
        self.messages.append(Checkpoint(self.spec.name, self.time, *opening))
