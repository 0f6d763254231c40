"""The service's main process. It does nothing that could fail or block."""

import contextlib
import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import structlog

from controller.config.settings import Config
from controller.errors import InputError, SteadyloopError
from controller.ipc import startup_config
from controller.ipc.channel import private_socket_path
from controller.parallel import cores
from controller.supervisor.child import Early, early_children, worker
from controller.supervisor.design_cache import DesignCache
from controller.supervisor.instance import sole_instance
from controller.supervisor.systemd import Notifier

POLL_S = 0.1
STOP_WITHIN_S = 10.0
CACHE_AFTER_S = 3.0  # the loops are starting meanwhile
# Rough costs, only for choosing the number of workers.
SCAN_COST_S = 100e-6  # per pair of CV and MV
LOAD_PER_WORKER = 0.4

log = structlog.get_logger()


def supervise(config: Config, early: Early, designs: DesignCache) -> None:
    """Run the service until SIGTERM or Ctrl-C."""
    signals: set[int] = set()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _: signals.add(number))
    with supervising(config, early=early) as supervisor:
        # In a thread, so that no slow disk holds up the supervision.
        caching = threading.Timer(CACHE_AFTER_S, designs.write, [config])
        caching.daemon = True
        while signals <= {signal.SIGHUP}:
            supervisor.tend()
            if supervisor.ready and caching.ident is None:
                caching.start()
            if signal.SIGHUP in signals and supervisor.reload():
                signals.discard(signal.SIGHUP)
            time.sleep(POLL_S)


@contextlib.contextmanager
def supervising(
    config: Config, auto: bool = True, early: Early | None = None
) -> Iterator["Supervisor"]:
    """The processes run for as long as `tend` is called, every `POLL_S`, from the main thread.

    Without `auto`, no loop starts in auto or resumes it.
    """
    data = config.station.data
    with (
        contextlib.nullcontext(early) if early else early_children() as early,
        sole_instance(config.path, data),
        private_socket_path(data) as socket,
    ):
        supervisor = Supervisor(config, socket, early, auto)
        try:
            yield supervisor
        finally:
            supervisor.stop()


def worker_count(config: Config, cores: int) -> int:
    if config.station.workers:
        return config.station.workers
    specs = [loop.loop.spec for loop in config.loops.values()]
    costs = [SCAN_COST_S * len(spec.cvs) * len(spec.mvs) for spec in specs]
    load = sum(cost / spec.period_s for cost, spec in zip(costs, specs, strict=True))
    # A step cannot be interrupted, so a large loop needs a worker apart from the fast ones.
    shortest_s = min((spec.period_s for spec in specs), default=1.0)
    apart = max(costs, default=0.0) > max(0.05 * shortest_s, 10 * SCAN_COST_S)
    return max(1, min(max(math.ceil(load / LOAD_PER_WORKER), 1 + apart), cores, len(specs)))


class Supervisor:
    def __init__(self, config: Config, socket: Path, early: Early, auto: bool = True) -> None:
        station, count = early.station, worker_count(config, cores())
        arguments = [str(config.path.absolute()), "--socket", str(socket), "--workers", str(count)]
        arguments += ["--data", str(config.station.data.absolute())]
        arguments += [] if auto else ["--no-auto"]
        self._station, station.arguments = station, arguments
        self._workers = [early.first_worker, *map(worker, range(1, count))]
        self._children = [self._station, *self._workers]
        self._notifier = Notifier()
        self.ready = False
        log.info("service starting", pid=os.getpid(), workers=count)
        for number, child in enumerate(self._workers):
            child.arguments = [str(socket), str(number)]
            child.tend(0.0)  # it imports its modules meanwhile
        if station.stdin:
            startup_config.write(config, station.stdin)

    def tend(self) -> None:
        """Raises SteadyloopError if a process fails before it has ever run."""
        for child in self._children:
            # Silence is counted in polls: a pause of the whole machine is no child's fault.
            code = child.tend(POLL_S)
            if code is None:
                continue
            if code > 0 and not child.has_run:
                failure = InputError if code == InputError.exit_code else SteadyloopError
                raise failure(f"the {child.name} could not start; see the message above")
            log.error("process ended; restarting it", child=child.name, exit_code=code)
            if child is self._station and child.has_run and "--restarted" not in child.arguments:
                child.arguments.append("--restarted")
        if not self._station.ready:
            self._station.drop_priority()
        if not self.ready and all(child.ready for child in self._children):
            self.ready = True
            self._notifier.notify("READY=1")
            log.info("service ready")
        self._notifier.keep_alive()

    def reload(self) -> bool:
        """False while the station is not there to be asked."""
        if self._station.ready:
            self._station.signal(signal.SIGHUP)
        return self._station.ready

    def stop(self) -> None:
        self._notifier.notify("STOPPING=1")
        # Workers first, so that the station is there to store their last checkpoints.
        for group in (self._workers, [self._station]):
            for child in group:
                child.signal(signal.SIGTERM)
                child.signal(signal.SIGCONT)
            deadline = time.monotonic() + STOP_WITHIN_S
            for child in group:
                child.await_exit(deadline)
        log.info("service stopped")
