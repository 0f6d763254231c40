"""A standby pair on one machine: two services, etcd, and a column that logs its writes."""

import json
import os
import signal
from contextlib import ExitStack, contextmanager, suppress

import tomlkit

from tests.support.emulator import emulator
from tests.support.etcd import Cable, etcd
from tests.support.service import Service, free_port

SPANS = {"Column.Reflux": 1.5, "Column.Steam": 1.2}
SPEED = 6000  # the column's minutes pass in hundredths of a second

FENCE = """
[standby.fence.column]
contract = 2
tag = "Column.Fence.V2"
echo = "Column.Fence.V2.Echo"
mvs = ["Column.Reflux", "Column.Steam"]
"""
COLUMN = """
[station]
security = "none"

[plant.column]
endpoint = "{plant}"
security = "none"
namespace = "urn:steadyloop:emulator"
heartbeat = "Column.Watchdog"
permissive = "Column.Permissive"
timeout = "10 s"

[loop.column]
period = "{period} s"
start_in = "manual"
on_bad_measurement = {{ coast_for = "20 s", then = "manual" }}
cv.xD = {{ tag = "Column.xD", range = [80, 100], setpoint = 96.25 }}
cv.xB = {{ tag = "Column.xB", range = [-10, 10], setpoint = 0.5 }}
mv.R = {{ tag = "Column.Reflux", readback = "Column.Reflux.Applied", limits = [1.2, 2.7] }}
mv.S = {{ tag = "Column.Steam", readback = "Column.Steam.Applied", limits = [1.1, 2.3] }}
law = {{ type = "imc", filter_time = "0.3 s" }}

[loop.column.model]
time_unit = "s"
xD.R = " 12.8 exp(-0.01s) / (0.167s + 1)"
xD.S = "-18.9 exp(-0.03s) / (0.21s + 1)"
xB.R = "  6.6 exp(-0.07s) / (0.109s + 1)"
xB.S = "-19.4 exp(-0.03s) / (0.144s + 1)"

[standby]
etcd = ["{etcd}"]
lease = "{lease} s"
"""
# From `steadyloop-emulator wood-berry --fenced --register-map`.
REGISTERS = {
    "Column.xD": "input:0:float32",
    "Column.xB": "input:2:float32",
    "Column.Reflux.Applied": "input:6:float32",
    "Column.Steam.Applied": "input:8:float32",
    "Column.Fence.V2.Echo": "input:12:float64[5]",
    "Column.Reflux": "holding:0:float32",
    "Column.Steam": "holding:2:float32",
    "Column.Watchdog": "holding:4:uint32",
    "Column.Fence.V2": "holding:8:float64[7]",
    "Column.Permissive": "discrete:0",
}


def over_modbus(text):
    for name, address in REGISTERS.items():
        text = text.replace(f'"{name}"', f'"{address}"')
    return text.replace('namespace = "urn:steadyloop:emulator"', 'word_order = "high-first"')


class Host(Service):
    """Its file differs from the other host's only in the cable that leads to etcd."""

    def __init__(self, folder, name, addresses, cable, text):
        self.name, self.cable, self._addresses = name, cable, addresses
        (folder / name).mkdir()
        super().__init__(folder / name, text, {"STEADYLOOP_HOST": name})
        self.endpoint, self.console = addresses[name]["opcua"], addresses[name]["console"]
        self.data = self.folder / addresses[name]["data"]

    def configure(self, text):
        self.config.write_text(text + tomlkit.dumps({"standby": {"host": self._addresses}}))

    def signal_all(self, number):
        """What befalls a machine befalls all its processes."""
        for pid in (self.process.pid, *self.pids().values()):
            with suppress(ProcessLookupError):
                os.kill(pid, number)
        if number == signal.SIGKILL:
            self.process.wait()

    def end(self):
        if self.process and self.process.poll() is None:
            self.signal_all(signal.SIGKILL)


class Pair:
    def __init__(self, plant, server, hosts, write_log, plant_cable):
        self.plant, self.etcd, self.write_log = plant, server, write_log
        self.a, self.b = hosts
        self.plant_cable = plant_cable  # which both hosts share; only over Modbus

    def writes(self):
        """Each number that the plant was sent for an MV."""
        lines = self.write_log.read_text().split("\n")[:-1] if self.write_log.exists() else []
        return [json.loads(line) for line in lines]

    def accepted(self):
        return [write for write in self.writes() if write["accepted"]]


@contextmanager
def pair(
    folder,
    period=0.1,
    lease=2,
    fenced=True,
    plant=("wood-berry",),
    text=COLUMN + FENCE,
    modbus=False,
):
    """Neither host is started."""
    text = text if fenced else text.removesuffix(FENCE)
    log = folder / "writes.jsonl"
    options = ["--noise", 0, "--speed", SPEED, "--write-log", log, "--watchdog", f"{600 * SPEED} s"]
    if modbus:
        text, options = over_modbus(text), [*options, "--modbus", 0]
    addresses = {
        name: {
            "opcua": f"opc.tcp://127.0.0.1:{free_port()}",
            "console": f"http://127.0.0.1:{free_port()}",
            "data": f"data-{name}",
        }
        for name in "ab"
    }
    with ExitStack() as stack:
        server = stack.enter_context(etcd(folder / "etcd"))
        running = stack.enter_context(emulator(*plant, *options, *["--fenced"] * fenced))
        hosts, endpoint, plant_cable = [], running.endpoint, None
        if modbus:
            plant_cable = Cable(int(running.modbus.rpartition(":")[2]), "modbus")
            stack.callback(plant_cable.close)
            endpoint = plant_cable.endpoint
        for name in addresses:
            cable = Cable(server.port)
            stack.callback(cable.close)
            filled = text.format(plant=endpoint, period=period, etcd=cable.endpoint, lease=lease)
            hosts.append(Host(folder, name, addresses, cable, filled))
            stack.callback(hosts[-1].end)
        try:
            yield Pair(running, server, hosts, log, plant_cable)
        except BaseException:
            for host in hosts:
                print(f"--- host {host.name}\n{host.log()[-8000:]}")
            raise
