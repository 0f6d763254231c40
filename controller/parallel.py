"""Shares the work of a start among the cores, by forking."""

import gc
import os
import pickle
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any, TypeVar

LEAST_SHARE = 50  # items; fewer do not repay a fork
_MOST_PROCESSES = 8

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_shares(
    work: Callable[[Sequence[T]], list[R]],
    items: Sequence[T],
    nearly_done: Callable[[], None] | None = None,
) -> list[R]:
    """`work(items)`, which gives one result for each item and has no other effect.

    Only for a process with no database open, and no other thread at work. A share that its
    process fails to deliver is done again here, so errors surface as they would without it.
    If there are shares, `nearly_done` is called before they are collected, which takes one core.
    """
    count = min(cores(), _MOST_PROCESSES, len(items) // LEAST_SHARE)
    if count < 2 or sys.platform != "linux":
        return work(items)
    results: list[Any] = [None] * len(items)
    with ExitStack() as stack:
        helpers = {}
        with _stop_deferred(), suppress(OSError):  # out of memory, processes or disk
            for k in range(1, count):
                file = stack.enter_context(tempfile.TemporaryFile())
                helpers[k] = _forked(work, items[k::count], file), file
                stack.callback(_end, helpers[k][0])
        results[::count] = work(items[::count])
        if nearly_done:
            nearly_done()
        for k in range(1, count):
            share = _delivered(*helpers[k]) if k in helpers else None
            results[k::count] = work(items[k::count]) if share is None else share
    return results


@contextmanager
def _stop_deferred() -> Iterator[None]:
    """An exit raised during a fork is swallowed, or leaves a helper that nobody ends. The helpers
    keep these signals blocked, since their parent kills them."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _forked(work: Callable[[Sequence[T]], list[R]], items: Sequence[T], file: IO[bytes]) -> int:
    if pid := os.fork():
        return pid
    try:
        gc.freeze()  # a collection would copy every page that it shares with its parent
        pickle.dump(work(items), file, 4)
        file.flush()
        os._exit(0)
    finally:
        os._exit(1)


def _delivered(pid: int, file: IO[bytes]) -> Any:
    with suppress(OSError):
        ended = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)  # `_end` collects it
        if ended and not ended.si_status:
            file.seek(0)
            return pickle.load(file)
    return None


def _end(pid: int) -> None:
    with suppress(OSError):
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
