"""The loop of docs/keeping-a-model-true.md, and its plant before and after it has aged."""


def plant(gain=1.0, delay=1.0):
    return {"time_unit": "s", "y": {"u": f"{gain:g} exp(-{14 * delay:g}s) / (21.3s + 1)"}}


AGED = plant(1.6, 1.5)
UNIT_STEP = {"duration": "10 min", "plant": AGED, "event": [{"at": "0 s", "setpoint": {"y": 51}}]}
LOAD = 0.3, 120.0
LOOP = {
    "period": "5 s",
    "start_in": "auto",
    "cv": {"y": {"range": [0, 100], "setpoint": 50}},
    "mv": {"u": {"limits": [0, 100]}},
    "model": plant(),
    "law": {"type": "imc", "filter_time": "10.7 s", "output_weight": 0.01, "move_weight": 1.73e-5},
}
