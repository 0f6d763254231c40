"""The shape and the timing of a test signal, from a rough settling time."""

import math
from enum import StrEnum
from typing import NamedTuple

from controller.config.units import format_duration
from controller.errors import InputError

# The feedback taps of a maximal-length shift register, by its length.
_TAPS = {3: (2,), 4: (3,), 5: (3,), 6: (5,), 7: (6,), 8: (7, 6, 1), 9: (5,), 10: (7,)}
MAX_SWITCHES = 1023
SWITCHES_TO_SETTLE = 6
PULSES_TO_SETTLE = 4
FEWEST_SCANS = 120  # in a PRBS, so that the noise averages out
FEWEST_LEAD_SCANS = 10
LONGER_IN_AUTO = 4  # the moves are gentler, and must be told from those that answer loads
DEFAULT_STAIRS, MAX_STAIRS = 8, 50


class Kind(StrEnum):
    STEP = "step"
    PULSE = "pulse"
    PRBS = "prbs"
    STAIRS = "stairs"


class Shape(NamedTuple):
    """Times are scans."""

    lead: int
    switch: int
    tail: int
    patterns: list[str]  # one for each MV; none for stairs, which depend on where the MVs stand

    def times_s(self, period_s: float) -> tuple[float, float, float]:
        lead, switch, tail = (float(f"{ticks * period_s:.12g}") for ticks in self[:3])
        return lead, switch, tail


def shape(
    kind: Kind,
    mvs: int,
    period_s: float,
    settling_s: float,
    switch_s: float | None = None,
    duration_s: float | None = None,
    in_auto: bool = False,
) -> Shape:
    """`duration_s` is that of the moves, without the rests before and after them."""
    settle = math.ceil(settling_s / period_s)
    lead = max(FEWEST_LEAD_SCANS, settle // 4)
    given = None if switch_s is None else max(1, round(switch_s / period_s))
    if kind is Kind.PRBS:
        switch = given or max(round(settle / SWITCHES_TO_SETTLE), min(2, settle))
        if duration_s is None:
            # Each MV is a settling time or more ahead of the next, so their effects come apart.
            needed = max(31, FEWEST_SCANS / switch, (mvs + 2) * settle / switch)
            needed *= LONGER_IN_AUTO if in_auto else 1
            switches = min(2 ** math.ceil(math.log2(needed + 1)) - 1, MAX_SWITCHES)
        else:
            switches = round(duration_s / period_s / switch)
            _check_switches(switches, mvs, switch * period_s)
        return Shape(lead, switch, settle // 2 + 1, prbs(switches, mvs))

    if duration_s is not None:
        raise InputError(f"--duration: is for a PRBS; time {kind} tests with --switching-time")
    if kind is Kind.STAIRS:
        return Shape(lead, given or settle, given or settle, [])
    switch = given or (settle if kind is Kind.STEP else math.ceil(settle / PULSES_TO_SETTLE))
    rests = 1 if kind is Kind.STEP else min(math.ceil(settle / switch), MAX_SWITCHES // mvs)
    patterns = ["0" * (1 + rests) * turn + "+" for turn in range(mvs)]
    return Shape(lead, switch, switch if kind is Kind.STEP else settle, patterns)


def stairs(down: float, up: float, count: int) -> list[float]:
    """Offsets from the start: up to `up`, down to `down`, and up again to the stair below the
    start. About `count` stairs lie between the two ends, and each is taken both ways."""
    height = (up - down) / count
    above, below = (
        [end * n / many for n in range(1, many + 1)]
        for end, many in ((up, round(up / height)), (down, round(-down / height)))
    )
    between = [0.0] if above and below else []
    return [*above, *above[-2::-1], *between, *below, *below[-2::-1]]


def prbs(switches: int, mvs: int) -> list[str]:
    """Evenly shifted copies of one maximal-length sequence, which are all but uncorrelated."""
    order = (switches + 1).bit_length() - 1
    bits, length = [1] * order, 2**order - 1
    while len(bits) < length:
        bits.append((bits[-order] + sum(bits[tap - order] for tap in _TAPS[order])) % 2)
    shifts = [mv * length // mvs for mv in range(mvs)]
    return ["".join("-+"[bits[(n + shift) % length]] for n in range(switches)) for shift in shifts]


def _check_switches(switches: int, mvs: int, switch_s: float) -> None:
    fewest = 2 ** (3 * mvs + 1).bit_length() - 1
    if not fewest <= switches <= MAX_SWITCHES:
        shortest, longest = (format_duration(n * switch_s) for n in (fewest, MAX_SWITCHES))
        raise InputError(
            f"--duration: with a switch every {format_duration(switch_s)}, it must lie between"
            f" {shortest} and {longest}; change it, or --switching-time"
        )
