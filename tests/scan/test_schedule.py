import pytest

from controller.scan.schedule import Schedule


def schedule_of(*periods):
    schedule = Schedule()
    schedule.set_periods(periods, 1000.0)
    return schedule


def test_lateness_does_not_add_up():
    schedule = schedule_of(0.1)
    for _ in range(100_000):
        (scan_class,), lateness = schedule.take_due(schedule.deadline + 0.03)
    assert (scan_class.missed, lateness) == (0, pytest.approx(0.03))
    assert schedule.deadline == pytest.approx(11_000, abs=1e-9)


def test_periods_that_coincide_share_a_tick():
    schedule = schedule_of(0.3, 0.1)
    ticks = [[b.period_s for b in schedule.take_due(schedule.deadline)[0]] for _ in range(300)]
    assert ticks == [[0.1, 0.3], [0.1], [0.1]] * 100


def test_a_stall_loses_its_ticks_and_brings_no_burst():
    schedule = schedule_of(1.0)
    schedule.take_due(1000.0)
    (scan_class,), _ = schedule.take_due(1004.2)
    assert (scan_class.missed, schedule.deadline) == (3, 1005.0)
    assert schedule.take_due(1004.3)[0] == []


def test_a_tick_is_given_up_when_the_next_is_nearer():
    schedule = schedule_of(1.0)
    schedule.take_due(1000.0)
    assert schedule.take_due(1001.9)[0] == []
    (scan_class,), _ = schedule.take_due(1002.0)
    assert scan_class.missed == 1


def test_a_new_period_leaves_the_others_on_their_grid():
    schedule = schedule_of(0.5, 7.0)
    schedule.take_due(1000.0)
    schedule.set_periods([0.5, 60.0], 1000.2)
    assert [scan_class.period_s for scan_class in schedule.take_due(1000.5)[0]] == [0.5, 60.0]
    assert 7.0 not in schedule.classes
