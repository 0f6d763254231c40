"""A scenario's scores from the linear closed loop: what the simulation gives while no limit is met
and every CV is fresh, in about a hundredth of the time."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from controller.laws.analysis import LinearForm
from controller.laws.analysis.closed_loop import closed_around
from controller.loop.inputs import Reading
from controller.loop.requests import configured_setpoint
from controller.loop.spec import SignalSpec
from controller.models.recursion import Recursion
from controller.models.transfer import ZERO, Array
from controller.workbench.simulation.model_plant import rest_values
from controller.workbench.simulation.plant import SUBSTEPS
from controller.workbench.simulation.run import effort_of, errors_of
from controller.workbench.simulation.sensors import Sensors
from controller.workbench.simulation.upsets import load_series
from controller.workbench.tuning.goal import Outcome
from controller.workbench.tuning.study import Study

_FEW_EVENTS = 40


class LinearScenario:
    """Every signal is a deviation from rest. With transforms, a load or noise is given the size
    that it has at rest, and the scores are converted back to engineering units."""

    def __init__(self, study: Study) -> None:
        self._study, model = study, study.problem.model
        self._rest = rest_values(study.layout, study.scenario.initial)
        spec = study.config.loop.spec
        self._setpoints = self._held("setpoint", model.cvs)
        self._output_loads = self._linear(self._held("output_load", model.cvs), spec.cvs)
        dvs = self._linear(self._held("dv", model.dvs), spec.dvs)
        self.moves_dvs = bool(dvs.any())
        sources = model.mvs + model.dvs * self.moves_dvs
        input_loads = self._linear(self._held("input_load", model.mvs), spec.mvs)
        loads = np.hstack((input_loads, dvs))[:, : len(sources)]
        # The loads are those of the period just ended.
        read = _prompt(self._linear(self._noise(), spec.cvs)) + _late(self._output_loads)
        setpoints = self._linear(self._setpoints, spec.cvs)
        self._inputs = np.hstack((_prompt(setpoints), read, _late(loads)))
        changes = np.diff(self._inputs, axis=0, prepend=0)
        self._used = np.flatnonzero(changes.any(axis=0))
        self._changes = changes[:, self._used]
        self.plants = [
            Recursion.of(
                [[plant.entries.get((cv, source), ZERO) for source in sources] for cv in model.cvs],
                study.problem.period_s,
                SUBSTEPS,
            )
            for plant in study.plants
        ]

    @property
    def inputs(self) -> int:
        return len(self._used)

    def outcome(self, law: LinearForm, plant: int) -> Outcome:
        study, cvs = self._study, len(law.problem.model.cvs)
        period = study.problem.period_s / study.config.time_unit_s
        with np.errstate(all="ignore"):
            system = closed_around(self.plants[plant], law)
            if system.is_sparse:
                signals = system.run(self._inputs)
            else:
                signals = _superposed(system.steps(self._used, study.scans + 1), self._changes)
            true = signals[1:, : SUBSTEPS * cvs].reshape(-1, SUBSTEPS, cvs)
            true = true + self._output_loads[:, None]
            errors = [
                errors_of(
                    cv,
                    self._rest[cv.name] + cv.engineering_change(self._rest[cv.name], true[:, :, i]),
                    self._setpoints[:, i] + self._rest[cv.name],
                    period,
                )
                for i, cv in enumerate(study.config.loop.spec.cvs)
            ]
            moves = zip(study.config.loop.spec.mvs, signals[:-1, SUBSTEPS * cvs :].T, strict=True)
            effort = sum(
                effort_of(mv.engineering_change(self._rest[mv.name], moved), 0.0, period)
                for mv, moved in moves
            )
            # The linear loop never meets a zone's edge, so has nothing to say of that error.
            held = [cv.has_setpoint for cv in study.config.loop.spec.cvs]
            return study.outcome(np.where(held, np.column_stack(errors), 0.0), effort)

    def _linear(self, changes: Array, signals: Sequence[SignalSpec]) -> Array:
        """`changes` has a column for each signal."""
        linear = changes.copy()
        for k, signal in enumerate(signals):
            linear[:, k] = signal.linear_change(self._rest[signal.name], changes[:, k])
        return linear

    def _held(self, kind: str, names: tuple[str, ...]) -> Array:
        """Per scan, the value that the latest event of this kind has given each signal."""
        study = self._study
        rest = [self._rest[name] if kind in ("setpoint", "dv") else 0.0 for name in names]
        values = np.tile(rest, (study.scans, 1))
        if kind == "setpoint":
            configured = np.array([configured_setpoint(cv) for cv in study.config.loop.spec.cvs])
            values[:] = np.where(np.isnan(configured), rest, configured)
        for event in sorted(study.scenario.events, key=lambda event: event.at_s):
            scan = math.ceil(event.at_s / study.problem.period_s - 1e-6)
            for name, value in getattr(event, kind).items():
                values[scan:, names.index(name)] = value
        for k, name in enumerate(names if kind != "setpoint" else ()):
            values[:, k] += load_series(study.scenario, name, study.scans, study.problem.period_s)
        return np.asarray(values - rest)

    def _noise(self) -> Array:
        study, cvs = self._study, self._study.problem.model.cvs
        sensors = Sensors(study.layout, study.scenario, study.problem.period_s)
        quiet = dict.fromkeys(self._rest, Reading(0.0))
        scans = (sensors.measure(quiet, scan) for scan in range(study.scans))
        return np.array([[readings[cv].value for cv in cvs] for readings in scans])


def _prompt(values: Array) -> Array:
    return np.pad(values, ((0, 1), (0, 0)), "edge")


def _late(values: Array) -> Array:
    return np.pad(values, ((1, 0), (0, 0)))


def _superposed(steps: Array, changes: Array) -> Array:
    """The outputs for inputs that change by so much at each scan, from their step responses."""
    count, events = len(steps), np.argwhere(changes)
    if len(events) > _FEW_EVENTS:
        length = fft.next_fast_len(2 * count, real=True)
        spectra = fft.rfft(steps, length, axis=0) * fft.rfft(changes, length, axis=0)[:, None]
        return np.asarray(fft.irfft(spectra.sum(axis=2), length, axis=0)[:count])
    outputs = np.zeros(steps.shape[:2])
    for scan, source in events:
        outputs[scan:] += changes[scan, source] * steps[: count - scan, :, source]
    return outputs
