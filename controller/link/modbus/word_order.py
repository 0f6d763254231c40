"""Notices floats that are read with their words swapped, before anything is written that way.

Swapped, 50.0 reads 2e-41, which lies within most ranges. So a float is doubted while it is absurd
as it reads and ordinary the other way round, and believed for good once the opposite is seen.
"""

from controller.config.modbus import Address
from controller.link.driver import is_absurd

_READS_TO_CLEAR = 10  # a swapped noisy value looks ordinary now and then


def _is_ordinary(value: float) -> bool:
    return 1e-9 < abs(value) < 1e9


class Doubts:
    def __init__(self) -> None:
        self.believed: set[Address] = set()
        self.doubted: set[Address] = set()
        self._sound_reads: dict[Address, int] = {}
        self._proofs = 0

    def judge(self, address: Address, value: float, swapped: float) -> None:
        if is_absurd(value) and _is_ordinary(swapped):
            self.doubted.add(address)
            self._sound_reads[address] = 0
        elif value or address in self.doubted:  # zero is the same both ways
            proof = _is_ordinary(value) and is_absurd(swapped)
            reads = self._sound_reads[address] = self._sound_reads.get(address, 0) + 1
            if proof or reads >= _READS_TO_CLEAR:
                self.doubted.discard(address)
                self.believed.add(address)
                self._proofs += proof

    def forbid(self, address: Address) -> bool:
        """Whether it must not be written: it is doubted, or the plant's word order is."""
        return address in self.doubted or (address.width > 1 and len(self.doubted) > self._proofs)
