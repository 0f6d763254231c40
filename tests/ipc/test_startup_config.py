"""The first station is handed the designs, and any other reads the file."""

import subprocess
import sys
import tempfile

from controller.config.examples import example
from controller.config.load import load
from controller.ipc import startup_config

RECEIVE = (
    "from controller.ipc.startup_config import received as r; c = r(); print(c and list(c.loops))"
)


def heard(stdin):
    return subprocess.check_output([sys.executable, "-c", RECEIVE], stdin=stdin, text=True).strip()


def configuration(folder):
    (folder / "plant.toml").write_text(example("mp"))
    return load(folder / "plant.toml")


def test_the_loops_arrive_without_their_file(tmp_path):
    with tempfile.TemporaryFile() as file:
        startup_config.write(configuration(tmp_path), file)
        (tmp_path / "plant.toml").unlink()
        assert heard(file) == "['single']"


def test_with_nowhere_to_write_it_the_station_is_told_nothing(tmp_path):
    (tmp_path / "full").touch()
    with (tmp_path / "full").open("rb") as unwritable:
        startup_config.write(configuration(tmp_path), unwritable)
        assert heard(unwritable) == "None"
    assert heard(subprocess.DEVNULL) == "None"
