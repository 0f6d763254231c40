"""An entry of a plant that turns into another gradually, as between the points of a schedule."""

from collections.abc import Iterator

from controller.models.schedule import ModelSchedule, faults
from controller.models.transfer import Channel, Model

_STEPS = 200  # each costs a new sampling of the plant


def _alone(*channels: Channel) -> tuple[Model, ...]:
    return tuple(Model(("y",), ("u",), (), ((channel,),), ((),)) for channel in channels)


def obstacle(old: Channel, new: Channel) -> str:
    """Why there is no way from one to the other, if there is none."""
    if not any(faults(_alone(old, new))):
        return ""
    return (
        "a gradual change needs transfer functions at both ends, and of one kind:"
        " both stable, both integrating or both unstable"
    )


def ageing(old: Channel, new: Channel, ticks: int) -> Iterator[Channel]:
    """The entry over each of these ticks. Gains and times change by a steady percentage."""
    way, step, channel = ModelSchedule("age", (0.0, 1.0), _alone(old, new)), 0, old
    for tick in range(1, ticks + 1):
        if step != (step := tick * _STEPS // ticks):
            channel = way.model_at(step / _STEPS).from_mv[0][0]
        yield channel
