"""The directions in which the MVs can move without lasting effect on any CV that is held.

Left free, a plan uses them to set one MV against another for a slightly quicker response, which
works only if the model is exact. So the plan is asked to keep to its MV targets in just these
directions. A loop with as many setpoints as MVs has none, and plans as if this did not exist.
"""

import numpy as np
from scipy.linalg import null_space

from controller.models.transfer import Array


def spare_part(gains: Array, effect: Array) -> Array:
    """The matrix that gives what is left of a move of the MVs after taking away the least move,
    measured by `effect`, that has the same `gains`."""
    scaled = gains / effect
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    basis = null_space(scaled / np.where(lengths > 0, lengths, 1.0), 1e-7) if len(gains) else None
    if basis is None:
        return np.eye(len(effect))
    return np.asarray(basis @ basis.T * effect / effect[:, None])
