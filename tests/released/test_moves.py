"""An upgrade never retunes a plant: the same file makes the same moves."""

import pytest

from tests.released import observe
from tests.released.compare import differences, stored
from tests.released.support import RELEASES

LOOPS = [(release, loop) for release in RELEASES for loop in stored(release / "moves.json")]


@pytest.mark.parametrize(("folder", "loop"), LOOPS, ids=[f"{r.name}-{loop}" for r, loop in LOOPS])
def test_a_released_file_makes_the_released_moves(folder, loop):
    assert not differences(stored(folder / "moves.json")[loop], observe.moves(folder, loop))


def test_loops_whose_moves_were_corrected_still_run(release):
    config = release / "corrected" / "laws.toml"
    for loop in observe.loops_of(config):
        found = observe.simulation(release, config, loop)
        assert found["left_auto_s"] is None
        assert found["cv"]["Y"][24] == pytest.approx(55, abs=1)  # the step was from 50
