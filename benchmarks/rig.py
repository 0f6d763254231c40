"""The real service on the emulator, watched from outside: by its metrics, journal and /proc."""

import json
import os
import re
import signal
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

from benchmarks.report import Unsound
from controller.journal.history import History
from tests.support.emulator import NAMESPACE, emulator
from tests.support.service import Service, wait_until

# The plant has a dead time of a minute and a lag of LAG minutes. Its minute lasts MINUTE periods.
MINUTE, LAG = 5, 20
SETTLE_S = 10.0  # from readiness until the loops are in auto, and as much again for each 500
STATION_BEHIND_S = 2.0  # any more, and the journal is not keeping up
_STARTING = ("waiting", "coasting", "the loop is not being scanned")

Env = dict[str, str] | None  # added to the service's environment
Tags = Literal["single", "arrays", "modbus"]  # how the loops reach the plant


class Tally(NamedTuple):
    """Over all loops."""

    scans: int
    overruns: int
    in_auto: int
    age_s: float  # of the oldest last scan that the station knows of


def plant_table(name: str, endpoint: str) -> str:
    if endpoint.startswith("modbus:"):
        keys = 'security = "none"\nword_order = "high-first"\nmax_requests = 8'
        return f'[plant.{name}]\nendpoint = "{endpoint}"\n{keys}\n'
    return (
        f'[plant.{name}]\nendpoint = "{endpoint}"\nsecurity = "none"\nnamespace = "{NAMESPACE}"\n'
    )


def _tags_of(n: int, tags: Tags) -> tuple[str, str, str]:
    """The CV, the MV and the read-back of the emulator's copy n."""
    k = n - 1
    if tags == "arrays":
        return f"Arrays.Y[{k}]", f"Arrays.U[{k}]", f"Arrays.U.Applied[{k}]"
    if tags == "modbus":
        return f"input:{4 * k}:float32", f"holding:{2 * k}:float32", f"input:{4 * k + 2}:float32"
    return f"Plant{n}.Y", f"Plant{n}.U", f"Plant{n}.U.Applied"


def single_loops(count: int, period_s: float, tags: Tags = "single") -> str:
    """No two models are equal, so no design is shared. Noise keeps every MV moving."""
    minute_s = MINUTE * period_s
    return "".join(
        f"""
[loop.loop{n}]
plant = "singles"
period = "{period_s} s"
start_in = "auto"
resume_within = "5 min"
cv.Y = {{ tag = "{cv}", range = [0, 100], setpoint = 55 }}
mv.U = {{ tag = "{mv}", readback = "{readback}", limits = [0, 100] }}
model.time_unit = "s"
model.Y.U = "{1 + n / 1e5} exp(-{minute_s}s) / ({(LAG + n / 1e4) * minute_s}s + 1)"
law = {{ type = "imc", filter_time = "{LAG / 4 * minute_s} s" }}
"""
        for n in range(1, count + 1)
        for cv, mv, readback in [_tags_of(n, tags)]
    )


@contextmanager
def single_plants(count: int, period_s: float, tags: Tags = "single") -> Iterator[str]:
    """Yields the endpoint."""
    options = ["--copies", count, "--speed", 60 / (MINUTE * period_s)]
    with emulator("long-lag", *options, *["--modbus", 0] * (tags == "modbus")) as plant:
        yield plant.modbus or plant.endpoint


class Rig:
    def __init__(self, folder: Path, tables: str, workers: int | None, env: Env = None) -> None:
        station = '[station]\nsecurity = "none"\nconsole = "http://"\ndata = "data"\n'
        station += f"workers = {workers}\n" if workers else ""
        self.service = Service(folder, station, env)
        with self.service.config.open("a") as config:
            config.write(f"\n{tables}")
        self.loops = len(re.findall(r"^\[loop\.\w+\]", tables, re.MULTILINE))
        self.started_in_s = 0.0
        self._data = folder / "data"

    def start(self) -> None:
        """Returns once every loop is in auto."""
        began = time.monotonic()
        self.service.start()
        give_up_at = time.monotonic() + SETTLE_S * (1 + self.loops / 500)
        overview = "/api/loops?only=abnormal&limit=1"
        while (page := json.loads(self._get(overview)))["in_auto"] < self.loops:
            reason = page["loops"][0]["reason"] if page["loops"] else ""
            tripped = reason and not reason.startswith(_STARTING)
            if tripped or time.monotonic() > give_up_at:
                raise Unsound(f"a loop did not get to auto: {reason}")
            time.sleep(0.2)
        self.started_in_s = time.monotonic() - began

    def kill(self) -> None:
        for pid in self.pids:
            os.kill(pid, signal.SIGSTOP)  # so that none sees another die and tidies up
        for pid in self.pids[1:]:
            os.kill(pid, signal.SIGKILL)
        self.service.stop(signal.SIGKILL)

    @property
    def pids(self) -> list[int]:
        return [self.service.process.pid, *self.service.pids().values()]

    def tally(self) -> Tally:
        text = self._get("/metrics")

        def values(series: str) -> list[float]:
            return [float(v) for v in re.findall(rf"^steadyloop_loop_{series}}} (\S+)", text, re.M)]

        return Tally(
            int(sum(values("scans_total{.*"))),
            int(sum(values("overruns_total{.*"))),
            len(values('mode{.*mode="auto"')),
            max(values("last_scan_age_seconds{.*")),
        )

    def holds(self, seconds: float) -> bool:
        """No tick is lost, every loop stays in auto, and the journal keeps up."""
        before, end = self.tally(), time.monotonic() + seconds
        while (left_s := end - time.monotonic()) > 0:
            time.sleep(min(left_s, 2.5))
            now = self.tally()
            behind = now.age_s > STATION_BEHIND_S
            if now.overruns > before.overruns or now.in_auto < self.loops or behind:
                return False
        return self.has_journalled(now)

    def mean_tick_s(self, seconds: float) -> float:
        """From the start of the read to the end of the write, over the coming `seconds`."""

        def totals() -> list[float]:
            pattern = r"^steadyloop_scan_duration_seconds_(?:count|sum)\S* (\S+)"
            found = re.findall(pattern, self._get("/metrics"), re.M)
            return list(map(float, found or (0, 0)))  # the first tick can precede the console

        ticks_before, spent_before_s = totals()
        time.sleep(seconds)
        wait_until(lambda: totals()[0] > ticks_before, "a tick")
        ticks, spent_s = totals()
        return (spent_s - spent_before_s) / (ticks - ticks_before)

    def has_journalled(self, tally: Tally) -> bool:
        """Whether all of these scans reach the journal, with no gap."""
        query = (
            "SELECT (SELECT total(count) FROM blocks) + (SELECT count(*) FROM recent),"
            " (SELECT total(after_gap) FROM segments)"
        )
        deadline = time.monotonic() + 2 * STATION_BEHIND_S
        while time.monotonic() < deadline:
            with History(self._data) as history:
                stored, gaps = history.db.execute(query).fetchone()
            if stored >= tally.scans:
                return not gaps
            time.sleep(0.2)
        return False

    def ticks(self, loop: str, start: float, end: float) -> list[tuple[int, float]]:
        """The number of each tick that was scanned, and when its scan began."""
        with History(self._data) as history:
            scans = list(history.between(loop, start, end))
        return [(s.result.counters.scans + s.result.counters.overruns, s.time) for s in scans]

    def cpu_s(self) -> float:
        """Of the supervisor, the station and the workers."""
        stats = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2] for pid in self.pids]
        ticks = sum(int(field) for stat in stats for field in stat.split()[11:13])
        return ticks / os.sysconf("SC_CLK_TCK")

    def peak_bytes(self) -> int:
        """The sum of their resident peaks, which counts shared libraries once for each."""
        text = "".join(Path(f"/proc/{pid}/status").read_text() for pid in self.pids)
        return 1024 * sum(map(int, re.findall(r"VmHWM:\s*(\d+)", text)))

    def _get(self, path: str) -> str:
        with urllib.request.urlopen(self.service.console + path, timeout=60) as answer:
            return answer.read().decode()


@contextmanager
def running(tables: str, workers: int | None = None, env: Env = None) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory(prefix="steadyloop-bench-") as folder:
        rig = Rig(Path(folder), tables, workers, env)
        try:
            rig.start()
            yield rig
        finally:
            if rig.service.process and rig.service.process.poll() is None:
                rig.service.stop()


@contextmanager
def running_singles(
    count: int, period_s: float, workers: int | None = None, env: Env = None, tags: Tags = "single"
) -> Iterator[Rig]:
    with single_plants(count, period_s, tags) as endpoint:
        tables = plant_table("singles", endpoint) + single_loops(count, period_s, tags)
        with running(tables, workers, env) as rig:
            yield rig
