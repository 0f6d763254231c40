"""Keeps a run's designs for the next, so that a restart need not work them out again.

A design that is out of date would move valves wrongly, and reading a pickle can run code. So the
file is signed with all that a design depends on beside its loop's table, and with a number that
the kernel draws at each boot. Any other file is never unpickled, and the loops are designed anew.
"""

import hashlib
import hmac
import os
import shutil
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

import msgspec
import numpy
import pydantic
import scipy
import structlog

import controller
from controller.config.settings import Config, LoopConfig
from controller.ipc.startup_config import read_loops, write_loops

FILE = "designs.cache"
MOST_OF_FREE_SPACE = 0.1  # the journal needs the disk more
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_SOURCE = Path(controller.__file__).parent
_LIBRARY_VARIABLES = "MKL_", "NPY_", "OMP_", "OPENBLAS_"  # they can change how sums are rounded
_SIGNATURE_BYTES = 32

log = structlog.get_logger()


class DesignCache:
    def __init__(self, started_at: float) -> None:
        """`started_at` is a Unix time from before any law was imported."""
        self._started_at = started_at
        self._found: Mapping[str, LoopConfig] = {}

    def read(self, data: Path, plants: Sequence[str]) -> Mapping[str, LoopConfig]:
        """The loops that an earlier run left in this data folder, if they can be trusted."""
        with suppress(OSError), open(data / FILE, "rb", opener=_without_waiting) as file:
            status, signature = os.fstat(file.fileno()), file.read(_SIGNATURE_BYTES) or b""
            is_private = status.st_uid == os.geteuid() and not status.st_mode & 0o077
            if is_private and hmac.compare_digest(signature, self._signature(file, plants)):
                file.seek(_SIGNATURE_BYTES)
                self._found = read_loops(file)
        return self._found

    def write(self, config: Config) -> None:
        """Hold the data folder's lock. A failure only costs the next start its time."""
        path = config.station.data / FILE
        reused = sum(self._found.get(name) is loop for name, loop in config.loops.items())
        if reused:
            log.info("cached designs in use", loops=reused)
        if reused == len(config.loops) == len(self._found):
            return
        self._found = {}
        try:
            path.unlink(missing_ok=True)
            room = MOST_OF_FREE_SPACE * shutil.disk_usage(path.parent).free
            fits = sum(each.loop.packed_bytes for each in config.loops.values()) < room
            if not fits:
                raise OSError("they would take too much of the disk's free space")
            self._store(path, config)
            log.info("designs cached", file=str(path))
        except OSError as error:
            log.info("designs not cached", file=str(path), reason=str(error))
            with suppress(OSError):
                path.unlink()

    def _store(self, path: Path, config: Config) -> None:
        """The signature is written last, so a file that was cut short has none."""
        with open(path, "x+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.seek(_SIGNATURE_BYTES)
            write_loops(config.loops, file)
            file.seek(_SIGNATURE_BYTES)
            signature = self._signature(file, list(config.plants))
            file.seek(0)
            file.write(signature)

    def _signature(self, file: IO[bytes], plants: Sequence[str]) -> bytes:
        """Of the rest of the file."""
        signer = hmac.new(_software(self._started_at), repr(list(plants)).encode(), "sha256")
        while block := file.read(2**20):
            signer.update(block)
        return signer.digest()


def _software(unchanged_since: float) -> bytes:
    """A digest of this boot, Python, the libraries and the source. Raises OSError if the source
    has changed since then, for there is no telling which version has been imported."""
    variables = sorted(v for v in os.environ.items() if v[0].startswith(_LIBRARY_VARIABLES))
    versions = [library.__version__ for library in (msgspec, numpy, pydantic, scipy)]
    digest = hashlib.sha256(repr((_BOOT_ID.read_text(), sys.version, versions, variables)).encode())
    sources = sorted(map(str, _SOURCE.rglob("*.py")))
    for path in map(Path, sources):
        digest.update(path.read_bytes())
        if path.stat().st_ctime > unchanged_since:
            raise OSError("Steadyloop's own files have changed since it started")
    if not sources:
        raise OSError("Steadyloop is installed without its source")
    return digest.digest()


def _without_waiting(name: str, flags: int) -> int:
    """Anything but a plain file, such as a pipe, must not hold up the start."""
    return os.open(name, flags | os.O_NONBLOCK | os.O_NOFOLLOW)
