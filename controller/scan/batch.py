"""The loops of one tick, and which of them are stepped together."""

from collections.abc import Iterable, Iterator, Sequence

from controller.scan.runner import Runner

# A group cannot be interrupted. Its size counts each pair of a CV and an MV.
GROUP_SIZE = 16
GROUP_SIZE_ALONE = 128


class Batch:
    def __init__(self, runners: Sequence[Runner], tags: Iterable[str], is_alone: bool) -> None:
        """`runners` are in scan order. `is_alone` says that the worker has no others."""
        self.runners, self.tags, self.is_alone = runners, list(dict.fromkeys(tags)), is_alone
        self.groups = list(_groups(runners, GROUP_SIZE_ALONE if is_alone else GROUP_SIZE))


def _groups(runners: Sequence[Runner], most: int) -> Iterator[list[Runner]]:
    """No two loops of a unit share a group, since each must see what the one before it did."""
    group: list[Runner] = []
    size, wired = 0, set[str]()
    for runner in runners:
        own = len(runner.spec.cvs) * len(runner.spec.mvs)
        if group and (size + own > most or runner.name in wired):
            yield group
            group, size, wired = [], 0, set()
        group.append(runner)
        size += own
        wired.update(runner.unit)
    yield group
