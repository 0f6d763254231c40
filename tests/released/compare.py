"""Today's results may add to a release's, and may round differently on another machine."""

import json
import math

# Another BLAS differs near 1e-13 in a design, which a closed loop amplifies by little.
TOLERANCE = 1e-7


def stored(path):
    return json.loads(path.read_text())


def differences(released, today, place=""):
    """Where `today` lacks or changes something of `released`."""
    if isinstance(released, dict) and isinstance(today, dict):
        return [
            line
            for key, value in released.items()
            for line in differences(value, today.get(key, "<missing>"), f"{place}/{key}")
        ]
    if isinstance(released, list) and isinstance(today, list) and len(released) == len(today):
        pairs = enumerate(zip(released, today, strict=True))
        return [line for i, pair in pairs for line in differences(*pair, f"{place}[{i}]")][:3]
    return [] if _same(released, today) else [f"{place}: was {released!r}, is {today!r}"]


def _same(one, other):
    if not (isinstance(one, float) and type(other) in (int, float)):
        return one == other
    if math.isnan(one):
        return math.isnan(other)
    return math.isclose(one, other, rel_tol=0 if abs(one) > 1e6 else 1e-9, abs_tol=TOLERANCE)
