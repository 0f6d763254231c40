"""Where a law is taking the plant, what stops it there, and why each MV moves."""

from enum import StrEnum
from typing import NamedTuple


class Constraint(StrEnum):
    """What holds a signal at its target."""

    NONE = ""
    SETPOINT = "setpoint"
    LOW = "low limit"
    HIGH = "high limit"
    IDEAL = "ideal value"
    HELD = "held"  # out of service, or an MV that the plant will not move
    MODEL = "model range"  # an MV that costs may take no further until the model is refitted


class Purpose(StrEnum):
    """What an MV is being used for."""

    NONE = ""  # nothing needs it, so it stays where it is
    SETPOINT = "setpoint"
    LOW = "low limit"  # to bring a CV up to its zone, or keep it there
    HIGH = "high limit"
    COST = "cost"
    IDEAL = "ideal value"
    TEST = "plant test"


class Reason(NamedTuple):
    """The facts behind a sentence such as "lowered to save cost until Bottoms reaches its low
    limit of -0.5". Signals are given by name."""

    direction: int = 0  # +1 if its target is above it, -1 if below, 0 if it is there
    purpose: Purpose = Purpose.NONE
    serves: str = ""  # the CV whose setpoint or limit, or the MV whose ideal value, is the purpose
    until: str = ""  # the signal that stops it, which may be the MV itself; empty if none does
    limit: Constraint = Constraint.NONE  # what that signal meets
    value: float = 0.0  # and where


class SteadyState(NamedTuple):
    """`target`, `constraint` and `shadow_price` have an entry for each CV, then for each MV.

    A shadow price is the cost saved per hour by one more unit of room at a limit, or by raising a
    setpoint or a ranked ideal value by one unit. It is 0 for a signal that nothing holds.
    """

    target: tuple[float, ...]
    constraint: tuple[Constraint, ...]
    shadow_price: tuple[float, ...]
    reason: tuple[Reason, ...]  # per MV
    yielding: tuple[str, ...]  # the CVs whose setpoints cannot be held
    cost_rate: float  # per hour, at the present values
    target_cost_rate: float
