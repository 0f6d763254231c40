"""A seeded random walk of operators' actions and mishaps, with the invariants after each step."""

import asyncio
import math
import time
from collections import Counter

from tests.soak.judge import require
from tests.soak.walk.files import FiledLoop, text_of
from tests.soak.walk.referee import NEWS_S, Referee

_PAUSES_S = (0, 0, 0.1, 0.4, 1, 1, 2, 3, 7)
_COAST_S = 6  # the column's three periods, and some to notice
_VALUES = {
    "LowLimit": (0.0, 20.0, 35.0, 45.0, 48.0),
    "HighLimit": (52.0, 55.0, 65.0, 80.0, 100.0),
    "MaxRate": (0.2, 0.5, 1.0, 3.0),
    "Setpoint": (30.0, 40.0, 47.0, 53.0, 60.0, 70.0),
    "SetpointLow": (0.0, 10.0, 25.0),
    "SetpointHigh": (75.0, 90.0, 100.0),
    "Period": (1.0, 2.0, 5.0, 8.0),
}


class Walk:
    def __init__(self, chance, plant, hosts, log):
        self._chance, self._plant, self._hosts = chance, plant, hosts
        self._pair = len(hosts) > 1
        self._referee = Referee(plant, hosts, log)
        self._loops, self._valves = self._referee.loops, self._referee.valves
        self._mishaps = {}  # by what is broken: the steps that it has left, and its repair

    async def run(self, steps, keep_going):
        referee = self._referee
        referee.hold("UVW", "Permitted", True, referee.began)
        referee.hold("UVW", "Trusted", True, referee.began)
        referee.add(FiledLoop("column", "YZ", "UV", "dmc"), referee.began)
        referee.add(FiledLoop("flow", "F", "W", "imc", resume_within="1 min"), referee.began)
        self._save_file()
        for host in self._hosts:
            await host.start()
        await self._recover()
        actions = self._actions()
        for _ in range(steps):
            await self._chance.choices(list(actions), actions.values())[0]()
            await asyncio.sleep(self._chance.choice(_PAUSES_S))
            referee.check()
            require(keep_going or not referee.broken, "\n".join(referee.broken.values()))
            await self._repair()
        await self._recover()
        require(not referee.broken, "\n".join(referee.broken.values()))
        writes = sum((valve.verdicts for valve in self._valves.values()), Counter())
        counts = ", ".join(f"{n} {what}" for what, n in sorted((referee.done + writes).items()))
        return f"{steps} steps in {time.monotonic() - referee.began:.0f} s of plant time: {counts}"

    def _actions(self):
        """With their weights."""
        actions = {
            self.request_mode: 8,
            self.return_to_auto: 12,
            self.change_setpoint: 10,
            self.move_by_hand: 4,
            self.change_limit: 10,
            self.retune: 4,
            self.switch_service: 2,
            self.write_nonsense: 1,
            self.revert: 1,
            self.acknowledge: 3,
            self.edit_file: 6,
            self.kill_part: 6,
            self.end_host: 2,
            self.rein_in_and_die: 4,
            self.upset_plant: 6,
            self.cut_link: 1,
            self.stall: 1,
        }
        if self._pair:
            return actions | {self.cut_etcd: 4, self.hand_over: 2, self.mend_all: 5}
        return actions | {self.change_period: 4, self.replace_loop: 3}

    # What operators and engineers do.

    async def request_mode(self):
        mode = self._chance.choice(["auto", "auto", "manual", "manual", "off", "shadow"])
        await self._referee.write(self._any_loop(), "RequestedMode", mode)

    async def return_to_auto(self):
        for loop in self._loops.values():
            await self._referee.write(loop, "RequestedMode", "auto")

    async def change_setpoint(self):
        await self._referee.write(*self._any_setting("Setpoint"))

    async def change_limit(self):
        await self._referee.write(*self._any_setting("Limit", "Limit", "MaxRate", "Low", "High"))

    async def move_by_hand(self):
        loop = self._any_loop()
        mv, value = self._chance.choice(loop.mvs), float(self._chance.randrange(25, 76))
        if await self._referee.write(loop, f"{mv}.Manual", value, promises=False):
            self._valves[mv].manual.append(value)

    async def switch_service(self):
        await self._referee.write(self._loops["column"], "V.InService", self._chance.random() < 0.6)

    async def retune(self):
        loop, host = self._any_loop(), self._referee.desk()
        keys = ("filter_time", "move_suppression", "move_weight", "prediction_horizon")
        shown = {
            name.partition(".")[2]: value
            for name, value in (host.settings() if host else {}).items()
            if name.startswith(tuple(f"{loop.name}.Tuning.{key}" for key in keys)) and value > 0
        }
        if shown:
            tag = self._chance.choice(sorted(shown))
            value = type(shown[tag])(min(shown[tag] * self._chance.choice((0.7, 1, 1.5)), 100))
            # Writing back what a tag shows changes nothing: a default stays a default.
            if await self._referee.write(loop, tag, value, promises=False) and value != shown[tag]:
                self._referee.forget(loop, ".".join(tag.split(".")[:2]))
                self._referee.promised[loop.name, tag] = value

    async def write_nonsense(self):
        loop, tag, _ = self._any_setting("Limit", "Setpoint")
        if await self._referee.write(loop, tag, self._chance.choice((math.nan, 500.0, "high"))):
            self._referee.breach("one key", f"nonsense was accepted for {loop.name}.{tag}")

    async def revert(self):
        loop, asked_at = self._any_loop(), time.monotonic()
        if await self._referee.send(f"{loop.name}.Revert", True):
            self._referee.forget(loop, "Tuning.")
            for tag, value in loop.values.items():
                if tag.endswith(("Limit", "MaxRate", "Low", "High")):
                    self._referee.promise(loop, tag, value, asked_at)

    async def acknowledge(self):
        """Only when every loop can be judged first, or an alarm might go before it is needed."""
        if all(map(self._referee.showing, self._loops)):
            self._referee.check()
            for host in self._hosts:
                await host.write("Station.Acknowledge", True)

    async def hand_over(self):
        await self._referee.send("column.Owner", self._chance.choice("ab"))
        for host in self._hosts:
            host.disturbed_at = time.monotonic()

    # Changes to the file.

    async def edit_file(self):
        loop, tag, value = self._any_setting("Limit", "Limit", "MaxRate", "Setpoint", "Low")
        if not self._can_apply_file() or value == (was := loop.values[tag]):
            return
        if self._pair and tag.endswith("Setpoint") and not self._referee.owners():
            return  # the owner's setpoints stand over a standby's file
        loop.values[tag] = value
        for signals in (loop.cvs, loop.mvs):
            self._chance.shuffle(signals)
        standing = self._referee.promised[loop.name, tag]
        if (asked_at := await self._apply_file(f"{loop.name}.{tag} = {value}")) is None:
            loop.values[tag] = was
            self._save_file()
            return
        self._referee.promise(loop, tag, value, asked_at)
        if standing != was and not tag.endswith("Setpoint"):  # an online change has given way
            self._referee.promised[loop.name, tag] = standing

    async def change_period(self):
        loop = self._any_loop()
        if loop.name != "column" and self._can_apply_file():
            loop.values["Period"] = period_s = self._chance.choice(_VALUES["Period"])
            asked_at = await self._apply_file(f"{loop.name}.Period = {period_s}")
            self._referee.promise(loop, "Period", period_s, asked_at)

    async def replace_loop(self):
        """Removes the second loop, renames it, or adds it again."""
        if not self._can_apply_file():
            return
        old = next((self._loops.pop(name) for name in list(self._loops)[1:]), None)
        name = self._chance.choice([n for n in ("flow", "feed", None) if n != (old and old.name)])
        start_in = self._chance.choice(("off", "off", "manual", "auto"))
        if name:
            self._loops[name] = FiledLoop(name, "F", "W", "imc", start_in, "1 min")
        asked_at = await self._apply_file(f"the second loop is {name}, starting in {start_in}")
        if old:
            self._referee.forget(old, "")
            self._referee.hold("W", "RequestedMode", "off", asked_at)
            self._valves["W"].manual.clear()
        if name:
            self._referee.add(self._loops[name], asked_at)

    def _can_apply_file(self):
        return all(host.serving for host in self._hosts) and len(self._referee.owners()) < 2

    async def _apply_file(self, what):
        """By a reload, or by a restart of the service. Returns when it began, unless refused."""
        self._referee.check()
        asked_at, host = time.monotonic(), self._hosts[0]
        restart = not self._pair and len(host.processes) == 2 and self._chance.random() < 0.3
        self._referee.note(f"file: {what}", "restarts" if restart else "reloads")
        self._save_file()
        if restart:
            await self._end(host, cleanly=self._chance.random() < 0.5)
            await host.start()
        owners = self._referee.owners()
        for each in () if restart else dict.fromkeys((*owners, *self._hosts)):
            status = await each.write("Station.Reload", True)
            if each in owners and status == "BadResourceUnavailable":  # it has no etcd
                return None
            require(
                status == "Good", f"a sound file was refused: {each.read('Station.LastRefusal')}"
            )
            each.disturbed_at = time.monotonic()
        return asked_at

    def _save_file(self):
        for host in self._hosts:
            etcd = host.gate and host.gate.endpoint
            host.file.write_text(text_of(self._loops.values(), host.link.endpoint, etcd))

    # Mishaps. Each lasts for a few steps.

    async def kill_part(self, host=None):
        host = host or self._chance.choice(self._hosts)
        part = self._chance.choice(("station", "worker"))
        if part in host.processes:
            self._mishap(f"{part} of {host.name}", "kills", lambda: host.start_part(part))
            await self._end(host, part)

    async def rein_in_and_die(self):
        """The last word before a host is lost, perhaps while the other cannot hear it."""
        owner, loop = self._referee.desk(), self._any_loop()
        if self._pair and owner:
            other = next(host for host in self._hosts if host is not owner)
            await (self.kill_part(other) if self._chance.random() < 0.5 else self.cut_etcd())
            await asyncio.sleep(self._chance.choice((0, 0.5, 2)))
        cv, mv = min(loop.cvs), min(loop.mvs)
        await self._referee.write(loop, f"{cv}.Setpoint", self._chance.choice((30.0, 70.0)))
        restraints = [[("RequestedMode", "off")], [(f"{mv}.MaxRate", 0.2)]]
        restraints.append([(f"{mv}.LowLimit", 48.0), (f"{mv}.HighLimit", 52.0)])
        for tag, value in self._chance.choice(restraints):
            await self._referee.write(loop, tag, value)
        await asyncio.sleep(self._chance.choice((0, 0, 1.5)))
        await self.end_host(owner)

    async def end_host(self, host=None):
        host, cleanly = host or self._chance.choice(self._hosts), self._chance.random() < 0.2
        if host.processes:
            for part in ("station", "worker"):
                self._mishaps.pop(f"{part} of {host.name}", None)
            self._mishap(f"host {host.name}", "stops" if cleanly else "kills", host.start)
            await self._end(host, cleanly=cleanly)

    async def _end(self, host, part=None, cleanly=False):
        """The column has no resume_within, so it leaves auto with its worker."""
        leaves_auto = not self._pair and part != "station" and host.scans("column")
        leaves_auto = leaves_auto and host.read("column.Mode") == "auto"
        await (host.end_part(part) if part else host.end(cleanly))
        now = time.monotonic()
        if leaves_auto and self._valves["U"].settings["RequestedMode"].at(now)[0] == "auto":
            self._referee.hold("UV", "RequestedMode", "manual", now)

    async def upset_plant(self):
        status = self._chance.choice(("BadSensorFailure", "GoodLocalOverride"))
        tag, bad, good = self._chance.choice(
            [
                ("RemoteSwitch", False, True),
                ("Y.Fault.Status", status, "Good"),
                ("F.Fault.NaN", True, False),
                ("V.Fault.RefuseWrites", True, False),
                ("Y.Load", self._chance.uniform(-15, 15), 0.0),
            ]
        )
        if tag in self._mishaps:
            return

        def set(value):
            self._plant.set(tag, value)
            if tag == "RemoteSwitch":
                self._referee.hold("UVW", "Permitted", value, time.monotonic())

        def distrust():
            self._referee.hold("UV", "Trusted", False, time.monotonic())

        async def repair():
            set(good)
            if tag == "Y.Fault.Status":
                coasting.cancel()
                self._referee.hold("UV", "Trusted", True, time.monotonic())

        if tag == "Y.Fault.Status":
            coasting = asyncio.get_running_loop().call_later(_COAST_S, distrust)
        self._mishap(tag, "faults", repair)
        set(bad)
        await asyncio.sleep(self._chance.choice((0, 2, _COAST_S + 3)))

    async def cut_link(self):
        link = (host := self._chance.choice(self._hosts)).link

        async def repair():
            link.max_connections = None

        self._mishap(f"plant link of {host.name}", "cuts", repair)
        link.max_connections = 0
        link.drop()

    async def cut_etcd(self):
        for host in self._chance.choice([self._hosts, self._hosts[:1], self._hosts[1:]]):

            async def repair(gate=host.gate):
                gate.cut = False

            self._mishap(f"etcd of {host.name}", "cuts", repair)
            host.gate.cut = True

    async def stall(self):
        await asyncio.sleep(0.01)
        self._referee.note("everything stalls", "stalls")
        self._referee.check()
        asyncio.get_running_loop().stall(self._chance.uniform(0.3, 4))
        for valve in self._valves.values():
            valve.stalled_until = time.monotonic()
        for host in self._hosts:  # a lease may have ended
            host.disturbed_at = time.monotonic()

    async def mend_all(self):
        """A pair's tags can be judged only after a quiet spell."""
        await self._repair(everything=True)
        await asyncio.sleep(NEWS_S + 0.5)

    def _mishap(self, what, kind, repair):
        self._referee.note(f"down: {what} ({kind})", kind)
        self._referee.mended_at = math.inf
        self._mishaps[what] = [self._chance.choice((0, 0, 1, 2, 4, 8)), repair]

    async def _repair(self, everything=False):
        for what, mishap in list(self._mishaps.items()):
            mishap[0] -= 1
            if everything or mishap[0] < 0:
                self._referee.note(f"back: {what}")
                await self._mishaps.pop(what)[1]()
                self._referee.mended_at = math.inf if self._mishaps else time.monotonic()

    async def _recover(self):
        """Doing nothing would keep every invariant, so each loop must also get back to work."""
        await self._repair(everything=True)
        await asyncio.sleep(20)
        self._referee.check()
        before = {mv: valve.verdicts["moves"] for mv, valve in self._valves.items()}
        for loop in self._loops.values():
            for end, value in (("LowLimit", 0.0), ("HighLimit", 100.0)):
                await self._referee.write(loop, f"{min(loop.mvs)}.{end}", value)
            await self._referee.write(loop, "RequestedMode", "auto")
            await self._referee.write(
                loop, f"{min(loop.cvs)}.Setpoint", self._chance.uniform(45, 55)
            )
        await asyncio.sleep(20)
        self._referee.check()
        for name, loop in self._loops.items():
            host, mv = self._referee.showing(name), min(loop.mvs)
            moved = self._valves[mv].verdicts["moves"] > before[mv]
            if not (host and host.read(f"{name}.Mode") == "auto" and moved):
                why = host.read(f"{name}.ModeReason") if host else "no host is scanning it"
                self._referee.breach("recovery", f"{name} is not back in control: {why}")

    def _any_loop(self):
        return self._chance.choice(list(self._loops.values()))

    def _any_setting(self, *endings):
        loop, ending = self._any_loop(), self._chance.choice(endings)
        tag = self._chance.choice([tag for tag in loop.values if tag.endswith(ending)])
        return loop, tag, self._chance.choice(_VALUES[tag.rpartition(".")[2]])
