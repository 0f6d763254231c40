"""One running copy of a plant: its process, instruments and handshake."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from plant_emulator.clock import Instant
from plant_emulator.errors import Refused
from plant_emulator.handshake import Handshake
from plant_emulator.instruments import Actuator, Load, Reading, Transmitter
from plant_emulator.plant import Plant
from plant_emulator.processes.linear import LinearProcess
from plant_emulator.write_log import WriteLog

LARGEST_VALUE = 1e12
FENCE_MARKER = -2.0  # heads both arrays of contract 2


@dataclass(frozen=True)
class Options:
    seed: int = 0
    noise: float = 1.0
    """Scales every transmitter's noise."""
    watchdog_s: float | None = None
    fenced: bool = False
    write_log: WriteLog | None = None


class Unit:
    """Call `advance` first; every other method acts at that instant.

    Transmitters are numbered over the CVs and then the DVs; loads over the CVs and then the MVs.
    """

    def __init__(self, plant: Plant, prefix: str, options: Options, now: Instant) -> None:
        self.plant, self.prefix, self.now = plant, prefix, now
        self.options = options
        self.handshake = Handshake(options.watchdog_s or plant.watchdog_s)
        self.actuators = [Actuator(mv) for mv in plant.mvs]
        self.transmitters = [
            Transmitter(signal.noise * options.noise, f"{options.seed} {prefix}.{signal.name}")
            for signal in (*plant.cvs, *plant.dvs)
        ]
        self.dvs = [dv.initial for dv in plant.dvs]
        self.loads = [
            Load(f"{options.seed} {prefix}.{signal.name}.Load")
            for signal in (*plant.cvs, *plant.mvs)
        ]
        self._loaded = list(zip(self.actuators, self.loads[len(plant.cvs) :], strict=True))
        self.nan_fence_request = self.fence_echo = [0.0, 0.0, *(mv.initial for mv in plant.mvs)]
        self.fence_request = [FENCE_MARKER, *[0.0] * (2 + 2 * len(plant.mvs))]
        self._process = plant.new_process()
        self._outputs: Sequence[float] | None = None
        self._next_sample_s = math.inf

    def advance(self, now: Instant) -> None:
        while self._next_sample_s <= now.time_s:
            self._move_to(Instant(self._next_sample_s, now.stamp))
            for index, load in enumerate(self.loads):
                if load.next_step_s == self._next_sample_s:
                    load.step()
                    if index >= len(self.plant.cvs):
                        self.drive()
            for index, transmitter in enumerate(self.transmitters):
                if transmitter.next_sample_s == self._next_sample_s:
                    transmitter.take_sample(self.true_value(index), now.stamp)
            self._schedule_samples()
        if now is not self.now:
            self._move_to(now)

    def _move_to(self, now: Instant) -> None:
        if now.time_s != self.now.time_s:
            self._outputs = None
        self.now = now

    def _schedule_samples(self) -> None:
        samples = (each.next_sample_s for each in self.transmitters)
        self._next_sample_s = min(*samples, *(load.next_step_s for load in self.loads))

    @property
    def permitted(self) -> bool:
        return self.handshake.permitted(self.now.time_s)

    def true_value(self, index: int) -> float:
        if index >= len(self.plant.cvs):
            return self.dvs[index - len(self.plant.cvs)]
        if self._outputs is None:
            self._outputs = self._process.outputs(self.now.time_s)
        return self._outputs[index] + self.loads[index].value

    def measure(self, index: int) -> Reading:
        return self.transmitters[index].read(self.true_value(index), self.now)

    def set_transmitter_fault(self, index: int, name: str, value: object) -> None:
        self.transmitters[index].set_fault(name, value, self.true_value(index), self.now)
        self._schedule_samples()

    def set_load(self, index: int, name: str, value: float) -> None:
        self.loads[index].change(name, value, self.now.time_s)
        self._schedule_samples()
        if index >= len(self.plant.cvs):
            self.drive()

    def set_actuator_fault(self, index: int, name: str, value: object) -> None:
        faults = self.actuators[index].faults
        if name in ("dead_time", "lag") and value != getattr(faults, name):
            if not isinstance(self._process, LinearProcess):
                raise Refused("BadNotWritable", "a nonlinear plant's times follow from its flows")
            setattr(faults, name, value)
            self._process.stretch(self.now.time_s, index, faults.dead_time, faults.lag)
        setattr(faults, name, value)
        self.drive()

    def drive(self) -> None:
        """Pass a change of any request, actuator fault, load or DV on to the process."""
        inputs = []
        for actuator, load in self._loaded:
            actuator.follow()
            inputs.append(actuator.effect + load.value)
        self._process.set_inputs(self.now.time_s, inputs + self.dvs)

    def write_mv(self, index: int, value: float) -> None:
        """Like a PLC, take a write that is not permitted without complaint, and ignore it."""
        refusal = self._refusal(index, value)
        if self.options.fenced:
            refusal = Refused("BadNotWritable", "the plant is fenced; write its Fence tag")
        self._receive(index, value, accepted=refusal is None and self.permitted)
        if refusal:
            raise refusal
        self.drive()

    def write_fence(self, message: list[float]) -> None:
        """Contract 2: `[-2, epoch, sequence]`, then `1, value` or `0, 0` for each MV."""
        _require_length(message, len(self.fence_request))
        marker, epoch, sequence, *pairs = message
        flags, values = pairs[::2], pairs[1::2]
        if marker != FENCE_MARKER or not set(flags) <= {0, 1}:
            raise Refused("BadOutOfRange", "it starts with -2, and each value follows a 0 or a 1")
        if not all(abs(value) <= LARGEST_VALUE for value in values):
            raise Refused("BadOutOfRange", f"it takes numbers within {LARGEST_VALUE:g}")
        self._pass_fence(epoch, sequence, [move for move in enumerate(values) if flags[move[0]]])
        self.fence_request = message

    def write_nan_fence(self, message: list[float]) -> None:
        """Contract 1: `[epoch, sequence, mv...]`, where NaN leaves that MV alone."""
        _require_length(message, len(self.nan_fence_request))
        epoch, sequence, *values = message
        moves = [(index, value) for index, value in enumerate(values) if not math.isnan(value)]
        self._pass_fence(epoch, sequence, moves)
        self.nan_fence_request = message

    def _pass_fence(self, epoch: float, sequence: float, moves: list[tuple[int, float]]) -> None:
        """Take the moves whole or not at all."""
        if not (0 <= epoch < math.inf and 0 <= sequence < math.inf):
            raise Refused("BadOutOfRange", "epoch and sequence must be finite and not negative")
        refusal = next(filter(None, (self._refusal(*move) for move in moves)), None)
        newest = refusal is None and self.handshake.pass_fence(epoch, sequence)
        for index, value in moves:
            self._receive(index, value, newest and self.permitted, epoch)
        if refusal:
            raise refusal
        if newest:
            self.fence_echo = [epoch, sequence, *(each.requested for each in self.actuators)]
            self.drive()

    def _refusal(self, index: int, value: float) -> Refused | None:
        if self.actuators[index].faults.refuse_writes:
            return Refused("BadNotWritable", "its RefuseWrites fault is on")
        if not abs(value) <= LARGEST_VALUE:
            return Refused("BadOutOfRange", f"it takes a number within {LARGEST_VALUE:g}")
        return None

    def _receive(
        self, index: int, value: float, accepted: bool, epoch: float | None = None
    ) -> None:
        if accepted:
            self.actuators[index].requested = value
        if log := self.options.write_log:
            tag = f"{self.prefix}.{self.plant.mvs[index].name}"
            log.record(self.now.time_s, tag, value, self.permitted, accepted, epoch)


def _require_length(message: list[float], length: int) -> None:
    if len(message) != length:
        raise Refused("BadOutOfRange", f"it takes {length} numbers")
