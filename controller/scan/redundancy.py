"""The one place where a hot standby enters a worker's scans."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple, Protocol, TypeAlias

from controller.ipc.messages import Synced
from controller.link.ports import Interlock, Move, Readings
from controller.loop.inputs import Written
from controller.scan.runner import Hold, Runner

Moves: TypeAlias = Mapping[Runner, Sequence[Move]]  # of each loop that was stepped, even if none


class Routing(NamedTuple):
    moves: list[Move]  # what to send
    send_by: float = math.inf  # monotonic
    heartbeat: bool | None = True  # False stops it, and None leaves it to other workers


class Redundancy(Protocol):
    """A tick calls `begin`, `route`, `outcomes` and `end`, which never wait.

    The bodies here are those of a host without a standby: every loop writes its own tags.
    """

    def reconfigure(self) -> None:
        return  # called when the worker's runners have changed

    def receive(self, message: Synced) -> None:
        return

    def report(self) -> None:
        return  # called when the station may have missed earlier reports

    async def stop(self) -> None:
        return

    def owns(self, loop: str, readings: Readings) -> bool:
        """Whether this host speaks for the loop just now. Any `readings` include its `tags`."""
        return True

    def tags(self, runners: Sequence[Runner]) -> list[str]:
        """To be read together with these loops' own."""
        return []

    def begin(
        self, runners: Sequence[Runner], readings: Readings, interlock: Interlock, stamp: float
    ) -> tuple[Mapping[str, Hold], list[int]]:
        """After the read: the loops that may not write, and the ids of orders that are dropped."""
        return {}, []

    def route(self, plant: str, moves: Moves) -> Routing:
        return Routing(list(chain.from_iterable(moves.values())))

    def outcomes(self, moves: Moves, sent: Mapping[str, Written]) -> Mapping[str, Written]:
        """By MV tag, from the outcomes of what `route` gave to send."""
        return sent

    def end(self, runners: Sequence[Runner]) -> None:
        return


class Simplex(Redundancy):
    """One host."""
