import subprocess
import sys
from dataclasses import replace

import pytest

from controller.config.load import load, load_loops, load_station
from controller.config.standby import owned_units
from controller.errors import InputError
from controller.link.survey import survey
from controller.station.placement import groups_of
from tests.support.configs import COLUMN, SERVICE, edited, saved, steadyloop
from tests.support.plc import Tag, plc
from tests.support.scanning import loop_config

STANDBY = """
[standby]
etcd = ["http://127.0.0.1:2379"]
host.a = {}
host.b = { opcua = "opc.tcp://127.0.0.1:4851", data = "other" }

[standby.fence.column]
tag = "Column.Fence"
echo = "Column.Fence.Echo"
mvs = ["Column.Reflux", "Column.Steam"]
"""


def test_each_host_lays_its_own_keys_over_the_station(tmp_path, monkeypatch):
    path = saved(tmp_path, COLUMN + STANDBY)
    monkeypatch.setenv("STEADYLOOP_HOST", "B")
    config = load(path)
    assert (config.standby.host, config.standby.hosts) == ("b", ("a", "b"))
    assert config.station == load_station(path)
    assert (config.station.opcua[-4:], config.station.data.name) == ("4851", "other")
    assert config.station.console == "http://127.0.0.1:8080"
    monkeypatch.setenv("STEADYLOOP_HOST", "a")
    assert load(path).station.data.name == "data"


def test_a_machine_that_is_not_listed_may_check_the_file_and_not_run_it(tmp_path, monkeypatch):
    path = saved(tmp_path, COLUMN + STANDBY)
    monkeypatch.setenv("STEADYLOOP_HOST", "laptop")
    assert steadyloop("check", path).code == 0
    assert load_loops(path)
    with pytest.raises(InputError, match="not one of a, b"):
        load_station(path)
    command = [sys.executable, "-m", "controller", "run", path, "--host", "c"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (run.returncode, '"c", which is not one of a, b' in run.stderr) == (2, True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("127.0.0.1:2379", "10.0.0.1:2379", "standby.etcd: .*refused off loopback"),
        ("http://127.0.0.1:2379", "https://10.0.0.1:2379", "standby.authority: missing"),
        ('["http://127.0.0.1:2379"]', "[]", "standby.etcd: must be a list"),
        ("host.a =", 'lease = "1 s"\nhost.a =', "standby.lease: must be whole seconds"),
        ("host.a =", 'lease = "2.5 s"\nhost.a =', "standby.lease: must be whole seconds"),
        ("host.a =", 'certificate = "x.pem"\nhost.a =', "standby.certificate: there is no file"),
        ("host.a =", "host.A =", "standby.host.A: .*small letters"),
        ("host.a = {}", "host.a = 1", "standby.host.a: must be a table"),
        ('data = "other"', 'dta = "other"', "standby.host.b.dta: unknown key"),
        ("127.0.0.1:4851", "10.0.0.2:4851", "standby.host.b.opcua: .*refused off loopback"),
        (', "Column.Steam"]', "]", 'standby.fence.column.mvs: lacks "Column.Steam"'),
        ('"Column.Steam"]', '"Column.Reflux"]', "names a tag twice"),
        ('["Column.Reflux", "Column.Steam"]', '["Reflux"]', "no loop writes any of these"),
        ("Column.Fence.Echo", "Column.Fence", "standby.fence.column.echo: is the tag itself"),
        ('tag = "Column.Fence"', 'tag = "F"\nplant = "colum"', "is not a plant in this file"),
        ('heartbeat = "Column.Watchdog"', 'clock = "plant"', "plant.column.clock: .*wall clock"),
        ("[standby]\n", "[standy]\n", "standy: unknown key"),
    ],
)
def test_a_mistake_is_named_with_its_key(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(saved(tmp_path, edited(COLUMN + STANDBY, old, new)))


def test_loops_behind_one_fence_are_one_unit_on_one_worker(tmp_path):
    loops = "".join(
        f'[loop.{name}]\nperiod = "{period} s"\ncv.y = {{ tag = "y", range = [0, 1] }}\n'
        f'mv.u = {{ tag = "Column.{tag}", limits = [0, 1] }}\n'
        for name, period, tag in (("top", 2, "Reflux"), ("feed", 1, "Feed"), ("base", 5, "Steam"))
    )
    config = load(saved(tmp_path, SERVICE + loops + STANDBY))
    units = owned_units(config.standby, config.loops.values())
    assert [(unit.name, unit.loops, unit.period_s, bool(unit.fence)) for unit in units] == [
        ("base", ("base", "top"), 2, True),
        ("feed", ("feed",), 1, False),
    ]
    assert groups_of(config) == [["base", "top"], ["feed"]]


@pytest.mark.parametrize(("key", "warned"), [("", True), ("contract = 2", False)])
def test_a_file_for_the_contract_with_nan_stays_valid_with_a_warning(tmp_path, key, warned):
    checked = steadyloop("check", saved(tmp_path, COLUMN + STANDBY + key))
    assert checked.code == 0
    assert ("standby.fence.column: contract 1 sends NaN" in checked.err) is warned


def test_one_machine_imports_nothing_of_the_standby(tmp_path):
    script = (
        "import sys, pathlib, controller.station.main, controller.scan.worker\n"
        "controller.station.main.load(pathlib.Path(sys.argv[1]))\n"
        "loaded = (name for name in sys.modules if not name.startswith('controller.config'))\n"
        "print([name for name in loaded if 'standby' in name])"
    )
    command = [sys.executable, "-c", script, saved(tmp_path, COLUMN)]
    assert subprocess.check_output(command, text=True).strip() == "[]"


async def test_the_online_check_covers_the_fence_and_spares_the_tags_behind_it(tmp_path):
    (fence,) = load(saved(tmp_path, COLUMN + STANDBY)).standby.fences
    held = {"y": 1.0, "u": Tag(1.0, access=1), "three": Tag([0.0] * 3), "four": Tag([0.0] * 4)}
    held |= {"locked": Tag([0.0] * 3, access=1)}
    pairs = {"good": ("three", "locked"), "bad": ("locked", "four"), "worse": ("y", "typo")}
    fences = [
        replace(fence, name=name, plant="plc", tag=tag, echo=echo, mvs=("u",))
        for name, (tag, echo) in pairs.items()
    ]
    async with plc(**held) as server:
        findings = await survey(server.settings(), [loop_config("loop")], fences)
    problems = {f.key.removeprefix("standby.fence."): f.problem for f in findings if f.problem}
    expected = {
        "bad.tag": "read-only",
        "bad.echo": "holds 4 numbers",
        "worse.tag": "not an array",
        "worse.echo": "no such tag",
    }
    assert problems.keys() == expected.keys()
    assert all(text in problems[key] for key, text in expected.items())
    assert not any(finding.warning for finding in findings if not finding.problem)
