"""A real worker against a real server that misbehaves."""

import itertools
import math
import time
from dataclasses import replace

import pytest
from asyncua import ua

from controller.config.settings import MvTags
from controller.ipc.messages import LinkState, Placement
from controller.loop.inputs import CANNOT_RISE, FLAG_UNREAD, Action
from controller.loop.result import AlarmKind
from controller.loop.spec import Mode
from tests.support.loops import IntegralLaw
from tests.support.plc import Tag, plc, until
from tests.support.proxy import proxy
from tests.support.scanning import in_auto, loop_config, scanning


def alarms(record):
    return {alarm.kind for alarm in record.result.alarms}


def seeing(records):
    """Without the scans that a busy machine left blind."""
    return [record for record in records if not record.inputs.fault]


class Stalling(IntegralLaw):
    """Pauses the whole process once, between a read and its write."""

    def decide(self, state, limits):
        if state["observed"] >= 3 and not hasattr(self, "stalled"):
            self.stalled = True
            time.sleep(0.6)
        return super().decide(state, limits)


class Broken(IntegralLaw):
    def observe(self, state, sample):
        if sample.cv[0] > 60:
            raise KeyError("a bug")
        return super().observe(state, sample)


async def test_a_bad_and_an_uncertain_tag_trouble_only_their_own_loops():
    tags = {f"{kind}{n}": 50.0 for n in range(10) for kind in "yu"}
    async with plc(**tags) as server, scanning() as desk:
        desk.assign(server.settings(), *(loop_config(f"l{n}", f"y{n}", f"u{n}") for n in range(10)))
        await desk.next(in_auto, "l9")
        server.tags["y3"].status = ua.StatusCodes.BadSensorFailure
        server.tags["y6"].status = ua.StatusCodes.UncertainSubstituteValue
        await desk.next(lambda record: "Uncertain" in record.result.reason, "l6")
        reasons = {n: seeing(desk.records(f"l{n}"))[-1].result.reason for n in range(10)}
    assert {n: reason for n, reason in reasons.items() if reason} == {
        3: "coasting: y has status BadSensorFailure",
        6: "coasting: y has status UncertainSubstituteValue",
    }
    assert set(server.reads) == {22}  # with the server's State and ServiceLevel
    assert {len(values) for _, values in server.writes} == {10}


@pytest.mark.parametrize("reading", [math.nan, 400.0])
async def test_nan_and_a_spike_are_never_used(reading):
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config(cv={"setpoint": 50.0, "max_jump": 5.0}))
        await desk.next(in_auto)
        samples = itertools.chain([reading] * 2, itertools.repeat(50.0))
        server.tags["y"].value = lambda: next(samples)
        await desk.next(lambda record: AlarmKind.SIGNAL in alarms(record))
        await desk.scans(4)
    assert set(server.written("u")) == {50.0}


async def test_a_frozen_transmitter_is_noticed():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config(cv={"frozen_ticks": 5}))
        await desk.next(lambda record: "y is frozen at 50" in record.result.reason)


async def test_a_write_that_fails_for_one_item_is_known_to_its_loop_alone():
    async with plc(y=50.0, u=Tag(50.0, access=1), v=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config(), loop_config("other", u="v"))
        refused = await desk.next(lambda r: "BadNotWritable" in r.result.reason)
        other = await desk.next(lambda r: in_auto(r) and r.result.applied[0] > 50, "other")
    assert refused.result.applied == (50.0,)
    assert alarms(refused) == {AlarmKind.WRITE}
    assert not alarms(other)


async def test_a_server_that_stores_another_value_alarms_but_float_rounding_does_not():
    tags = {"u": Tag(50.0, store=lambda value: value - 2), "v": Tag(50.0, "Float")}
    async with plc(y=50.0, **tags) as server, scanning() as desk:
        single = loop_config("single", u="v", mv={"readback_tolerance": 1e-12})
        desk.assign(server.settings(), loop_config(), single)
        await desk.next(lambda record: AlarmKind.READBACK in alarms(record))
        await desk.scans(3)
    assert server.tags["v"].value > 50
    assert not any(AlarmKind.READBACK in alarms(record) for record in desk.records("single"))


async def test_an_integer_mv_keeps_its_limits_and_its_rate():
    loop = loop_config(law=IntegralLaw(10), mv={"limits": (0, 56.8), "max_step": 2.7})
    async with plc(y=50.0, u=Tag(50, "Int16")) as server, scanning() as desk:
        desk.assign(server.settings(), Placement(loop, idle_since=0.0))
        await until(lambda: server.written("u").count(56) > 2)
    assert sorted(set(server.written("u"))) == [52, 54, 56]


async def test_a_windup_flag_stops_the_mv_going_further_and_an_unreadable_one_alarms():
    mv = MvTags(tag="u", windup_high="high", windup_low="absent")
    async with plc(y=50.0, u=50.0, high=Tag(True, "Boolean")) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config(u=mv))
        record = await desk.next(in_auto)
    assert record.inputs.windup == (CANNOT_RISE | FLAG_UNREAD,)
    assert [alarm.message for alarm in record.result.alarms] == [
        "a wind-up flag of u cannot be read"
    ]
    assert set(server.written("u")) == {50.0}


async def test_on_a_mute_link_scans_go_on_and_the_loop_leaves_auto_until_asked_again():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(timeout_s=1.5), loop_config(coast_ticks=15))
        await desk.next(in_auto)
        server.network.mute = True
        # Before the link's own timeout: the scans did not wait for it.
        await desk.next(lambda record: "not answering" in record.inputs.fault)
        tripped = await desk.next(lambda record: record.result.mode is Mode.MANUAL)
        assert "no link to plant plc" in tripped.result.reason
        await until(lambda: not desk.of(LinkState)[-1].up)
        server.network.mute = False
        assert (await desk.next(lambda r: not r.inputs.fault)).result.mode is Mode.MANUAL
        desk.order(1, Action.MODE, "", "auto")
        await desk.next(in_auto)


async def test_a_mute_plant_holds_up_no_other():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        target = server.network.target
        async with proxy(target) as network:
            network.mute = True
            mute = replace(server.settings(name="mute", timeout_s=600), endpoint=network.endpoint)
            desk.assign([mute, server.settings()], loop_config("m", plant="mute"), loop_config())
            await until(lambda: len(server.written("u")) > 5)
            assert not seeing(desk.records("m"))


async def test_no_second_write_is_sent_while_one_is_unanswered():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:

        def answer_slowly(value):
            server.network.delay_s = 600
            return value

        server.tags["u"].store = answer_slowly
        desk.assign(server.settings(timeout_s=600), loop_config())
        await until(lambda: server.writes)
        await desk.scans(6)
        server.network.drop()
    assert len(server.writes) == 1
    statuses = [w.status for record in desk.records() for w in record.inputs.written if w]
    assert statuses[0] == "BadTimeout"


async def test_a_pause_between_read_and_write_sends_nothing_and_brings_no_burst():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config(law=Stalling(0.01)))
        after = await desk.next(lambda record: "CancelledByClient" in record.result.reason)
        await desk.next(in_auto)
    assert after.inputs.missed >= 11
    assert after.result.counters.overruns >= 11
    assert after.result.applied[0] < after.inputs.written[0].value  # the move never arrived
    assert len(server.writes) < len(desk.records())


async def test_a_step_of_the_wall_clock_changes_no_scan(monkeypatch):
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config())
        await desk.next(in_auto)
        real = time.time
        for step in (3600, -3600):
            monkeypatch.setattr(time, "time", lambda step=step: real() + step)
            started, writes = time.monotonic(), len(server.written("u"))
            records = await desk.scans(10)
            ticks = (time.monotonic() - started) / 0.05
            assert len(server.written("u")) - writes <= ticks + 2
            # A busy machine may lose some ticks; the hour would be 72,000.
            assert sum(record.inputs.missed for record in records) < 1000
            assert all(record.result.mode is Mode.AUTO for record in records)


async def test_an_exception_trips_its_loop_and_stops_no_other():
    async with plc(y=50.0, z=50.0, u=50.0, v=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config(law=Broken()), loop_config("other", "z", "v"))
        await desk.next(in_auto)
        server.tags["y"].value = 70.0
        failed = await desk.next(lambda record: record.result.mode is Mode.OFF)
        writes = len(server.written("u"))
        await desk.next(in_auto, "other")
        server.tags["y"].value = 50.0
        assert (await desk.next(lambda r: not r.inputs.fault)).result.mode is Mode.OFF
    assert "the loop failed with KeyError" in failed.result.reason
    assert AlarmKind.TRIP in alarms(failed)
    assert len(server.written("u")) == writes
