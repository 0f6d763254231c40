"""What a simulation produced, and its scores."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from controller.config.settings import LoopConfig
from controller.loop.spec import CvSpec
from controller.models.transfer import Array
from controller.workbench.simulation.explanations import Explanation
from controller.workbench.simulation.plant import SUBSTEPS


@dataclass(frozen=True)
class Run:
    """Series are by signal name, with one entry per scan of `config`'s loop from time 0.

    An inner loop's signals are there too, but are not scored. Scores are in the model's time unit.
    """

    config: LoopConfig
    time_s: Array
    cv: Mapping[str, Array]  # as read
    setpoint: Mapping[str, Array]  # none for a CV with only a zone
    mv: Mapping[str, Array]  # as written; where nothing was, as it stood
    dv: Mapping[str, Array]
    units: Mapping[str, str]
    scan_errors: Mapping[str, Array]  # what the period after each scan adds to the error
    efforts: Mapping[str, float]
    left_auto_s: float | None  # when a fault first took any of its loops out of auto
    warnings: tuple[str, ...]
    explanations: Explanation  # as series, for a loop whose journal would hold them
    explanation: Explanation  # of the last scan
    # What plant tests added to setpoints and MV targets. Errors are from the setpoints without it.
    dither: Mapping[str, Array] = field(default_factory=dict)

    @property
    def errors(self) -> dict[str, float]:
        return {name: float(each.sum()) for name, each in self.scan_errors.items()}

    @property
    def error(self) -> float:
        return sum(self.errors.values())

    @property
    def effort(self) -> float:
        return sum(self.efforts.values())


def errors_of(cv: CvSpec, true: Array, setpoint: Array, period: float) -> Array:
    """Per scan, the integral of the distance from the setpoint, or from the zone.

    `true` has a row per scan, holding the noise-free CV at each sub-step of the period after it.
    """
    target = np.clip(true, *cv.zone) if cv.zone and not cv.has_setpoint else setpoint[:, None]
    # An unstable plant may have overflowed.
    distance = np.nan_to_num(np.abs(true - target), nan=np.inf, posinf=np.inf)
    return np.asarray(distance.sum(axis=1) * period / SUBSTEPS)


def effort_of(written: Array, before: float, period: float) -> float:
    """The MV's whole travel, times the period."""
    return float(np.abs(np.diff(written, prepend=before)).sum() * period)
