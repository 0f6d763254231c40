"""What an identification found."""

from dataclasses import dataclass

from controller.models.transfer import Array, TransferFunction
from controller.models.transforms import Table
from controller.workbench.identification.estimates import Estimate
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.forms import Shape
from controller.workbench.records.record import Record


@dataclass(frozen=True)
class Signal:
    """`label` is what the data file calls it, and `key` what a configuration does."""

    label: str
    key: str
    is_dv: bool = False


@dataclass(frozen=True)
class FoundChannel:
    """An integrator's gain is a slope per second. An input that never moved has no interval."""

    source: Signal
    shape: Shape
    transfer: TransferFunction
    gain: float
    interval: tuple[float, float] | None
    lead_s: float | None
    undetermined: bool


@dataclass(frozen=True)
class FoundOutput:
    """One CV. Channels and the estimates' rows are in the order of the inputs."""

    cv: Signal
    channels: tuple[FoundChannel, ...]
    test: Experiment
    simulated: Array
    percent: float
    held_out_percent: float | None
    held_out_from_s: float
    at_rest: bool
    estimates: dict[str, Estimate]
    nonlinearity: str  # a warning, if the record is clearly nonlinear


@dataclass(frozen=True)
class FoundCurve:
    """The table spans the values that were tested."""

    signal: Signal
    table: Table


@dataclass(frozen=True)
class FoundSchedule:
    on: Signal
    points: dict[float, "Identification"]  # rising


@dataclass(frozen=True)
class Identification:
    """With a schedule, `outputs` are those of its middle point."""

    record: Record
    inputs: tuple[Signal, ...]
    outputs: tuple[FoundOutput, ...]
    warnings: list[str]
    curves: tuple[FoundCurve, ...] = ()  # The record and the models are of their linear values.
    schedule: FoundSchedule | None = None

    @property
    def parts(self) -> list["Identification"]:
        """A schedule's points, or else this one alone."""
        return list(self.schedule.points.values()) if self.schedule else [self]

    @property
    def nonlinear(self) -> dict[str, str]:
        """By CV, the warning that its record is nonlinear in a way that the model is not."""
        outputs = (output for part in self.parts for output in part.outputs)
        return {output.cv.key: output.nonlinearity for output in outputs if output.nonlinearity}
