"""python -m benchmarks.assessment diagnosis | month"""

import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import click
import numpy as np

import steadyloop as sl
from benchmarks.ailing_loops import AILMENTS, ailing_loop
from benchmarks.report import HEADER, Row, Unsound, conditions, note, verdict
from controller.config.loops import build_loop
from controller.config.settings import StationSettings
from controller.ipc.messages import Checkpoint, Record, Scanned
from controller.journal.writer import Journal
from controller.loop.inputs import Reading, ScanInputs
from controller.loop.snapshot import snapshot

ANSWERS = (*AILMENTS, "unclear", "none")
_START = 1_767_225_600.0  # 2026
_MOST_S, _MOST_MIB = 30, 500
_LOOP = {
    "period": "1 s",
    "start_in": "auto",
    "cv": {"pv": {"range": [0, 100], "setpoint": 50}},
    "mv": {"op": {"limits": [0, 100]}},
    "model": {"time_unit": "s", "pv": {"op": "exp(-5s) / (20s + 1)"}},
    "law": {"type": "pid"},
}


@click.group()
def main() -> None:
    """The studies of `steadyloop assess`."""


def diagnosed(ailment: str, seed: int) -> str:
    """From the three columns alone: the dead time is not given."""
    loop = ailing_loop(ailment, seed)
    data = {"pv": loop.cv, "op": loop.mv, "sp": np.full(len(loop.cv), 50.0)}
    found = sl.assess(data, cv="pv", mv="op", setpoint="sp", period="1 s")
    return found.loops["pv"]["diagnosis"] or "none"


@main.command()
@click.option("--loops", default=100, help="With an ailment. A third as many healthy ones follow.")
@click.option("--seed", default=0, help="The first. The rules were set on those from 1000 up.")
def diagnosis(loops: int, seed: int) -> None:
    """How often a sticking valve, a tight tuning and a cycling load are told apart."""
    truths = [AILMENTS[k % 3] for k in range(loops)] + ["none"] * (loops // 3)
    counts = Counter((truth, diagnosed(truth, seed + k)) for k, truth in enumerate(truths))
    print("| Truth |", " | ".join(ANSWERS), "|\n" + "|---" * (len(ANSWERS) + 1) + "|")
    for truth in (*AILMENTS, "none"):
        print(f"| {truth} |", " | ".join(str(counts[truth, said]) for said in ANSWERS), "|")
    right = sum(counts[ailment, ailment] for ailment in AILMENTS)
    print(f"\nRight on {right} of {loops}. The target of 85 %: {verdict(right >= 0.85 * loops)}")


@main.command()
@click.option("--days", default=31.0)
def month(days: float) -> None:
    """The time and the memory that a month at 1 s takes, from a CSV file and from the journal."""
    started, load, rows = time.monotonic(), os.getloadavg()[0], round(days * 86400)
    loop = ailing_loop("stiction", 1005)
    cv, mv = (np.resize(values, rows) for values in (loop.cv, loop.mv))
    with tempfile.TemporaryDirectory() as name:
        note("writing the file and the journal")
        file = _written(Path(name) / "month.csv", cv, mv)
        asyncio.run(_journalled(Path(name), cv, mv))
        columns = ["--cv", "pv", "--mv", "op", "--setpoint", "sp", "--mode", "mode"]
        peer = _cost("-c", f"import pandas; pandas.read_csv({file!r}, parse_dates=['time'])")
        table = [
            _row(
                f"{days:g} days from a CSV file",
                rows,
                [file, *columns],
                f"pandas, to read it: {_shown(*peer[1:])}",
            ),
            _row("The same from the journal", rows, [name], ""),
        ]
    print(HEADER, *(row.markdown() for row in table), sep="\n")
    print(f"\n{conditions(load, time.monotonic() - started, quick=False)}")


def _row(work: str, rows: int, arguments: list[str], beside: str) -> Row:
    output, seconds, mib = _cost("-m", "controller", "assess", *arguments, "--json")
    (found,) = json.loads(output)["loops"]
    if round(found["hours"] * 3600) != rows or found["diagnosis"] != "stiction":
        raise Unsound(f"it found {found['hours']} h, and {found['verdict']}")
    met = verdict(seconds < _MOST_S and mib < _MOST_MIB)
    return Row(work, _shown(seconds, mib), beside, _shown(_MOST_S, _MOST_MIB), met)


def _shown(seconds: float, mib: float) -> str:
    return f"{seconds:.0f} s, {mib:.0f} MiB"


def _cost(*arguments: str) -> tuple[bytes, float, float]:
    """A Python command's output, CPU time and peak memory. It is started from a small process,
    since a child's peak counts the size of its parent."""
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "u = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(u.ru_utime + u.ru_stime, u.ru_maxrss)"
    )
    command = [sys.executable, "-c", measure, sys.executable, *arguments]
    output, _, usage = subprocess.check_output(command).rstrip().rpartition(b"\n")
    seconds, kib = map(float, usage.split())
    return output, seconds, kib / 1024


def _written(path: Path, cv: np.ndarray, mv: np.ndarray) -> str:
    times = np.datetime_as_string((int(_START) + np.arange(len(cv))).astype("datetime64[s]"))
    with path.open("w") as file:
        file.write("time,sp,pv,op,mode\n")
        rows = zip(times.tolist(), cv.tolist(), mv.tolist(), strict=True)
        file.writelines(f"{at},50,{y:.3f},{u:.3f},AUTO\n" for at, y, u in rows)
    return str(path)


async def _journalled(folder: Path, cv: np.ndarray, mv: np.ndarray) -> None:
    """One real scan, repeated with each row's values in all their digits."""
    config = build_loop("loop", _LOOP)
    inputs = ScanInputs((Reading(50.0),), (Reading(50.0),))
    state, result = config.loop.step(config.loop.initial_state(), inputs)
    settings = StationSettings(opcua="", secure=False, data=folder, max_journal_bytes=1 << 32)
    journal, last = Journal(settings, lambda loop: config.definition), 50.0
    await journal.open()
    for k, (y, u) in enumerate(
        zip((cv + 1e-5 / 3).tolist(), (mv + 1e-5 / 3).tolist(), strict=True)
    ):
        now = _START + k
        if k % 60 == 0:
            journal.add(Checkpoint("loop", now, config.definition, snapshot(state)))
        read = inputs._replace(cv=(Reading(y, "Good", now),), mv=(Reading(last, "Good", now),))
        made = result._replace(
            cv=(y,), applied=(last,), manual=(u,), output=(u,), prediction_error=(y - 50,)
        )
        journal.add(Scanned("plant", now, (Record("loop", read, made),), 0.0, 0.0))
        last = u
        if k % 6000 == 5999:
            await journal.flush(seal=True)
    await journal.flush(seal=True)
    await journal.database.close()


if __name__ == "__main__":
    main()
