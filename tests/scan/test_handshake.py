import itertools

import pytest
from asyncua import ua

from controller.ipc.messages import LinkState
from controller.loop.spec import Mode
from controller.scan import heartbeat
from tests.support.plc import Tag, plc, until
from tests.support.scanning import in_auto, loop_config, scanning


@pytest.mark.parametrize(
    ("tag", "expected"),
    [
        (Tag(True, "Boolean"), [False, True, False]),
        (Tag(32766, "Int16"), [32767, 0, 1]),
        (Tag(7, "UInt32"), [8, 9, 10]),
        (Tag(2.0**24 - 2, "Float"), [2**24 - 1, 0, 1]),
    ],
)
async def test_the_heartbeat_counts_on_in_its_tags_type(tag, expected):
    async with plc(y=50.0, u=50.0, beat=tag) as server, scanning() as desk:
        desk.assign(server.settings(heartbeat="beat"), loop_config(start_in=Mode.OFF))
        await until(lambda: len(server.writes) >= 3)
    assert server.written("beat")[:3] == expected
    assert len(server.writes) <= len(desk.records())


async def test_a_heartbeat_that_cannot_be_written_is_reported():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(heartbeat="typo"), loop_config())
        reason = "the write of the heartbeat typo failed with BadNodeIdUnknown"
        await until(lambda: LinkState("plc", False, reason) in desk.messages)


async def test_the_link_is_not_shown_as_up_before_the_heartbeat_has_been_tried():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        server.network.max_connections = 0
        desk.assign(server.settings(heartbeat="typo"), loop_config(period_s=1.0))
        await until(lambda: desk.of(LinkState))
        server.network.max_connections = None
        await until(lambda: "typo" in desk.of(LinkState)[-1].reason)
    assert not any(link.up for link in desk.of(LinkState))


async def test_a_late_answer_to_the_heartbeat_does_not_show_the_link_as_down():
    async with plc(y=50.0, u=50.0, beat=Tag(0, "UInt32")) as server, scanning() as desk:

        def answer_slowly(value):
            server.network.delay_s = 0.6 if value == 3 else 0.0
            return value

        server.tags["beat"].store = answer_slowly
        desk.assign(server.settings(heartbeat="beat", timeout_s=600), loop_config())
        await until(lambda: server.tags["beat"].value == 3)
        await desk.next(lambda record: record.inputs.fault)
        server.network.delay_s = 0.0
        await until(lambda: server.tags["beat"].value > 4)
    assert not [link for link in desk.of(LinkState) if "BadTimeout" in link.reason]


async def test_one_stalled_worker_stops_a_shared_heartbeat(monkeypatch):
    monkeypatch.setattr(heartbeat, "GRACE_S", 0.1)
    tags = {"y": 50.0, "u": 50.0, "v": 50.0, "beat": Tag(0, "UInt32")}
    async with plc(**tags) as server, scanning(workers=2) as desk:
        settings = server.settings(heartbeat="beat", timeout_s=600)
        desk.assign(settings, loop_config())
        await desk.next(in_auto)
        (first,) = server.network.clients
        desk.assign(settings, loop_config("other", u="v"), worker=1)
        await desk.next(in_auto, "other")
        (second,) = server.network.clients - {first}
        await until(lambda: server.tags["beat"].value > 5)

        second.transport.pause_reading()
        await desk.scans(10)
        stood_at = server.tags["beat"].value
        await desk.scans(5)
        assert server.tags["beat"].value == stood_at
        second.transport.resume_reading()
        await until(lambda: server.tags["beat"].value > stood_at)

        desk.assign([], removed=("loop",))  # the worker that was writing it leaves
        await until(lambda: server.tags["beat"].value > stood_at + 10)


@pytest.mark.parametrize("own", [False, True])
async def test_a_false_permissive_stops_all_writes_but_the_heartbeat(own):
    tags = {"y": 50.0, "u": 50.0, "may": Tag(True, "Boolean"), "beat": 0.0}
    async with plc(**tags) as server, scanning() as desk:
        settings = server.settings(heartbeat="beat", permissive=None if own else "may")
        desk.assign(settings, loop_config(permissive="may" if own else None))
        await desk.next(in_auto)
        server.tags["may"].value = False
        denied = await desk.next(lambda record: record.inputs.denied)
        writes, beats = len(server.written("u")), server.tags["beat"].value
        await until(lambda: server.tags["beat"].value > beats + 1)
        server.tags["may"].value = True
        after = await desk.next(lambda r: not r.inputs.denied and not r.inputs.fault)
    assert (denied.result.mode, after.result.mode) == (Mode.OFF, Mode.OFF)
    assert denied.result.reason == "the permissive may is false"
    assert len(server.written("u")) == writes


async def test_an_unreadable_permissive_or_a_stopped_plant_is_a_fault():
    tags = {"may": Tag(True, "Boolean"), "pulse": Tag(0, "UInt32")}
    async with plc(y=50.0, u=50.0, **tags) as server, scanning() as desk:
        watch = {"plant_heartbeat": "pulse", "plant_heartbeat_timeout_s": 0.2}
        desk.assign(server.settings(permissive="may", **watch), loop_config())
        await desk.scans(3)
        assert not server.writes  # not before it has been seen to change
        server.tags["pulse"].value = itertools.count().__next__
        await desk.next(in_auto)
        server.tags["may"].status = ua.StatusCodes.BadNoCommunication
        blind = await desk.next(lambda r: "may has status BadNoCommunication" in r.inputs.fault)
        server.tags["may"].status = 0
        await desk.next(in_auto)
        server.tags["pulse"].value = 5
        stopped = await desk.next(lambda record: "pulse has stopped" in record.inputs.fault)
    assert blind.result.write == stopped.result.write == (False,)


async def test_a_slow_loop_waits_no_period_for_the_plant_or_for_its_permissive():
    async with plc(y=50.0, u=50.0, beat=0.0) as server, scanning() as desk:
        server.tags["may"] = Tag(lambda: server.tags["beat"].value > 0, "Boolean")
        server.network.max_connections = 0
        settings = server.settings(heartbeat="beat", permissive="may", timeout_s=2)
        desk.assign(settings, loop_config(period_s=3600.0))
        await until(desk.records)
        server.network.max_connections = None
        await until(lambda: in_auto(desk.records()[-1]))
    reasons = [record.result.reason for record in desk.records()]
    assert reasons[0].startswith("waiting: no link to plant plc")
    assert reasons[-2:] == ["waiting: the permissive may is false", ""]
    assert len(server.written("u")) == 1
