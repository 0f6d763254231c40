"""Designs and steps the loop pickled on standard input, and prints what that cost as JSON.

It runs against the release as well as against today's code, so it uses only what both have.
"""

import json
import pickle
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import controller
from benchmarks.problems import ZONE, Unit
from controller.config.loops import build_loop
from controller.config.refusals import loop_refusal
from controller.loop.inputs import Reading, ScanInputs, Written
from controller.loop.loop import Loop


def measured(table: dict[str, Any], unit: Unit, scans: int, repeats: int) -> dict[str, Any]:
    began = time.process_time()
    config = build_loop("bench", table)
    refusal = loop_refusal(config)
    design_s, design_mib = time.process_time() - began, peak_mib("self")
    runs = [_closed_loop(config.loop, table, unit, scans) for _ in range(repeats)]
    _, error, in_auto = runs[0]
    return {
        "source": controller.__file__,
        "fault": refusal or ("" if in_auto == scans else "some scans wrote no MV"),
        "design_s": design_s,
        "design_mib": design_mib,
        "steps_s": np.min([steps_s for steps_s, _, _ in runs], axis=0).tolist(),
        "error": error,
    }


def _closed_loop(
    loop: Loop, table: dict[str, Any], unit: Unit, scans: int
) -> tuple[list[float], float, int]:
    """Each step's CPU time, the CVs' mean error, and the scans that wrote every MV."""
    plant = unit.plant()
    state, cv, mv = loop.initial_state(), next(plant), [0.0] * len(table["mv"])
    room = np.array([ZONE if "zone" in keys else 0.0 for keys in table["cv"].values()])
    steps_s, error, in_auto = [], 0.0, 0
    for k in range(scans):
        inputs = ScanInputs(
            cv=tuple(Reading(value, stamp=k + 1.0) for value in cv.tolist()),
            mv=tuple(Reading(value, stamp=k + 1.0) for value in mv),
            written=tuple(map(Written, mv)) if k else (),
        )
        began = time.process_time()
        state, result = loop.step(state, inputs)
        steps_s.append(time.process_time() - began)
        if all(result.write):
            in_auto, mv = in_auto + 1, list(result.output)
        cv = plant.send(np.array(mv))
        error += np.maximum(np.abs(cv) - room, 0).mean() / scans
    return steps_s, error, in_auto


def peak_mib(process: int | str) -> float:
    """Its resident peak."""
    status = Path(f"/proc/{process}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024


if __name__ == "__main__":
    print(json.dumps(measured(*pickle.load(sys.stdin.buffer))))
