import math
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.link.numbers import DOUBLE, FLOAT, NUMBER_TYPES, UNBOUNDED, fitted

INT16 = NUMBER_TYPES["Int16"]


@pytest.mark.parametrize(
    ("value", "limits", "reach", "expected"),
    [
        (7.6, (0, 100), UNBOUNDED, 8),
        (7.6, (0, 7.6), UNBOUNDED, 7),
        (-7.6, (-7.6, 0), UNBOUNDED, -7),
        (7.6, (0, 100), (4.4, 7.6), 7),  # the rate limit
        (107.6, (0, 100), UNBOUNDED, 108),  # on its way back from outside the limits
        (7.5, (7.2, 7.8), UNBOUNDED, None),
        (32767.4, UNBOUNDED, UNBOUNDED, None),
        (-40000, UNBOUNDED, UNBOUNDED, None),
    ],
)
def test_rounding_to_an_integer_stays_within_bounds(value, limits, reach, expected):
    assert fitted(INT16, value, limits, reach) == expected


@pytest.mark.parametrize("kind", [INT16, FLOAT, DOUBLE])
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_nothing_that_is_not_finite_fits(kind, value):
    assert fitted(kind, value, UNBOUNDED, UNBOUNDED) is None


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-1e30, 1e30), st.booleans())
def test_a_float_at_its_limit_is_still_within_it_on_the_wire(limit, is_high):
    limits = (-math.inf, limit) if is_high else (limit, math.inf)
    (sent,) = struct.unpack("f", struct.pack("f", fitted(FLOAT, limit, limits, UNBOUNDED)))
    assert limits[0] <= sent <= limits[1]
    assert sent == pytest.approx(limit, rel=2**-23, abs=1e-44)
