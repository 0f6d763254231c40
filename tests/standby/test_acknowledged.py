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
    command,
    expect,
    more_writes,
    read,
    write,
)
from tests.support.pair import COLUMN, FENCE, pair
from tests.support.service import wait_until

pytestmark = [pytest.mark.tier2, pytest.mark.timeout(600)]

LIMIT, MODE = "column.R.HighLimit", "column.RequestedMode"
TEXT = (COLUMN + FENCE).replace('"manual"\n', '"auto"\nresume_within = "10 min"\n')


async def start(both):
    both.a.start()
    await expect(both.a, {"column.Owner": "a", "column.Mode": "auto"})
    both.b.start()
    await expect(both.a, {"column.Owner.Standbys": "b"})
    await write(both.a, SETPOINT, 97.5)  # it takes a reflux of about 2.15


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
        await asyncio.to_thread(wait_until, lambda: not command(b, "status").code, "its server")
        await expect(b, {"column.Mode": "auto"})
        await write(b, LIMIT, 1.98)
        epoch = await read(b, "column.Owner.Epoch")
        b.signal_all(signal.SIGKILL)
        a.start()
        wait_until(lambda: len(refluxes_after(both, epoch)) > 10, "the cold start")
        assert max(refluxes_after(both, epoch)) == pytest.approx(1.98)


async def test_a_write_that_etcd_never_saw_stops_the_next_owner_and_is_named(tmp_path):
    with pair(tmp_path, text=TEXT) as both:
        await start(both)
        for old, new, name, value, fate, named in [
            (both.a, both.b, MODE, "off", signal.SIGKILL, "column.RequestedMode = off"),
            (both.b, both.a, LIMIT, 2.0, signal.SIGSTOP, "mv.R.limits.high = 2.0"),
        ]:
            epoch = await read(old, "column.Owner.Epoch")
            old.cable.cut = new.cable.cut = True
            await insist(old, name, value)
            old.signal_all(fate)
            new.cable.cut = False
            await expect(new, {"column.Owner": new.name})
            await expect(new, {"column.ModeReason": lambda reason: "standby" not in reason})
            assert (await read(new, "column.Mode"), refluxes_after(both, epoch)) == ("off", [])
            await expect(new, {"column.Alarms": alarm("acknowledged writes while it had no etcd")})

            old.cable.cut = False
            old.start() if fate == signal.SIGKILL else old.signal_all(signal.SIGCONT)
            await expect(old, {"column.Alarms": alarm(named)})
            await write(new, MODE, "auto")
            await expect(new, {"column.Owner.Standbys": old.name, "column.Mode": "auto"})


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
        await expect(a, {"column.ModeReason": lambda reason: "standby" in reason})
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
