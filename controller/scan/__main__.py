"""The worker's process, as the supervisor starts it: python -m controller.scan SOCKET NUMBER."""

import asyncio
import gc
import importlib
import signal
from pathlib import Path

from controller.ipc.lifeline import Lifeline


async def _serve(lifeline: Lifeline) -> None:
    from controller import logs
    from controller.scan.worker import Worker

    # Now, or the first loop with a new law would stall the others while its module loads.
    importlib.import_module("controller.laws.catalogue")
    gc.freeze()
    gc.set_threshold(100_000)  # its first loops are about to arrive, with no garbage
    gc.enable()
    socket, number = lifeline.arguments()
    logs.configure(f"worker-{number}")

    stop = asyncio.Event()
    for ending in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(ending, stop.set)
    beating = asyncio.create_task(lifeline.beat())
    await Worker(int(number), Path(socket)).run(stop)
    beating.cancel()


if __name__ == "__main__":
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    gc.disable()  # until its modules are loaded
    asyncio.run(_serve(Lifeline()))
