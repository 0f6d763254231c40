"""What a model is: a matrix of channels from MVs and DVs to CVs, in deviations from rest."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]

# Of a loop's model. A law keeps a state for each period.
MAX_DELAY_PERIODS = 5000


@dataclass(frozen=True)
class TransferFunction:
    """num(s) / den(s) * exp(-delay_s * s): highest power first, with s in 1/seconds."""

    num: tuple[float, ...]
    den: tuple[float, ...]
    delay_s: float = 0.0


@dataclass(frozen=True)
class PulseResponse:
    """A measured series: `terms[m - 1]` is the CV's response m periods after a one-period pulse."""

    terms: tuple[float, ...]
    period_s: float


Channel: TypeAlias = TransferFunction | PulseResponse

ZERO = TransferFunction((0.0,), (1.0,))


@dataclass(frozen=True)
class Model:
    """`from_mv[i][j]` is the channel from MV j to CV i; `from_dv` has a row per CV likewise."""

    cvs: tuple[str, ...]
    mvs: tuple[str, ...]
    dvs: tuple[str, ...]
    from_mv: tuple[tuple[Channel, ...], ...]
    from_dv: tuple[tuple[Channel, ...], ...]
