"""A start on several cores gives what one process gives."""

import os
import pickle
import signal

import pytest

from controller import parallel
from controller.config.load import load
from controller.errors import InputError
from controller.loop.inputs import Reading, ScanInputs, Written

LOOP = """
[loop.l{n}]
period = "1 s"
start_in = "auto"
cv.Y = {{ tag = "Y{n}", range = [0, 100], setpoint = 55 }}
mv.U = {{ tag = "U{n}", limits = [0, 56] }}
model.time_unit = "s"
model.Y.U = "{gain} exp(-2s) / (10s + 1)"
law = {law}
"""
HEAD = """
[station]
security = "none"
[plant.p]
endpoint = "opc.tcp://127.0.0.1:1"
security = "none"
namespace = "urn:p"
"""


@pytest.fixture(autouse=True)
def _three_cores(monkeypatch):
    monkeypatch.setattr(parallel, "cores", lambda: 3)
    monkeypatch.setattr(parallel, "LEAST_SHARE", 2)


def written(folder, laws):
    loops = (LOOP.format(n=n, gain=1 + n // 2, law=law) for n, law in enumerate(laws))
    (path := folder / "plant.toml").write_text(HEAD + "".join(loops))
    return path


def nothing_earlier(data, plants):
    return {}


def moves(loop):
    state, mv, made = loop.initial_state(), 50.0, []
    for k in range(30):
        inputs = ScanInputs((Reading(50 + k / 7),), (Reading(mv),), written=(Written(mv),))
        state, result = loop.step(state, inputs)
        made.append(mv := result.output[0])
    return made


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux forks")
def test_results_keep_their_order_and_come_from_several_processes():
    found = parallel.in_shares(lambda some: [(n * n, os.getpid()) for n in some], range(7))
    assert [square for square, _ in found] == [0, 1, 4, 9, 16, 25, 36]
    assert len({pid for _, pid in found}) == 3


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux forks")
def test_the_caller_is_told_once_its_own_share_is_done():
    seen = []
    parallel.in_shares(lambda some: seen.extend(some) or [*some], range(7), lambda: seen.append(""))
    assert seen == [0, 3, 6, ""]


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux forks")
def test_a_stop_during_a_fork_is_obeyed_and_leaves_no_helper(monkeypatch, request):
    fork, helpers = os.fork, []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupted():
        if pid := fork():
            helpers.append(pid)
            signal.raise_signal(signal.SIGINT)
        return pid

    monkeypatch.setattr(os, "fork", interrupted)
    with pytest.raises(KeyboardInterrupt):
        parallel.in_shares(list, range(7))
    assert helpers
    for pid in helpers:
        with pytest.raises(ChildProcessError):
            os.waitpid(pid, os.WNOHANG)


def test_the_share_of_a_process_that_dies_is_done_again():
    me = os.getpid()
    found = parallel.in_shares(lambda some: [*some] if os.getpid() == me else os._exit(9), range(7))
    assert found == [*range(7)]


def test_loops_designed_elsewhere_make_the_same_moves(tmp_path):
    path = written(tmp_path, [f'{{ type = "{law}" }}' for law in ("imc", "dmc", "pid") * 2])
    plain, shared = load(path).loops, pickle.loads(pickle.dumps(load(path, nothing_earlier))).loops
    assert list(shared) == list(plain)
    for name, config in plain.items():
        assert moves(shared[name].loop) == moves(config.loop)
        assert moves(config.loop)[-1] != 50


def test_equal_loops_share_a_design_after_the_journey(tmp_path):
    loops = load(written(tmp_path, ['{ type = "imc" }'] * 3)).loops
    one, twin, other = (pickle.loads(pickle.dumps(each.loop)) for each in loops.values())
    assert one.law is twin.law is not other.law


def test_errors_are_the_same_and_in_the_same_order(tmp_path):
    path, messages = written(tmp_path, ['{ type = "imc" }', '{ type = "x" }'] * 3), []
    for earlier in (None, nothing_earlier):
        with pytest.raises(InputError, match=r"loop\.l5\.law") as caught:
            load(path, earlier)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]
