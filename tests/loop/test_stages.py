"""Taking many loops through a scan a stage at a time changes nothing."""

from controller.journal.codec import to_json
from controller.loop.inputs import ScanInputs
from controller.loop.snapshot import snapshot
from controller.loop.stages import GROUP_SIZE, in_groups, interleaved
from tests.support.random_scans import loops, scans


def test_interleaved_loops_give_the_bits_of_single_steps_even_where_they_share_a_law():
    pairs = enumerate(loops() * 3)
    runs = [(loop, list(scans(loop, seed))) for seed, loop in pairs]
    states = [loop.initial_state() for loop, _ in runs]
    for n in range(len(runs[0][1])):
        stages = {k: loop.stages(states[k], run[n][0]) for k, (loop, run) in enumerate(runs)}
        outcomes = interleaved(stages)
        assert list(outcomes) == list(stages)
        for k, (state, result) in outcomes.items():
            states[k] = state
            _, expected_state, expected = runs[k][1][n]
            assert repr(result) == repr(expected)
            assert to_json(snapshot(states[k])) == to_json(snapshot(expected_state))


def test_a_scan_that_fails_troubles_no_other():
    loop = loops()[0]
    inputs, _, expected = next(scans(loop, 0))
    given = {"before": inputs, "broken": ScanInputs((), ()), "after": inputs}
    outcomes = interleaved({k: loop.stages(loop.initial_state(), v) for k, v in given.items()})
    assert isinstance(outcomes.pop("broken"), IndexError)
    assert [repr(result) for _, result in outcomes.values()] == [repr(expected)] * 2


def test_a_group_is_limited_by_its_loops_sizes():
    sizes = dict(enumerate([1, 1, GROUP_SIZE - 2, 1, 3 * GROUP_SIZE, GROUP_SIZE, 0]))
    begun = set()

    def work(key):
        begun.add(key)
        yield
        beside = set(begun)
        yield
        begun.discard(key)
        return beside

    found = dict(in_groups({key: work(key) for key in sizes}, sizes.get))
    assert list(found.values()) == [{0, 1, 2}] * 3 + [{3}, {4}] + [{5, 6}] * 2
