"""How the API uses other libraries: the optional ones, and the threads of the numerical ones."""

import importlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401 - it brings a BLAS of its own, which must be found below
from threadpoolctl import ThreadpoolController

from controller.errors import SteadyloopError

_pools = ThreadpoolController()
_lock = threading.Lock()
_limit = ExitStack()
_callers = 0


@contextmanager
def as_commands_compute() -> Iterator[None]:
    """One BLAS thread, since more would change the last bits, and no warnings from numpy.

    The limit is the whole process's, so the user's own returns when the last caller leaves.
    """
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(_pools.limit(limits=1, user_api="blas"))
        _callers += 1
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()


class MissingExtraError(SteadyloopError, ImportError):
    """An optional library is not installed."""


def extra(name: str, needed_by: str) -> Any:
    """An optional library, whose extra has the same name."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MissingExtraError(
            f'{needed_by} needs the package {name}; run pip install "steadyloop[{name}]"'
        ) from error
