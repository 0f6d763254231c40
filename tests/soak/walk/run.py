"""Sets a walk up. It replaces the interpreter's clocks, so give it a process of its own."""

import random
from contextlib import AsyncExitStack, ExitStack

import structlog

from tests.soak.walk import virtual_time
from tests.soak.walk.etcd_gate import Gate, Leases
from tests.soak.walk.hosts import Host, Plant
from tests.soak.walk.walk import Walk
from tests.support.etcd import etcd
from tests.support.proxy import proxy


def walk(folder, seed, steps, pair=False, keep_going=False):
    """Returns a summary, or raises SoakFailure. FOLDER/walk.log tells the story."""
    with ExitStack() as stack:
        leases = Leases(stack.enter_context(etcd(folder / "etcd")).port) if pair else None
        log = stack.enter_context((folder / "walk.log").open("w"))
        structlog.configure(
            processors=[structlog.processors.format_exc_info, _indented],
            logger_factory=structlog.WriteLoggerFactory(log),
        )
        return virtual_time.run(_walk(folder, seed, steps, leases, log, keep_going))


async def _walk(folder, seed, steps, leases, log, keep_going):
    async with AsyncExitStack() as stack:
        plant, hosts = Plant(seed, fenced=bool(leases)), []
        port = await stack.enter_async_context(plant.served())
        for name in "ab" if leases else "a":
            link = await stack.enter_async_context(proxy(port))
            hosts.append(Host(name, folder, link, leases and Gate(leases)))
            stack.push_async_callback(hosts[-1].end)
        return await Walk(random.Random(seed), plant, hosts, log).run(steps, keep_going)


def _indented(_logger, _level, event):
    fields = " ".join(f"{key}={value}" for key, value in event.items())
    return f"{'':14}{virtual_time.process_name()}: {fields}"
