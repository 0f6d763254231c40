"""A test that sizes its own moves, in the loop's step, on plants of very different gains."""

import numpy as np
import pytest

from controller.loop.inputs import Reading
from controller.loop.plan import Moves, Plan, parse_plan
from controller.loop.snapshot import restore, snapshot
from controller.workbench.excitation.patterns import prbs
from tests.loop.test_excitation import bench_for

BAND = {"y": (340.0, 360.0)}
PLAN = Plan("sized", 10.0, 3.0, 5.0, {"u": Moves(4.0, prbs(63, 1)[0])}, BAND, start_at=0.01)


def conducted(gain, pole=0.8, load=lambda scan: 0.0, plan=PLAN):
    """On a lag behind two scans of dead time. Returns the end, and the MV's and CV's changes."""
    bench, moves, changes = bench_for(plan), [0.0] * 3, [0.0]
    while (
        test := bench.scan(cv=(Reading(350 + changes[-1] + load(len(changes))),)).test
    ).phase.active:
        moves.append(bench.mv[0] - 63)
        changes.append(pole * changes[-1] + 0.2 * gain * moves[-3])
    return bench, test.phase, np.abs(moves), np.abs(changes)


@pytest.mark.parametrize(("gain", "pole"), [(5, 0.8), (-30, 0.8), (100, 0.8), (2, 1.0)])
def test_the_cv_uses_a_good_part_of_its_band_where_full_moves_would_leave_it(gain, pole):
    assert conducted(gain, pole, plan=PLAN._replace(start_at=1.0))[1] == "aborted"
    bench, phase, moves, changes = conducted(gain, pole)
    assert phase == "complete"
    assert 2.5 < changes.max() < 10
    assert moves[moves > 0][0] == pytest.approx(0.04)
    assert bench.mv == [63]


def test_moves_reach_the_amplitude_and_no_more_in_spite_of_noise():
    noise = np.random.default_rng(1).standard_normal(1000)
    _, phase, moves, _ = conducted(0.1, load=noise.__getitem__)
    assert (phase, moves.max()) == ("complete", 4)


def test_a_load_early_on_does_not_keep_the_moves_small():
    _, phase, moves, _ = conducted(0.1, load=lambda scan: 4.0 * (scan > 14))
    assert (phase, moves.max()) == ("complete", 4)


def test_the_plan_and_the_state_are_stored_whole():
    assert parse_plan(PLAN.text()) == PLAN
    bench = bench_for(PLAN)
    bench.scan(30)
    assert 0.01 < bench.state.test.sizing.share < 1
    assert restore(snapshot(bench.state)).test.sizing == bench.state.test.sizing
