"""Plant days in seconds: each loop meets fault after fault in mid-move, and must recover."""

import asyncio
import itertools
import math
import random
import time
from collections import Counter
from contextlib import AsyncExitStack, ExitStack
from typing import NamedTuple

import tomlkit

from tests.soak import wiring
from tests.soak.audit import Audit
from tests.soak.faults import every_fault, shared_faults
from tests.soak.footprint import Footprint, require_bounded, require_flat
from tests.soak.judge import LOCK_STEP, Judge, require
from tests.soak.pace import PATIENCE_S, Batched, Pace, Turnstile
from tests.soak.shift import Shift
from tests.support.emulator import emulator, tags
from tests.support.proxy import listening
from tests.support.service import service

ROUND = 2500  # scans from one refit, and one fault that all loops share, to the next
STEADY_SAMPLES = 10


class Goal(NamedTuple):
    """A run goes on until it has all of this, and has met every kind of fault."""

    plant_s: float = 0.0  # summed over the loops
    faults: int = 0
    footprint: bool = True  # seen with the journal at its limit
    refits: bool = True
    wall_s: float = math.inf  # after this, it is content with the time and faults that it has


class Run:
    """The shifts of all loops, and the checks that go on beside them."""

    def __init__(self, plant, folder, judge, running, loops):
        self.done, self.steady = Counter(), []
        self.audit = Audit(folder / "data")
        self.pids = {"supervisor": running.process.pid} | running.pids()
        self.pace, self.shifts = None, []
        self._plant, self._judge, self._service = plant, judge, running
        self._footprint = Footprint(folder / "data", plant.journal_mib(loops))
        self._checked_at = 0

    @property
    def plant_s(self):
        """Summed over the loops."""
        return len(self.shifts) * self.pace.scans * self._plant.period_s

    def check(self):
        if self.pace.scans - self._checked_at >= 100:
            self._checked_at = self.pace.scans
            self._judge.catch_up()
            self.audit.catch_up()
            label = f"{self.plant_s / 86400:6.1f} plant days, {self.done['faults']} faults"
            self._footprint.sample(label, self.pids)
            require_bounded(self._footprint.samples[-1])
            self.steady += self._footprint.samples[-1:] * self.audit.retention_reached

    async def go(self, goal, rng):
        deadline = time.monotonic() + goal.wall_s

        def enough():
            levelled = len(self.steady) >= STEADY_SAMPLES or not goal.footprint
            reached = self.plant_s >= goal.plant_s and self.done["faults"] >= goal.faults
            return levelled and (reached or time.monotonic() > deadline)

        async def work(shift, owed, until, refitting):
            if refitting:
                await shift.refit(self._service)
            while owed or not (enough() or self.pace.scans >= until):
                if shift.rng.random() < 0.03:
                    await shift.retune()
                choice = every_fault(shift.plant, shift.rng)
                fault = choice[owed.pop()] if owed else shift.rng.choice(choice)
                await shift.suffer(fault, testing=shift.rng.random() < 0.25)

        await self.pace.together(shift.recover("the start") for shift in self.shifts)
        # Equal loops share a design. Giving each its own only later would look like a leak.
        await self.pace.together(shift.retune() for shift in self.shifts)
        kinds = len(every_fault(self._plant, rng))
        owed = rng.sample(range(kinds), kinds)  # each is met at least once, by some loop
        while owed or not enough():
            first, until = self.shifts[0], self.pace.scans + ROUND
            for fault in shared_faults(first.plant, rng):
                await self.pace.together(s.suffer(fault, strikes=s is first) for s in self.shifts)
            refitted = rng.choice(self.shifts) if goal.refits else None
            await self.pace.together(
                work(shift, owed[n :: len(self.shifts)], until, shift is refitted)
                for n, shift in enumerate(self.shifts)
            )
            owed = []


def _configuration(plant, endpoint, laws, addresses):
    """Returns the file's text and the judge's valves. `laws` is by loop."""
    document, link, _ = plant.document(endpoint)
    document["station"]["max_journal_size"] = f"{plant.journal_mib(len(laws))} MiB"
    del link["permissive"]
    link |= {
        "heartbeat": f"{plant.prefix}1.Watchdog",
        "plant_heartbeat": f"{plant.prefix}1.Heartbeat",
    }
    link |= {"clock": "plant", "timeout": f"{PATIENCE_S} s"}
    link["plant_heartbeat_timeout"] = f"{3 * plant.period_s} s"
    if plant.modbus:
        wiring.link_by_modbus(link, addresses)
    document["loop"], valves = {}, {}
    for number, (name, law) in enumerate(laws.items(), 1):
        loop = document["loop"][name] = plant.document(endpoint, law)[2]
        plant.guard(loop, plant.period_s)
        wiring.move_to_copy(loop, f"{plant.prefix}{number}")
        valves |= plant.valves(loop, plant.period_s, float32=plant.modbus)
        if plant.modbus:
            wiring.move_to_modbus(loop, addresses)
    return tomlkit.dumps(document), valves


async def lock_step_soak(folder, plant, goal, seed, loops=4):
    rng, log = random.Random(seed), folder / "writes.jsonl"
    laws = {f"loop{n}": law for n, law in zip(range(1, loops + 1), itertools.cycle(plant.laws))}
    addresses = wiring.modbus_addresses(plant.name, loops)
    async with AsyncExitStack() as stack:
        options = ["--lock-step", "--copies", loops, "--seed", seed, "--write-log", log]
        options += ["--watchdog", f"{5 * plant.period_s} s"]
        options += ["--modbus", 0, "--word-order", wiring.WORD_ORDER]
        process = stack.enter_context(emulator(plant.name, *options))
        port, register = process.port, None
        if plant.modbus:
            port = int(process.modbus.rpartition(":")[2])
            register = int(addresses["Clock.AdvanceTo"].split(":")[1])
        turnstile = await stack.enter_async_context(listening(Turnstile(port, register)))
        text, valves = _configuration(plant, turnstile.endpoint, laws, addresses)
        judge = Judge(valves, LOCK_STEP)
        judge.follow(log)

        # In a thread, since the turnstile must go on serving while the service starts and stops.
        processes = ExitStack()
        stack.push_async_callback(asyncio.to_thread, processes.close)
        stack.callback(turnstile.open)
        starting = service(folder, text, show_log=False)
        running = await asyncio.to_thread(processes.enter_context, starting)
        run = Run(plant, folder, judge, running, loops)
        async with tags(process.endpoint) as field, running.operator() as desk:
            while (now_s := await field.read("Clock.Time")) < 3 * plant.period_s:
                await turnstile.step(1)
            run.pace = Pace(turnstile, 1 + round(now_s / plant.period_s), run.check)
            shared = run.pace, Batched(field), Batched(desk)
            run.shifts = [
                Shift(plant.copy(number), *loop, *shared, random.Random(rng.random()), run.done)
                for number, loop in enumerate(laws.items(), 1)
            ]
            await run.go(goal, rng)
        require(running.pids().items() <= run.pids.items(), "a process was restarted")
        turnstile.open()
        require(await asyncio.to_thread(running.stop) == 0, "the service did not stop cleanly")

    judge.catch_up()
    replayed = run.audit.finish()
    lost = run.done["ticks lost to a change in mid-scan"] = sum(s.lost for s in run.shifts)
    scans = loops * (round(judge.last_write_s / plant.period_s) + 1) - lost
    require(run.audit.scans == scans, f"{run.audit.scans} of {scans} scans were replayed")
    require("Traceback" not in running.log(), f"{running.log_path} has a traceback")
    done = ", ".join(f"{count} {what}" for what, count in sorted(run.done.items()))
    days = (
        f"{run.plant_s / 86400:.1f} plant days over {loops} loops, with a recovery from each fault"
    )
    print(days, done, judge.summary(), replayed, sep="\n")
    if goal.footprint:
        print(require_flat(run.steady))
