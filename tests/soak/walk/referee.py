"""Makes the operators' writes, remembers what was acknowledged, and checks the invariants."""

import math
import time
from collections import Counter

from tests.soak.walk.promises import Valve, names

NEWS_S = 5  # for the hosts of a pair to find out what the other has done


class Referee:
    def __init__(self, plant, hosts, log):
        self._plant, self._hosts, self._log = plant, hosts, log
        self._pair = len(hosts) > 1
        self.began = time.monotonic()
        self.mended_at = self.began  # when the last mishap ended; infinite during one
        self.loops = {}
        self.valves = {mv: Valve() for mv in "UVW"}
        self.promised = {}  # by (loop, tag): what the station has to show
        self.broken = {}  # by invariant: its first breach
        self.done = Counter()

    async def send(self, tag, value):
        host = self.desk()
        status = await host.write(tag, value) if host else "no station"
        kind = "accepted" if status == "Good" else "refused"
        self.note(f"{host.name if host else '-'}: {tag} = {value!r}: {status}", kind)
        if status == "BadTimeout" and tag.endswith("RequestedMode"):
            # An owner without etcd carries out a lesser mode, yet cannot promise it.
            self.promised.pop(tuple(tag.split(".")), None)
        return status == "Good"

    async def write(self, loop, tag, value, promises=True):
        host, asked_at = self.showing(loop.name), time.monotonic()
        before, full_name = host.settings() if host else {}, f"{loop.name}.{tag}"
        steady = [name for name in self.loops if host and self.showing(name) is host]
        accepted = await self.send(full_name, value)
        for name, now in host.settings().items() if host else ():
            # A key's tag for all signals goes with its tags for one.
            same_key = f"{name}.".startswith(f"{full_name}.") or full_name.startswith(f"{name}.")
            # Tuning.Model holds the whole law, whose keys are judged by their own tags.
            same_key |= name == f"{loop.name}.Tuning.Model"
            judged = name.partition(".")[0] in steady and not (accepted and same_key)
            if judged and not _same(was := before[name], now):
                self.breach("one key", f"{full_name} = {value} took {name} from {was} to {now}")
        if accepted and promises:
            self.promise(loop, tag, value, asked_at)
        return accepted

    def add(self, loop, asked_at):
        self.loops[loop.name] = loop
        self.hold(loop.mvs, "InService", True, asked_at)
        for tag, value in loop.values.items():
            self.promise(loop, tag, value, asked_at)

    def promise(self, loop, tag, value, asked_at):
        self.promised[loop.name, tag] = value
        signal, _, setting = tag.rpartition(".")
        self.hold([mv for mv in loop.mvs if signal in ("", mv)], setting, value, asked_at)

    def hold(self, mvs, setting, value, asked_at):
        for mv in mvs:
            self.valves[mv].settings[setting].change(value, asked_at)

    def forget(self, loop, prefix):
        for name, tag in list(self.promised):
            if name == loop.name and tag.startswith(prefix):
                del self.promised[name, tag]

    def check(self):
        for at, mv, value, *outcome in self._plant.writes:
            for invariant, why in self.valves[mv].objections(at, value, *outcome):
                self.breach(invariant, f"{mv} = {value:g} at {at - self.began:.2f} s: {why}")
        self._plant.writes.clear()
        alarms = [alarm for host in self._hosts for alarm in host.alarms()]
        for (name, tag), value in list(self.promised.items()):
            if (host := self.showing(name)) and not _same(now := host.read(f"{name}.{tag}"), value):
                if not any(names(alarm, name, tag) for alarm in alarms):
                    self.breach(
                        "lost", f"{name}.{tag} = {value} is now {now}, and no alarm names it"
                    )
                self.note(f"lost: {name}.{tag} = {value}", "announced losses")
                if tag == "RequestedMode":  # what the loop may do has not grown by that
                    self.promised[name, tag] = now
                else:
                    self.promise(self.loops[name], tag, now, time.monotonic())
        for host in self._hosts:
            for part, process in host.processes.items():
                if error := process.crash():
                    raise AssertionError(f"the {part} of host {host.name} has died") from error
        for alarm in alarms:
            if "see the log" in alarm.message:
                self.breach("no crash", f"{alarm.loop}: {alarm.message}")

    def breach(self, invariant, why):
        self.note(f"BROKEN {invariant}: {why}")
        self.broken.setdefault(invariant, f"{invariant}: {why}")

    def desk(self):
        """The station that an operator would go to: the owner's, if it can be reached."""
        return next(iter(self.owners() or [host for host in self._hosts if host.serving]), None)

    def owners(self):
        """The hosts that take themselves for the owner."""
        return [host for host in self._hosts if self._pair and host.owns()]

    def showing(self, loop):
        """The host whose tags now tell the truth about the loop, if one's should."""
        host = self.desk()
        if self._pair:
            quiet_since = max(self.mended_at, *(each.disturbed_at for each in self._hosts))
            if time.monotonic() - quiet_since < NEWS_S:
                return None
        return host if host and host.scans(loop) else None

    def note(self, text, kind=None):
        print(f"{time.monotonic() - self.began:9.2f}  {text}", file=self._log)
        self.done.update([kind] if kind else [])


def _same(one, other):
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-9) or (math.isnan(one) and math.isnan(other))
    return one == other
