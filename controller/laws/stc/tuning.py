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
    setpoint_weight: Filter | None = key(Kind.FILTER, "R; omitted is the number with no offset")
    forgetting: float | None = key(
        Kind.NUMBER, "share of its memory that the estimator keeps per update", low=0.5, high=1
    )
    covariance: float | None = key(
        Kind.NUMBER, "the estimates' first and largest variance; 0 freezes them", low=0, high=1e30
    )
    noise_order: int | None = key(Kind.COUNT, "order of the noise model; 0 is white", low=0, high=5)
    dead_zone: float | None = key(
        Kind.NUMBER, "prediction error, in CV units, below which nothing is learned", low=0
    )
    adapt: bool | None = key(Kind.SWITCH, "whether the estimates are updated")
    supervise: bool | None = key(
        Kind.SWITCH, "learn only from moves that stand out from noise and loads"
    )
    offset_time_s: float | None = key(
        Kind.DURATION, "how fast a load is estimated; 0 s leaves that to adaptation", low=0
    )
