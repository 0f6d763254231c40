"""An event loop whose clock jumps over idle time, and groups of tasks that die as a process does.

Computing takes almost no time on this clock, so a busy machine makes no scan late.
"""

import asyncio
import contextvars
import selectors
import time
import weakref
from unittest.mock import patch

_TURN_S = 1e-5  # each turn of the loop takes this long, so that a busy wait ends
_process = contextvars.ContextVar("process", default=None)


class _Selector(selectors.DefaultSelector):
    def __init__(self):
        super().__init__()
        self.now = time.monotonic()
        self.threads_at_work = 0

    def select(self, timeout=None):
        self.now += _TURN_S
        if timeout != 0 and (self.threads_at_work or timeout is None):
            return super().select(None)
        if not (ready := super().select(0)):
            self.now += timeout
        return ready


class _Loop(asyncio.SelectorEventLoop):
    def run_in_executor(self, *arguments):
        def finished(_):
            self._selector.threads_at_work -= 1

        future = super().run_in_executor(*arguments)
        self._selector.threads_at_work += 1
        future.add_done_callback(finished)
        return future

    def create_task(self, *arguments, **options):
        task = super().create_task(*arguments, **options)
        if process := _process.get():
            process.own_task(task)
        return task

    def _make_socket_transport(self, *arguments, **options):
        transport = super()._make_socket_transport(*arguments, **options)
        if process := _process.get():
            process.own_connection(transport)
        return transport

    def default_exception_handler(self, context):
        # Python 3.11 reports a connection's handler that is killed before it has started.
        if not isinstance(context.get("exception"), asyncio.CancelledError):
            super().default_exception_handler(context)

    def stall(self, seconds):
        self._selector.now += seconds


def run(main):
    """Like `asyncio.run`. Meanwhile it replaces the clocks of the whole interpreter."""
    selector, offset = _Selector(), time.time() - time.monotonic()
    with (
        patch("time.monotonic", lambda: selector.now),
        patch("time.time", lambda: selector.now + offset),
        asyncio.Runner(loop_factory=lambda: _Loop(selector)) as runner,
    ):
        return runner.run(main)


def process_name():
    return process.name if (process := _process.get()) else ""


class Process:
    """Owns every task and connection that its start leads to."""

    def __init__(self, name):
        self.name = name
        self._tasks, self._connections = set(), weakref.WeakSet()
        self._duties = []  # the tasks that the start itself made
        self._starting = None
        self._dead = False

    async def start(self, coroutine):
        self._starting = self.call(coroutine)
        await self._starting

    def call(self, coroutine):
        context = contextvars.copy_context()
        context.run(_process.set, self)
        return asyncio.get_running_loop().create_task(coroutine, context=context)

    def own_task(self, task):
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        if asyncio.current_task() is self._starting:
            self._duties.append(task)

    def own_connection(self, transport):
        self._connections.add(transport)
        if self._dead:
            transport.abort()

    def crash(self):
        """The exception that would have ended a real process, if there is one."""
        ended = (task for task in self._duties if task.done() and not task.cancelled())
        return next(filter(None, (task.exception() for task in ended)), None)

    async def kill(self):
        """The connections go first, so that nothing can say goodbye."""
        self._dead = True
        for transport in list(self._connections):
            if not transport.is_closing():
                transport.abort()
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks, timeout=0.001)
