"""One fence of a plant: the messages sent through it, and what its echo tells."""

import math
from collections.abc import Iterable
from contextlib import suppress

from controller.config.settings import FenceSettings
from controller.link import fence_contract
from controller.link.driver import Doubles
from controller.link.ports import Move, Readings
from controller.loop.inputs import NO_READING

NOT_ECHOED = "no echo from the fence"  # in place of a write's status


class Fence:
    """Times are monotonic. The plant takes a message only if its (epoch, sequence) is the highest.

    A sequence that ends in .5 says that its owner has acknowledged writes which etcd lacks. Without
    etcd, the plant is the only place where the next owner is sure to look.
    """

    def __init__(self, settings: FenceSettings) -> None:
        self.settings = settings
        self.echoed = (0, 0)
        self.unshared = False  # the echo's sequence ends in .5
        self.fault = "its echo has not been read"
        self.mismatched = False  # the PLC's arrays have another layout, so nothing may be sent
        self.answered = False  # whether the plant answered the last read at all
        self.still_s = 0.0  # for how long this host has seen the echo stand still
        self.moved_after = -math.inf  # the echo last changed after this time
        self._read_at = self._still_since = -math.inf
        self._sent = self._due = (0, 0)

    @property
    def ignored(self) -> bool:
        """The echo may be one message behind, as a PLC answers before its program has run."""
        return bool(self.fault) or self.echoed < self._due

    def overtaken(self, epoch: int) -> bool:
        return self.echoed > max(self._sent, (epoch, 0))

    def is_free_for(self, epoch: int, readings: Readings) -> bool:
        """Whether readings from between two scans show an echo, and no later epoch in it."""
        if isinstance(reading := readings.get(self.settings.echo), Doubles):
            with suppress(ValueError):
                return fence_contract.read_echo(self.settings, reading.numbers)[0] <= epoch
        return False

    def read_echo(self, readings: Readings, now: float) -> None:
        was_blind, reading = self.fault, readings.get(self.settings.echo, NO_READING)
        self.answered = bool(readings)
        self.still_s = 0.0
        if not isinstance(reading, Doubles):
            self.fault = f"its echo {self.settings.echo} cannot be read ({reading.status})"
            return
        try:
            epoch, sequence = fence_contract.read_echo(self.settings, reading.numbers)
        except ValueError as error:
            self.fault, self.mismatched = f"its echo {self.settings.echo} {error}", True
            return
        self.fault, self.mismatched, echoed = "", False, (epoch, int(sequence))
        self.unshared = sequence % 1 == 0.5
        if echoed != self.echoed:
            self.moved_after = self._read_at
        if echoed != self.echoed or was_blind:
            self._still_since = now
        self.echoed, self._read_at, self.still_s = echoed, now, now - self._still_since

    def message(self, epoch: int, moves: Iterable[Move], unshared: bool = False) -> Move:
        """With no moves it still shows that the owner is scanning."""
        self._due = self._sent if self._sent[0] == epoch else (0, 0)
        self._sent = epoch, self._due[1] + 1
        values = {move.tag: move.value for move in moves}
        array = fence_contract.message(self.settings, epoch, self._sent[1] + unshared / 2, values)
        return Move(self.settings.tag, epoch, array=array)

    def forget_messages(self) -> None:
        self._due = (0, 0)
