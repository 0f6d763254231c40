"""What an identification found."""

from dataclasses import dataclass

from controller.models.transfer import Array, Model, TransferFunction
from controller.models.transforms import Table
from controller.workbench.identification.estimates import Estimate
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.forms import Shape
from controller.workbench.identification.grades import Grade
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
    undetermined: bool  # even in sign
    grade: Grade  # Where no effect shows, it says how small one must be.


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
    under_feedback: bool
    has_noise_model: bool
    upsets_s: tuple[float, ...]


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
    no_answer: str = ""  # a warning, if the record is routine data that holds no answer
    curves: tuple[FoundCurve, ...] = ()  # The record and the models are of their linear values.
    schedule: FoundSchedule | None = None

    @property
    def channels(self) -> dict[tuple[str, str], FoundChannel]:
        """By the keys of the CV and the input."""
        return {(o.cv.key, c.source.key): c for o in self.outputs for c in o.channels}

    @property
    def model(self) -> Model:
        count = sum(not signal.is_dv for signal in self.inputs)
        keys = tuple(signal.key for signal in self.inputs)
        rows = [tuple(channel.transfer for channel in each.channels) for each in self.outputs]
        return Model(
            tuple(output.cv.key for output in self.outputs),
            keys[:count],
            keys[count:],
            tuple(row[:count] for row in rows),
            tuple(row[count:] for row in rows),
        )

    @property
    def doubts(self) -> list[str]:
        """Why the model should not run a loop as it is. None, if it can be believed."""
        found = []
        for part in self.parts:
            channels = {".".join(key): each for key, each in part.channels.items() if each.gain}
            if part.no_answer:
                found.append("the data hold no answer")
            elif unknown := [key for key, each in channels.items() if each.undetermined]:
                found.append(f"the gain of {', '.join(unknown)} is undetermined")
            elif not any(each.grade.reaches(Grade.FAIR) for each in channels.values()):
                found.append("no input has an effect that is graded fair or good")
        return list(dict.fromkeys(found))

    @property
    def parts(self) -> list["Identification"]:
        """A schedule's points, or else this one alone."""
        return list(self.schedule.points.values()) if self.schedule else [self]

    @property
    def nonlinear(self) -> dict[str, str]:
        """By CV, the warning that its record is nonlinear in a way that the model is not."""
        outputs = (output for part in self.parts for output in part.outputs)
        return {output.cv.key: output.nonlinearity for output in outputs if output.nonlinearity}
