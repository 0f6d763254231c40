"""The self-tuner's keys."""

from dataclasses import dataclass

from controller.laws.keys import Filter, Kind, key


@dataclass(frozen=True)
class StcTuning:
    output_weight: Filter | None = key(
        Kind.FILTER, "P: the CV follows the setpoint through 1 / P", redefines=("setpoint_weight",)
    )
    input_weight: Filter | None = key(
        Kind.FILTER,
        "Q, in CV units per MV unit; giving it selects the classic form",
        redefines=("setpoint_weight",),
    )
    setpoint_weight: Filter | None = key(Kind.FILTER, "R: the weight on the setpoint")
    forgetting: float | None = key(
        Kind.NUMBER, "the estimator's forgetting factor; 1 never forgets", low=0.5, high=1
    )
    covariance: float | None = key(
        Kind.NUMBER, "the estimates' initial and largest variance; 0 freezes them", low=0, high=1e30
    )
    noise_order: int | None = key(Kind.COUNT, "order of the noise model; 0 is white", low=0, high=5)
    dead_zone: float | None = key(
        Kind.NUMBER, "prediction error, in CV units, below which nothing is learned", low=0
    )
    adapt: bool | None = key(Kind.SWITCH, "whether the estimates are updated")
    supervise: bool | None = key(
        Kind.SWITCH, "adapt only on moves that are larger than noise and loads"
    )
    offset_time_s: float | None = key(
        Kind.DURATION, "how fast a load is estimated; 0 s leaves that to adaptation", low=0
    )
