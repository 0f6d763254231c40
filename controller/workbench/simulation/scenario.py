"""What happens in a simulation, and to which plant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from controller.config.model import Entries
from controller.config.settings import LoopConfig
from controller.workbench.excitation.dither import Dither
from controller.workbench.simulation.layout import PlantLayout


@dataclass(frozen=True)
class Load:
    """White noise through a lag, plus a sine wave."""

    deviation: float = 0.0
    time_constant_s: float = 0.0
    amplitude: float = 0.0
    period_s: float = 0.0


@dataclass(frozen=True)
class Event:
    """Values are by signal name. Each stands until a later event replaces it."""

    at_s: float
    setpoint: Mapping[str, float] = field(default_factory=dict)
    input_load: Mapping[str, float] = field(default_factory=dict)
    output_load: Mapping[str, float] = field(default_factory=dict)
    dv: Mapping[str, float] = field(default_factory=dict)
    plant: Entries = field(default_factory=dict)
    over_s: float = 0.0  # how long `plant` takes to come about
    stiction: Mapping[str, float] = field(default_factory=dict)
    backlash: Mapping[str, float] = field(default_factory=dict)
    excite: Dither | None = None
    withdrawn: tuple[str, ...] = ()  # signals that an operator takes out of service


@dataclass(frozen=True)
class Scenario:
    duration_s: float = 0.0
    events: tuple[Event, ...] = ()
    initial: Mapping[str, float] = field(default_factory=dict)
    plant: Entries = field(default_factory=dict)  # where it differs from the model
    emulator: str | None = None  # a built-in plant's name, or a plant file's path
    noise: Mapping[str, float] = field(default_factory=dict)  # standard deviations
    seed: int = 0
    inner_loops: bool | None = None  # None runs them wherever the plant beneath them is known
    load: Mapping[str, Load] = field(default_factory=dict)
    stiction: Mapping[str, float] = field(default_factory=dict)
    backlash: Mapping[str, float] = field(default_factory=dict)

    @property
    def sticking(self) -> list[str]:
        """The MVs whose valves have friction at some time."""
        parts: list[Scenario | Event] = [self, *self.events]
        sizes = (each for p in parts for each in (*p.stiction.items(), *p.backlash.items()))
        return list(dict.fromkeys(name for name, size in sizes if size))

    @property
    def is_nonlinear(self) -> bool:
        """Whether its plant may be other than one linear model."""
        return bool(self.emulator or self.sticking) or any(event.plant for event in self.events)

    def plants(self) -> list[tuple[float, Entries]]:
        """From each time at which the plant has changed, the entries that differ from the model."""
        plants = [(0.0, self.plant)]
        for event in sorted(self.events, key=lambda event: event.at_s):
            if event.plant:
                plants.append((event.at_s + event.over_s, {**plants[-1][1], **event.plant}))
        return plants

    def layout(self, loops: Sequence[LoopConfig]) -> PlantLayout:
        whole = PlantLayout(loops)
        inner = self.inner_loops
        if inner is None:
            inner = len(loops) == 1 or bool(self.emulator) or not whole.unmodelled_cvs()
        return whole if inner else PlantLayout(loops[:1])
