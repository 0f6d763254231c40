"""The plants that a tuning must suit: the nominal one, and those with wrong gains and delays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from controller.config.model import Entries
from controller.models.transfer import Channel, TransferFunction


class Plant(NamedTuple):
    label: str
    entries: Entries


def factors_of(mismatch: float) -> tuple[float, ...]:
    """The highest and the lowest. From 100 %, taking the share away would leave no plant."""
    if not mismatch:
        return ()
    return 1 + mismatch, 1 - mismatch if mismatch < 1 else 1 / (1 + mismatch)


def plants_around(
    nominal: Entries,
    mvs: Sequence[str],
    mismatch: float,
    singly: bool = True,
    others: Sequence[Plant] = (),
) -> list[Plant]:
    """The nominal plant comes first. A plant with no dead time has no error in it either.

    The errors are in all the MVs together, and then `singly` or else in every other MV. Each of
    the `others` follows, with errors in all its MVs together.
    """
    groups = {f"{mv}'s ": [mv] for mv in mvs} if singly else {"every other MV's ": mvs[::2]}
    plants = [Plant("as modelled", nominal)]
    found = list(_corners(nominal, {"": mvs, **groups}, mismatch))
    for label, entries in others:
        found += [Plant(label, entries), *_corners(entries, {f"{label}, with ": mvs}, mismatch)]
    for plant in found:
        if all(plant.entries != other.entries for other in plants):
            plants.append(plant)
    return plants


def _corners(
    nominal: Entries, groups: Mapping[str, Sequence[str]], mismatch: float
) -> Iterator[Plant]:
    factors = factors_of(mismatch)
    for (whose, group), gain, delay in product(groups.items(), factors, factors):
        wrong = {key: _scaled(c, gain, delay) for key, c in nominal.items() if key[1] in group}
        yield Plant(f"{whose}gains x {gain:g} and delays x {delay:g}", {**nominal, **wrong})


def _scaled(channel: Channel, gain: float, delay: float) -> Channel:
    if isinstance(channel, TransferFunction):
        num = tuple(gain * term for term in channel.num)
        return TransferFunction(num, channel.den, channel.delay_s * delay)
    # A measured series shows its dead time as a stretch that is only nearly flat.
    steps = np.cumsum((0.0, *channel.terms))
    dead = max(int(np.argmax(np.abs(steps) > 0.02 * np.abs(steps).max())) - 1, 0)
    shift = dead * (delay - 1)
    scans = np.arange(1, len(steps) + max(np.ceil(shift), 0))
    shifted = gain * np.interp(scans - shift, np.arange(len(steps)), steps)
    return replace(channel, terms=tuple(np.diff(shifted, prepend=0.0).tolist()))
