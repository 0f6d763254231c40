"""python -m benchmarks.ageing [SEEDS]: the figures of the model watch's and refit's pages."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import steadyloop as sl
from tests.support import ageing
from tests.support.recorder import Recorder

_AVERAGED = "keeps answering"


def alarmed(size: float, seed: int) -> bool:
    loop = Recorder(ageing.LOOP, ageing.AGED, noise=0.02, load=ageing.LOAD, seed=seed)
    return bool(loop.run(20).steps("y", [50 + size, 50] * 3, scans=115).model_alarms)


def false_alarms(seed: int) -> set[str]:
    """Twelve steps on a plant whose gain, dead time and lag are each within 20 % of the model's."""
    random = np.random.default_rng(seed)
    delay, lag = random.uniform(5, 60), random.uniform(10, 60)

    def model(gain: float = 1, later: float = 1, slower: float = 1) -> dict[str, object]:
        entry = f"{gain:.3f} exp(-{delay * later:.1f}s) / ({lag * slower:.1f}s + 1)"
        return {"time_unit": "s", "y": {"u": entry}}

    table = ageing.LOOP | {"model": model(), "law": {"type": ("imc", "dmc", "pid")[seed % 3]}}
    load = 0.3, random.choice([20, 120])
    loop = Recorder(table, model(*random.uniform(0.8, 1.2, 3)), noise=0.02, load=load, seed=seed)
    loop.run(40).steps("y", [50 + float(random.choice([0.5, 1, 3])), 50] * 6, scans=75)
    said = [alarm for alarm in loop.model_alarms if "no longer fits" in alarm]
    return {"average" if _AVERAGED in alarm else "single" for alarm in said}


def refitted_error(seed: int) -> float:
    loop = Recorder(ageing.LOOP, ageing.AGED, noise=0.02, load=ageing.LOAD, seed=seed)
    loop.run(50).dither({"y": 0.3}, duration_s=6600, settling_s=120)
    with tempfile.TemporaryDirectory() as folder:
        return step_error(sl.refit(loop.configuration(Path(folder))).loop)


def step_error(loop: sl.Loop) -> float:
    return sl.simulate(loop, ageing.UNIT_STEP).error


def main(seeds: int) -> None:
    for size in (2, 1, 0.5):
        found = sum(alarmed(size, seed) for seed in range(seeds))
        print(f"Aged plant, six steps of {size}: an alarm in {found} of {seeds} hours")
    false = Counter(kind for seed in range(2 * seeds) for kind in false_alarms(seed))
    print(f"Within 20 %, twelve steps: of {2 * seeds} loops, false alarms by rule {dict(false)}")
    keys = {key: ageing.LOOP[key] for key in ("period", "cv", "mv", "law")}
    old = step_error(sl.Loop(ageing.plant(), **keys))
    best = step_error(sl.Loop(ageing.AGED, **keys))
    errors = np.array([refitted_error(seed) for seed in range(seeds // 2)])
    print(
        f"A unit step's error: {old:.1f} before, {best:.1f} with the true model, and after refit a "
        f"median of {np.median(errors):.1f} and at most {errors.max():.1f} in {len(errors)} tests"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50)
