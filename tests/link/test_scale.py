import itertools
import json
import math
import random

import pytest

from controller.config.loops import build_loop
from controller.errors import InputError
from controller.link.numbers import NUMBER_TYPES, fitted
from controller.link.ports import Port
from controller.link.survey import survey
from controller.loop.inputs import CANNOT_FALL, Action, Command, Reading, Written
from controller.loop.scale import Scale
from controller.loop.spec import Mode
from tests.support.plc import Tag, plc

PER_CENT = {"raw": [0, 27648], "to": [0, 100]}


def loop(name="loop", cv=(), mv=(), gain=1, law=(), **more):
    definition = {
        "plant": "plc",
        "period": "1 s",
        "start_in": "auto",
        "cv": {"y": {"tag": "y", "range": [0, 100], "setpoint": 60, **dict(cv)}},
        "mv": {"u": {"tag": "u", "limits": [0, 100], **dict(mv)}},
        "model": {"time_unit": "s", "y": {"u": f"{gain} / (5s + 1)"}},
        "law": {"type": "imc", **dict(law)},
    }
    return build_loop(name, definition | more)


def run(config, tags, plant=lambda tags: None, scans=60, commands=()):
    """Through Int32 tags. Returns the last result, and the counts that were written."""
    port, state, written, counts = Port(config), config.loop.initial_state(), (), []
    for scan in range(scans):
        readings = {tag: Reading(float(raw)) for tag, raw in tags.items()}
        inputs = port.inputs(readings, written, commands=commands if scan == 2 else ())
        state, result = config.loop.step(state, inputs)
        outcomes = {}
        for move in port.moves(result, (), inputs.written):
            tags[move.tag] = fitted(NUMBER_TYPES["Int32"], move.value, move.limits, move.reach)
            outcomes[move.tag] = Written(float(tags[move.tag]))
            counts.append(tags[move.tag])
        written = port.written(outcomes)
        plant(tags)
    return result, counts


def test_readings_of_every_kind_of_signal_are_scaled():
    current = {"raw": [4000, 20000], "to": [-50, 150]}
    dv = {
        "d": {"tag": "d", "scale": current},
        "c": {"value": "a + b", "inputs": {"a": {"tag": "d", "scale": current}, "b": "d"}},
    }
    mv = {"scale": PER_CENT, "readback": "rb", "readback_scale": {"raw": [0, 1], "to": [100, 0]}}
    model = {"time_unit": "s", "y": {"u": "1 / (5s + 1)", "d": "0", "c": "0"}}
    port = Port(loop(cv={"scale": PER_CENT}, mv=mv, dv=dv, model=model))
    raw = {"y": Reading(6912, "Good", 7), "rb": Reading(0.25, "Good [High]"), "d": Reading(8000)}
    inputs = port.inputs(raw)
    assert inputs.cv == (Reading(25, "Good", 7),)
    assert inputs.mv == (Reading(75, "Good [Low]"),)
    assert inputs.windup == (CANNOT_FALL,)
    assert [reading.value for reading in inputs.dv] == [0, 8000]


def test_the_raw_limits_hold_every_count_within_the_limits_and_no_other():
    draw = random.Random(1)
    for _ in range(2000):
        first = draw.choice([0, 4000, 5530, -32768])
        last = draw.choice([16383, 20000, 27648, 65535])
        scale = Scale(first, last, *(round(draw.uniform(-500, 500), 1) for _ in range(2)))
        if scale.low == scale.high:
            continue
        assert (scale.value(first), scale.value(last)) == (scale.low, scale.high)
        on_a_count = scale.value(draw.randint(first, last))
        low, high = sorted([scale.high, draw.choice([scale.low, on_a_count, draw.random()])])
        bottom, top = scale.raw_limits((low, high))
        for count in (round(end) + n for end in (bottom, top) for n in (-1, 0, 1)):
            assert (bottom <= count <= top) == (low <= scale.value(count) <= high)


@pytest.mark.parametrize("to", [[0, 100], [100, 0]])
@pytest.mark.parametrize("lag", [0, 0.2])
@pytest.mark.parametrize("stuck_at", [0, 100])
def test_rounding_to_counts_passes_neither_a_limit_nor_the_rate(to, lag, stuck_at):
    """One count is 100/255, so the rate is 2.6 counts, and neither limit is on a count."""
    mv = {"scale": {"raw": [0, 255], "to": to}, "limits": [40.1, 59.9], "max_rate": "1.02 per s"}
    mv |= {"readback": "rb", "readback_tolerance": 5} if lag else {}

    def valve(tags):
        tags["rb"] += (1 - lag) * (tags["u"] - tags["rb"])

    _, counts = run(loop(mv=mv), {"y": stuck_at, "u": 128, "rb": 128}, valve)
    values = [to[0] + (to[1] - to[0]) * count / 255 for count in [128, *counts]]
    assert max(abs(b - a) for a, b in itertools.pairwise(values)) <= 1.02
    assert all(40.1 <= value <= 59.9 for value in values)
    assert values[-1] == pytest.approx(40.1 if stuck_at else 59.9, abs=100 / 255)


RAMPED = {"max_rate": "2.6 per s", "readback": "rb", "readback_tolerance": 5}


def test_rounding_keeps_the_rate_when_the_read_back_runs_ahead_of_the_writes():
    def valve(tags):
        tags["rb"] = math.ceil(tags["u"] / 4) * 4

    _, counts = run(
        loop(mv=RAMPED | {"readback_tolerance": 0.5}), {"y": 0, "u": 12, "rb": 12}, valve
    )
    assert max(abs(b - a) for a, b in itertools.pairwise([12, *counts])) == 2
    assert counts[-1] == 100


def test_a_plant_test_in_counts_keeps_the_rate_and_ends_where_it_began():
    plan = {"version": 1, "name": "a", "lead_s": 2, "switch_s": 30, "tail_s": 1}
    plan |= {"moves": {"u": {"amplitude": 40, "pattern": "+"}}, "bands": {"y": [0, 100]}}
    start = (Command(1, Action.START_TEST, "", json.dumps(plan)),)
    config, tags = loop(mv=RAMPED, start_in="off"), {"y": 50, "u": 45, "rb": 45}
    result, counts = run(config, tags, lambda tags: tags.update(rb=tags["u"]), 80, start)
    assert max(abs(b - a) for a, b in itertools.pairwise([45, *counts])) == 2
    assert (max(counts), counts[-1], result.test.phase) == (85, 45, "complete")


def test_an_mv_outside_its_limits_returns_within_its_rate():
    assert fitted(NUMBER_TYPES["Int16"], 100.5, (0, 100.5), (100.4, 105.6)) == 101


def test_moves_of_less_than_a_coarse_count_add_up():
    """A count is 40 rpm and moves the CV by 0.4, which must end within that of its setpoint."""
    mv = {"scale": {"raw": [0, 250], "to": [0, 10000]}, "limits": [0, 10000]}
    slow = {"type": "pid", "gain": 20, "integral_time": "5 s"}

    def plant(tags):
        tags["y"] += 0.18 * (0.4 * tags["u"] - tags["y"])

    tags = {"y": 58.0, "u": 145}
    run(loop(mv=mv, gain=0.01, law=slow), tags, plant, scans=250)
    assert tags["y"] == pytest.approx(60, abs=0.4)


def test_an_mv_that_a_wrong_scale_puts_far_out_is_never_written():
    config = loop(mv={"scale": {"raw": [0, 1000], "to": [0, 100]}})
    result, counts = run(config, {"y": 50, "u": 13824}, scans=5)
    assert counts == []
    assert result.mode is not Mode.AUTO


def test_a_new_scale_is_a_new_sensor():
    assert loop(cv={"scale": PER_CENT}).swaps_a_sensor_of(loop())
    assert not loop(cv={"scale": PER_CENT}).swaps_a_sensor_of(loop(cv={"scale": PER_CENT}))


@pytest.mark.parametrize(
    ("mv", "words"),
    [
        ({"scale": 0.1}, "mv.u.scale: must be a table such as"),
        ({"scale": {"raw": [0, 10]}}, "scale.to: missing; add to ="),
        ({"scale": {"raw": [5, 5], "to": [0, 1]}}, "scale.raw: must be two different numbers"),
        ({"scale": {"raw": [0, 5], "to": [0, float("inf")]}}, "scale.to"),
        ({"readback_scale": PER_CENT}, "needs a readback"),
    ],
)
def test_a_malformed_scale_is_refused(mv, words):
    with pytest.raises(InputError, match=words):
        loop(mv=mv)


async def test_check_online_shows_scaled_values_and_names_each_wrong_scale():
    loops = [
        loop("sound", {"scale": PER_CENT}, {"scale": PER_CENT}),
        loop("a", {"scale": {"raw": [0, 1000], "to": [0, 100]}}, {"scale": PER_CENT, "tag": "b"}),
        loop("b", {}, {"scale": {"raw": [0, 65535], "to": [0, 400]}}),
        loop("c", {"scale": PER_CENT}, {"scale": PER_CENT, "max_rate": "0.1 per min"}),
    ]
    async with plc(y=Tag(6912, "Int16"), u=Tag(13824, "Int16"), b=Tag(5, "Byte")) as server:
        found = {finding.key: finding for finding in await survey(server.settings(), loops)}
    assert [found[f"loop.sound.{key}.tag"].value for key in ("cv.y", "mv.u")] == [25, 50]
    expected = {
        "loop.a.cv.y.tag": "it holds 6912, which its scale makes 691.2, outside 0 to 100",
        "loop.a.mv.u.tag": "Byte cannot hold 0 to 27648, the limits in counts",
        "loop.b.mv.u.tag": "Int16 cannot hold the scale's raw 0 to 65535",
        "loop.c.mv.u.tag": "cannot move by less than 0.0036169",
    }
    problems = {key: finding.problem for key, finding in found.items() if finding.problem}
    assert problems.keys() == expected.keys()
    assert all(words in problems[key] for key, words in expected.items()), problems
    assert "add a scale" in found["loop.b.cv.y.tag"].warning
    assert server.writes == []


@pytest.mark.parametrize(("held", "is_refused"), [(45.0, True), (0.0, False), (9.0, False)])
async def test_check_online_tells_a_needless_scale_from_a_closed_valve(held, is_refused):
    config = loop(mv={"scale": PER_CENT, "limits": [20, 80]})
    async with plc(y=Tag(50.0), u=Tag(held)) as server:
        _, mv = await survey(server.settings(), [config])
    assert ("remove the scale" in mv.problem, bool(mv.problem)) == (is_refused, is_refused)
    assert is_refused or "outside 20 to 80" in mv.warning
