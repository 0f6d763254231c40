"""The edges of each check on a reading."""

import math

import pytest

from controller.loop.inputs import Reading
from controller.loop.signals import Signal, check
from controller.loop.spec import SignalSpec

NAN = math.nan


def checked(readings, ticks=1, **keys):
    """Each scan's signal. A bare number is a Good reading, and text is a fault of the plant."""
    spec, signals = SignalSpec(name="y", **keys), [Signal()]
    for each in readings:
        lost = each if isinstance(each, str) else ""
        reading = each if isinstance(each, Reading) else Reading(NAN if lost else each)
        signals.append(check(spec, signals[-1], reading, ticks, lost))
    return signals[1:]


def verdicts(readings, **keys):
    """A letter a scan: fresh, held between an analyser's samples, or bad."""
    signals = checked(readings, **keys)
    assert not any(signal.fresh and signal.fault for signal in signals)
    return "".join("F" if s.fresh else "b" if s.fault else "h" for s in signals)


def stamped(*pairs):
    return [Reading(value, stamp=stamp) for value, stamp in pairs]


BAD = Reading(50.0, "BadSensorFailure")


@pytest.mark.parametrize(
    ("readings", "keys", "expected"),
    [
        ([0, 10, -0.001, 10.001], {"range": (0, 10)}, "FFbb"),
        ([NAN, math.inf, -math.inf, 1], {}, "bbbF"),
        ([BAD, Reading(1, "Uncertain"), Reading(1, "GoodClamped")], {}, "bbF"),
        ([Reading(1, "GoodLocalOverride")], {}, "b"),
        ([Reading(1, "GoodLocalOverride")], {"accept_override": True}, "F"),
        ([1, 1, 1, 1, 2, 2], {"frozen_ticks": 2}, "FFbbFF"),
        ([1, 1, 2], {"frozen_ticks": 2, "ticks": 2}, "FbF"),
        (stamped((1, 5), (2, 5), (3, 5), (4, 6), (5, 6)), {"stale_ticks": 2}, "FFbFF"),
        ([0, 1, 3, 1], {"max_jump": 1}, "FFbF"),
        ([-5, 5], {"max_jump": 1}, "Fb"),
        ([0, 5, 6, 7, 7], {"max_jump": 1}, "FbbFF"),
        ([0, 5, 7, 7, 7], {"max_jump": 1}, "FbbbF"),
        ([0, 5, 0, 5, 5, 5], {"max_jump": 1}, "FbFbbF"),
        ([0, 5, 5, BAD, 5, 5, 5], {"max_jump": 1}, "FbbbbbF"),
        # While it could not be read, it may have moved by max_jump each scan.
        ([10, BAD, BAD, 13], {"max_jump": 1}, "FbbF"),
        ([10, BAD, BAD, 13.5], {"max_jump": 1}, "Fbbb"),
        ([10, 50, 11.5], {"max_jump": 1}, "Fbb"),
        # An analyser.
        ([1] * 6, {"update_ticks": 3}, "Fhhhhb"),
        ([1] * 24, {"update_ticks": 20}, "F" + "h" * 22 + "b"),
        ([1] * 18, {"update_ticks": 15}, "F" + "h" * 16 + "b"),
        ([BAD, 1, BAD, 2], {"update_ticks": 3}, "bFhF"),
        ([1, BAD, 50, 50], {"update_ticks": 3}, "FhFh"),
        ([1, BAD, 1], {"update_ticks": 3}, "Fhh"),
        (stamped((1, 1), (1, 1), (1, 1), (1, 2), (1, 2)), {"update_ticks": 5}, "FhhFh"),
        (stamped((1, 1), (1, 1), (1, 2), (1, 3)), {"update_ticks": 5}, "Fhhh"),
        ([1, 9, 9, 9, 9.1, 9.2], {"update_ticks": 9, "max_jump": 1}, "FhhhhF"),
        ([1] * 5 + [BAD] * 2 + [2.5], {"update_ticks": 2, "max_jump": 1}, "Fhhhbbbb"),
    ],
    ids=str,
)
def test_a_reading_is_used_only_if_it_passes_every_check(readings, keys, expected):
    assert verdicts(readings, **keys) == expected


@pytest.mark.parametrize(("key", "word"), [("frozen_ticks", "frozen"), ("stale_ticks", "stale")])
def test_an_analyser_may_stand_still_for_its_interval_as_well(key, word):
    faults = [s.fault for s in checked([1] * 7, update_ticks=2, **{key: 3})]
    assert [word in fault for fault in faults].index(True) == (5 if word == "frozen" else 4)


def test_the_last_good_value_is_kept_and_faults_are_timed_in_ticks():
    signals = checked([7, "no link", "no link", BAD, 8], ticks=2)
    assert [(s.value, s.fresh, s.bad_for, s.age) for s in signals] == [
        (7, True, 0, 0),
        (7, False, 2, 2),
        (7, False, 4, 4),
        (7, False, 6, 6),
        (8, True, 0, 0),
    ]
    assert (signals[1].fault, signals[3].fault) == ("no link", "has status BadSensorFailure")
    assert [s.bad_for for s in checked([1, 1], update_ticks=3)] == [0, 0]


def test_a_restart_forgets_the_value_but_not_how_long_it_has_stood():
    *_, last = checked(stamped((1, 5), (1, 5), (1, 5)))
    again = last.restarted()
    assert math.isnan(again.value)
    assert (again.raw, again.raw_for, again.stamp, again.stamp_for) == (1, 2, 5, 2)
