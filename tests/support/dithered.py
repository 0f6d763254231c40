"""The Wood-Berry column under drifting loads, tested in auto on a model that has aged.

`python -m tests.support.dithered 0.1` prints the figures of docs/plant-test.md for loads of 0.1.
"""

import sys

import numpy as np

import steadyloop as sl
from controller.workbench.identification.samples import Samples, fit_samples

SEEDS = 10
# The published gain, dead time and lag; then the share of that gain which the loop's model has.
CHANNELS = {
    ("xD", "R"): (12.8, 1, 16.7, 1.3),
    ("xD", "S"): (-18.9, 3, 21, 0.75),
    ("xB", "R"): (6.6, 7, 10.9, 0.75),
    ("xB", "S"): (-19.4, 3, 14.4, 1.3),
}
DITHER = 0.3


def entries(aged):
    table = {"xD": {}, "xB": {}}
    for (cv, mv), (gain, delay, lag, share) in CHANNELS.items():
        table[cv][mv] = f"{gain * (share if aged else 1)} exp(-{delay}s) / ({lag}s + 1)"
    return table


def errors(seed, deviation):
    """Of the four gains, as shares, after a test of the default length."""
    load = {"deviation": deviation, "time_constant": "50 min"}
    loop = sl.Loop(
        sl.Model(entries(aged=True), time_unit="min"),
        period="1 min",
        cv={
            "xD": {"range": (80, 100), "setpoint": 96.25},
            "xB": {"range": (-10, 10), "setpoint": 0.5},
        },
        mv={"R": {"limits": (1.2, 2.7)}, "S": {"limits": (1.1, 2.3)}},
        law={"type": "imc", "filter_time": "5 min"},
    )
    scenario = {
        "duration": "31 h",
        "seed": seed,
        "plant": {"time_unit": "min", **entries(aged=False)},
        "load": {"xD": load, "xB": load},
        "noise": {"xD": 0.02, "xB": 0.02},
        "event": [{"at": "0 min", "excite": {"amplitude": {"xD": DITHER, "xB": DITHER}}}],
    }
    run = sl.simulate(loop, scenario)
    assert (run.left_auto_s, run.warnings) == (None, [])
    found = fit_samples(Samples(run.time_s, run.mv, run.cv)).channels
    return np.array([found[pair].gain / gain - 1 for pair, (gain, *_) in CHANNELS.items()])


if __name__ == "__main__":
    missed = np.abs([errors(seed, float(sys.argv[1])) for seed in range(SEEDS)])
    print(f"median {np.median(missed):.1%}, worst {missed.max():.1%}; by seed:")
    print(missed.max(axis=1).round(3))
