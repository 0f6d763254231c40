"""How many loops, and how short a period, hold without an overrun."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import cache

from benchmarks.peers import tag_by_tag
from benchmarks.report import Row, Unsound, ms, note, verdict
from benchmarks.rig import Tags, running_singles, single_plants

PERIOD_S = 0.1
PERIODS_S = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1)
_MOST_TRIALS = 10
_SAMPLE = 300
_WARM_UP_S = 4  # the first scans look up every tag; the script's first is not counted either
_TARGETS: dict[Tags, tuple[str, int]] = {
    "single": ("single tags", 8),
    "arrays": ("array tags", 15),
    "modbus": ("Modbus blocks", 15),
}


def most_loops(quick: bool, tags: Tags = "single") -> list[Row]:
    seconds, within = (3, 1.5) if quick else (8, 1.05)
    theirs, (how, times) = _most_for_script(seconds, within), _TARGETS[tags]
    guess = _likely_count(tags)
    ours = largest(lambda n: service_holds(n, PERIOD_S, seconds, tags), guess, within)
    return [
        Row(
            f"IMC loops held at {ms(PERIOD_S)} for {seconds} s, one worker, journal on: {how}",
            str(ours),
            f"a script, tag by tag: {theirs}",
            f"{times} times as many",
            verdict(ours >= times * theirs, f"{ours / theirs:.1f} times"),
        )
    ]


def _likely_count(tags: Tags) -> int:
    """Where to begin the search: so many loops would nearly fill the period."""
    with running_singles(_SAMPLE, 3 * PERIOD_S, workers=1, tags=tags) as rig:
        each_s = rig.mean_tick_s(2) / _SAMPLE
    note(f"  a loop takes {each_s * 1e6:.0f} µs of a tick, among {_SAMPLE}")
    return math.ceil(0.9 * PERIOD_S / each_s)


@cache  # the rows of one run share it
def _most_for_script(seconds: float, within: float) -> int:
    if held := largest(lambda count: script_holds(count, seconds), 80, within):
        return held
    raise Unsound("the script held no loops; the machine is too busy")


def shortest_period(quick: bool) -> list[Row]:
    seconds = 3 if quick else 10
    held = next((period for period in PERIODS_S if service_holds(1, period, seconds)), None)
    tried = ", ".join(f"{period * 1e3:g}" for period in PERIODS_S)
    work = f"The shortest period that one loop holds for {seconds} s, of {tried} ms"
    return [Row(work, ms(held) if held else "none")]


def largest(holds: Callable[[int], bool], guess: int, within: float) -> int:
    """The largest count seen to hold, found to within this factor if the trials last."""
    held, failed, count, stride = 0, math.inf, guess, within
    for _ in range(_MOST_TRIALS):
        held, failed = (count, failed) if holds(count) else (held, count)
        if failed <= max(held * within, held + 1):
            break
        if held and failed < math.inf:
            count = round(math.sqrt(held * failed))
        else:  # a good guess takes two trials, and a poor one ever longer strides
            count = (
                max(math.floor(count * stride), count + 1) if held else math.ceil(count / stride)
            )
            stride *= stride
    return held


def script_holds(count: int, seconds: float) -> bool:
    with single_plants(count, PERIOD_S) as endpoint:
        held = asyncio.run(tag_by_tag.holds(endpoint, count, PERIOD_S, seconds))
    note(f"  the script {'held' if held else 'did not hold'} {count}")
    return held


def service_holds(count: int, period_s: float, seconds: float, tags: Tags = "single") -> bool:
    try:
        with running_singles(count, period_s, workers=1, tags=tags) as rig:
            time.sleep(_WARM_UP_S)
            held = rig.holds(seconds)
    except Unsound as why:  # so overloaded that it tripped as it started
        note(f"  {why}")
        held = False
    note(f"  the service {'held' if held else 'did not hold'} {count} at {ms(period_s)}")
    return held
