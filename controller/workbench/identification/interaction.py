"""Whether a record shows how to move several CVs independently.

Gains that are each well known can still nearly cancel, as in a high-purity column. A law inverts
them, so it needs their determinant, and runs away if that has the wrong sign.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from controller.workbench.identification.grades import Grade, grade_of
from controller.workbench.identification.result import FoundOutput

_STRONG = 2.0  # a relative gain; up to this, the channels' own grades say enough


def interaction_warnings(outputs: Sequence[FoundOutput]) -> Iterator[str]:
    """For as many tested MVs as CVs. Otherwise the loop decides which gains are inverted."""
    rows = [[c for c in o.channels if c.interval and not c.source.is_dv] for o in outputs]
    if len(rows) < 2 or any(len(row) != len(rows) for row in rows):
        return
    if any(c.gain and c.undetermined for row in rows for c in row):
        return
    # In the long run only a CV's ramps count, if it has any.
    counts = np.array([[c.shape.form.integrates for c in row] for row in rows])
    counts |= ~counts.any(axis=1, keepdims=True)
    gains = counts * np.array([[c.gain for c in row] for row in rows])
    margins = counts * np.array([[np.ptp(c.interval or 0) / 2 for c in row] for row in rows])
    if not np.linalg.det(gains):
        return
    # The slopes of the determinant's logarithm. Times the gains, they are the relative gains.
    slopes = np.linalg.inv(gains).T
    relative, margin = np.abs(slopes * gains).max(), float(np.linalg.norm(slopes * margins))
    if relative > _STRONG and not grade_of(margin, 1.0).reaches(Grade.FAIR):
        mvs, cvs = [c.source.label for c in rows[0]], [output.cv.label for output in outputs]
        yield (
            f"The effects of {', '.join(mvs)} on {', '.join(cvs)} nearly cancel (relative gain "
            f"{relative:.2g}), and what is left is known only within {margin:.0%}. A loop that "
            "holds all these CVs may swing or drift away. Control one CV fewer, or add a test "
            "that moves the MVs together, in the proportions in which they cancel."
        )
