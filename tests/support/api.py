"""A small plant, its test and its loop, as a user of the Python API would write them."""

import numpy as np

import steadyloop as sl

LAG = "1.7 exp(-3s) / (12s + 1)"
STEP = {"duration": "60 s", "event": [{"at": "0 s", "setpoint": {"y": 72}}]}
CASCADE = """\
[loop.outer]
period = "2 s"
cv.T = { range = [0, 100], setpoint = 50 }
mv.Flow = { cascade = "inner.F", limits = [10, 90] }  # the inner loop's setpoint
model = { time_unit = "s", T.Flow = "0.8 exp(-4s) / ((20s + 1)(3s + 1))" }
law = { type = "imc" }

[loop.inner]
period = "1 s"
cv.F = { range = [0, 100] }
mv.Valve = { limits = [0, 100] }
model = { time_unit = "s", F.Valve = "1.2 / (2s + 1)" }
law = { type = "imc" }
"""
CASCADE_STEP = {
    "duration": "200 s",
    "inner_loops": True,
    "plant": {"time_unit": "s", "T": {"Valve": "0.96 exp(-4s) / ((20s + 1)(2s + 1))"}},
    "event": [{"at": "0 s", "setpoint": {"T": 54}}],
}


def lag_loop(law="imc", **keys):
    keys = {
        "period": "1 s",
        "cv": {"y": {"range": (0, 100), "setpoint": 70}},
        "mv": {"u": {"limits": (0, 80)}},
    } | keys
    return sl.Loop(sl.Model({"y": {"u": LAG}}, time_unit="s"), law=law, **keys)


def step_test(noise=0.02):
    """LAG's closed-form response to a step of 5 at 10 s, a row each second."""
    t = np.arange(90.0)
    y = 70 + 8.5 * (1 - np.exp(-(t - 13).clip(0) / 12))
    y += np.random.default_rng(1).normal(0, noise, len(t))
    return {"time": t, "u": 40.0 + 5 * (t >= 10), "y": y}
