"""One supervised process, across its restarts."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

import structlog

from controller.ipc import lifeline

FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 10.0
STEADY_S = 10.0  # a life this long resets the back-off
STATION_HUNG_S = 20.0
WORKER_HUNG_S = 10.0
START_WITHIN_S = 300.0  # the station designs every loop and reads the journal before it is ready

log = structlog.get_logger()


class Child:
    def __init__(
        self, name: str, module: str, arguments: Sequence[str], hung_after_s: float
    ) -> None:
        self.name = name
        self.arguments = list(arguments)
        self.stdin: IO[bytes] | None = None  # for its next start only
        self.ready = False  # in this life
        self.has_run = False  # in any
        self._module = module
        self._early = False  # whether its process is waiting for its arguments
        self._hung_after_s = hung_after_s
        self._process: subprocess.Popen[bytes] | None = None
        self._line: socket.socket | None = None
        self._silent_s = 0.0
        self._ready_at = self._start_at = 0.0
        self._retry_s = FIRST_RETRY_S

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def start_early(self) -> None:
        """Let it import its modules now. The first `tend` sends it its arguments."""
        with contextlib.suppress(OSError):
            self._spawn([lifeline.EARLY])
            self._early = True

    def tend(self, elapsed_s: float) -> int | None:
        """Start, watch or kill it, as is due. Returns its exit code when it is found dead."""
        if self._process is None or self._early:
            if time.monotonic() >= self._start_at:
                self._start()
            return None
        self._listen(elapsed_s)
        if (code := self._process.poll()) is not None:
            self._bury()
        elif self._silent_s > (self._hung_after_s if self.ready else START_WITHIN_S):
            log.error("process hung; killing it", child=self.name, pid=self.pid)
            self._process.kill()
            self._silent_s = 0.0
        return code

    def signal(self, number: signal.Signals) -> None:
        if self._process:
            self._process.send_signal(number)

    def drop_priority(self) -> None:
        """Real-time priority is inherited, and must not be spent on serving operators."""
        if self._process and hasattr(os, "sched_setscheduler"):
            with contextlib.suppress(OSError):
                os.sched_setscheduler(self._process.pid, os.SCHED_OTHER, os.sched_param(0))

    def await_exit(self, deadline: float) -> None:
        if self._process:
            try:
                self._process.wait(max(0.0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                log.error("process did not stop; killing it", child=self.name)
                self._process.kill()
                self._process.wait()
            self._bury()

    def _start(self) -> None:
        self._start_at = time.monotonic() + LONGEST_RETRY_S
        early, self._early = self._early, False
        try:
            if early and self._line:
                self._line.sendall(json.dumps(self.arguments).encode() + b"\n")
            else:
                self._spawn(self.arguments)
        except OSError as error:  # out of memory or processes: the others must run on
            log.error("process could not be started", child=self.name, reason=str(error))
            return
        finally:
            if self.stdin:
                with contextlib.suppress(OSError):
                    self.stdin.close()
            self.stdin = None
        self._silent_s = 0.0
        log.info("process started", child=self.name, pid=self.pid)

    def _spawn(self, arguments: Sequence[str]) -> None:
        self._line, theirs = socket.socketpair()
        self._line.setblocking(False)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", self._module, *arguments],
                stdin=self.stdin or subprocess.DEVNULL,
                env=os.environ | {lifeline.VARIABLE: str(theirs.fileno())},
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C goes to the supervisor, which stops in order
            )

    def _listen(self, elapsed_s: float) -> None:
        self._silent_s += elapsed_s
        try:
            beaten = self._line and self._line.recv(4096)
        except OSError:
            return
        if beaten:
            self._ready_at = self._ready_at if self.ready else time.monotonic()
            self._silent_s, self.ready, self.has_run = 0.0, True, True

    def _bury(self) -> None:
        now = time.monotonic()
        if self.ready and now - self._ready_at > STEADY_S:
            self._retry_s = FIRST_RETRY_S
        self._start_at = now + self._retry_s
        self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)
        if self._line:
            self._line.close()
        self._process, self._line, self.ready = None, None, False


def worker(number: int) -> Child:
    return Child(f"worker-{number}", "controller.scan", [], WORKER_HUNG_S)


class Early(NamedTuple):
    """The processes that every service has, whatever its configuration."""

    station: Child
    first_worker: Child


@contextlib.contextmanager
def early_children() -> Iterator[Early]:
    """The station gets ready while the caller reads the configuration. The caller may start the
    worker early too, when it has a core to spare."""
    station = Child("station", "controller.station", [], STATION_HUNG_S)
    children = Early(station, worker(0))
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # it then reads the configuration for itself
            station.stdin = stack.enter_context(tempfile.TemporaryFile())
        station.start_early()
        station.drop_priority()
        try:
            yield children
        finally:
            for child in children:
                child.signal(signal.SIGKILL)  # only if it was never put to work
                child.await_exit(time.monotonic() + STEADY_S)
