"""The configuration as the supervisor read it, passed to the first station on its standard input.

Designing thousands of laws takes most of a start, so it is done once. The file has no name and
lasts only until it has been read.
"""

import contextlib
import os
import pickle
import sys
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO

from controller.config.settings import Config, LoopConfig
from controller.ipc.channel import PROTOCOL
from controller.ipc.messages import LOOPS_PER_CHUNK


def write(config: Config, file: IO[bytes]) -> None:
    """If there is no room for it, the station reads the configuration for itself."""
    with contextlib.suppress(OSError):
        pickle.dump(replace(config, path=config.path.absolute(), loops={}), file, PROTOCOL)
        write_loops(config.loops, file)
        file.seek(0)


def received() -> Config | None:
    """None if it is missing or cut short, or if the package has been upgraded since."""
    config: Config | None = None
    with contextlib.suppress(Exception):
        config = replace(pickle.load(sys.stdin.buffer), loops=read_loops(sys.stdin.buffer))
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    return config


def write_loops(loops: Mapping[str, LoopConfig], file: IO[bytes]) -> None:
    """In chunks, of which the last is empty."""
    named = list(loops.items())
    for start in range(0, len(named), LOOPS_PER_CHUNK):
        pickle.dump(named[start : start + LOOPS_PER_CHUNK], file, PROTOCOL)
    pickle.dump([], file, PROTOCOL)


def read_loops(file: IO[bytes]) -> dict[str, LoopConfig]:
    return dict(chain.from_iterable(iter(lambda: pickle.load(file), [])))
