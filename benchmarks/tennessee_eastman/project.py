"""The engineer's steps, each a documented command against the running service."""

import copy
import json
import shlex
import subprocess
import sys
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.report import Unsound, note
from benchmarks.tennessee_eastman.plant import HOUR_S, Figures, Plant
from benchmarks.tennessee_eastman.server import Adapter
from tests.support.service import Service, wait_until

DISTURBANCES = (1, 8, 13)
TRIAL_S = 48 * HOUR_S
BASE_CASE_S = 72 * HOUR_S  # before anything is moved
AMPLITUDES = {
    "PressureSP": 25,
    "LevelSP": 2.5,
    "TemperatureSP": 1,
    "FeedASP": 2,
    "FeedACSP": 2,
    "GSP": 0.5,
}
CVS = ("Pressure", "G", "Cost")
PLAN = '--settling-time "24 h" --switching-time "11 h" --duration "693 h" --yes'
BANDS = "--band Pressure=2600..2900 --band G=50..58 --band Cost=0..400"


@dataclass
class Progress:
    """All that a later stage needs, beside the service's own files."""

    plant: Plant
    base_case: Plant | None = None  # a copy that goes back to the first setpoints
    cpu_s: float = 0.0
    took_s: dict[str, float] = field(default_factory=dict)  # by stage done
    ended_s: dict[str, float] = field(default_factory=dict)  # the same, on the plant's clock
    steady: dict[str, Figures] = field(default_factory=dict)  # by when it was measured
    setpoints: dict[str, dict[str, float]] = field(default_factory=dict)  # the same
    trials: dict[int, dict[str, Figures]] = field(default_factory=dict)  # by disturbance, control
    in_auto: dict[int, float] = field(default_factory=dict)  # the share of each trial
    times: dict[str, tuple[float, float]] = field(default_factory=dict)  # on the journal's clock


class Project:
    def __init__(self, service: Service, adapter: Adapter, progress: Progress) -> None:
        self._service, self._adapter, self._progress = service, adapter, progress
        self._plant, self._config = progress.plant, service.config.name

    def stages(self) -> dict[str, Callable[[], None]]:
        return {
            "test": self.test,
            "identify": self.identify,
            "tune": self.tune,
            "optimise": self.optimise,
            "test in auto": self.test_in_auto,
            "refit": self.refit,
            "optimise again": self.optimise_again,
            "disturb": self.disturb,
            "assess": self.assess,
        }

    def test(self) -> None:
        self._measure("Base case", settling_s=BASE_CASE_S - TRIAL_S)
        self._excite(f"{_amplitudes(AMPLITUDES)} -o test.csv")

    def identify(self) -> None:
        signals = [*(f"--mv {mv}" for mv in AMPLITUDES), *(f"--cv {cv}" for cv in CVS)]
        options = f"--into {self._config} --model-unit h --extrapolate 1 --report model.html"
        self._run(f"identify test.csv {' '.join(signals)} {options}")

    def tune(self) -> None:
        self._run(f"tune {self._config} --max-sensitivity 1.3 -o {self._config}")
        self._run(f"reload --config {self._config}")

    def optimise(self) -> None:
        self._run(f"set unit.RequestedMode auto --config {self._config}")
        self._measure("First model", settling_s=3 * TRIAL_S)
        self._run(f"status --config {self._config}")

    def test_in_auto(self) -> None:
        free = {mv: size for mv, size in AMPLITUDES.items() if mv != "GSP"}
        self._excite(f"--in-auto {_amplitudes(free | {'G': AMPLITUDES['GSP']})} -o dither.csv")

    def refit(self) -> None:
        self._run(f"refit {self._config} -o refitted.toml --report refit.html")
        self._run("apply refitted.toml")

    def optimise_again(self) -> None:
        with self._adapter.lock:
            self._progress.base_case = copy.deepcopy(self._plant)
        self._measure("After the refit", settling_s=3 * TRIAL_S)
        self._run(f"status --config {self._config}")

    def disturb(self) -> None:
        """Two copies of the plant meet each one too, with the same noise and fixed setpoints."""
        base = self._progress.base_case
        base.ramp(self._progress.setpoints["Base case"], hours=48)
        for number in DISTURBANCES:
            with self._adapter.lock:
                start_s = self._plant.time_s + HOUR_S
                self._plant.upsets.append((number, start_s, start_s + TRIAL_S))
                twin = copy.deepcopy(self._plant)
            self._hurry(2 * TRIAL_S)
            base.upsets = twin.upsets
            alone = {"PI alone, at the base case": base, "PI alone, at the new setpoints": twin}
            for plant in alone.values():
                plant.advance_to(start_s + TRIAL_S)
            self._progress.trials[number] = {
                control: plant.figures(start_s, start_s + TRIAL_S)
                for control, plant in (alone | {"Steadyloop": self._plant}).items()
            }
            self._progress.times[f"disturbance {number}"] = self._stamps(start_s)

    def assess(self) -> None:
        times = self._progress.times
        for number in DISTURBANCES:
            when = "--from {:.0f} --to {:.0f}".format(*times[f"disturbance {number}"])
            (found,) = json.loads(self._run(f"assess {self._config} {when} --json"))["loops"]
            self._progress.in_auto[number] = found["in_auto"]
        when = "--from {:.0f} --to {:.0f}".format(*times["After the refit"])
        before = "--against {:.0f}..{:.0f}".format(*times["First model"])
        self._run(f"assess {self._config} {when} {before} --report assessment.html")

    def _measure(self, label: str, settling_s: float) -> None:
        start_s = self._plant.time_s + settling_s
        self._hurry(settling_s + TRIAL_S)
        self._progress.steady[label] = self._plant.figures(start_s, start_s + TRIAL_S)
        self._progress.setpoints[label] = dict(self._plant.inputs)
        self._progress.times[label] = self._stamps(start_s)

    def _hurry(self, for_s: float) -> None:
        until_s = self._adapter.hurry_until_s = self._plant.time_s + for_s
        wait_until(lambda: self._plant.time_s >= until_s, "the plant's clock", timeout=1800)

    def _stamps(self, start_s: float) -> tuple[float, float]:
        """The journal's times for a trial, to within a scan."""
        start = start_s + self._loop()["now"] - self._plant.time_s
        return start, start + TRIAL_S

    def _loop(self) -> dict:
        url = f"{self._service.console}/api/loops/unit?omit=settings"
        with urllib.request.urlopen(url, timeout=60) as answer:
            return json.load(answer)

    def _excite(self, options: str) -> None:
        def hurry_while_testing() -> None:
            if self._loop()["plant_test"] in ("running", "returning"):
                self._adapter.hurry_until_s = self._plant.time_s + TRIAL_S

        self._run(f"excite {self._config} {options} {PLAN} {BANDS}", hurry_while_testing)

    def _run(self, line: str, meanwhile: Callable[[], None] = lambda: None) -> str:
        """Returns what the command printed, which also goes into the transcript."""
        note(f"$ steadyloop {line}")
        folder: Path = self._service.folder
        with subprocess.Popen(
            [sys.executable, "-m", "controller", *shlex.split(line)],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                while not (printed := _output(process)):
                    meanwhile()
            finally:
                process.terminate()
        with (folder / "transcript.txt").open("a") as transcript:
            transcript.write(f"$ steadyloop {line}\n{''.join(printed)}\n")
        if process.returncode:
            raise Unsound(f"it exited with {process.returncode}:\n{printed[1]}")
        return printed[0]


def _output(process: subprocess.Popen) -> tuple[str, str] | None:
    try:
        return process.communicate(timeout=0.5)
    except subprocess.TimeoutExpired:
        return None


def _amplitudes(sizes: dict[str, float]) -> str:
    return " ".join(f"--amplitude {name}={size}" for name, size in sizes.items())
