"""Today's code beside the first release, which is taken from git. Each runs in its own process."""

import compileall
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems import WOOD_BERRY, Unit, coupled, sparse_unit
from benchmarks.report import Row, Unsound, ms, note, verdict
from benchmarks.rig import running_singles
from benchmarks.stepper import peak_mib
from controller.models.transfer import Array

RELEASE = "fb5f815"
TODAY = Path(__file__).parents[1]
MOST_GROWTH = 1.05
WORKER_LOOPS = 20
STARTED_LOOPS = 2000


class Cost(NamedTuple):
    design_s: float  # of CPU, with the check that decides whether it may run
    design_mib: float  # the process's peak until then
    steps_s: Array  # of CPU for each step: its least over all the runs
    error: float  # the CVs' mean distance from their setpoints or zones


def large_unit(quick: bool) -> list[Row]:
    unit, scans = sparse_unit(40, 80), 60 if quick else 200
    with released() as release:
        ours, theirs = raced((TODAY, release), unit.loop(), unit, scans, rounds=1)
    times = theirs.steps_s.mean() / ours.steps_s.mean()

    def stepping(cost: Cost) -> str:
        slowest = f"slowest {ms(cost.steps_s.max())}"
        return f"{ms(cost.steps_s.mean())} ({slowest}; mean error {cost.error:.2g})"

    def designing(cost: Cost) -> str:
        return f"{cost.design_s:.1f} s, {cost.design_mib:.0f} MiB"

    return [
        Row(
            f"A whole loop step of DMC with 40 MVs and 80 CVs, mean of {scans}",
            stepping(ours),
            f"{RELEASE}: {stepping(theirs)}",
            "8 times faster",
            verdict(times >= 8, f"{times:.1f} times"),
        ),
        Row(
            "Its design, and the check that it may run",
            designing(ours),
            f"{RELEASE}: {designing(theirs)}",
            "under 15 s and 500 MiB",
            verdict(ours.design_s < 15 and ours.design_mib < 500),
        ),
    ]


def small_loops(quick: bool) -> list[Row]:
    single = coupled(1)
    loops = {
        "single IMC": (single, single.loop() | {"law": {"type": "imc"}}),
        "DMC on Wood-Berry": (WOOD_BERRY, WOOD_BERRY.loop()),
    }
    rows = []
    with released() as release:
        for name, (problem, table) in loops.items():
            unit = Unit(problem.gain, problem.lag, problem.delay)
            costs = raced((TODAY, release), table, unit, 400, 2 if quick else 4, repeats=20)
            if not np.isclose(costs[0].error, costs[1].error, rtol=1e-6):
                raise Unsound(f"{name} does not control as the release does")
            ours, theirs = (cost.steps_s.mean() * 1e6 for cost in costs)
            rows.append(_no_more(f"A whole loop step of {name}, mean", ours, theirs, "µs"))
        ours, theirs = (_worker_mib(source) for source in (TODAY, release))
    return [*rows, _no_more(f"A worker with {WORKER_LOOPS} IMC loops", ours, theirs, "MiB")]


def starts(quick: bool) -> list[Row]:
    # After a minute every loop has had a checkpoint, so a restart has the usual amount to do.
    count, seconds = (200, 5) if quick else (STARTED_LOOPS, 60)
    with released() as release:
        ours, theirs = (_start_times(source, count, seconds) for source in (TODAY, release))
    works = (
        (f"{count:,} IMC loops, from the command until all are in auto", 2, "half"),
        (f"The same after `kill -9`, when they had run for {seconds} s", 3, "a third of"),
    )
    return [
        Row(
            work,
            f"{now:.1f} s",
            f"{RELEASE}: {then:.1f} s",
            f"{share} its time",
            verdict(now <= then / times, f"{now / then:.2f} times"),
        )
        for (work, times, share), now, then in zip(works, ours, theirs, strict=True)
    ]


def _start_times(source: Path, count: int, seconds: float) -> tuple[float, float]:
    compileall.compile_dir(source / "controller", quiet=1)  # as an installation does
    with running_singles(count, 1.0, env=_environment(source)) as rig:
        first_s = rig.started_in_s
        time.sleep(seconds)
        rig.kill()
        rig.start()
    note(f"  {source} started in {first_s:.1f} s, and again in {rig.started_in_s:.1f} s")
    return first_s, rig.started_in_s


@contextmanager
def released() -> Iterator[Path]:
    """Yields a folder that holds the release's source."""
    archive = subprocess.run(
        ["git", "-C", TODAY, "archive", RELEASE, "controller"], capture_output=True
    )
    if archive.returncode:
        raise Unsound(f"the release is not at hand; this row needs a clone that has {RELEASE}")
    with tempfile.TemporaryDirectory(prefix="steadyloop-release-") as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def raced(
    sources: Sequence[Path],
    table: dict[str, Any],
    unit: Unit,
    scans: int,
    rounds: int,
    repeats: int = 1,
) -> list[Cost]:
    """The sources take turns, each closing the loop on the same plant under the same loads,
    and doing so `repeats` times in a turn."""
    job = pickle.dumps((table, unit, scans, repeats))
    turns = [[_stepped(source, job) for source in sources] for _ in range(rounds)]
    return [
        Cost(
            min(run["design_s"] for run in runs),
            runs[0]["design_mib"],
            np.min([run["steps_s"] for run in runs], axis=0),
            runs[0]["error"],
        )
        for runs in zip(*turns, strict=True)
    ]


def _stepped(source: Path, job: bytes) -> Any:
    command, environment = [sys.executable, "-m", "benchmarks.stepper"], _environment(source)
    done = subprocess.run(command, input=job, env=os.environ | environment, capture_output=True)
    if done.returncode:
        raise Unsound(done.stderr.decode().strip().rpartition("\n")[2])
    run = json.loads(done.stdout)
    if run["fault"] or not Path(run["source"]).is_relative_to(source):
        raise Unsound(run["fault"] or f"{run['source']} was run, in place of {source}")
    return run


def _worker_mib(source: Path) -> float:
    with running_singles(WORKER_LOOPS, 1.0, workers=1, env=_environment(source)) as rig:
        time.sleep(5)
        (worker,) = (pid for name, pid in rig.service.pids().items() if "worker" in name)
        return peak_mib(worker)


def _environment(source: Path) -> dict[str, str]:
    """`controller` then comes from `source`, whatever the working folder holds."""
    return {"PYTHONPATH": f"{source}{os.pathsep}{TODAY}", "PYTHONSAFEPATH": "1"}


def _no_more(work: str, ours: float, theirs: float, unit: str) -> Row:
    result = verdict(ours <= MOST_GROWTH * theirs, f"{ours / theirs - 1:+.1%}")
    target = f"at most {MOST_GROWTH - 1:.0%} more"
    return Row(work, f"{ours:.3g} {unit}", f"{RELEASE}: {theirs:.3g} {unit}", target, result)
