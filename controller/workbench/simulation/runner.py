"""Steps a loop, and any beneath it, against a plant."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from controller.config.settings import LoopConfig
from controller.config.units import format_duration
from controller.errors import InputError
from controller.loop.inputs import Action, Reading
from controller.loop.result import AlarmKind, Phase
from controller.loop.spec import Mode, SignalSpec
from controller.models.transfer import Array
from controller.workbench.excitation.dither import dither_plan
from controller.workbench.simulation.explanations import Explanations, explanation_of
from controller.workbench.simulation.layout import PlantLayout
from controller.workbench.simulation.model_plant import ModelPlant
from controller.workbench.simulation.offline_loops import Member, OfflineLoops
from controller.workbench.simulation.plant import SUBSTEPS, Plant
from controller.workbench.simulation.run import Run, effort_of, errors_of
from controller.workbench.simulation.scenario import Event, Scenario
from controller.workbench.simulation.sensors import Sensors
from controller.workbench.simulation.upsets import UpsetPlant

MAX_TICKS = 1_000_000
MAX_VALUES = 10_000_000  # ticks times signals


def simulate(
    loops: Sequence[LoopConfig], scenario: Scenario, progress: Callable[[float], None] | None = None
) -> Run:
    """Run `loops[0]` in auto from time 0. The others are its inner loops, from `cascade_of`."""
    layout = scenario.layout(loops)
    period_s, tick_s = layout.outer.loop.spec.period_s, layout.tick_s
    scans = _first_tick_from(scenario.duration_s, period_s)
    _check_size(layout, ticks := scans * round(period_s / tick_s), tick_s)
    with _plant(layout, scenario, tick_s) as plant, np.errstate(all="ignore"):
        is_upset = scenario.load or scenario.sticking
        upset = UpsetPlant(plant, layout, scenario, ticks, tick_s) if is_upset else plant
        simulation = _Simulation(layout, scenario, upset, tick_s, scans)
        for scan in range(scans):
            simulation.run_period(scan)
            if progress:
                progress((scan + 1) / scans)
        return simulation.finished()


def _plant(layout: PlantLayout, scenario: Scenario, tick_s: float) -> AbstractContextManager[Plant]:
    if not scenario.emulator:
        return nullcontext(ModelPlant(layout, scenario, tick_s))
    # Only this needs the OPC UA stack, which is slow to import.
    from controller.workbench.simulation.emulator_plant import emulator_plant

    return emulator_plant(layout, scenario.emulator, tick_s)


def _check_size(layout: PlantLayout, ticks: int, tick_s: float) -> None:
    most = min(MAX_TICKS, MAX_VALUES // len(layout.names))
    if ticks > most:
        raise InputError(
            f"duration: makes {ticks:,} steps of {format_duration(tick_s)}, and the limit for "
            f"loop {layout.outer.name} is {most:,}; shorten it to {format_duration(most * tick_s)}"
        )


def _first_tick_from(time_s: float, tick_s: float) -> int:
    return math.ceil(time_s / tick_s - 1e-6)


class _Simulation:
    def __init__(
        self, layout: PlantLayout, scenario: Scenario, plant: Plant, tick_s: float, scans: int
    ):
        self._layout, self._scenario, self._plant, self._tick_s = layout, scenario, plant, tick_s
        # A signal with no noise stands still at rest, which is no fault here.
        quiet = {name for name in layout.names.values() if not scenario.noise.get(name)}
        self._loops = OfflineLoops(layout, may_freeze=quiet)
        self._members, self._outer = self._loops.members, self._loops.outer
        self._sensors = Sensors(layout, scenario, tick_s)
        self._events: dict[int, list[Event]] = defaultdict(list)
        for event in sorted(scenario.events, key=lambda event: event.at_s):
            self._events[_first_tick_from(event.at_s, tick_s)].append(event)
        self._measured = [*layout.cvs, *layout.dvs]
        mvs = sum(len(member.spec.mvs) for member in self._members)
        self._read = np.empty((scans, len(self._measured)))
        self._moved = np.empty((scans, mvs))
        self._setpoints = np.empty((scans, len(self._outer.spec.cvs)))
        self._tests = [event.excite for event in scenario.events if event.excite]
        self._dithered = (*self._outer.spec.names.cv, *self._outer.spec.names.mv)
        self._dither = np.zeros((scans, len(self._dithered) if self._tests else 0))
        self._true = np.empty((scans, SUBSTEPS, len(layout.cvs)))
        self._explanations = Explanations(self._outer, scans)
        self._at_rest = plant.read()
        self._first_applied: tuple[float, ...] = ()
        self._refused: list[str] = []
        # For each limit or setpoint: the times of the first and the last such scan.
        self._given_up: dict[str, list[float]] = {}
        self._bad: dict[str, tuple[float, str]] = {}  # each signal's first fault
        self._tripped: dict[str, tuple[float, str]] = {}
        self._aborted: dict[str, tuple[float, str]] = {}  # by plant test

    def run_period(self, scan: int) -> None:
        """One period of the outermost loop."""
        every, substeps = self._outer.every, []
        for tick in range(scan * every, (scan + 1) * every):
            readings = self._sensors.measure(self._plant.read(), tick)
            events = self._events.get(tick, ())
            for event in events:
                self._command(event, readings)
            for member in self._loops.scan(tick, readings, self._plant.write):
                self._note_trouble(member, tick)
            if tick % every == 0:
                self._record(scan, readings)
            for event in events:
                self._plant.disturb(event)
            substeps.append(self._plant.advance())
        self._true[scan] = np.concatenate(substeps)[every - 1 :: every]

    def _command(self, event: Event, readings: Mapping[str, Reading]) -> None:
        outer, config = self._outer, self._layout.outer
        for name, value in event.setpoint.items():
            outer.order(Action.SETPOINT, name, value)
        for name in event.withdrawn:
            outer.order(Action.IN_SERVICE, name, False)
        if event.excite:
            cvs, names = outer.spec.names.cv, self._layout.names
            start = {cv: readings[names[config.name, cv]].value for cv in cvs}
            setpoints = dict(zip(cvs, outer.state.requests.setpoint, strict=True))
            name = f"at {format_duration(event.at_s, config.time_unit_s)}"
            plan = dither_plan(name, config, event.excite, start, {**setpoints, **event.setpoint})
            outer.order(Action.START_TEST, "", plan.text())

    def _note_trouble(self, member: Member, tick: int) -> None:
        result = member.result
        for number, reason in result.refused:
            (command,) = (each for each in member.inputs.commands if each.id == number)
            what = "a test" if command.action is Action.START_TEST else "a setpoint"
            self._refused.append(f"{what} was refused: {reason}")
        if result.test and result.test.outcome:
            self._aborted.setdefault(result.test.name, (tick * self._tick_s, result.test.outcome))
        given_up = [f"the limit {limit}" for limit in result.given_up]
        if result.steady_state:
            given_up += [f"the setpoint of {name}" for name in result.steady_state.yielding]
        for goal in given_up:
            self._given_up.setdefault(goal, [tick * self._tick_s] * 2)[1] = tick * self._tick_s
        for kind, name, message in result.alarms:
            if kind is AlarmKind.SIGNAL:
                self._bad.setdefault(name, (tick * self._tick_s, message))
        if result.mode is not Mode.AUTO:
            self._tripped.setdefault(member.spec.name, (tick * self._tick_s, result.reason))

    def _record(self, scan: int, readings: Mapping[str, Reading]) -> None:
        if scan == 0:
            self._first_applied = self._outer.result.applied
        self._read[scan] = [readings[name].value for name in self._measured]
        self._setpoints[scan] = self._outer.result.setpoint
        if (test := self._outer.result.test) and test.dither:
            self._dither[scan] = test.dither
        self._explanations.record(scan)
        self._moved[scan] = [
            output if write else applied
            for r in (member.result for member in self._members)
            for output, write, applied in zip(r.output, r.write, r.applied, strict=True)
        ]

    def finished(self) -> Run:
        layout, spec = self._layout, self._outer.spec
        period = spec.period_s / layout.outer.time_unit_s
        read = _by_name(self._measured, self._read)
        mvs = {layout.names[m.spec.name, mv.name]: mv for m in self._members for mv in m.spec.mvs}
        moved = _by_name(list(mvs), self._moved)
        signals: dict[str, SignalSpec] = {**layout.cvs, **mvs, **layout.dvs}
        return Run(
            config=layout.outer,
            time_s=np.round(np.arange(len(self._read)) * spec.period_s, 9),
            cv={name: read[name] for name in layout.cvs},
            setpoint={
                c.name: self._setpoints[:, i] for i, c in enumerate(spec.cvs) if c.has_setpoint
            },
            mv=moved,
            dv={name: read[name] for name in layout.dvs},
            units={name: signal.unit for name, signal in signals.items()},
            scan_errors={
                cv.name: errors_of(cv, self._true[:, :, i], self._setpoints[:, i], period)
                for i, cv in enumerate(spec.cvs)
            },
            efforts={
                mv.name: effort_of(moved[mv.name], before, period)
                for mv, before in zip(spec.mvs, self._first_applied, strict=True)
            },
            left_auto_s=min((at_s for at_s, _ in self._tripped.values()), default=None),
            warnings=tuple(self._warnings()),
            explanations=self._explanations.series(),
            explanation=explanation_of(self._outer, layout.outer.optimises),
            dither={
                name: series
                for name, series in zip(self._dithered, self._dither.T, strict=False)
                if any(name in test.amplitudes for test in self._tests)
            },
        )

    def _warnings(self) -> Iterator[str]:
        unit_s, tick_s = self._layout.outer.time_unit_s, self._tick_s
        for name, (at_s, reason) in self._tripped.items():
            yield f"loop {name} was out of auto from {format_duration(at_s, unit_s)}: {reason}"
        for name, (at_s, fault) in self._bad.items():
            if not any(f"{name} " in reason for _, reason in self._tripped.values()):
                yield f"a reading was not used, first at {format_duration(at_s, unit_s)}: {fault}"
        for goal, times_s in self._given_up.items():
            first, last = (format_duration(at_s, unit_s) for at_s in times_s)
            yield f"{goal} was given up, first at {first} and last at {last}"
        yield from dict.fromkeys(self._refused)
        for name, (at_s, why) in self._aborted.items():
            yield f"the test {name} was aborted at {format_duration(at_s, unit_s)}: {why}"
        if (test := self._outer.result.test) and test.phase is Phase.RUNNING:
            yield f"the test {test.name} is only {test.share:.0%} done at the end"
        for name, wanted in self._scenario.initial.items():
            if not math.isclose(found := self._at_rest[name].value, wanted, rel_tol=1e-3):
                yield f"initial.{name} is ignored: the emulator starts it at {found:g}"
        for name, mv in self._layout.mvs.items():
            if not mv.limits[0] <= (start := self._at_rest[name].value) <= mv.limits[1]:
                yield f"{name} starts at {start:g}, outside its limits"
        ticks = len(self._read) * self._outer.every
        if unseen := [events[0].at_s for tick, events in self._events.items() if tick >= ticks]:
            when = format_duration(unseen[0], unit_s)
            yield f"the event at {when} comes after the last scan; lengthen duration"
        late = [e.at_s for e in self._scenario.events if abs(math.remainder(e.at_s, tick_s)) > 1e-6]
        if late:
            when = format_duration(late[0], unit_s)
            yield f"an event between two scans, as at {when}, takes effect at the later one"
        if any(mv.cascade for mv in self._layout.mvs.values()):
            yield "the inner loops are not run: the outer loop's model stands for them"


def _by_name(names: list[str], columns: Array) -> dict[str, Array]:
    return dict(zip(names, columns.T, strict=True))
