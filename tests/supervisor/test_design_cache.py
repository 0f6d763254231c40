"""A start takes from the cache only what it would have designed."""

import os
import pickle
import shutil
import time
from types import SimpleNamespace

import pytest

from controller.config.load import load
from controller.config.refusals import refuse_unsafe
from controller.errors import InputError
from controller.laws.catalogue import LAWS
from controller.supervisor import design_cache
from controller.supervisor.design_cache import FILE, DesignCache
from tests.support.random_scans import scans

HEAD = """
[station]
security = "none"
[plant.plc]
endpoint = "opc.tcp://127.0.0.1:4840"
security = "none"
namespace = "urn:plc"
"""
LOOP = """
[loop.{law}]
period = "1 s"
start_in = "auto"
cv.y = {{ tag = "{law}.y", range = [0, 100], setpoint = 55 }}
mv.u = {{ tag = "{law}.u", limits = [0, 100], max_rate = "2 per s" }}
model = {{ time_unit = "s", y.u = "1.5 exp(-3s) / (10s + 1)" }}
law = {{ type = "{law}" }}
"""
TEXT = HEAD + LOOP.format(law="imc") + LOOP.format(law="pid")


def start(folder, text=TEXT):
    """The configuration, and the names of the loops that came from the cache."""
    (folder / "data").mkdir(exist_ok=True)
    (folder / "service.toml").write_text(text)
    cache, found = DesignCache(time.time()), {}

    def earlier(*arguments):
        found.update(cache.read(*arguments))
        return found

    config = load(folder / "service.toml", earlier)
    cache.write(config)
    return config, [name for name, loop in config.loops.items() if loop is found.get(name)]


@pytest.fixture
def cached(tmp_path):
    assert start(tmp_path)[1] == []
    return tmp_path / "data" / FILE


def test_every_law_makes_the_same_moves_from_the_cache(tmp_path):
    text = HEAD + "".join(LOOP.format(law=law) for law in LAWS)
    start(tmp_path, text)
    config, reused = start(tmp_path, text)
    assert reused == list(LAWS)
    for name, fresh in load(config.path).loops.items():
        ours, theirs = ([r for _, _, r in scans(c.loop, 3)] for c in (config.loops[name], fresh))
        assert repr(ours) == repr(theirs)


def test_an_edited_loop_is_designed_again_and_a_removed_one_is_gone(tmp_path, cached):
    config, reused = start(tmp_path, TEXT.replace("1.5 exp", "3 exp", 1))
    assert (list(config.loops), reused) == (["imc", "pid"], ["pid"])
    assert config.loops["imc"].loop.law.problem.model.from_mv[0][0].num == (3.0,)
    config, reused = start(tmp_path, HEAD + LOOP.format(law="pid"))
    assert list(config.loops) == reused == ["pid"]


def test_a_cached_loop_is_still_checked_against_the_rest_of_the_file(tmp_path, cached):
    with pytest.raises(InputError, match=r"loop\.imc\.plant"):
        start(
            tmp_path,
            TEXT.replace("[plant.plc]", "[plant.other]").replace("period", 'plant = "plc"\nperiod'),
        )
    config, reused = start(tmp_path, TEXT.replace("pid.u", "imc.u"))
    assert reused == ["imc"]
    with pytest.raises(InputError, match="starts by writing"):
        refuse_unsafe(config)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file that was not signed has been unpickled",)


SPOILED = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[:-100],
    "never signed": lambda data: bytes(32) + data[32:],
    "a bit flipped": lambda data: data[:-900] + bytes([data[-900] ^ 1]) + data[-899:],
    "another pickle": lambda data: data[:32] + pickle.dumps(Trap()),
}


@pytest.mark.parametrize("spoil", SPOILED.values(), ids=SPOILED)
def test_a_spoiled_file_is_ignored_and_replaced(tmp_path, cached, spoil):
    cached.write_bytes(spoil(cached.read_bytes()))
    assert start(tmp_path)[1] == []
    assert start(tmp_path)[1] == ["imc", "pid"]


def test_a_file_that_others_can_write_is_ignored(tmp_path, cached):
    assert cached.stat().st_mode & 0o777 == 0o600
    cached.chmod(0o620)
    assert start(tmp_path)[1] == []


@pytest.mark.parametrize("make", [os.mkfifo, os.mkdir], ids=["pipe", "folder"])
def test_something_else_of_that_name_does_not_hold_up_the_start(tmp_path, cached, make):
    cached.unlink()
    make(cached, 0o600)
    assert start(tmp_path)[1] == []


def test_a_reboot_or_another_machine_designs_again(tmp_path, cached, monkeypatch):
    (tmp_path / "boot_id").write_text("another")
    monkeypatch.setattr(design_cache, "_BOOT_ID", tmp_path / "boot_id")
    assert start(tmp_path)[1] == []


def test_other_libraries_or_their_settings_design_again(tmp_path, cached, monkeypatch):
    monkeypatch.setattr("scipy.__version__", "99")
    assert start(tmp_path)[1] == []
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Other")
    assert start(tmp_path)[1] == []


@pytest.fixture
def source(tmp_path, monkeypatch):
    (tmp_path / "source").mkdir()
    (tmp_path / "source" / "law.py").write_text("gain = 1")
    monkeypatch.setattr(design_cache, "_SOURCE", tmp_path / "source")
    return tmp_path / "source" / "law.py"


def test_any_change_of_the_source_designs_again(tmp_path, source):
    assert [start(tmp_path)[1] for _ in range(2)] == [[], ["imc", "pid"]]
    source.write_text("gain = 2")
    assert start(tmp_path)[1] == []


def test_designs_from_before_an_upgrade_are_not_left_for_the_new_source(tmp_path, source):
    config, _ = start(tmp_path)
    DesignCache(started_at=source.stat().st_ctime - 1).write(config)
    assert not (tmp_path / "data" / FILE).exists()


def test_a_nearly_full_disk_is_left_to_the_journal(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100_000))
    start(tmp_path)
    assert not (tmp_path / "data" / FILE).exists()
