"""The real commands, each in a folder of its own. One that has run on the same input is not run
again."""

import asyncio
import csv
import hashlib
import io
import json
import math
import resource
import shutil
from collections.abc import Callable, Collection, Sequence
from contextlib import chdir
from pathlib import Path
from typing import Any

import tomlkit
from click.testing import CliRunner

from benchmarks.afternoon.plants import Job, Table
from controller.cli.main import steadyloop
from controller.errors import SteadyloopError
from controller.journal.export import scans_csv
from tests.support.emulator import emulator
from tests.support.service import Service

STAGES = "excite", "identify", "tune", "run"
LEAD_SCANS = 20  # in auto before the first load
_FILE, NOWHERE = "service.toml", "opc.tcp://127.0.0.1:1"
_TIMEOUT_S = 3600


class Commands:
    """Each stage returns `exit`, `said` (its warnings and errors), `cpu_s` and what it made."""

    def __init__(self, cache: Path, again: Collection[str] = ()) -> None:
        self._cache, self._again = cache, again
        self._fresh: set[Path] = set()

    def excite(self, job: Job, seed: int) -> Table:
        options = ["--settling-time", f"{job.settling_s:g} s"]
        for cv, (low, high) in job.bands.items():
            options += ["--band", f"{cv}={low}..{high}"]

        def work(folder: Path) -> Table:
            script = _script(folder, {0.0: _named(job.prefix, job.resting)})
            with emulator(job.name, "--lock-step", "--seed", seed, *script) as plant:
                Service(folder, file_of(job).replace(NOWHERE, plant.endpoint))
                done = _command(folder, "excite", _FILE, *options, "-o", "test.csv", "-y", "--json")
            record = folder / "test.csv"
            return done | {"record": record.read_text() if record.exists() else ""}

        return self._stage("excite", job, [file_of(job), options, seed], work)

    def identify(self, job: Job, test: Table) -> Table:
        """The command that `excite` suggested. A refused model is forced in, to learn whether the
        refusal was needed."""
        words = test["json"]["next"][1:]

        def work(folder: Path) -> Table:
            (folder / "test.csv").write_text(test["record"])
            (folder / _FILE).write_text(file_of(job))
            done = _command(folder, *words, "--force", "--json")
            if doubts := done["json"].get("doubts"):
                done["said"].append(f"refused: {'; '.join(doubts)}")
            return done | {"file": (folder / _FILE).read_text()}

        return self._stage("identify", job, [file_of(job), words, test["record"]], work)

    def tune(self, job: Job, file: str) -> Table:
        def work(folder: Path) -> Table:
            (folder / _FILE).write_text(file)
            done = _command(folder, "tune", _FILE, "--output", _FILE, "--json")
            return done | {"file": (folder / _FILE).read_text()}

        return self._stage("tune", job, [file], work)

    def run(self, job: Job, files: Sequence[str]) -> Table:
        """One service runs each file's loop on its own copy of the plant, while each MV in turn
        gets a load. Each of `loops` has its true `errors` by scan and CV, and why it `left` auto.
        """
        prefixes = [f"{job.prefix}{n + 1}" for n in range(len(files))]
        writes = {0.0: _named(prefixes, job.resting)}
        loads = {_bare(job.loop["mv"][mv]["tag"]): size for mv, (size, _) in job.loads.items()}
        for n, loaded in enumerate(loads):
            now = {f"{mv}.Load": size * (mv == loaded) for mv, size in loads.items()}
            writes[(LEAD_SCANS + n * job.scans_per_load) * job.period_s] = _named(prefixes, now)
        scans = LEAD_SCANS + len(loads) * job.scans_per_load

        def work(folder: Path) -> Table:
            options = "--lock-step", "--copies", len(files), *_script(folder, writes)
            with emulator(job.name, *options) as plant:
                service = Service(folder, _side_by_side(job, files, prefixes, plant.endpoint))
                service.start()
                try:
                    asyncio.run(_until(service, scans))
                finally:
                    code = service.stop()
            return {"exit": code, "said": [], "loops": _outcomes(job, folder, len(files), scans)}

        return self._stage("run", job, [files, list(writes.items()), scans], work)

    def _stage(self, stage: str, job: Job, inputs: Any, work: Callable[[Path], Table]) -> Table:
        digest = hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:10]
        folder = self._cache / job.name / f"{stage}-{digest}"
        result = folder / "result.json"
        if not result.exists() or (stage in self._again and folder not in self._fresh):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            before_s = _cpu_s()
            result.write_text(json.dumps(work(folder) | {"cpu_s": _cpu_s() - before_s}))
            self._fresh.add(folder)
        return json.loads(result.read_text()) | {"folder": str(folder)}


def file_of(job: Job, **more: Table) -> str:
    site = job.plant | {"endpoint": NOWHERE}
    tables = {"station": {"security": "none"}, "plant": {"site": site}}
    return tomlkit.dumps(tables | {"loop": {"job": job.loop | more}})


def _command(folder: Path, *words: str) -> Table:
    """In this process, which saves each a few seconds of imports."""
    with chdir(folder):
        done = CliRunner().invoke(steadyloop, words)
    data, code = json.loads(done.stdout or "{}"), done.exit_code
    lines = (line.partition(": ") for line in done.stderr.splitlines())
    said = [*data.get("warnings", []), *(t for kind, _, t in lines if kind in ("warning", "error"))]
    if isinstance(done.exception, SteadyloopError):
        said, code = [*said, str(done.exception)], done.exception.exit_code
    elif done.exception and not isinstance(done.exception, SystemExit):
        raise done.exception
    return {"exit": code, "said": list(dict.fromkeys(said)), "json": data}


def _bare(tag: str) -> str:
    return tag.partition(".")[2]


def _named(prefixes: str | list[str], values: Table) -> Table:
    prefixes = [prefixes] if isinstance(prefixes, str) else prefixes
    return {f"{prefix}.{tag}": value for prefix in prefixes for tag, value in values.items()}


def _script(folder: Path, writes: dict[float, Table]) -> list[object]:
    events = [{"at": f"{at_s:g} s", "set": values} for at_s, values in writes.items() if values]
    if not events:
        return []
    (folder / "script.toml").write_text(tomlkit.dumps({"event": events}))
    return ["--script", folder / "script.toml"]


def _side_by_side(job: Job, files: Sequence[str], prefixes: list[str], endpoint: str) -> str:
    """With one more loop, which stays off and only reads the true values into the journal."""
    loops, truths = {}, {}
    for n, (file, prefix) in enumerate(zip(files, prefixes, strict=True)):
        loop = tomlkit.parse(file.replace(f'"{job.prefix}.', f'"{prefix}.')).unwrap()["loop"]["job"]
        loops[f"job{n}"] = loop | {"start_in": "auto"}
        for cv in job.bands:
            truths[f"{cv}_{n}"] = {"tag": f"{loop['cv'][cv]['tag']}.True", "range": [-1e9, 1e9]}
    unused = {"Unused": {"tag": "Server.Spare.Number1", "limits": [0, 1]}}
    loops["truth"] = {"plant": "site", "period": job.loop["period"], "cv": truths, "mv": unused}
    site = {key: job.plant[key] for key in ("security", "namespace", "clock")}
    station = {"security": "none", "workers": 1}
    return tomlkit.dumps(
        {"station": station, "plant": {"site": site | {"endpoint": endpoint}}, "loop": loops}
    )


async def _until(service: Service, scans: int) -> None:
    async with service.operator() as station:
        await station.wait_for("truth.Scans", lambda count: count > scans, timeout=_TIMEOUT_S)


def _outcomes(job: Job, folder: Path, count: int, scans: int) -> list[Table]:
    def journal(loop: str) -> list[dict[str, str]]:
        text = "".join(scans_csv(folder / "data", loop, -math.inf, math.inf))
        return list(csv.DictReader(io.StringIO(text)))[LEAD_SCANS:scans]

    truth, outcomes = journal("truth"), []
    for n in range(count):
        setpoints = {f"{cv}_{n}.Value": job.loop["cv"][cv]["setpoint"] for cv in job.bands}
        errors = [[float(row[cv]) - aim for cv, aim in setpoints.items()] for row in truth]
        left = (row["ModeReason"] for row in journal(f"job{n}") if row["Mode"] != "auto")
        outcomes.append({"errors": errors, "left": next(left, None)})
    return outcomes


def _cpu_s() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)
