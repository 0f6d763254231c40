"""The table in docs/actuators.md, against actuators that misbehave at random."""

import random
import re
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import pytest

from controller.loop.actuators import Actuator, ActuatorState, follow
from controller.loop.inputs import Written
from controller.loop.signals import Signal
from tests.support.loops import mv_spec

PAGE = Path(__file__).parents[2] / "docs" / "actuators.md"
SPEC = mv_spec(separate_readback=True)
# From the writes so far and the position, the next position.
VALVES = {
    "prompt": lambda asked, at: asked[-1],
    "late": lambda asked, at: asked[-3],
    "very late": lambda asked, at: asked[-13],
    "stuck": lambda asked, at: at,
    "slow": lambda asked, at: at + 0.3 * (asked[-1] - at),
    "offset": lambda asked, at: asked[-1] + 1,
    "coarse": lambda asked, at: round(asked[-1]),
}


def states(steps):
    """After each (valve, write); a write may be None, or a `Written` that failed."""
    actuator, asked, at = Actuator(), [50.0] * 13, 50.0
    for valve, written in steps:
        asked.append(written.value if written and written.status == "Good" else asked[-1])
        at = VALVES[valve](asked, at)
        actuator = follow(SPEC, actuator, Signal(at, True), written, asked[-1], False)
        yield actuator.state.value


def at_random(seed):
    draw, value = random.Random(seed), 50.0
    for k in range(80):
        if k == 0 or draw.random() < 0.07:
            valve, size = draw.choice(list(VALVES)), draw.choice([0, 0.1, 1, 4])
        value += draw.gauss(size, size)
        yield valve, draw.choices([Written(value), None, Written(value, "Bad")], [100, 1, 1])[0]


def test_the_documented_transitions_are_exactly_those_that_happen():
    rows = re.findall(r"^\| `([a-z ]+)` \|.*\|([^|]*)\|$", PAGE.read_text(), re.MULTILINE)
    documented = {
        state: {state, "idle", "refused", *re.findall("`(.*?)`", others)} for state, others in rows
    }
    seen = defaultdict(set)
    for seed in range(600):
        for was, state in pairwise(states(at_random(seed))):
            seen[was].add(state)
    assert documented.keys() == set(ActuatorState)
    assert seen == documented


@pytest.mark.parametrize(
    ("valve", "way"),
    [
        ("prompt", ["following"]),
        ("stuck", ["deviating", "held back", "clamped"]),
        ("late", ["deviating", "late"]),
        ("offset", ["deviating"]),
    ],
)
def test_a_ramp_takes_each_kind_of_valve_to_its_state(valve, way):
    ramp = [(valve, Written(50.0 + 3 * k)) for k in range(1, 20)]
    assert list(dict.fromkeys(states(ramp))) == way
