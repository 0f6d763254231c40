"""Whatever brings scans close together, an MV moves no faster than its max_rate."""

import asyncio
import itertools
import random
import signal
from dataclasses import replace
from types import SimpleNamespace

import pytest

from controller.config.settings import MvTags
from controller.ipc.messages import Placement
from controller.link.ports import CLEAR
from controller.loop.inputs import Action, Reading
from controller.loop.spec import Mode
from controller.loop.stages import finished
from controller.scan.outbox import Outbox
from controller.scan.runner import Hold, Runner
from tests.scan.test_worker import assert_replays
from tests.support.configs import edited
from tests.support.loops import IntegralLaw, loop_spec
from tests.support.plc import NAMESPACE, Tag, plc, until
from tests.support.scanning import in_auto, loop_config, scanning
from tests.support.service import service
from tests.support.station import head, loop_text

HOUR = 3600.0


def eager(name="loop", period_s=HOUR, mv=None, **changes):
    """It wants far more than its 1 an hour, so that no test lasts long enough for two steps."""
    mv = {"max_step": period_s / HOUR, "actuator": "plc/u"} | (mv or {})
    changes = {"period_s": period_s, "cv": {"setpoint": 90.0}} | changes
    return loop_config(name, law=IntegralLaw(1.0), mv=mv, **changes)


async def placed(desk, settings, config, removed=()):
    """Returns the first scan's record."""
    seen = len(desk.records(config.name))
    desk.assign(settings, config, removed=removed)
    return (await until(lambda: desk.records(config.name)[seen:]))[0]


async def test_new_periods_and_new_names_buy_no_extra_step():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        settings = server.settings()
        for n in range(3):
            await placed(desk, settings, eager(period_s=HOUR - n))
        await placed(desk, settings, eager("renamed"), removed=("loop",))
        for _ in range(2):
            desk.assign([], removed=("renamed",))
            await asyncio.sleep(0.01)
            assert in_auto(await placed(desk, settings, eager("renamed", HOUR - 10 - _)))
    assert len(server.written("u")) == 6
    assert server.tags["u"].value <= 51.05


@pytest.mark.parametrize("tag", [Tag(50.0), Tag(50, "Int16")])
async def test_restarts_buy_no_extra_step(tag):
    loop = eager()
    async with plc(y=50.0, u=tag) as server:
        for _ in range(3):
            async with scanning() as desk:
                assert in_auto(await placed(desk, server.settings(), loop))
            assert_replays(desk.messages, loop.loop)
    assert server.tags["u"].value <= 51.05


async def test_loops_that_take_turns_on_one_actuator_share_its_rate():
    """Each has its own grid of ticks, and one of them is in manual."""
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        settings = server.settings()
        desk.assign(settings, eager("fast", 0.05, start_in=Mode.OFF))
        desk.order(1, Action.MODE, "", "manual", "fast")
        desk.order(2, Action.MANUAL, "u", 90.0, "fast")
        await until(lambda: server.tags["u"].value > 50)
        for n in (1, 2, 3):
            desk.order(10 * n, Action.MODE, "", "off", "fast")
            await desk.next(lambda record: record.result.mode is Mode.OFF, "fast")
            assert in_auto(await placed(desk, settings, eager(f"slow{n}")))
            desk.assign(settings, removed=(f"slow{n}",))
            desk.order(10 * n + 1, Action.MODE, "", "manual", "fast")
            await desk.next(lambda record: record.result.write[0], "fast")
    assert server.tags["u"].value <= 51.05


async def test_a_cascades_master_buys_no_extra_step_of_its_inner_setpoint():
    def master(period_s):
        wiring = {"cascade": ("loop", "y"), "actuator": ""}
        return eager("master", period_s, wiring, y="z", u=MvTags(tag=None))

    async with plc(y=50.0, z=40.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), loop_config())
        await desk.next(in_auto)
        for n in range(4):
            assert in_auto(await placed(desk, server.settings(), master(HOUR - n)))
        assert (await desk.scans(2))[-1].result.setpoint[0] <= 52.05


def test_a_host_that_takes_over_allows_for_a_last_move_of_the_owner():
    runner = Runner(Placement(eager(), idle_since=0.0), Outbox(on_gap=lambda: None), None)
    runner.start(0.0, 0.0)
    readings, outputs = {"y": Reading(50.0), "u": Reading(50.0)}, []
    for n, hold in enumerate((Hold("another host owns it", (), False, False), None, None)):
        record = finished(runner.scan(n * HOUR, readings, CLEAR, 0, (), {}, n * HOUR, hold))
        outputs += record.result.output
    assert outputs[1:] == [50.0, 51.0]


async def test_scans_on_their_grid_get_their_whole_step_however_late():
    async with plc(y=50.0, u=50.0) as server, scanning() as desk:
        desk.assign(server.settings(), eager(period_s=0.05, mv={"max_step": 0.25}))
        for delay_s in (0.0, 0.02, 0.0, 0.02, 0.0):
            server.network.delay_s = delay_s
            await desk.scans(2)
    moves = [r.result.output[0] - r.result.applied[0] for r in desk.records()[1:] if in_auto(r)]
    assert set(moves) == {0.25}


@pytest.mark.parametrize("seed", range(5))
def test_any_sequence_of_scans_stays_within_the_rate_and_one_step(seed):
    from controller.scan.rates import RateLimiter, share_actuators

    def limiter():
        period_s = rng.choice([1.0, 7.0, 60.0])
        spec = loop_spec(period_s=period_s, mv={"actuator": "plc/u", "max_step": period_s})
        return RateLimiter(replace(spec, name=str(rng.random()))), period_s

    rng, now, path = random.Random(seed), 0.0, [(0.0, 0.0)]
    rates, step = limiter()
    for _ in range(300):
        event, was = rng.random(), rates
        now += step if event < 0.5 else rng.uniform(0, 3)
        if event > 0.9:  # another host has had the loop
            rates.forget()
        elif event > 0.7:  # a restart, or else a reload
            rates, step = limiter()
            share_actuators([rates] if event > 0.8 else [was, rates])
        (share,), applied = rates.shares(now) or (1.0,), path[-1][1]
        path.append((now, applied + step * share * rng.choice([1, 1, 1, 0.3])))
        rates.record(now, SimpleNamespace(write=[True], output=path[-1][1:], applied=[applied]))
    excess = max((u1 - u0) - (t1 - t0) for (t0, u0), (t1, u1) in itertools.combinations(path, 2))
    assert excess <= 60 + 1e-3
    assert path[-1][1] > 0.5 * now


@pytest.mark.tier2
async def test_a_first_start_moves_at_once_and_kills_and_renames_add_nothing(tmp_path):
    async with plc(**{"flow.Y": 10.0, "flow.U": 50.0}) as server:

        def text(name):
            plant = head(2).replace("opc.tcp://127.0.0.1:1", server.network.endpoint)
            loop = loop_text(name, "auto", 'resume_within = "1 h"', "10 min", "flow")
            loop = edited(loop, "[5, 95]", '[5, 95], max_rate = "0.1 per min"')
            return edited(plant, "urn:steadyloop:emulator", NAMESPACE) + loop

        with service(tmp_path, text("flow")) as running:
            await until(lambda: server.written("flow.U"))
            assert server.written("flow.U") == [pytest.approx(51)]
            for n, name in enumerate(("flow", "renamed"), 2):
                running.stop(signal.SIGKILL)
                running.configure(text(name))
                running.start()
                await until(lambda n=n: len(server.written("flow.U")) >= n)
    assert server.tags["flow.U"].value < 51.3
