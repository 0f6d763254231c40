"""Warnings that the grades alone would miss, and those that the grades make needless."""

import numpy as np
import pytest

from tests.support.plant_tests import identified, noise, prbs, response


@pytest.mark.parametrize(
    ("cross", "size", "warns"), [(0.98, 0.15, True), (0.98, 0.003, False), (0.5, 0.15, False)]
)
def test_gains_that_cancel_within_their_intervals_are_warned_of(tmp_path, cross, size, warns):
    moves = [prbs(200, 5, seed) for seed in (0, 1)]
    first, second = (response(u, [1], [4, 1], delay=1) for u in moves)
    y1, y2 = np.array([[1, cross], [cross, 1]]) @ [first, second]
    cvs = {"y1": y1 + noise(200, size), "y2": y2 + noise(200, size, seed=1)}
    found = identified(tmp_path, u1=moves[0], u2=moves[1], **cvs)
    assert {channel["grade"] for channel in found["channels"]} == {"good"}
    assert any("nearly cancel" in warning for warning in found["warnings"]) == warns


@pytest.mark.parametrize(("size", "warns"), [(0.3, False), (0.7, True)])
def test_noise_alone_makes_a_poor_fit_only_when_it_rivals_the_response(tmp_path, size, warns):
    u = prbs(400, 8)
    found = identified(tmp_path, u=u, y=response(u, [1], [4, 1], delay=1) + noise(400, size))
    assert found["fit"]["y"] < 70
    assert any("Poor fit" in warning for warning in found["warnings"]) == warns
