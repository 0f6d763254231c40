"""Runs a loop's scan, or other such work, alone or a stage at a time beside others.

A scan is thousands of short instructions, each run once, and a processor spends much of that time
fetching them and guessing their branches. Taking many loops through one stage before the next
avoids this. A scan gives the same result either way, since it shares nothing that changes.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from typing import TypeAlias, TypeVar

K = TypeVar("K")
T = TypeVar("T")

GROUP_SIZE = 100

# Work that yields between its stages, and returns its result.
Stages: TypeAlias = Generator[None, None, T]


def finished(stages: Stages[T]) -> T:
    try:
        while True:
            next(stages)
    except StopIteration as end:
        result: T = end.value
        return result


def interleaved(scans: Mapping[K, Stages[T]]) -> dict[K, T | Exception]:
    """The result of each, or what it raised, in the order given."""
    outcomes: dict[K, T | Exception] = {}
    running = list(scans.items())
    while running:
        for key, scan in running:
            try:
                next(scan)
            except StopIteration as end:
                outcomes[key] = end.value
            except Exception as error:
                outcomes[key] = error
        if len(running) + len(outcomes) > len(scans):
            running = [(key, scan) for key, scan in running if key not in outcomes]
    return {key: outcomes[key] for key in scans}


def in_groups(
    work: Mapping[K, Stages[T]], size: Callable[[K], int]
) -> Iterator[tuple[K, T | Exception]]:
    """As `interleaved`, a group at a time, so that few large laws are ever open at once.

    A loop's `size` counts each pair of a CV and an MV.
    """
    group: dict[K, Stages[T]] = {}
    room = GROUP_SIZE
    for key, stages in work.items():
        if (room := room - size(key)) < 0:
            yield from interleaved(group).items()
            group, room = {}, GROUP_SIZE - size(key)
        group[key] = stages
    yield from interleaved(group).items()
