"""Each limit on a model, a law or a search is stated in the docs as the code has it."""

from pathlib import Path

import pytest

from controller.config.model import MAX_SERIES_TERMS
from controller.config.schema.schedule import MAX_POINTS
from controller.laws import defaults
from controller.laws.predictive.dynamics import MAX_SETTLING_PERIODS
from controller.laws.predictive.horizon import MAX_MOVES
from controller.laws.predictive.inference import MAX_STATES
from controller.laws.schedule_design import MAX_DESIGNS
from controller.models.parser import MAX_LENGTH, MAX_ORDER
from controller.models.transfer import MAX_DELAY_PERIODS
from controller.workbench.tuning import job
from tests.support.configs import bare_loop, saved, steadyloop

LIMITS = [
    ("configuration", f"{MAX_LENGTH:,} characters, order {MAX_ORDER}"),
    ("configuration", f"{MAX_DELAY_PERIODS:,} periods of dead time"),
    ("configuration", f"{MAX_SERIES_TERMS:,} terms"),
    ("imc", f"{MAX_DELAY_PERIODS:,} periods of dead time, or terms"),
    ("imc", f"{MAX_SETTLING_PERIODS:,} periods to settle"),
    ("imc", f"{MAX_MOVES:,} moves in a plan"),
    ("unmeasured-loads", f"{MAX_STATES} states"),
    ("schedules", f"{MAX_POINTS} points"),
    ("schedules", f"{MAX_DESIGNS} designs"),
    ("design-checks", f"{defaults.MAX_MEMORY:,} periods of dead time"),
    ("tuning", f"{job.MAX_DELAY_PERIODS:,} periods of dead time"),
    ("tuning", f"{job.MAX_SCANS:,} scans"),
]


@pytest.mark.parametrize(("page", "words"), LIMITS)
def test_the_docs_state_the_limit(page, words):
    text = (Path(__file__).parents[1] / "docs" / f"{page}.md").read_text()
    assert f" {words}" in " ".join(text.split())


def test_a_dead_time_beyond_the_limit_is_refused_with_the_limit(tmp_path):
    text = bare_loop(f"exp(-{MAX_DELAY_PERIODS + 1}s) / (10s + 1)", 'type = "imc"')
    done = steadyloop("check", saved(tmp_path, text))
    assert done.code == 2
    assert f"{MAX_DELAY_PERIODS} periods" in done.err
