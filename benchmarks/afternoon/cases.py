"""One plant's cases, and the verdict on each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from benchmarks.afternoon.commands import Commands, file_of
from benchmarks.afternoon.plants import Job, Table

MOST_ERROR = 1.5  # times that of the loop tuned on the true model
# Over the last fifth of each load, as shares of what the load would do with no control.
MOST_OFFSET, MOST_SWING = 0.05, 0.15
PASSED, WARNED, SILENT = "passed", "warned beforehand", "failed silently"
# Every new loop gets these, and they cast no doubt on it.
_ROUTINE = re.compile("had no law, so it is given|not identified, so written as 0: no feedforward")


@dataclass
class Case:
    plant: str
    seed: int
    stages: dict[str, Table] = field(default_factory=dict)
    fault: str = ""
    ratio: float = np.nan

    @property
    def warnings(self) -> list[str]:
        said = ((stage, text) for stage, done in self.stages.items() for text in done["said"])
        return [f"{stage}: {text}" for stage, text in said if not _ROUTINE.search(text)]

    @property
    def verdict(self) -> str:
        return PASSED if not self.fault else WARNED if self.warnings else SILENT

    def succeeds(self, stage: str, done: Table) -> bool:
        self.stages[stage] = done
        self.fault = f"{stage} ended with {done['exit']}" if done["exit"] else ""
        return not self.fault


def cases_of(job: Job, seeds: Sequence[int], commands: Commands) -> list[Case]:
    cases = [tuned(job, seed, commands) for seed in seeds]
    if ready := [case for case in cases if not case.fault]:
        best = commands.tune(job, file_of(job, model=job.true_model))
        assert not best["exit"], f"{job.name}: the true model cannot be tuned: {best['said']}"
        run = commands.run(job, [best["file"], *(case.stages["tune"]["file"] for case in ready)])
        reference, *loops = run["loops"]
        for case, loop in zip(ready, loops, strict=True):
            case.stages["run"] = run
            case.ratio = error_of(job, loop) / error_of(job, reference)
            case.fault = fault_of(job, loop) or "too much error" * (case.ratio > MOST_ERROR)
            if case.fault and (also := fault_of(job, reference)):
                case.fault += f" (on the true model: {also})"
    return cases


def tuned(job: Job, seed: int, commands: Commands) -> Case:
    case = Case(job.name, seed)
    if case.succeeds("excite", test := commands.excite(job, seed)) and case.succeeds(
        "identify", found := commands.identify(job, test)
    ):
        case.succeeds("tune", commands.tune(job, found["file"]))
    return case


def error_of(job: Job, loop: Table) -> float:
    return float(np.abs(np.array(loop["errors"]) / job.rooms).sum())


def fault_of(job: Job, loop: Table) -> str:
    if loop["left"] is not None:
        return f"left auto: {loop['left']}"
    by_load = np.split(np.array(loop["errors"]) / job.rooms, len(job.loads))
    for errors, (mv, (_, uncontrolled)) in zip(by_load, job.loads.items(), strict=True):
        end = errors[-len(errors) // 5 :] / uncontrolled
        if (swing := end.std(axis=0).max()) > MOST_SWING:
            return f"swings by {swing:.0%} of the load on {mv}"
        if (offset := np.abs(end.mean(axis=0)).max()) > MOST_OFFSET:
            return f"an offset of {offset:.0%} of the load on {mv}"
    return ""
