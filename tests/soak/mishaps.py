"""What the wall-clock soak does to a farm. Each mishap checks the service's answer, and ends."""

import asyncio
import math
import os
import resource
import signal
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from pathlib import Path

from tests.soak.engineering import Refit
from tests.soak.judge import require
from tests.soak.plants import TANK
from tests.soak.tanks import RESUMING, TANKS, faceplate
from tests.support.emulator import tags
from tests.support.proxy import Proxy, proxy
from tests.support.service import NAMESPACE


async def kill_the_emulator(farm):
    async with _outage(farm):
        farm.plant.process.kill()
        await _all_tripped(farm)
        await farm.start_plant()


async def kill_a_worker(farm):
    await _kill(farm, _some_worker(farm))
    await farm.written()
    await farm.alarm("died and was restarted")


async def kill_the_station(farm):
    await _kill(farm, "station")
    await farm.written()
    await farm.alarm("the station died")
    await _auto_went_on(farm)


async def kill_the_supervisor(farm):
    await asyncio.to_thread(farm.service.stop, signal.SIGKILL)
    await asyncio.to_thread(farm.service.start)
    await farm.scanned()
    resumed = await farm.in_auto()
    require(resumed <= set(RESUMING), f"auto without a resume_within: {resumed}")
    reasons = await farm.read("ModeReason")
    refused = [loop for loop in RESUMING if "resume_within" in reasons[loop]]
    require(not refused, f"no return to auto within resume_within: {refused}")


async def cut_a_worker_from_the_station(farm):
    """Only a new connection can be led through a proxy, so this begins with a kill."""
    worker = _some_worker(farm)
    arguments = Path(f"/proc/{farm.pids()[worker]}/cmdline").read_text().split("\0")
    socket = Path(next(argument for argument in arguments if argument.endswith(".sock")))
    wire = Proxy(socket.rename(socket.with_suffix(".real")))
    server = await asyncio.start_unix_server(wire.accept, socket)
    await _kill(farm, worker)
    await farm.scanned()
    require(wire.clients, "the worker did not connect through the proxy")
    server.close()
    wire.drop()
    await farm.alarm("is not running")
    await farm.written()
    wire.target.rename(socket)
    await farm.alarm("the journal has a gap")


async def pause_the_emulator(farm):
    async with _outage(farm):
        with _paused(farm.plant.process.pid):
            await _all_tripped(farm)


async def pause_a_worker(farm):
    """For longer than the watchdog, and not so long that it counts as hung."""
    before = await farm.read("Overruns")
    async with tags(farm.plant.endpoint) as field:
        with _paused(farm.pids()[_some_worker(farm)]):
            for tank in farm.watched:
                await field.wait_for(f"{tank}.Permissive", False, timeout=farm.watchdog_s + 4.5)
    await farm.scanned()
    lost = [now - before[loop] for loop, now in (await farm.read("Overruns")).items()]
    require(max(lost) >= farm.watchdog_s / farm.period_s / 3, "the lost ticks were not counted")


async def pause_the_station(farm):
    with _paused(farm.pids()["station"]):
        await farm.written(times=2 / farm.period_s + 1)
    await _auto_went_on(farm)


async def pause_the_supervisor(farm):
    with _paused(farm.pids()["supervisor"]):
        await farm.written(times=2 / farm.period_s + 1)
    await _auto_went_on(farm)


async def cut_the_plant_link(farm):
    async with _outage(farm):
        farm.set_wires(max_connections=0)
        for wire in farm.wires.values():
            wire.drop()
        await _all_tripped(farm)
        farm.set_wires(max_connections=None)


async def mute_the_plant_link(farm):
    async with _outage(farm):
        farm.set_wires(mute=True)
        await _all_tripped(farm)
        farm.set_wires(mute=False)


async def slow_the_plant_link(farm):
    farm.set_wires(delay_s=2 * farm.period_s)
    await _all_tripped(farm)
    farm.set_wires(delay_s=0.0)


async def cut_operators_from_the_station(farm):
    """Their sessions and subscriptions are left open."""

    async def watch(wire):
        async with tags(wire.endpoint, NAMESPACE) as desk:
            subscription = await desk.client.create_subscription(100)
            await subscription.subscribe_data_change([desk.node(f"{n}.Scans") for n in farm.loops])
            await farm.written()
            desk.client.disconnect_socket()

    async with proxy(int(farm.service.endpoint.rpartition(":")[2])) as wire:
        await asyncio.gather(*(watch(wire) for _ in range(3)))
    await _auto_went_on(farm)


async def drop_the_permissives(farm):
    async with tags(farm.plant.endpoint) as field:
        for allowed in (False, True):
            for loop in farm.loops:
                await field.write(f"{loop.title()}.RemoteSwitch", allowed)
            await _all_tripped(farm)
            await farm.scanned()


async def fill_the_disk(farm):
    station = farm.pids()["station"]
    limits = resource.prlimit(station, resource.RLIMIT_FSIZE)
    resource.prlimit(station, resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        await farm.alarm("cannot be written")
        await farm.written()
    finally:
        resource.prlimit(station, resource.RLIMIT_FSIZE, limits)
    await _auto_went_on(farm)


async def use_the_faceplates(farm):
    """A setpoint and a mode, entered at the plant and taken from there."""

    async def use(loop):
        aim, spares, old = TANKS[loop].aim, faceplate(loop), farm.setpoints[loop]
        new = farm.setpoints[loop] = TANK.cvs["Concentration"].another_setpoint(farm.rng, old)
        async with tags(farm.plant.endpoint) as field, farm.service.operator() as desk:
            for tag, shown, entry, taken in (
                (aim, old, new, new),
                ("RequestedMode", 3, 1, "manual"),
            ):
                await field.wait_for(spares[tag], partial(math.isclose, shown, rel_tol=1e-7))
                await field.write(spares[tag], entry)
                await desk.wait_for(f"{loop}.{tag}", taken)

    await asyncio.gather(*(use(loop) for loop, tank in TANKS.items() if tank.faceplate))


async def refit_and_go_back(farm):
    """A valve ages. The loop is tested in auto, runs on its refitted model, and goes back."""
    loop = farm.rng.choice([name for name, tank in TANKS.items() if not tank.scheduled])
    gain, refit = f"{loop.title()}.Flow2.Fault.Gain", Refit(farm.service, loop)

    async def tested():
        return (await farm.read("PlantTest.State"))[loop] in ("complete", "aborted")

    async with farm.operators.busy, tags(farm.plant.endpoint) as field:
        await field.write(gain, 0.7)
        await farm.end_tests()
        await farm.start_tests([loop], switches=14)
        await farm.scanned()
        await farm.until(tested, f"the end of {loop}'s test")
        if await refit.apply():
            farm.refits += 1
            await farm.starved()
            await farm.recover(f"a refit of {loop}")
            await refit.go_back()
        await field.write(gain, 1.0)
    await _auto_went_on(farm)


KILLS = (
    kill_the_emulator,
    kill_a_worker,
    kill_the_station,
    kill_the_supervisor,
    cut_a_worker_from_the_station,
)
OTHERS = (
    pause_the_emulator,
    pause_a_worker,
    pause_the_station,
    pause_the_supervisor,
    cut_the_plant_link,
    mute_the_plant_link,
    slow_the_plant_link,
    cut_operators_from_the_station,
    drop_the_permissives,
    fill_the_disk,
    use_the_faceplates,
    refit_and_go_back,
)


def _some_worker(farm):
    return f"worker-{farm.rng.randrange(2)}"


async def _kill(farm, child):
    """Returns when its successor has been started."""
    pid = farm.pids()[child]
    os.kill(pid, signal.SIGKILL)

    async def replaced():
        return farm.pids()[child] != pid

    await farm.until(replaced, f"a new {child}")


@contextmanager
def _paused(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


async def _auto_went_on(farm):
    await farm.scanned()
    await farm.starved()


async def _all_tripped(farm):
    async def tripped():
        return not await farm.in_auto()

    await farm.until(tripped, "every loop to leave auto")


@asynccontextmanager
async def _outage(farm):
    """Afterwards the link must come back by itself, and auto must not."""
    yield

    async def connected():
        async with farm.service.operator() as desk:
            return all([await desk.read(f"Station.Plants.{n}.Connected") for n in farm.wires])

    await farm.until(connected, "the link to come back")
    await farm.scanned()
    require(not (back := await farm.in_auto()), f"back in auto, and nobody asked: {back}")
