"""The keys that `imc` and `dmc` have in common."""

from dataclasses import dataclass

from controller.laws.keys import Kind, Per, key
from controller.laws.predictive.horizon import MAX_HORIZON, Weights

MAX_WEIGHT = 1e30


@dataclass(frozen=True)
class PredictiveTuning:
    filter_time_s: tuple[float, ...] | None = key(
        Kind.DURATION,
        "Time constant of each CV's filter; longer is more robust, and 0 is none",
        per=Per.CV,
        low=0,
    )
    disturbance_time_s: tuple[float, ...] | None = key(
        Kind.DURATION,
        "Lag with which load disturbances reach the CV; 0 treats them as steps",
        per=Per.CV,
        low=0,
    )
    prediction_horizon: int | None = key(
        Kind.COUNT, "Periods predicted after the dead time (P)", low=1, high=MAX_HORIZON
    )
    control_horizon: int | None = key(
        Kind.COUNT, "Periods in which the MVs may move (M)", low=1, high=MAX_HORIZON
    )
    blocking: bool | None = key(Kind.SWITCH, "Group distant moves into blocks, to save time")
    output_weight: Weights | None = key(
        Kind.WEIGHTS,
        "Weight on each CV's error in engineering units, before squaring (gamma)",
        per=Per.CV,
        low=0,
        high=MAX_WEIGHT,
    )
    inference_time_s: tuple[float, ...] | None = key(
        Kind.DURATION,
        "Time taken to infer an unmeasured DV from the CV; longer is more robust",
        per=Per.CV,
        low=0,
    )
