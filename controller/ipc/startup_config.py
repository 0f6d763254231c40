"""The configuration as the supervisor read it, passed to the first station on its standard input.

Designing thousands of laws takes most of a start, so it is done once. The file has no name and
lasts only until it has been read.
"""

import contextlib
import os
import pickle
import sys
from dataclasses import replace
from pathlib import Path
from typing import IO

from controller.config.settings import Config
from controller.ipc.channel import PROTOCOL
from controller.ipc.messages import LOOPS_PER_CHUNK


def write(config: Config, file: IO[bytes]) -> None:
    """If there is no room for it, the station reads the configuration for itself."""
    loops = list(config.loops.items())
    starts = range(0, len(loops), LOOPS_PER_CHUNK)
    outline = replace(config, path=config.path.absolute(), loops={})
    with contextlib.suppress(OSError):
        pickle.dump((outline, len(starts)), file, PROTOCOL)
        for start in starts:
            pickle.dump(loops[start : start + LOOPS_PER_CHUNK], file, PROTOCOL)
        file.seek(0)


def received() -> Config | None:
    """None if it is missing or cut short, or if the package has been upgraded since."""
    config: Config | None = None
    with contextlib.suppress(Exception):
        outline, chunks = pickle.load(sys.stdin.buffer)
        loops = dict(loop for _ in range(chunks) for loop in pickle.load(sys.stdin.buffer))
        config = replace(outline, loops=loops)
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    return config
