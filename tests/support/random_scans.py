"""Loops of every law, each with a seeded run of readings, faults, lost ticks and commands."""

import math

import numpy as np

from controller.config.loops import build_loop
from controller.laws.catalogue import LAWS
from controller.loop.inputs import Action, Command, Reading, ScanInputs, Written

_LOOP = {
    "period": "1 s",
    "start_in": "auto",
    "cv": {"y": {"range": [0, 100], "setpoint": 55}},
    "mv": {"u": {"limits": [0, 100], "max_rate": "2 per s"}},
    "model": {"time_unit": "s", "y": {"u": "1.5 exp(-3s) / (10s + 1)"}},
}
_OPTIMISING = {
    "cv": {"y": {"range": [0, 100], "zone": [45, 60]}},
    "mv": {"u": {"limits": [0, 100], "cost": 1}},
}


def configs():
    tables = [_LOOP | {"law": {"type": law}} for law in LAWS]
    tables.append(_LOOP | _OPTIMISING | {"law": {"type": "dmc"}})
    return [build_loop(f"loop{n}", table) for n, table in enumerate(tables)]


def loops():
    return [config.loop for config in configs()]


def scans(loop, seed, count=120):
    """Each scan's inputs, and the state and result that `step` gives."""
    random, state, y, u, written = np.random.default_rng(seed), loop.initial_state(), 50.0, 50.0, ()
    for n in range(count):
        y += (50 + 1.5 * (u - 50) - y) / 10 + 0.1 * random.normal()
        cv = Reading(y, stamp=float(n)) if random.random() > 0.05 else Reading(math.nan, "Bad")
        commands = ()
        if random.random() < 0.1:
            mode = str(random.choice(["off", "manual", "shadow", "auto", "auto", "auto"]))
            setpoint = random.uniform(40, 110)
            commands = (
                Command(2 * n + 1, Action.MODE, "", mode),
                Command(2 * n + 2, Action.SETPOINT, "y", setpoint),
            )
        inputs = ScanInputs((cv,), (Reading(u),), (), written, (), int(n % 17 == 16), commands)
        state, result = loop.step(state, inputs)
        u = result.output[0] if result.write[0] else u
        written = (Written(u) if result.write[0] else None,)
        yield inputs, state, result
