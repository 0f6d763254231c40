"""Which loops of a tick are stepped together."""

from types import SimpleNamespace

from controller.scan.batch import GROUP_SIZE, GROUP_SIZE_ALONE, Batch


def runner(name, unit=(), size=1):
    spec = SimpleNamespace(cvs=range(size), mvs=range(size))
    return SimpleNamespace(name=name, unit=unit, spec=spec)


def groups(runners, is_alone=False):
    return [[each.name for each in group] for group in Batch(runners, (), is_alone).groups]


def test_each_loop_of_a_unit_is_stepped_after_the_one_before_it_has_finished():
    unit = ("outer", "middle", "inner")
    runners = [runner("a"), *(runner(name, unit) for name in unit), runner("b")]
    assert groups(runners) == [["a", "outer"], ["middle"], ["inner", "b"]]


def test_a_large_loop_keeps_no_group_from_yielding():
    runners = [runner("a"), runner("large", size=30), runner("b"), runner("c")]
    assert groups(runners, is_alone=True) == [["a"], ["large"], ["b", "c"]]


def test_groups_are_smaller_while_other_ticks_may_be_waiting():
    runners = [runner(n) for n in range(300)]
    for is_alone, size in ((False, GROUP_SIZE), (True, GROUP_SIZE_ALONE)):
        found = groups(runners, is_alone)
        assert max(map(len, found)) == size
        assert [name for group in found for name in group] == list(range(300))
