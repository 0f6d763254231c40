"""The real emulator process, and a plain OPC UA client to look at any server with."""

import asyncio
import re
import subprocess
import sys
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from asyncua import Client, ua

NAMESPACE = "urn:steadyloop:emulator"


@dataclass(frozen=True)
class Emulator:
    endpoint: str
    process: subprocess.Popen
    modbus: str = ""  # its endpoint, given --modbus

    @property
    def port(self):
        return int(self.endpoint.rpartition(":")[2])


@contextmanager
def emulator(plant, *options, port=0, env=None):
    """Run `steadyloop-emulator PLANT OPTIONS...` on a free port for the length of the block."""
    command = [sys.executable, "-m", "plant_emulator", str(plant), *map(str, options)]
    command += ["--port", str(port), "--exit-with-stdin"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=env) as process:
        try:
            endpoints = re.findall(r"(?:opc\.tcp|modbus)://\S+", process.stdout.readline())
            assert endpoints, f"the emulator did not start: exit {process.wait()}"
            yield Emulator(endpoints[0], process, *endpoints[1:])
        finally:
            process.kill()  # also ends one that a test has paused


def unhurried_plant(*options):
    """A lag of 4 s at about real time, in lock-step: a busy machine makes no scan late or blind."""
    plant = Path(__file__).with_name("quick_lag.toml")
    return emulator(plant, "--lock-step", "--speed", 1, *options)


class Tags:
    """Tags by their string ids in one namespace."""

    def __init__(self, client, index):
        self.client = client
        self.index = index

    def node(self, name):
        return self.client.get_node(ua.NodeId(name, self.index))

    async def read(self, name):
        """The value; raises unless its status is Good."""
        return await self.node(name).read_value()

    async def read_data(self, name):
        """The whole DataValue, whatever its status."""
        return await self.node(name).read_data_value(raise_on_bad_status=False)

    async def write(self, name, value):
        """Write in the tag's own type; a refusal raises its `ua.UaStatusCodeError`."""
        node = self.node(name)
        await node.write_value(ua.Variant(value, await node.read_data_type_as_variant_type()))

    async def wait_for(self, name, wanted, timeout=60):
        """Poll until the tag is Good and equals `wanted`, or satisfies it if it is a function."""
        matches = wanted if callable(wanted) else lambda value: value == wanted
        deadline, pause = asyncio.get_running_loop().time() + timeout, 0.002
        while True:
            data = await self.read_data(name)
            if data.StatusCode.is_good() and matches(data.Value.Value):
                return data.Value.Value
            assert asyncio.get_running_loop().time() < deadline, f"{name} stayed at {data}"
            await asyncio.sleep(pause)
            pause = min(2 * pause, 0.05)


@asynccontextmanager
async def tags(endpoint, namespace=NAMESPACE):
    """An anonymous, unencrypted session that is patient with a loaded machine."""
    async with Client(endpoint, timeout=60, watchdog_intervall=60) as client:
        yield Tags(client, await client.get_namespace_index(namespace))
