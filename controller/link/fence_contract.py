"""The layout of a fence's two arrays, which the PLC's program must share.

contract  message                                  echo
1         epoch, sequence, value...                epoch, sequence, value...
2         -2, epoch, sequence, (move, value)...    -2, epoch, sequence, value...

Contract 1 leaves an MV alone with a NaN, and contract 2 with a `move` of 0. No epoch is negative,
so a PLC with either contract ignores every message of the other, whatever the arrays' lengths.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

from controller.config.settings import FenceSettings, StandbySettings

_MARKER = -2.0
_LARGEST = 2**52  # a Double still holds halves up to this


def message(
    fence: FenceSettings, epoch: float, sequence: float, moves: Mapping[str, float]
) -> tuple[float, ...]:
    """`moves` are by the MV's tag."""
    if fence.contract == 1:
        return epoch, sequence, *(moves.get(tag, math.nan) for tag in fence.mvs)
    pairs = ((1.0, moves[tag]) if tag in moves else (0.0, 0.0) for tag in fence.mvs)
    return _MARKER, epoch, sequence, *(number for pair in pairs for number in pair)


def echo_length(fence: FenceSettings) -> int:
    return len(fence.mvs) + (2 if fence.contract == 1 else 3)


def read_echo(fence: FenceSettings, numbers: Sequence[float]) -> tuple[int, float]:
    """Its epoch and sequence. Raises ValueError if the PLC has another layout."""
    contract = 2 if numbers and numbers[0] == _MARKER else 1
    if contract != fence.contract:
        raise ValueError(
            f"shows that the PLC has contract {contract}, and this file has {fence.contract}; "
            f"set contract = {contract}, or change the PLC's program"
        )
    if len(numbers) != echo_length(fence):
        raise ValueError(
            f"holds {len(numbers)} numbers, and these MVs make {echo_length(fence)}; "
            "list every MV of the array in mvs"
        )
    epoch, sequence = numbers[:2] if contract == 1 else numbers[1:3]
    if not (0 <= epoch < _LARGEST and 0 <= sequence < _LARGEST):
        raise ValueError("does not hold an epoch and a sequence; name the fence's Echo")
    return int(epoch), sequence


def contract_warnings(standby: StandbySettings) -> Iterator[str]:
    for fence in standby.fences:
        if fence.contract == 1:
            yield (
                f"standby.fence.{fence.name}: contract 1 sends NaN for an MV that is left alone, "
                "which halts a PLC that traps invalid operations, as TwinCAT does by default; "
                "load the present SteadyloopFence.st and set contract = 2"
            )
