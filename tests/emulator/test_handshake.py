import json
from math import inf, nan

import pytest

from plant_emulator.errors import Refused
from plant_emulator.write_log import WriteLog
from tests.emulator.bench import Bench


def takes_writes(bench):
    before = bench["Column.Reflux.Applied"]
    bench["Column.Reflux"] = before + 0.01
    moved = bench["Column.Reflux.Applied"] != before
    assert bench["Column.Permissive"] == moved
    assert bench["Column.Reflux"] == bench["Column.Reflux.Applied"]
    return moved


def test_a_controller_with_no_heartbeat_is_never_locked_out():
    assert takes_writes(Bench().at(1e6))


def test_the_plant_takes_control_back_while_the_heartbeat_stands_still():
    bench = Bench(watchdog_s=10)
    bench["Column.Watchdog"] = 1
    bench.at(9)["Column.Watchdog"] = 1  # written, but not changed
    assert takes_writes(bench.at(10))
    assert not takes_writes(bench.at(10.1))
    bench.at(500)["Column.Watchdog"] = False
    assert takes_writes(bench)


def test_the_operators_switch_wins_over_a_live_heartbeat():
    bench = Bench()
    bench["Column.RemoteSwitch"], bench["Column.Watchdog"] = False, 1
    assert not takes_writes(bench)
    bench["Column.RemoteSwitch"] = True
    assert takes_writes(bench)


def test_the_plants_heartbeat_moves_until_it_is_frozen():
    bench = Bench()
    assert [bench.at(t)["Column.Heartbeat"] for t in (0, 0.1, 1)] == [0, 10, 100]
    bench["Column.Heartbeat.Fault.Freeze"] = True
    assert bench.at(5)["Column.Heartbeat"] == 100
    bench["Column.Heartbeat.Fault.Freeze"] = False
    assert bench["Column.Heartbeat"] == 500


def test_the_fence_ignores_old_owners_and_late_writes():
    bench = Bench(fenced=True)
    for message, echo in [
        ([5, 1, 2.0, 1.8], [5, 1, 2.0, 1.8]),
        ([5, 3, nan, 1.9], [5, 3, 2.0, 1.9]),
        ([5, 2, 3.0, 3.0], [5, 3, 2.0, 1.9]),
        ([8, 0, nan, nan], [8, 0, 2.0, 1.9]),
        ([5, 99, 3.0, 3.0], [8, 0, 2.0, 1.9]),
        ([8, 1, 2.1, nan], [8, 1, 2.1, 1.9]),
    ]:
        bench["Column.Fence"] = message
        assert bench["Column.Fence.Echo"] == echo
        assert [bench["Column.Reflux.Applied"], bench["Column.Steam.Applied"]] == echo[2:]
    with pytest.raises(Refused, match="fenced"):
        bench["Column.Reflux"] = 3


def test_the_fence_without_nan_moves_only_flagged_mvs_and_shares_its_epoch_with_the_other():
    bench = Bench(fenced=True)
    for tag, message, echo in [
        ("Fence.V2", [-2, 5, 1, 1, 2.0, 1, 1.8], [5, 1, 2.0, 1.8]),
        ("Fence.V2", [-2, 5, 2, 0, 0, 1, 1.9], [5, 2, 2.0, 1.9]),
        ("Fence", [4, 9, 3.0, 3.0], [5, 2, 2.0, 1.9]),
        ("Fence", [6, 1, 2.1, nan], [6, 1, 2.1, 1.9]),
        ("Fence.V2", [-2, 5, 3, 1, 3.0, 1, 3.0], [6, 1, 2.1, 1.9]),
    ]:
        bench[f"Column.{tag}"] = message
        assert bench["Column.Fence.V2.Echo"] == [-2, *echo]
        assert [bench["Column.Reflux.Applied"], bench["Column.Steam.Applied"]] == echo[2:]


@pytest.mark.parametrize(
    "message",
    [[1, 1, 2, 2], [1, 1, 1, 1, 2, 1, 2], [-2, 1, 1, 1, 2, 0, nan], [-2, 1, 1, 1, 2, 2, 2]],
)
def test_the_fence_without_nan_refuses_any_other_layout(message):
    bench = Bench()
    with pytest.raises(Refused):
        bench["Column.Fence.V2"] = message
    assert bench["Column.Fence.V2.Echo"] == [-2, 0, 0, 1.95, 1.71]


def test_an_epoch_can_be_claimed_but_nothing_moved_while_not_permitted():
    bench = Bench()
    bench["Column.RemoteSwitch"] = False
    bench["Column.Fence"] = [2, 1, 3.0, 3.0]
    assert bench["Column.Fence.Echo"] == [2, 1, 1.95, 1.71]


@pytest.mark.parametrize("message", [[1, 1, 2], [nan, 1, 2, 2], [inf, 1, 2, 2], [1, 1, 2, inf]])
def test_a_malformed_fence_message_is_refused_whole(message):
    bench = Bench()
    with pytest.raises(Refused):
        bench["Column.Fence"] = message
    assert (bench["Column.Fence.Echo"], bench["Column.Reflux"]) == ([0, 0, 1.95, 1.71], 1.95)


def test_every_mv_write_is_logged_with_its_fate(tmp_path):
    log = WriteLog(tmp_path / "writes.jsonl")
    bench = Bench(write_log=log).at(60)
    bench["Column.Reflux"] = 2
    bench["Column.Fence"] = [4, 1, nan, 1.8]
    bench["Column.Fence"] = [3, 2, nan, 1.9]
    with pytest.raises(Refused):
        bench["Column.Reflux"] = nan
    bench["Column.Reflux.Fault.RefuseWrites"] = True
    with pytest.raises(Refused):
        bench["Column.Reflux"] = 2.1
    bench["Column.RemoteSwitch"] = False
    bench["Column.Steam"] = 1.5
    lines = [json.loads(line) for line in (tmp_path / "writes.jsonl").read_text().splitlines()]
    log.close()
    keys = ("time_s", "tag", "value", "permitted", "accepted", "epoch")
    assert [tuple(line[key] for key in keys) for line in lines] == [
        (60, "Column.Reflux", 2, True, True, None),
        (60, "Column.Steam", 1.8, True, True, 4),
        (60, "Column.Steam", 1.9, True, False, 3),
        (60, "Column.Reflux", "nan", True, False, None),
        (60, "Column.Reflux", 2.1, True, False, None),
        (60, "Column.Steam", 1.5, False, False, None),
    ]
