"""Finds valves with friction. A linear fit takes it for a higher gain and a longer lag."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.signal import fftconvolve

from controller.config.model import Entries
from controller.journal.series import stretches_of
from controller.models.responses import leading_gain, pulse_response
from controller.workbench.assessment.cause import irregular_stiction
from controller.workbench.identification.samples import Samples

_CVS_FOR_A_VALVE = 2


def sticking(
    samples: Samples, channels: Entries, cvs: Sequence[str]
) -> Iterator[tuple[str, list[str]]]:
    """Each such MV, with those of `cvs` that it acts on. `channels` are the best that are known."""
    period_s = float(np.median(np.diff(samples.time_s)))
    inputs = {**samples.mvs, **samples.dvs}
    is_known = np.isfinite(sum(inputs.values()))
    stretches = stretches_of(samples.time_s, period_s, is_known)
    rows = max(stretches, key=lambda each: each.stop - each.start, default=slice(0, 0))
    time_s, count = samples.time_s[rows], rows.stop - rows.start

    def shows_friction(cv: str, mv: str) -> bool:
        values = samples.cvs[cv][rows]
        if not (is_read := np.isfinite(values)).any():
            return False
        own = np.interp(time_s, time_s[is_read], values[is_read])
        for name in inputs.keys() - {mv}:  # whose moves could pass for this valve's jumps
            moved = inputs[name][rows] - inputs[name][rows.start]
            response = pulse_response(channels[cv, name], period_s, count)
            own[1:] -= fftconvolve(moved, response)[: count - 1]
        return irregular_stiction(own, inputs[mv][rows], None, [slice(0, count)]) is not None

    for mv in samples.mvs:
        reached = [cv for cv in cvs if leading_gain(channels[cv, mv])]
        if any(shows_friction(cv, mv) for cv in reached[:_CVS_FOR_A_VALVE]):
            yield mv, reached
