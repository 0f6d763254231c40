"""A child process's tie to its parent: it shows that it is alive, and never outlives it.

The parent passes one end of a socket pair. The child's first beat says that it is ready. A child
that was started early, to import its modules meanwhile, is sent its arguments as one line.
"""

import asyncio
import contextlib
import ctypes
import json
import os
import signal
import socket
import sys
import threading

VARIABLE = "STEADYLOOP_LIFELINE"  # the file descriptor
EARLY = "--early"  # in place of the arguments
BEAT_S = 0.5
_PR_SET_PDEATHSIG = 1


class Lifeline:
    """Create it first thing in the process. Without a supervisor it does nothing."""

    def __init__(self) -> None:
        self._arguments = sys.argv[1:]
        self._told = threading.Event()
        descriptor = os.environ.pop(VARIABLE, None)
        self._socket = None if descriptor is None else socket.socket(fileno=int(descriptor))
        if self._socket is None:
            return
        self._socket.set_inheritable(False)
        if sys.platform == "linux":
            # The kernel ends even a process that is paused or stuck, which a thread cannot.
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        threading.Thread(target=self._listen, args=(self._socket,), daemon=True).start()

    def arguments(self) -> list[str]:
        """Those of the command line, or else the parent's, which it waits for."""
        if self._arguments == [EARLY] and self._socket:
            self._told.wait()
        return self._arguments

    async def beat(self) -> None:
        """Run as a task from the moment that the process is ready; it stops if the loop hangs."""
        while self._socket is not None:
            with contextlib.suppress(OSError):  # a paused parent must not hold up its children
                self._socket.send(b".", socket.MSG_DONTWAIT)
            await asyncio.sleep(BEAT_S)

    def _listen(self, line: socket.socket) -> None:
        with contextlib.suppress(OSError, ValueError):
            for text in line.makefile("rb"):
                self._arguments = json.loads(text)
                self._told.set()
        os._exit(1)
