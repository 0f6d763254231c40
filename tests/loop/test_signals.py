import math

import pytest

from controller.loop.inputs import Reading
from controller.loop.signals import Signal, check
from controller.loop.spec import SignalSpec


def judge(readings, **checks):
    spec, signal, signals = SignalSpec(name="y", **checks), Signal(), []
    for reading in readings:
        reading = reading if isinstance(reading, Reading) else Reading(reading)
        signals.append(signal := check(spec, signal, reading, 1, ""))
    return signals


def fresh_at(signals):
    return [tick for tick, signal in enumerate(signals) if signal.fresh]


@pytest.mark.parametrize(
    ("reading", "named"),
    [
        (Reading(6.0, "BadSensorFailure"), "BadSensorFailure"),
        (Reading(6.0, "UncertainLastUsableValue"), "UncertainLastUsableValue"),
        (Reading(math.nan), "finite"),
        (Reading(math.inf), "finite"),
        (Reading(11.0), "range of 0 to 10"),
    ],
)
def test_a_bad_reading_is_named_and_the_last_good_value_stands(reading, named):
    _, bad, good = judge([5.0, reading, 5.5], range=(0, 10))
    assert (bad.value, bad.fresh, bad.bad_for) == (5.0, False, 1)
    assert named in bad.fault
    assert (good.value, good.fault) == (5.5, "")


def test_good_subcodes_are_good():
    assert judge([Reading(5.0, "GoodClamped")])[0].fresh
    assert judge([Reading(5.0, "Good [High]")])[0].fresh


@pytest.mark.parametrize("spike", [[9.0], [9.0, 9.0], [9.0, 1.0, 9.0, 1.0]])
def test_a_spike_is_never_used(spike):
    signals = judge([5.0, *spike, 5.1], max_jump=0.5)
    assert [signal.value for signal in signals] == [5.0] * (1 + len(spike)) + [5.1]


def test_a_jump_that_lasts_is_believed_at_its_third_sample():
    assert fresh_at(judge([5.0, 9.0, 9.1, 9.0, 9.1], max_jump=0.5)) == [0, 3, 4]


def test_a_signal_may_move_on_while_it_cannot_be_read():
    assert judge([5.0, math.nan, math.nan, 6.4], max_jump=0.5)[-1].fresh


def test_a_value_that_stands_still_is_frozen_until_it_moves():
    signals = judge([5.0, 5.0, 5.0, 5.0, 5.0, 5.1], frozen_ticks=3)
    assert fresh_at(signals) == [0, 1, 2, 5]
    assert "frozen" in signals[3].fault


def test_a_timestamp_that_stands_still_is_stale():
    signals = judge([Reading(5.0, stamp=t) for t in (1, 2, 2, 2, 3)], stale_ticks=2)
    assert fresh_at(signals) == [0, 1, 2, 4]
    assert "stale" in signals[3].fault


@pytest.mark.parametrize(
    "reading",
    [
        lambda tick: Reading(5.0 + tick // 15),
        lambda tick: Reading(5.0 + tick // 15, stamp=tick),
        lambda tick: Reading(5.0, stamp=tick // 15),
        lambda tick: Reading(5.0 + tick, "BadWaitingForInitialData" if tick % 15 else "Good"),
    ],
    ids=["no stamps", "every read stamped", "same value again", "bad in between"],
)
def test_an_analyser_is_fresh_on_new_samples_only_and_sound_in_between(reading):
    signals = judge([reading(tick) for tick in range(40)], update_ticks=15)
    assert fresh_at(signals) == [0, 15, 30]
    assert not any(signal.fault for signal in signals)


def test_an_analyser_is_bad_only_once_a_sample_is_overdue():
    signals = judge([5.0] * 20, update_ticks=15, frozen_ticks=2)
    assert [signal.bad_for for signal in signals[15:]] == [0, 0, 1, 2, 3]


def test_an_analysers_spike_is_not_confirmed_by_being_held():
    readings = [5.0] * 15 + [9.0] * 15 + [5.1]
    signals = judge(readings, update_ticks=15, max_jump=0.5)
    assert {signal.value for signal in signals} == {5.0, 5.1}
