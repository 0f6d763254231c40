"""The service's memory, open files and disk over time, and whether they have levelled off."""

import re
import time
from pathlib import Path
from statistics import linear_regression
from typing import NamedTuple

from tests.soak.judge import require

MIB = 1024**2
JOURNAL_LIMIT_MIB = 1
# SQLite checkpoints its log at about 4 MiB, but not while a restart is reading the journal.
LOG_LIMIT_MIB = 8
LEDGER_LIMIT_MIB = 2  # 1,000 events of each kind
MEMORY_SLACK_MIB = 4  # for the allocator, and for SQLite's page caches
FILES_SLACK = 2  # for a connection that is just being replaced


class Sample(NamedTuple):
    elapsed_s: float
    label: str
    memory: dict[str, float]  # resident MiB, by process
    files: dict[str, int]
    disk: dict[str, float]  # MiB, by file
    journal_limit_mib: float = JOURNAL_LIMIT_MIB


def resident_mib(pid):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def open_files(pid):
    return sum(1 for _ in Path(f"/proc/{pid}/fd").iterdir())


class Footprint:
    def __init__(self, data, journal_limit_mib=JOURNAL_LIMIT_MIB):
        self.samples = []
        self._data, self._journal_limit_mib = data, journal_limit_mib
        self._started = time.monotonic()

    def sample(self, label, pids):
        """Also prints it, as a row of a table."""
        names = ("journal.db", "journal.db-wal", "ledger.db", "ledger.db-wal")
        sample = Sample(
            time.monotonic() - self._started,
            label,
            {name: resident_mib(pid) for name, pid in pids.items()},
            {name: open_files(pid) for name, pid in pids.items()},
            {name: (self._data / name).stat().st_size / MIB for name in names},
            self._journal_limit_mib,
        )
        if not self.samples:
            print(f"MiB resident/open files of {', '.join(pids)}; MiB of {', '.join(names)}")
        processes = " ".join(f"{sample.memory[n]:6.1f}/{sample.files[n]:<3}" for n in pids)
        disk = " ".join(f"{size:5.2f}" for size in sample.disk.values())
        print(f"{sample.elapsed_s:6.0f} s {processes} {disk}  {label}", flush=True)
        self.samples.append(sample)


def require_bounded(sample):
    # The journal is pruned each time that an eighth of its limit has been added.
    limits = {"journal.db": 1.125 * sample.journal_limit_mib}
    # A soak of many loops has a larger journal, and each loop's settings are in the ledger.
    limits["ledger.db"] = max(LEDGER_LIMIT_MIB, sample.journal_limit_mib / 2)
    for name, size in sample.disk.items():
        limit = limits.get(name, LOG_LIMIT_MIB)
        require(size <= limit, f"{name} reached {size:.2f} MiB, past its limit of {limit}")


def require_flat(samples):
    """Returns a summary. The samples are of the same processes, with the journal at its limit."""
    require(len(samples) >= 4, "the run is too short: the journal was not at its limit for long")
    early, late = samples[: len(samples) // 2], samples[len(samples) // 2 :]
    growths = []
    for what, slack, unit in (("memory", MEMORY_SLACK_MIB, " MiB"), ("files", FILES_SLACK, "")):
        growth = {
            name: max(getattr(sample, what)[name] for sample in late)
            - max(getattr(sample, what)[name] for sample in early)
            for name in samples[0].memory
        }
        worst = max(growth, key=growth.get)
        growths.append(f"{what} {growth[worst]:+.2g}{unit}")
        require(growth[worst] <= slack, f"the {worst} is growing: {growths[-1]}")
    minutes = [sample.elapsed_s / 60 for sample in late]
    slopes = ", ".join(
        f"{name} {linear_regression(minutes, [s.memory[name] for s in late]).slope:+.3f}"
        for name in samples[0].memory
    )
    return (
        f"flat over the last {len(samples)} samples: {', '.join(growths)} at most; "
        f"MiB a minute in their later half: {slopes}"
    )
