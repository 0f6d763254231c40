"""What a schedule adds to the cost of a step."""

import time
from typing import Any

import numpy as np

from benchmarks.report import Row, Unsound, verdict
from controller.config.loops import build_loop
from controller.config.operating_point import plain_at
from controller.laws.catalogue import LAWS
from controller.loop.inputs import Reading, ScanInputs
from controller.loop.loop import Loop

MOST_TIMES = 3
_SCANS, _PERIOD_S = 400, 10


def scheduled_step(quick: bool) -> list[Row]:
    costs = {law: _costs(law, 2 if quick else 9) for law in (("imc",) if quick else LAWS)}
    ratios = {law: scheduled / plain for law, (scheduled, plain) in costs.items()}
    law = max(ratios, key=ratios.__getitem__)
    return [
        Row(
            f"A whole step of a scheduled loop, mean, for the law on which it adds most ({law})",
            f"{costs[law][0] * 1e6:.3g} µs",
            f"unscheduled: {costs[law][1] * 1e6:.3g} µs",
            f"at most {MOST_TIMES} times its cost",
            verdict(
                ratios[law] <= MOST_TIMES, f"{min(ratios.values()):.1f} to {ratios[law]:.1f} times"
            ),
        )
    ]


def _costs(law: str, rounds: int) -> tuple[float, float]:
    """With a schedule and without. They take turns, and each step counts with its least time."""
    config = build_loop("bench", _heater(law))
    loops = config.loop, plain_at(config, 1.0).loop
    times = np.min([[_steps(loop) for loop in loops] for _ in range(rounds)], axis=0)
    scheduled, plain = times.mean(axis=1).tolist()
    return scheduled, plain


def _heater(law: str) -> dict[str, Any]:
    def model(flow: float) -> dict[str, Any]:
        entry = f"{0.5 / flow} exp(-{30 / flow}s) / ({40 / flow}s + 1)"
        return {"time_unit": "s", "Temp": {"Valve": entry, "Flow": "0"}}

    return {
        "period": f"{_PERIOD_S} s",
        "start_in": "auto",
        "cv": {"Temp": {"range": [0, 100], "setpoint": 50}},
        "mv": {"Valve": {"limits": [0, 100]}},
        "dv": {"Flow": {"range": [0, 5]}},
        "law": {"type": law},
        "schedule": {"on": "Flow", "point": [{"at": f, "model": model(f)} for f in (0.5, 1, 2)]},
    }


def _steps(loop: Loop) -> list[float]:
    """The flow is noisy, and crosses the whole schedule every 100 scans."""
    random, state, valve, times = np.random.default_rng(1), loop.initial_state(), 40.0, []
    for k in range(_SCANS):
        flow = 2 ** np.sin(k * np.pi / 100) * random.normal(1, 0.02)
        temp = random.normal(50, 0.1)
        inputs = ScanInputs((Reading(temp),), (Reading(valve),), (Reading(float(flow)),))
        began = time.process_time()
        state, result = loop.step(state, inputs)
        times.append(time.process_time() - began)
        if not result.write[0]:
            raise Unsound(f"the loop wrote nothing at step {k}: {result.reason}")
        valve = result.output[0]
    return times
