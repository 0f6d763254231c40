import math

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.emulator.bench import Bench
from tests.support.shell import CASES, shell

CVS = "TopEnd", "SideEnd", "TopTemp", "UpperTemp", "SideTemp", "MiddleTemp", "Bottoms"
MVS = "TopDraw", "SideDraw", "Duty"
# The least duty that holds both end points at 0 and the bottoms above -0.5.
OPTIMAL_DUTY = {1: -0.218, 2: 0.078, 3: -0.215, 4: -0.249, 5: 0.039}


def cvs(bench, minutes):
    return np.array([bench.at(60 * minutes)[f"Column.{name}"] for name in CVS])


def step(channel, minutes):
    return channel.num[0] * -math.expm1(-max(minutes - channel.delay_s, 0) / channel.den[0])


@pytest.mark.parametrize("case", CASES)
def test_a_case_has_its_gains_and_its_loads_step_at_once(case):
    bench, model = Bench(f"shell-fractionator-case-{case}"), shell(case)
    moves = 0.1, -0.2, 0.3
    for name, move in zip(MVS, moves, strict=True):
        bench[f"Column.{name}"] = move
    for minutes in (0, 3, 21.5, 40, 400):
        rows = zip(model.from_mv, model.from_dv, strict=True)
        responses = [[step(channel, minutes) for channel in mv + dv] for mv, dv in rows]
        assert cvs(bench, minutes) == pytest.approx(np.dot(responses, moves + CASES[case][1]))


@pytest.mark.parametrize("case", CASES)
def test_a_case_has_its_known_optimum(case):
    def settled(**moves):
        bench = Bench(f"shell-fractionator-case-{case}")
        for name, move in moves.items():
            bench[f"Column.{name}"] = move
        return cvs(bench, 3000)

    loaded = settled()
    gains = np.transpose([(settled(**{name: 0.5}) - loaded) / 0.5 for name in MVS])
    best = linprog([0, 0, 1], -gains[6:], loaded[6:] + 0.5, gains[:2], -loaded[:2], (-0.5, 0.5))
    assert best.fun == pytest.approx(OPTIMAL_DUTY[case], abs=5e-4)


def test_without_a_case_it_rests_until_a_load_is_written():
    bench = Bench("shell-fractionator")
    assert not cvs(bench, 100).any()
    bench["Column.UpperReflux"] = 0.5
    assert cvs(bench, 3000)[0] == pytest.approx(0.5 * 1.44)
