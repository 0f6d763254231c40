"""Asks Linux to keep a large worker's memory in huge pages.

Each scan touches a hundred small objects all over the heap. With thousands of loops, looking up
their pages is a sixth of the work. The advice changes no data, and a kernel may refuse it.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

LEAST_LOOPS = 200  # fewer stay in the processor's caches
_AFTER_S = 1.0  # by then most loops have been scanned, and have their states
_POLICY = Path("/sys/kernel/mm/transparent_hugepage/enabled")
_PAGE_BYTES = 2 * 1024**2
_MADV_COLLAPSE = 25  # since Linux 6.1


def ask_soon() -> None:
    timer = threading.Timer(_AFTER_S, ask)
    timer.daemon = True
    timer.start()


def ask() -> None:
    """Call in a thread of its own: the kernel may have to make room first."""
    with suppress(OSError):
        if "[never]" in _POLICY.read_text():
            return  # the call would overrule the administrator
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))  # scans keep their priority
        madvise = ctypes.CDLL(None).madvise
        for address in _heap_pages():
            madvise(ctypes.c_void_p(address), ctypes.c_size_t(_PAGE_BYTES), _MADV_COLLAPSE)


def _heap_pages() -> Iterator[int]:
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        span, access, _, _, _, *name = line.split()
        if access == b"rw-p" and name in ([], [b"[heap]"]):
            start, end = (int(address, 16) for address in span.split(b"-"))
            yield from range(start + -start % _PAGE_BYTES, end - _PAGE_BYTES + 1, _PAGE_BYTES)
