"""python -m benchmarks.tennessee_eastman FOLDER"""

import importlib.util
import os
import pickle
import signal
import time
from pathlib import Path

import click
import tomlkit

from benchmarks.report import Unsound, conditions, note
from benchmarks.tennessee_eastman import results
from benchmarks.tennessee_eastman.plant import Plant
from benchmarks.tennessee_eastman.project import Progress, Project
from benchmarks.tennessee_eastman.server import Adapter
from controller.logs import quieten_asyncua
from tests.support.service import free_port, service


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--seed", type=click.IntRange(1), default=1, help="Of the plant's noise.")
@click.option("--until", metavar="STAGE", help="Stop after this stage, such as tune.")
def main(folder: Path, seed: int, until: str | None) -> None:
    """Test, identify, optimise and assess the Tennessee Eastman process.

    FOLDER gets the configuration, the journal, the reports and a transcript. Given the same folder
    again, this goes on after the last stage that it finished. The exit code is 1 if a command
    fails or a target is missed.
    """
    if not all(map(importlib.util.find_spec, ("tep_studio", "matplotlib"))):
        raise click.ClickException('this needs the simulator: pip install ".[tep]"')
    quieten_asyncua()
    folder, load = folder.resolve(), os.getloadavg()[0]
    folder.mkdir(parents=True, exist_ok=True)
    saved, config = folder / "progress.pickle", folder / "service.toml"
    if saved.exists():
        progress = pickle.loads(saved.read_bytes())
    elif any(folder.iterdir()):
        raise click.ClickException(f"{folder} is not empty; name a new folder")
    else:
        progress, config = Progress(Plant(seed)), Path(__file__).with_name("unit.toml")
    document, adapter = tomlkit.parse(config.read_text()), Adapter(progress.plant)
    began = time.monotonic()
    with adapter.serving(free_port()) as endpoint:
        document["plant"]["dcs"]["endpoint"] = endpoint
        with service(folder, tomlkit.dumps(document), show_log=False) as running:
            for name, stage in Project(running, adapter, progress).stages().items():
                if name not in progress.took_s:
                    try:
                        stage()
                    except Unsound as error:
                        raise click.ClickException(f"{name}: {error}") from None
                    progress.took_s[name], began = time.monotonic() - began, time.monotonic()
                    progress.ended_s[name] = progress.plant.time_s
                    note(f"{name}: {progress.took_s[name]:.0f} s")
                    with adapter.lock:
                        saved.write_bytes(pickle.dumps(progress))
                if name == until:
                    break
    progress.cpu_s += sum(os.times()[:4])  # with the service's, now that it has ended
    saved.write_bytes(pickle.dumps(progress))
    if until:
        return
    results.draw(progress, folder / "cost.png")
    print(*results.tables(progress), sep="\n\n")
    print(f"\n{conditions(load, sum(progress.took_s.values()) + time.monotonic() - began, False)}")
    print(f"All its processes together used {progress.cpu_s:.0f} s of CPU time.")
    if missed := list(results.misses(progress)):
        raise click.ClickException("; ".join(missed))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that its service is stopped
    main()
