"""Real time: a farm of tanks on two workers, whose processes are killed, paused and cut off."""

import asyncio
import itertools
import random
import re
import time
from contextlib import AsyncExitStack, ExitStack, suppress

from asyncua import ua

from tests.soak import mishaps
from tests.soak.audit import Audit
from tests.soak.engineering import dither_plan
from tests.soak.footprint import Footprint, require_bounded, require_flat
from tests.soak.judge import WALL_CLOCK, Judge, SoakFailure, require
from tests.soak.operators import Operators
from tests.soak.plants import TANK
from tests.soak.tanks import ADDRESSES, START, TANKS, configuration, speed_for
from tests.soak.wiring import WORD_ORDER
from tests.support.emulator import emulator, tags
from tests.support.proxy import proxy
from tests.support.service import service

TESTING = ("starting", "running")
# On a busy machine the emulator can answer so late that a loop rightly trips.
STARVED = re.compile(
    "no link|BadTimeout|CancelledByClient|not being scanned|Tank1.Permissive|"
    f"permissive {ADDRESSES['Tank3.Permissive']} "
)
CV = TANK.cvs["Concentration"]


class Farm:
    """The processes, the wires between them, and what an operator can see and do."""

    def __init__(self, folder, seed, period_s):
        self.period_s, self.watchdog_s = period_s, max(3.0, 5 * period_s)
        self._patience_s, self._calm_s = max(90.0, 240 * period_s), max(1.0, 2 * period_s)
        self.loops = list(TANKS)
        self.watched = ("Tank1", "Tank3")  # their watchdogs take the two links' heartbeats
        self.setpoints = dict.fromkeys(self.loops, START)  # or, of an optimiser, its limit
        self.extra_requests = self.tests = self.refits = 0
        self.rng = random.Random(seed)
        self.plant = self.service = self.judge = self.operators = None
        self.wires = {}  # by the name of the plant's table
        self._folder, self._seed = folder, seed
        self._plant_life, self._lives = ExitStack(), itertools.count(1)

    async def open(self, stack):
        stack.callback(self._plant_life.close)
        for name in ("tank", "skid"):
            self.wires[name] = await stack.enter_async_context(proxy(None))
        text, valves = configuration(
            self.wires["tank"].endpoint, self.wires["skid"].endpoint, self.period_s
        )
        self.judge = Judge(valves, WALL_CLOCK)
        await self.start_plant()
        # In a thread, since the wire must go on serving while the service starts and stops.
        processes = ExitStack()
        stack.push_async_callback(asyncio.to_thread, processes.close)
        starting = service(self._folder, text, show_log=False)
        self.service = await asyncio.to_thread(processes.enter_context, starting)
        self.operators = Operators(self.service, self._seed)

    async def start_plant(self):
        """At rest, on another port behind the same wire."""
        self._plant_life.close()
        log = self._folder / f"writes-{next(self._lives)}.jsonl"
        speed = speed_for(self.period_s)
        options = ("--copies", len(TANKS), "--speed", speed, "--seed", self._seed, "--modbus", 0)
        options += ("--watchdog", f"{speed * self.watchdog_s} s")
        starting = emulator(TANK.name, *options, "--word-order", WORD_ORDER, "--write-log", log)
        self.plant = await asyncio.to_thread(self._plant_life.enter_context, starting)
        self.wires["tank"].target = self.plant.port
        self.wires["skid"].target = int(self.plant.modbus.rpartition(":")[2])
        self.judge.follow(log)

    def set_wires(self, **settings):
        for wire in self.wires.values():
            vars(wire).update(settings)

    def pids(self):
        return {"supervisor": self.service.process.pid} | self.service.pids()

    async def until(self, condition, what):
        """Poll an async `condition`, and judge the plant's log meanwhile."""
        deadline, trouble = time.monotonic() + self._patience_s, ""
        while time.monotonic() < deadline:
            self.judge.catch_up()
            try:
                if value := await condition():
                    return value
            except (OSError, ua.UaError) as error:  # the station may be on its way back
                trouble = f" ({error!r})"
            await asyncio.sleep(self.period_s)
        raise SoakFailure(f"waited {self._patience_s:g} s in vain for {what}{trouble}")

    async def read(self, tag):
        """That tag of each loop."""
        async with self.service.operator() as desk:
            return await _read(desk, {loop: f"{loop}.{tag}" for loop in self.loops})

    async def in_auto(self):
        return {loop for loop, mode in (await self.read("Mode")).items() if mode == "auto"}

    async def alarm(self, text):
        async def listed():
            async with self.service.operator() as desk:
                return text in await desk.read("Station.Alarms")

        await self.until(listed, f"an alarm with {text!r}")

    async def written(self, times=5):
        """Wait until the plant has had that many new writes from most loops of some worker."""
        before = self.judge.catch_up()

        async def enough():
            new = self.judge.writes - before
            return sum(count >= times for count in new.values()) >= len(TANKS) // 3

        await self.until(enough, "writes to go on")

    async def starved(self):
        """The loops that are out of auto for want of CPU time. No other may be out."""
        modes, reasons = await self.read("Mode"), await self.read("ModeReason")
        out = {
            loop: reasons[loop] for loop in self.loops if modes[loop] != "auto" and reasons[loop]
        }
        for loop, reason in out.items():
            require(STARVED.search(reason), f"{loop} is out of auto: {reason}")
        return out

    async def scanned(self, times=3):
        """Wait until each loop has been seen to scan."""
        before = await self.until(lambda: self.read("Scans"), "the station")

        async def enough():
            scans = await self.read("Scans")
            before.update({loop: scans[loop] for loop in self.loops if not before[loop]})
            return all(scans[loop] >= before[loop] + times for loop in self.loops)

        await self.until(enough, "scans of every loop")

    async def move_setpoints(self):
        async with self.service.operator() as desk:
            new = {n: CV.another_setpoint(self.rng, old) for n, old in self.setpoints.items()}
            await _write(desk, {f"{n}.{TANKS[n].aim}": value for n, value in new.items()})
        self.setpoints = new

    async def move_flows(self):
        """Those that the schedules follow."""
        async with tags(self.plant.endpoint) as field:
            for loop in (loop for loop, tank in TANKS.items() if tank.scheduled):
                await field.write(f"{loop.title()}.Flow1", self.rng.uniform(0.38, 0.55))

    async def start_tests(self, loops, switches):
        """In auto: on a setpoint, or on an optimiser's target."""
        async with self.service.operator() as desk:
            for loop in loops:
                size = {"Flow2": 0.03} if TANKS[loop].optimising else {"Concentration": 1.0}
                bands, switch_s = {"Concentration": [20, 45]}, 5 * self.period_s
                try:
                    plan = dither_plan(self.rng, size, bands, switch_s, switches)
                    await desk.write(f"{loop}.PlantTest.Start", plan)
                    self.tests += 1
                except ua.uaerrors.BadInvalidState:
                    reason = await desk.read(f"{loop}.LastRefusal")
                    require(loop in await self.starved(), f"a test was refused: {reason}")

    async def end_tests(self):
        await self.scanned()  # a test that was just asked for shows from the next scan
        states = await self.until(lambda: self.read("PlantTest.State"), "the station")
        async with self.service.operator() as desk:
            for loop in (loop for loop, state in states.items() if state in TESTING):
                with suppress(ua.uaerrors.BadInvalidState):  # it has just ended by itself
                    button = self.rng.choice(("Abort", "Finish"))
                    await desk.write(f"{loop}.PlantTest.{button}", True)

        async def ended():
            states, dithers = (
                await self.read("PlantTest.State"),
                await self.read("PlantTest.Dither"),
            )
            return not set(states.values()) & {*TESTING, "returning"} and not any(dithers.values())

        await self.until(ended, "the tests to end")

    async def recover(self, after):
        """Ask for auto, and see every true CV reach a new setpoint and stay there."""
        await self.end_tests()
        async with self.service.operator() as desk:
            kept = await _read(desk, {n: f"{n}.{tank.aim}" for n, tank in TANKS.items()})
        require(kept == self.setpoints, f"after {after}, acknowledged setpoints are lost: {kept}")
        await self.move_setpoints()
        async with self.service.operator() as desk, tags(self.plant.endpoint) as field:
            for tank in self.watched:
                await field.wait_for(f"{tank}.Permissive", True)
            await desk.write("Station.Acknowledge", True)
            await self._ask_for_auto(desk, self.loops)
            names = {loop: f"{loop.title()}.Concentration.True" for loop in self.loops}
            asked_at, calm_since = time.monotonic(), {}

            async def settled():
                nonlocal asked_at
                now = time.monotonic()
                modes = await _read(desk, {loop: f"{loop}.Mode" for loop in self.loops})
                if set(modes.values()) != {"auto"} and now - asked_at > 5:
                    starved, asked_at = await self.starved(), now
                    self.extra_requests += bool(starved)
                    await self._ask_for_auto(desk, starved)
                for loop, true in (await _read(field, names)).items():
                    if abs(true - self.setpoints[loop]) <= CV.tolerance and modes[loop] == "auto":
                        calm_since.setdefault(loop, now)
                    elif now - calm_since.get(loop, now) < self._calm_s:
                        calm_since.pop(loop, None)
                return all(now - calm_since.get(loop, now) >= self._calm_s for loop in self.loops)

            await self.until(settled, f"recovery after {after}")

    async def _ask_for_auto(self, desk, loops):
        if loops:
            await _write(desk, {f"{loop}.RequestedMode": "auto" for loop in loops})


async def _read(session, names):
    values = await session.client.read_values(map(session.node, names.values()))
    return dict(zip(names, values, strict=True))


async def _write(session, values):
    await session.client.write_values(list(map(session.node, values)), list(values.values()))


async def wall_clock_soak(folder, duration_s, seed, period_s=0.2):
    """Every mishap happens at least once, however long that takes.

    Kills come first: a process must live long for a leak in it to show.
    """
    farm = Farm(folder, seed, period_s)
    footprint, audit = Footprint(folder / "data"), Audit(folder / "data")
    started, steady = time.monotonic(), []
    async with AsyncExitStack() as stack:
        await farm.open(stack)
        await farm.recover("the start")
        visits = asyncio.create_task(farm.operators.come_and_go())
        stack.callback(visits.cancel)
        for kinds, share in ((mishaps.KILLS, 0.3), (mishaps.OTHERS, 1.0)):
            for count, mishap in enumerate(_rounds(kinds, farm.rng)):
                if count >= len(kinds) and time.monotonic() - started > share * duration_s:
                    break
                name = mishap.__name__.replace("_", " ")
                await farm.move_setpoints()
                await farm.move_flows()
                await farm.start_tests(farm.rng.sample(farm.loops, 3), switches=60)
                await asyncio.sleep(farm.rng.uniform(0, 0.5))  # to strike in mid-move
                await mishap(farm)
                await farm.recover(name)
                await asyncio.to_thread(audit.catch_up)
                footprint.sample(name, farm.pids())
                require_bounded(footprint.samples[-1])
                if kinds is mishaps.KILLS:
                    survivors = farm.pids()
                elif audit.retention_reached:
                    steady.append(footprint.samples[-1])
                # A long run also has quiet spells, in which only the operators act.
                if (await asyncio.wait([visits], timeout=min(duration_s / 400, 10)))[0]:
                    visits.result()
        visits.cancel()
        require(farm.pids() == survivors, "a process ended, though the soak had not killed it")
        require(await asyncio.to_thread(farm.service.stop) == 0, "the service did not stop cleanly")

    farm.judge.catch_up()
    require("Traceback" not in farm.service.log(), f"{farm.service.log_path} has a traceback")
    recoveries = (
        f"{time.monotonic() - started:.0f} s, and a recovery from each of {len(footprint.samples)} "
        f"mishaps; auto had to be asked for again {farm.extra_requests} times"
    )
    work = f"{farm.tests} tests in auto, {farm.refits} refits applied, {farm.operators.summary()}"
    print(recoveries, work, farm.judge.summary(), audit.finish(), require_flat(steady), sep="\n")


def _rounds(kinds, rng):
    while True:
        yield from rng.sample(kinds, len(kinds))
