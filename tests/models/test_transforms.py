"""Transforms against numpy's and scipy's own functions."""

import math
import pickle

import numpy as np
import pytest
from scipy.special import logit

from controller.models.transforms import Log, Logit, Sqrt, Table

VALVE = ((0, 3.3), (50, 18.3), (100, 100))
FALLING = ((0, 9), (20, 4), (70, 3), (100, -5))
CASES = {
    "log": (Log((0.01, 5)), (0.01, 5), np.log),
    "sqrt": (Sqrt((0, 40)), (0, 40), np.sqrt),
    "fraction": (Logit((0.001, 0.999)), (0.001, 0.999), logit),
    "percent": (Logit((1, 99.9), (0, 100)), (1, 99.9), lambda x: logit(x / 100)),
    "table": (Table(VALVE), (0, 100), lambda x: np.interp(x, *zip(*VALVE, strict=True))),
    "falling": (Table(FALLING), (0, 100), lambda x: np.interp(x, *zip(*FALLING, strict=True))),
}
each = pytest.mark.parametrize(("curve", "span", "reference"), CASES.values(), ids=CASES)


@each
def test_over_its_span_a_transform_is_its_formula(curve, span, reference):
    values = np.linspace(*span, 201)
    assert [curve.forward(x) for x in values] == pytest.approx(reference(values), abs=1e-11)
    inner = np.random.default_rng(0).uniform(*span, 50)
    slopes = (reference(inner + 1e-7) - reference(inner - 1e-7)) / 2e-7
    assert [curve.slope(x) for x in inner] == pytest.approx(slopes, rel=1e-5)


@each
def test_beyond_its_domain_a_transform_stays_finite_monotonic_and_invertible(
    curve, span, reference
):
    width = span[1] - span[0]
    values = np.unique([*np.linspace(span[0] - width, span[1] + width, 601), 0, 1, 100, -1e-9])
    linear = np.array([curve.forward(x) for x in values])
    assert np.isfinite(linear).all()
    assert (np.diff(linear) * (1 if curve.rising else -1) >= 0).all()
    assert [curve.inverse(z) for z in linear] == pytest.approx(values, abs=1e-10)
    assert curve.forward_all(values) == pytest.approx(linear, abs=1e-12)
    assert curve.inverse_all(linear) == pytest.approx(values, abs=1e-10)
    assert curve.image((-math.inf, math.inf)) == (-math.inf, math.inf)
    assert all(math.isfinite(curve.inverse(z)) for z in (-1e6, 1e6))
    assert math.isnan(curve.forward(math.nan))
    assert math.isnan(curve.inverse(math.nan))
    assert pickle.loads(pickle.dumps(curve)) == curve


@each
def test_the_least_slope_is_the_least_on_a_fine_grid(curve, span, reference):
    for low, high in np.sort(np.random.default_rng(1).uniform(*span, (20, 2))):
        least = min(abs(curve.slope(x)) for x in np.linspace(low, high, 300))
        assert curve.least_slope(low, high) == pytest.approx(least, rel=1e-4)


def test_a_table_is_drawn_out_along_its_end_lines():
    table = Table(((10, 1), (20, 2), (30, 5))).covering((0, 40))
    assert table.spelling() == [[0, 0], [10, 1], [20, 2], [30, 5], [40, 8]]
