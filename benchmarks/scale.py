"""Many slow loops for a long time, beside a tenth as many."""

import time
from typing import NamedTuple

from benchmarks.report import Row, verdict
from benchmarks.rig import Rig, running_singles

MANY, FEW = 2000, 200
MIB = 2**20


class Endurance(NamedTuple):
    sound: bool  # every loop is in auto, and every scan in the journal
    overruns: int  # since the start
    peak_bytes: int
    started_in_s: float
    scan_cost_s: float  # CPU time of all the service's processes, per loop and scan

    def __str__(self) -> str:
        return (
            f"{self.overruns} overruns, {self.peak_bytes / MIB:.0f} MiB, "
            f"started in {self.started_in_s:.0f} s, {self.scan_cost_s * 1e6:.0f} µs a scan"
        )


def many_loops(quick: bool) -> list[Row]:
    # A minute takes in one round of checkpoints and of the journal's packing.
    seconds, few_seconds = (20, 10) if quick else (300, 60)
    with running_singles(FEW, 1.0) as rig:
        few = endured(rig, few_seconds)
    with running_singles(MANY, 1.0) as rig:
        many = endured(rig, seconds)
    targets = {
        "all in auto and journalled": many.sound and few.sound,
        "no overrun": not many.overruns,
        "under 1 GiB in all": many.peak_bytes < 1024 * MIB,
        "started within 30 s": many.started_in_s <= 30,
        "cost per loop no higher": many.scan_cost_s <= few.scan_cost_s,
    }
    missed = [target for target, met in targets.items() if not met]
    return [
        Row(
            f"{MANY:,} IMC loops, each with its own model, at 1 s for {seconds} s",
            str(many),
            f"{FEW} loops for {few_seconds} s: {few}",
            ", ".join(targets),
            verdict(not missed, ", ".join(missed)),
        ),
    ]


def endured(rig: Rig, seconds: float) -> Endurance:
    before, cpu_s = rig.tally(), rig.cpu_s()
    time.sleep(seconds)
    cpu_s, after = rig.cpu_s() - cpu_s, rig.tally()
    sound = after.in_auto == rig.loops and rig.has_journalled(after)
    cost_s = cpu_s / (after.scans - before.scans)
    return Endurance(sound, after.overruns, rig.peak_bytes(), rig.started_in_s, cost_s)
