"""All that a loop remembers from one scan to the next."""

import math

from controller.frozen import Frozen
from controller.loop.alarms import NO_ALARMS, Latch
from controller.loop.excitation import Excitation
from controller.loop.measurements import Measurements, no_measurements
from controller.loop.model_watch import Watch
from controller.loop.requests import Requests, initial_requests
from controller.loop.result import Counters
from controller.loop.spec import LoopSpec, Mode
from controller.loop.tracking import Tracking


class LoopState(Frozen, frozen=True):
    requests: Requests
    measurements: Measurements
    sent: tuple[float, ...]  # what the last scan wrote; NaN where it wrote nothing
    limit: tuple[str, ...]
    tracking: Tracking = Tracking()
    mode: Mode = Mode.OFF
    wait_ticks: float = math.inf  # ticks that it may still wait for the plant after a start
    unsolved_for: int = 0
    counters: Counters = Counters()
    watch: Watch = Watch()
    test: Excitation | None = None  # the latest plant test
    detached: bool = False  # as told when the MVs were last read
    latch: Latch = NO_ALARMS


def initial_state(spec: LoopSpec) -> LoopState:
    mvs = len(spec.mvs)
    return LoopState(initial_requests(spec), no_measurements(spec), (math.nan,) * mvs, ("",) * mvs)
