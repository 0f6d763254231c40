"""Two real stations over an etcd in memory. The test plays their workers."""

import asyncio
import json
from contextlib import AsyncExitStack

import pytest

from controller.ipc.messages import StandbyStatus, Synced, UnitStatus
from controller.standby.etcd import transaction
from controller.standby.records import Claim, encoded, fingerprint
from controller.standby.unit_state import UnitState
from controller.station.standby import standby, writes
from tests.support.memory_etcd import MemoryEtcd
from tests.support.station import head, loop_text, other_model, rig, until

TEXT = f"""{head()}{loop_text(start_in="auto")}
[standby]
etcd = ["http://127.0.0.1:2379"]
host = {{ a = {{}}, b = {{}} }}
fence.f = {{ contract = 2, tag = "Fence", echo = "Echo", mvs = ["flow.U"] }}
""".replace("limits = [5, 95]", 'limits = [5, 95], max_rate = "9 per s"')
LIMIT = "flow.u.HighLimit"


class Host:
    def __init__(self, name, running, etcd, monkeypatch):
        self.name, self.rig, self.etcd, self._monkeypatch = name, running, etcd, monkeypatch
        self.read, self.write = running.read, running.write

    async def join(self):
        self.worker = await self.rig.worker()
        self.following = asyncio.create_task(self.rig.station.standby.follow())
        await self.worker.scan()

    async def restart(self):
        self.following.cancel()
        await self.rig.stop(killed=True)
        self._monkeypatch.setenv("STEADYLOOP_HOST", self.name)
        await self.rig.start()
        await self.join()

    async def reload(self, old, new):
        self._monkeypatch.setenv("STEADYLOOP_HOST", self.name)
        self.rig.edit(old, new)
        assert await self.write("Station.Reload", True) == "Good"

    async def put(self, texts):
        client = self.rig.station.standby.peers.etcd
        for key, text in texts.items():
            await client.commit([transaction([], [client.delete(key)])])
            await client.commit([transaction([], [client.put(key, text)])])
        return self.etcd.revision

    async def own(self):
        claim = encoded(Claim(self.name, 0, ["flow"], 0))
        self.epoch = await self.put({"claim/flow": claim, "owner/flow": claim})
        self.report()
        await until(
            lambda: json.loads(self.etcd.text("tuning/flow") or "{}").get("host") == self.name
        )

    def report(self, **more):
        self.worker.channel.send(
            StandbyStatus(0, "", (UnitStatus("flow", self.epoch, self.epoch, **more),))
        )

    @property
    def told(self):
        return next((m for m in reversed(self.worker.heard) if isinstance(m, Synced)), None)

    async def caught_up(self):
        """What its worker is told to be lost, once it is told that it has etcd's record."""
        record = json.loads(self.etcd.text("tuning/flow"))
        wanted = fingerprint(record["filed"], record["changes"])
        await until(lambda: self.told and self.told.fingerprint == wanted)
        return self.told.lost

    @property
    def high_limit(self):
        return self.worker.configs["flow"].loop.spec.mvs[0].limits[1]


@pytest.fixture
async def hosts(tmp_path, monkeypatch):
    etcd, found = MemoryEtcd(monkeypatch), []
    monkeypatch.setattr(standby, "POLL_S", 0.01)
    async with AsyncExitStack() as stack:
        for name in "ab":
            monkeypatch.setenv("STEADYLOOP_HOST", name)
            (tmp_path / name).mkdir()
            running = await stack.enter_async_context(rig(tmp_path / name, TEXT))
            found.append(host := Host(name, running, etcd, monkeypatch))
            await host.join()
            stack.callback(lambda host=host: host.following.cancel())
        await found[0].own()
        await found[1].caught_up()
        yield found


async def test_a_worker_is_told_that_it_is_in_step_only_after_it_has_each_change(hosts):
    a, b = hosts
    for tag, value in ((LIMIT, 55.0), ("flow.u.MaxRate", 1.0), ("flow.Tuning.filter_time", 7.0)):
        assert await a.write(tag, value) == "Good"
        assert await b.caught_up() == ""
        assert b.worker.configs["flow"].definition == a.rig.station.sources["flow"].definition()


async def test_a_model_reaches_the_standby_which_can_go_back_once_it_owns_the_loop(hosts):
    a, b = hosts
    tag, filed = "flow.Tuning.Model", a.read("flow.Tuning.Model")
    assert await a.write(tag, other_model(2, "8 s")) == "Good"
    assert await b.caught_up() == ""
    assert b.worker.configs["flow"].model == a.rig.station.loops["flow"].config.model
    assert b.read(tag) == a.read(tag) != filed
    a.epoch = 0
    a.report()
    await b.own()
    assert await b.write(tag, b.read("flow.Tuning.PreviousModel")) == "Good"
    await until(lambda: a.read(tag) == filed)


async def test_changes_of_version_1_are_taken(hosts):
    a, b = hosts
    a.following.cancel()
    record = json.loads(a.etcd.text("tuning/flow"))
    record |= {"version": 1, "serial": record["serial"] + 1}
    record["changes"] = {"mv.u.limits": [5.0, 55.0], "law.filter_time": "7 s"}
    await a.put({"tuning/flow": json.dumps(record)})
    assert await b.caught_up() == ""
    assert (b.high_limit, b.read("flow.Tuning.filter_time")) == (55, 7)


async def test_workers_that_read_only_version_1_are_kept_out_while_there_are_changes(hosts):
    a, _ = hosts

    def versions():
        texts = map(a.etcd.text, ("tuning/flow", "order/flow/online-changes"))
        return [json.loads(text)["version"] for text in texts if text]

    await a.write(LIMIT, 55.0)
    assert versions() == [2, 2]
    await a.write("flow.Revert", True)
    assert versions() == [1]


@pytest.mark.parametrize(("old", "new"), [("[5, 95]", "[5, 55]"), ("9 per s", "1 per s")])
async def test_a_bound_that_only_the_owner_reloaded_is_lost_until_the_standby_does(hosts, old, new):
    a, b = hosts
    await a.reload(old, new)
    assert "this host lacks what was in force on host a: mv.u." in await b.caught_up()
    await b.reload(old, new)
    await until(lambda: not b.told.lost)


async def test_a_standby_whose_own_file_is_the_later_loses_nothing_until_the_owner_moves(hosts):
    a, b = hosts
    b.rig.edit("[5, 95]", "[5, 90]")
    await b.rig.station.flush()
    await b.restart()
    assert (await b.caught_up(), b.high_limit) == ("", 90)
    await a.write(LIMIT, 55.0)
    assert "55" in await b.caught_up()


async def test_a_write_that_failed_does_not_make_the_next_owners_changes_look_old(hosts):
    a, b = hosts
    a.etcd.down = True
    for _ in range(5):
        assert await a.write(LIMIT, 70.0) == "BadResourceUnavailable"
    a.following.cancel()
    a.etcd.down = False
    await b.own()
    await b.write(LIMIT, 55.0)
    b.following.cancel()
    await b.put({"owner/flow": encoded(Claim("a", 0, ["flow"], 0))})
    await a.restart()
    assert (await a.caught_up(), a.high_limit) == ("", 55)


async def test_a_file_that_this_host_cannot_read_is_an_alarm_and_a_loss(hosts):
    a, b = hosts
    a.following.cancel()
    record = json.loads(a.etcd.text("tuning/flow"))
    record |= {"serial": record["serial"] + 1, "changes": {"mv.u.limits.high": 55}}
    record["filed"]["key_of_a_later_release"] = 1
    await a.put({"tuning/flow": json.dumps(record)})
    assert "mv.u.limits.high = 55" in await b.caught_up()
    assert "cannot be used" in b.rig.station.standby.tuning.troubles["flow"]


async def test_an_alarm_outlasts_a_restart_until_the_worker_says_that_its_cause_is_gone(hosts):
    a, _ = hosts
    a.report(trouble="no echo")
    await until(lambda: "fence" in a.rig.alarms(""))
    await a.rig.station.flush()
    await a.restart()
    await a.caught_up()
    assert "fence" in a.rig.alarms("")
    a.report()
    await until(lambda: "fence" not in a.rig.alarms(""))


async def test_a_fence_alarm_stays_while_the_plant_does_not_answer(hosts):
    a, _ = hosts
    standby = a.rig.station.standby
    unit = UnitState(standby.peers.settings, standby.peers.units["flow"], 0.0)

    async def report(readings):
        unit.read_echo(readings, 0.0)
        status = unit.status(True)
        a.worker.channel.send(StandbyStatus(0, "", (status,)))
        await until(lambda: standby.peers.status("flow") == status)
        standby._alarm(standby.peers.ownerships())

    await report({"another tag": None})
    assert "fence" in a.rig.alarms("")
    await report({})
    assert "fence" in a.rig.alarms("")


async def test_nothing_is_acknowledged_while_the_last_owner_may_be_writing(hosts, monkeypatch):
    a, _ = hosts
    monkeypatch.setattr(writes, "ANNOUNCE_S", 0.05)
    a.report(contested=True)
    await until(lambda: a.rig.station.standby.peers.status("flow").contested)
    assert await a.write(LIMIT, 55.0) == "BadResourceUnavailable"
    assert await a.write("flow.y.Setpoint", 60.0) == "BadInvalidState"
    assert await a.write("flow.RequestedMode", "off") == "BadTimeout"
    result = await a.worker.scan()
    assert (result.mode, result.setpoint, a.high_limit) == ("off", (50,), 95)
    a.report()
    await until(lambda: not a.rig.station.standby.peers.status("flow").contested)
    assert await a.write(LIMIT, 55.0) == "Good"


@pytest.fixture
async def alone(hosts, monkeypatch):
    """The owner has been without etcd for an hour."""
    a, _ = hosts
    monkeypatch.setattr(writes, "ANNOUNCE_S", 0.05)
    a.etcd.down, shared = True, a.rig.station.standby
    await until(lambda: shared.peers.trouble)
    shared.writes._started_at -= 3600
    shared.peers.mirror.heard_at -= 3600
    return hosts


async def test_without_etcd_nothing_is_acknowledged_until_the_plant_has_been_told(alone):
    a, _ = alone
    assert await a.write(LIMIT, 55.0) == "BadResourceUnavailable"
    assert await a.write("flow.y.Setpoint", 60.0) == "BadResourceUnavailable"
    assert await a.write("flow.RequestedMode", "off") == "BadTimeout"
    result = await a.worker.scan()
    assert (result.mode, result.setpoint, a.high_limit) == ("off", (50,), 95)
    assert a.told.unshared


@pytest.mark.parametrize("taken_over", [True, False])
async def test_what_etcd_never_saw_is_kept_or_named_after_a_restart(alone, taken_over):
    a, b = alone
    a.report(announced=True)
    await until(lambda: a.rig.station.standby.peers.status("flow").announced)
    assert await a.write(LIMIT, 55.0) == "Good"
    assert await a.write("flow.RequestedMode", "off") == "Good"
    await a.restart()
    a.etcd.down = False
    if taken_over:
        await b.own()
        await until(lambda: "lost" in a.rig.alarms("flow"))
        assert "mv.u.limits.high = 55.0, flow.RequestedMode = off" in a.read("flow.Alarms")
        await until(lambda: a.high_limit == 95)
    else:
        await a.own()
        await until(lambda: a.told and not a.told.unshared)
        assert (await b.caught_up(), b.high_limit) == ("", 55)
        assert "lost" not in a.rig.alarms("flow")
