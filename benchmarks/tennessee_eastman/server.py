"""Serves a simulated plant over OPC UA in lock-step, with the emulator's two clock tags."""

import asyncio
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from plant_emulator.security import open_to_all
from plant_emulator.standard_nodes import trim_standard_nodes

NAMESPACE = "urn:steadyloop:tennessee-eastman"
TIME, ADVANCE_TO = "Clock.Time", "Clock.AdvanceTo"


class Adapter:
    """`plant` has `time_s`, `advance_to`, and its tags' values in `inputs` and `outputs`.

    Up to plant time `hurry_until_s` it runs as fast as it is asked to. Later, each step takes
    `step_s` of wall time, so that little happens while the engineer works.
    """

    def __init__(self, plant, step_s: float = 1.0) -> None:
        self.plant, self.lock = plant, threading.Lock()
        self.hurry_until_s, self._step_s = 0.0, step_s

    @contextmanager
    def serving(self, port: int) -> Iterator[str]:
        """On loopback, from a thread. Yields the endpoint."""
        endpoint, loop = f"opc.tcp://127.0.0.1:{port}", asyncio.new_event_loop()
        server = loop.run_until_complete(self._started(endpoint))
        thread = threading.Thread(target=loop.run_forever, daemon=True)
        thread.start()
        try:
            yield endpoint
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.run_until_complete(server.stop())
            loop.close()

    async def _started(self, endpoint: str) -> Server:
        server = Server()
        trim_standard_nodes(server)
        await server.init()
        server.set_endpoint(endpoint)
        await open_to_all(server)
        index, plant = await server.register_namespace(NAMESPACE), self.plant
        for tag, value in {**plant.inputs, ADVANCE_TO: 0.0, TIME: 0.0, **plant.outputs}.items():
            node = await server.nodes.objects.add_variable(ua.NodeId(tag, index), tag, float(value))
            if tag in plant.inputs or tag == ADVANCE_TO:
                await node.set_writable()
            else:
                server.set_attribute_value_callback(node.nodeid, self._read)
        server.subscribe_server_callback(CallbackType.PostWrite, self._after_write)
        await server.start()
        return server

    def _read(self, node: ua.NodeId, _: object) -> ua.DataValue:
        tag = node.Identifier
        value = self.plant.time_s if tag == TIME else self.plant.outputs[tag]
        return ua.DataValue(ua.Variant(float(value), ua.VariantType.Double))

    async def _after_write(self, event, _: object) -> None:
        """The client's answer waits for this."""
        for item, status in zip(
            event.request_params.NodesToWrite, event.response_params, strict=True
        ):
            tag, value = item.NodeId.Identifier, item.Value.Value.Value
            if status.is_good() and tag in self.plant.inputs:
                self.plant.inputs[tag] = value
            elif status.is_good() and tag == ADVANCE_TO:
                due = time.monotonic() + self._step_s
                while value > self.hurry_until_s and time.monotonic() < due:
                    await asyncio.sleep(0.05)
                with self.lock:
                    self.plant.advance_to(value)
