"""A loop that the user steps against a plant of their own."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

from controller.config import values
from controller.config.settings import LoopConfig
from controller.errors import InputError
from controller.link.ports import Move
from controller.loop.inputs import Action, Command, Reading, Written
from controller.loop.spec import Mode, SignalSpec
from controller.workbench.simulation.explanations import Explanation, explanation_of
from controller.workbench.simulation.layout import PlantLayout, input_name
from controller.workbench.simulation.model_plant import rest_values
from controller.workbench.simulation.offline_loops import OfflineLoops
from controller.workbench.simulation.sensors import sample_ticks
from steadyloop._libraries import as_commands_compute
from steadyloop._values import checked, number, wrong_type

_NOT_GIVEN = Reading(math.nan, "BadNoData")
Given: TypeAlias = float | Mapping[str, float | None] | None


class Controller:
    """The service's own loop code, with its limits, signal checks and modes. `Loop.controller`
    makes one. Call `step` once for each `period_s` of the plant's time; it reads no clock.

    In a cascade it takes the CVs of every loop, and returns the MVs that reach the plant. A signal
    whose name an outer loop also has is called `loop.name`.

    >>> import steadyloop as sl
    >>> model = sl.Model({"y": {"u": "1.7 exp(-3s) / (12s + 1)"}}, time_unit="s")
    >>> loop = sl.Loop(model, period="1 s", cv={"y": {"range": (0, 100), "setpoint": 70}},
    ...                mv={"u": {"limits": (0, 80)}}, law="imc")
    >>> controller = loop.controller(mv={"u": 40})
    >>> y = 70.0
    >>> for _ in range(300):
    ...     u = controller.step(cv={"y": y}, setpoint={"y": 72})["u"]
    ...     y += (70 + 1.5 * (u - 40) - y) / 10
    >>> round(y, 3), controller.mode
    (72.0, 'auto')
    """

    def __init__(self, loops: Sequence[LoopConfig], mv: Mapping[str, float] | None) -> None:
        self._layout = layout = PlantLayout(loops)
        self._sample_ticks = sample_ticks(layout, layout.tick_s)
        self._start = {name: rest_values(layout, {})[name] for name in layout.mvs}
        self._readings: dict[str, Reading]
        self._tick: int
        self.reset(mv)

    @as_commands_compute()
    def step(
        self,
        cv: Mapping[str, Given],
        *,
        setpoint: Mapping[str, float] | None = None,
        dv: Mapping[str, Given] | None = None,
        applied: Mapping[str, float | None] | None = None,
    ) -> dict[str, float]:
        """One scan. Returns every MV, to be held until the next; all are in engineering units.

        A reading that is left out, None, NaN or out of range is a bad one, as on a live plant. The
        loop coasts on its model for a while, then leaves auto and holds its MVs: watch `mode`. An
        analyser's reading may be left out between its samples, or repeated. For a calculated signal
        give either its value or a dictionary of its inputs.

        Args:
            cv: The CVs' readings, by name.
            setpoint: New setpoints. They hold until they are changed.
            dv: The DVs' readings.
            applied: Where the MVs really stood over the last period, if not where they were sent.

        Raises:
            InputError: For an unknown name, or a setpoint outside its limits. No scan is made.
        """
        layout, outer = self._layout, self._loops.outer
        measured = _sensed(cv, "cv", layout.cvs) | _sensed(dv, "dv", layout.dvs)
        standing = self._mv | _numbers(applied, "applied", layout.mvs)
        setpoints = _numbers(setpoint, "setpoint", [each.name for each in outer.spec.cvs])
        for name, value in setpoints.items():
            if refusal := outer.loop.objection(Command(0, Action.SETPOINT, name, value), Mode.AUTO):
                raise InputError(f"setpoint: {refusal.reason}")

        for name, value in setpoints.items():
            outer.order(Action.SETPOINT, name, value)
        given = measured | standing
        readings: dict[str, Reading] = {}
        for name, signal in {**layout.cvs, **layout.dvs, **layout.mvs}.items():
            inputs = signal.calculation.expression.inputs if signal.calculation else ()
            sources = [input_name(name, each) for each in inputs]
            # A signal that is left out is read as it was last time.
            by_inputs = any(each in given or each in self._readings for each in sources)
            for each in sources if by_inputs and name not in given else [name]:
                readings[each] = self._reading(each, given.get(each), self._sample_ticks.get(name))
        self._readings = readings
        # An MV that is not written stays where it is.
        self._mv |= {name: value for name, value in standing.items() if math.isfinite(value)}
        self._loops.scan(self._tick, self._readings, self._write)
        self._tick += 1
        return dict(self._mv)

    def reset(self, mv: Mapping[str, float] | None = None) -> None:
        """Start afresh in auto, with the configured setpoints, as for a new episode.

        Args:
            mv: Where the MVs stand. By default, where they did at the last start.
        """
        given = _numbers(mv, "mv", self._layout.mvs)
        self._start |= {n: checked(value, f"mv.{n}", values.number) for n, value in given.items()}
        self._mv = dict(self._start)
        self._loops = OfflineLoops(self._layout)
        self._readings = {}
        self._tick = 0

    def resume(self) -> None:
        """Ask for auto at the next step. A loop that a fault took out does not return by itself."""
        for member in self._loops.members:
            member.order(Action.MODE, "", Mode.AUTO)

    @property
    def mode(self) -> str:
        """After the last step: "auto", or else "manual" or "off", in which the MVs are held."""
        return self._loops.outer.result.mode.value if self._tick else Mode.AUTO.value

    @property
    def reason(self) -> str:
        """Why the loop is not in auto, or is coasting. Empty when all is well."""
        outer, members = self._loops.outer, self._loops.members if self._tick else []
        return "; ".join(
            reason if member is outer else f"loop {member.spec.name}: {reason}"
            for member in members
            if (reason := member.result.reason)
        )

    @property
    def alarms(self) -> list[str]:
        """What an operator would be told after the last step, such as that a DV is bad."""
        members = self._loops.members if self._tick else []
        return [alarm.message for member in members for alarm in member.result.alarms]

    @property
    def setpoint(self) -> dict[str, float]:
        """The setpoints in force. One that was never given is taken from the first reading."""
        outer = self._loops.outer
        pairs = zip(outer.spec.cvs, outer.state.requests.setpoint, strict=True)
        return {cv.name: value for cv, value in pairs if cv.has_setpoint}

    @property
    def explanation(self) -> dict[str, Any]:
        """After the last step, as in the operator tags: "target", "constraint", "shadow_price",
        "why" and "estimate" by signal, then "cost_rate" and "yielding". Only `dmc` has targets."""
        if not self._tick:
            return Explanation({}, {}, {}, {}, {})._asdict()
        return explanation_of(self._loops.outer, self._layout.outer.optimises)._asdict()

    @property
    def period_s(self) -> float:
        """The seconds between steps. In a cascade, each loop's period is a multiple of it."""
        return self._layout.tick_s

    def __repr__(self) -> str:
        state = f"{self.mode} ({self.reason})" if self.reason else self.mode
        return f"<Controller of loop {self._layout.outer.name}: {state}>"

    def _reading(self, name: str, value: float | None, sample_ticks: int | None) -> Reading:
        """Its timestamp counts steps. An analyser's stands still between samples, as on a plant."""
        stamp = self._tick + 1.0
        if sample_ticks and (held := self._readings.get(name)):
            is_repeat = value == held.value and stamp - held.stamp < sample_ticks
            if value is None or math.isnan(value) or is_repeat:
                return held
        return _NOT_GIVEN if value is None else Reading(value, stamp=stamp)

    def _write(self, moves: Sequence[Move]) -> Mapping[str, Written]:
        self._mv |= {move.tag: float(move.value) for move in moves}
        return {move.tag: Written(move.value) for move in moves}


def _sensed(given: Any, where: str, signals: Mapping[str, SignalSpec]) -> dict[str, float]:
    """Like `_numbers`, with the inputs of calculated signals under their own names."""
    if not hasattr(given, "items"):
        return _numbers(given, where, signals)
    direct = {}
    inputs: dict[str, float] = {}
    for name, value in given.items():
        if hasattr(value, "items") and name in signals and (rule := signals[name].calculation):
            read = _numbers(value, f"{where}.{name}", rule.expression.inputs)
            inputs |= {input_name(name, each): number for each, number in read.items()}
        else:
            direct[name] = value
    return _numbers(direct, where, signals) | inputs


def _numbers(given: Any, where: str, names: Collection[str]) -> dict[str, float]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise wrong_type(where, "a dictionary of numbers by name", given)
    numbers = {}
    for name, value in given.items():
        if name not in names:
            what = "a name that the loop has here"
            raise InputError(f"{where}: {values.unknown(str(name), what, names)}")
        if value is not None and str(value) != "<NA>":  # pandas' own missing value
            numbers[name] = number(value, f"{where}.{name}")
    return numbers
