"""Runs `steadyloop` commands in processes of their own, and keeps what they print."""

import asyncio
import json
import os
import re
import secrets
import socket
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import structlog

from controller.errors import SteadyloopError
from controller.ipc import lifeline
from controller.station.console.wire import Json, RefusedError

MOST_UNFINISHED, MOST_KEPT = 8, 64
MOST_BYTES = 64 * 2**20  # of output, for all jobs together
LONGEST_S = 3600
_MODULE = "controller.cli.job"
_PROGRESS = re.compile(r"[a-z ]+: (\d+)%")

log = structlog.get_logger()


@dataclass(eq=False)
class Job:
    kind: str
    loop: str  # empty for all loops
    user: str
    options: Json
    seen: Json  # what its result depends on, as that was when it was asked for
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    asked_at: float = field(default_factory=time.time)
    state: str = "waiting"  # then running, and then done, failed or stopped
    progress: int = 0  # percent
    error: str = ""
    output: bytes = b""
    task: asyncio.Task[None] | None = None

    @property
    def unfinished(self) -> bool:
        return self.state in ("waiting", "running")

    @cached_property
    def result(self) -> Json:
        result: Json = json.loads(self.output)
        return result

    def stop(self) -> None:
        if self.task and self.unfinished:
            self.state = "stopped"
            self.task.cancel()


class Jobs:
    def __init__(self) -> None:
        self._jobs: dict[str, Job] = {}
        self._queues: dict[str, asyncio.Lock] = {}

    def listed(self, wanted: Callable[[Job], bool]) -> list[Job]:
        """The newest first."""
        return list(filter(wanted, reversed(self._jobs.values())))

    def named(self, name: str) -> Job:
        if name not in self._jobs:
            raise RefusedError(404, "the station no longer has this job; run it again")
        return self._jobs[name]

    def start(self, job: Job, queue: str, arguments: Sequence[str]) -> None:
        """A queue runs one job at a time. This replaces its user's last of its kind and loop."""
        for other in self._jobs.values():
            if (other.user, other.kind, other.loop) == (job.user, job.kind, job.loop):
                other.stop()
        if len(self.listed(lambda other: other.unfinished)) >= MOST_UNFINISHED:
            raise RefusedError(503, "the station is busy with other jobs; try again")
        turn = self._queues.setdefault(queue, asyncio.Lock())
        self._jobs[job.id] = job
        job.task = asyncio.create_task(self._run(job, turn, arguments))
        self._forget_old()

    async def close(self) -> None:
        for job in self._jobs.values():
            job.stop()
        tasks = [job.task for job in self._jobs.values() if job.task]
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _run(self, job: Job, turn: asyncio.Lock, arguments: Sequence[str]) -> None:
        try:
            async with turn, asyncio.timeout(LONGEST_S):
                job.state = "running"
                job.output = await _output_of(job, arguments)
                job.state, job.progress = "done", 100
        except TimeoutError:
            job.state, job.error = "failed", f"it took over {LONGEST_S // 60} min; ask for less"
        except (SteadyloopError, OSError, ValueError) as error:
            job.state, job.error = "failed", str(error)
        self._forget_old()

    def _forget_old(self) -> None:
        """Those with no result go first, so that asking again and again costs nobody theirs."""
        finished = [job for job in self._jobs.values() if not job.unfinished]
        for job in sorted(finished[:-1], key=lambda job: job.state == "done"):
            size = sum(len(each.output) for each in self._jobs.values())
            if len(self._jobs) <= MOST_KEPT and size <= MOST_BYTES:
                break
            del self._jobs[job.id]


async def _output_of(job: Job, arguments: Sequence[str]) -> bytes:
    """Raises SteadyloopError with the command's own message."""
    ours, theirs = socket.socketpair()
    with ours, theirs:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", _MODULE, *arguments),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
            env=os.environ | {lifeline.VARIABLE: str(theirs.fileno())},
            pass_fds=[theirs.fileno()],
            limit=2**20,
        )
        assert process.stdout
        assert process.stderr
        said = asyncio.create_task(_follow(job, process.stderr))
        try:
            output = bytearray()
            while piece := await process.stdout.read(2**20):
                output += piece
                if len(output) > MOST_BYTES // 2:
                    raise SteadyloopError("its result is too large to show; use the command")
            lines, code = await said, await process.wait()
        finally:
            said.cancel()
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    process.kill()
                await process.communicate()
    if not code:
        return bytes(output)
    if errors := [line.removeprefix("error: ") for line in lines if line.startswith("error: ")]:
        raise SteadyloopError("\n".join(errors))
    log.error("job died", kind=job.kind, loop=job.loop, code=code, output="\n".join(lines))
    raise SteadyloopError("it ended unexpectedly, and changed nothing; see the service's log")


async def _follow(job: Job, stream: asyncio.StreamReader) -> list[str]:
    """Notes the progress, and returns the last of the other lines."""
    others: deque[str] = deque(maxlen=30)
    async for raw in stream:
        line = raw.decode(errors="replace").rstrip()
        if share := _PROGRESS.fullmatch(line):
            job.progress = int(share[1])
        else:
            others.append(line[:2000])
    return list(others)
