"""A seeded process unit of any size, for the console's tests and its benchmark."""

import numpy as np

from benchmarks.problems import sparse_unit


def unit_tables(cvs, mvs):
    """The loop's table, with costs and outer limits; and the emulator's plant."""
    loop = sparse_unit(mvs, cvs).loop()
    costs = np.random.default_rng(cvs).normal(size=mvs).round(2).tolist()
    for mv, cost in zip(loop["mv"].values(), costs, strict=True):
        mv |= {"cost": cost, "unit": "t/h", "range": [-2, 2], "outer_limits": [-1.5, 1.5]}
    for cv in loop["cv"].values():
        cv |= {"unit": "°C"} | ({"outer_limits": [-2, 2]} if "zone" in cv else {})
    plant = {
        "version": 1,
        "cv": {name: {"initial": 0, "noise": 0.01} for name in loop["cv"]},
        "mv": {name: {"initial": 0, "limits": [-2, 2]} for name in loop["mv"]},
        "model": loop["model"],
    }
    return loop, plant
