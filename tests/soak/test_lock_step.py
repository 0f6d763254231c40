import pytest

from tests.soak.lock_step import Goal, lock_step_soak
from tests.soak.plants import LAG, PLANTS

pytestmark = [pytest.mark.tier2, pytest.mark.timeout(900)]


async def test_every_law_meets_faults_and_a_refit_until_the_journal_is_at_its_limit(tmp_path):
    await lock_step_soak(tmp_path, LAG, Goal(), seed=1, loops=len(LAG.laws))


@pytest.mark.parametrize("plant", [name for name in PLANTS if name != LAG.name])
async def test_every_kind_of_fault(tmp_path, plant):
    await lock_step_soak(tmp_path, PLANTS[plant], Goal(footprint=False, refits=False), seed=1)
