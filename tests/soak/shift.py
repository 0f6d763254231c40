"""The soak as one loop's operator and engineer, and as its plant's bad luck."""

import asyncio
import time

from tests.soak.engineering import Refit, dither_plan, tuning_tag
from tests.soak.judge import require
from tests.soak.pace import PATIENCE_S

LOOK_EVERY = 5  # scans
LOOKS_TO_SETTLE = 4
TESTING = ("starting", "running", "returning")


class Shift:
    def __init__(self, plant, loop, law, pace, field, desk, rng, done):
        """`done` counts what all shifts have done."""
        self.plant, self.rng = plant, rng
        self._loop, self._law, self._done = loop, law, done
        self._pace, self._run, self._field, self._desk = pace, pace.run, field, desk
        self._aims = dict.fromkeys(plant.cvs, 0.0)
        self._filed_tuning = None
        self.lost = self._changes = 0

    async def suffer(self, fault, testing=False, strikes=True):
        """In mid-move. Without `strikes`, another shift sets a fault that they share."""
        await self._move_aims()
        if testing:
            await self._start_test(switches=40)
        await self._run(self.rng.randint(1, 10) if strikes and not fault.shared else 3)
        if strikes:
            is_dv = fault.name == "disturbance"
            normal = await self._field.read(f"{fault.tag}.True" if is_dv else fault.tag)
            await self._field.write({fault.tag: fault.value})
        await self._run(fault.scans)
        if strikes:
            await self._field.write({fault.tag: normal})
        await self._run(LOOK_EVERY)
        mode, reason, alarms, test = await self._status("Alarms", "PlantTest.State")
        what = f"{self._loop}, {fault}"
        if fault.verdict == "trip":
            require(mode != "auto", f"{what}: the loop is in auto, and nobody asked")
            require(fault.says in reason, f"{what}: the reason is {reason!r}")
            require(reason in alarms, f"{what}: no alarm gives the reason: {alarms!r}")
        elif fault.verdict == "ride":
            require(mode == "auto", f"{what}: the loop left auto: {reason}")
        require(mode == "auto" or test not in TESTING, f"{what}: its test outlasts auto")
        if test in TESTING:
            await self._ask({f"PlantTest.{self.rng.choice(('Abort', 'Finish'))}": True})
        self._done["faults"] += strikes
        await self.recover(fault)

    async def recover(self, after):
        """Ask for auto, once, and see the true values reach new aims and stay there."""
        await self._ask({"RequestedMode": "auto", "Acknowledge": True})
        await self._move_aims()
        deadline, calm = self._pace.scans + self.plant.settling_s / self.plant.period_s, 0
        expected = self.plant.expected(self._aims)
        while calm < LOOKS_TO_SETTLE:
            await self._run(LOOK_EVERY)
            errors = await self._errors(expected)
            calm = 0 if errors else calm + 1
            if errors and self._pace.scans > deadline:
                status = await self._status("Alarms")
                require(False, f"{self._loop}: no recovery after {after}: {errors}, {status}")
        mode, reason, dither = await self._status("PlantTest.Dither")
        require(mode == "auto", f"{self._loop} left auto again after {after}: {reason}")
        require(not dither, f"{self._loop} is still dithered after {after}: {dither}")

    async def retune(self):
        self._done["tuning writes"] += 1
        points = 3 * bool(self.plant.flows)
        tag, calmer = tuning_tag(self._law, point=points)
        if len(self.plant.cvs) > 1:
            tag += f".{next(iter(self.plant.cvs))}"
        self._filed_tuning = self._filed_tuning or await self._desk.read(f"{self._loop}.{tag}")
        await self._ask({tag: self._filed_tuning * self.rng.uniform(1, calmer)})

    async def refit(self, service):
        """A valve ages. The loop is tested in auto, runs on its refitted model, and goes back."""
        gain, refit = f"{next(iter(self.plant.mvs))}.Fault.Gain", Refit(service, self._loop)
        await self._field.write({gain: 0.75})
        await self.recover("ageing")
        await self._run(await self._start_test(switches=40) + LOOK_EVERY)
        *_, state, outcome = await self._status("PlantTest.State", "PlantTest.Outcome")
        require(state == "complete", f"the test of {self._loop} is {state}: {outcome}")
        self._done["refits"] += 1
        if await refit.apply():
            self._changes += 2
            await self._run(LOOK_EVERY)
            mode, reason = await self._status()
            require(mode == "auto", f"{self._loop} left auto at apply: {reason}")
            await self.recover("a refit")
            await refit.go_back()
            self._done["refits applied and undone"] += 1
        await self._field.write({gain: 1.0})
        await self.recover("going back")

    async def _start_test(self, switches):
        """Returns its length in scans."""
        plant, scans = self.plant, 6
        plan = dither_plan(self.rng, plant.dither, plant.bands, scans * plant.period_s, switches)
        await self._ask({"PlantTest.Start": plan})
        self._done["tests in auto"] += 1
        return scans * (switches + 2)

    async def _ask(self, values):
        self._changes += any("Tuning" in tag or "Zone" in tag for tag in values)
        await self._desk.write({f"{self._loop}.{tag}": value for tag, value in values.items()})

    async def _status(self, *more):
        """The mode, its reason and those tags, once the station has heard of the last scan."""
        names = [
            f"{self._loop}.{tag}" for tag in ("Scans", "Overruns", "Mode", "ModeReason", *more)
        ]
        began = time.monotonic()
        while sum((values := await self._desk.read(*names))[:2]) != self._pace.scans:
            waited_s = time.monotonic() - began
            require(waited_s < PATIENCE_S, f"{values} at scan {self._pace.scans}")
            await asyncio.sleep(min(0.002 + waited_s, 0.5))
        # Only a change that arrives in mid-scan may cost that scan.
        self.lost = values[1]
        require(self.lost <= self._changes, f"{self._loop} has lost {self.lost} ticks")
        return values[2:]

    async def _move_aims(self):
        plant = self.plant
        for name, cv in plant.cvs.items():
            self._aims[name] = cv.another_setpoint(self.rng, self._aims[name])
        await self._ask({f"{n}.{plant.cvs[n].aim}": value for n, value in self._aims.items()})
        if plant.flows:
            await self._field.write({plant.disturbance[0]: self.rng.uniform(*plant.flows)})

    async def _errors(self, expected):
        """Those beyond their tolerance."""
        values = await asyncio.gather(*map(self._field.read, expected))
        return {
            tag: value - wanted
            for value, (tag, (wanted, tolerance)) in zip(values, expected.items(), strict=True)
            if not abs(value - wanted) <= tolerance
        }
