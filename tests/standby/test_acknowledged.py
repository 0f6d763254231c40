"""What was acknowledged holds on the next owner, or else the loop stops and an alarm says why.

Real hosts, etcd and plant, judged by the plant's log of the writes that it was sent.
"""

import asyncio
import os
import signal

import pytest
from asyncua import ua

from tests.standby.test_pair import (
    SETPOINT,
    alarm,
    expect,
    more_writes,
    read,
    write,
)
from tests.support.pair import COLUMN, FENCE, pair
from tests.support.service import wait_until

pytestmark = [pytest.mark.tier2, pytest.mark.timeout(600)]

LIMIT, MODE = "column.R.HighLimit", "column.RequestedMode"
# Its setpoint takes a reflux of 1.95 + 0.157 per unit of xD above 96.25, so a limit of 2 binds.
TEXT = (COLUMN + FENCE).replace('"manual"\n', '"auto"\nresume_within = "10 min"\n')


async def start(both):
    both.a.start()
    await expect(both.a, {"column.Owner": "a", "column.Mode": "auto"})
    both.b.start()
    await expect(both.a, {"column.Owner.Standbys": "b"})
    await write(both.a, SETPOINT, 97.5)


async def insist(host, name, value):
    """An owner without etcd refuses writes for as long as a standby may be taking over."""
    async with asyncio.timeout(60):
        while True:
            try:
                return await write(host, name, value)
            except ua.UaStatusCodeError:
                await asyncio.sleep(0.5)


def refluxes_after(both, epoch):
    writes = (w for w in both.accepted() if w["epoch"] > epoch and w["tag"] == "Column.Reflux")
    return [write["value"] for write in writes]


async def test_a_standby_whose_station_is_hung_never_writes_past_a_new_limit(tmp_path):
    with pair(tmp_path, text=TEXT) as both:
        a, b = both.a, both.b
        await start(both)
        epoch, station = await read(a, "column.Owner.Epoch"), b.pids()["station"]
        os.kill(station, signal.SIGSTOP)
        await write(a, LIMIT, 2.0)
        # It says that it cannot take over; or else it is given the chance to.
        async with a.operator() as operator:
            for _ in range(50):
                if await operator.read("column.Owner.Standbys"):
                    await asyncio.sleep(0.1)
        a.signal_all(signal.SIGKILL)
        await asyncio.sleep(4)  # the hang outlasts the lease
        os.kill(station, signal.SIGKILL)
        wait_until(lambda: len(refluxes_after(both, epoch)) > 10, "the takeover")
        assert max(refluxes_after(both, epoch)) == pytest.approx(2.0)

        # A cold start: host a has never heard of this limit.
        await asyncio.to_thread(wait_until, lambda: b.log().count("station started") > 1, "b")
        await expect(b, {"column.Mode": "auto"})
        await write(b, LIMIT, 1.98)
        epoch = await read(b, "column.Owner.Epoch")
        b.signal_all(signal.SIGKILL)
        a.start()
        wait_until(lambda: len(refluxes_after(both, epoch)) > 10, "the cold start")
        assert max(refluxes_after(both, epoch)) == pytest.approx(1.98)


async def test_a_standby_that_missed_a_reload_of_a_limit_does_not_resume(tmp_path):
    with pair(tmp_path, text=TEXT) as both:
        a, b = both.a, both.b
        await start(both)
        epoch = await read(a, "column.Owner.Epoch")
        a.config.write_text(a.config.read_text().replace("[1.2, 2.7]", "[1.2, 2.0]"))
        await write(a, "Station.Reload", True)
        a.signal_all(signal.SIGKILL)
        await expect(b, {"column.Owner": "b", "column.ModeReason": lambda r: "standby" not in r})
        assert (await read(b, "column.Mode"), refluxes_after(both, epoch)) == ("off", [])
        await expect(b, {"column.Alarms": alarm("mv.R.limits = [1.2,2.0]")})


@pytest.mark.parametrize(
    ("name", "value", "fate", "named"),
    [
        (MODE, "off", signal.SIGKILL, "column.RequestedMode = off"),
        (LIMIT, 2.0, signal.SIGSTOP, "mv.R.limits = [1.2,2.0]"),
    ],
)
async def test_a_write_that_etcd_never_saw_stops_the_next_owner(tmp_path, name, value, fate, named):
    with pair(tmp_path, text=TEXT) as both:
        a, b = both.a, both.b
        await start(both)
        epoch = await read(a, "column.Owner.Epoch")
        a.cable.cut = b.cable.cut = True
        await insist(a, name, value)
        a.signal_all(fate)
        b.cable.cut = False
        await expect(b, {"column.Owner": "b", "column.ModeReason": lambda r: "standby" not in r})
        assert (await read(b, "column.Mode"), refluxes_after(both, epoch)) == ("off", [])
        await expect(b, {"column.Alarms": alarm("acknowledged writes while it had no etcd")})

        a.cable.cut = False
        a.start() if fate == signal.SIGKILL else a.signal_all(signal.SIGCONT)
        await expect(a, {"column.Alarms": alarm(named)})
        await write(b, MODE, "auto")
        more_writes(both)


async def test_an_owner_that_restarts_in_an_outage_keeps_what_it_acknowledged(tmp_path):
    with pair(tmp_path, text=TEXT) as both:
        a, b = both.a, both.b
        await start(both)
        epoch = await read(a, "column.Owner.Epoch")
        a.cable.cut = b.cable.cut = True
        await insist(a, LIMIT, 2.0)
        await insist(a, MODE, "off")
        a.signal_all(signal.SIGKILL)
        a.start()
        await expect(a, {"column.ModeReason": lambda reason: True, "Station.Workers": 1})
        a.cable.cut = False
        await expect(a, {"Station.Etcd.Connected": True})
        b.cable.cut = False
        await expect(b, {"column.Owner.Epoch": lambda now: now > epoch})
        await expect(b, {"column.Owner": "a", LIMIT: 2.0, MODE: "off"})
        assert refluxes_after(both, epoch) == []

        # Now that etcd has it all, nothing stands in the way of a takeover.
        await write(a, MODE, "auto")
        await expect(a, {"column.Owner.Standbys": "b", "column.Mode": "auto"})
        a.signal_all(signal.SIGKILL)
        await expect(b, {"column.Owner": "b", "column.Mode": "auto"})
        more_writes(both)
        assert max(refluxes_after(both, epoch)) == pytest.approx(2.0)
