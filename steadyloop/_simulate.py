"""Runs loops offline, alone or side by side."""

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from controller.errors import InputError
from controller.models.transfer import Array
from controller.text import json_data
from controller.workbench.report import Plot, Report
from controller.workbench.simulation import page, results, trials
from steadyloop._frames import frame_of
from steadyloop._libraries import as_commands_compute
from steadyloop._loop import Loop, as_loop
from steadyloop._model import Model
from steadyloop._notebook import Shown
from steadyloop._values import PathLike, listed, path_of, table

Scenario: TypeAlias = Mapping[str, Any] | PathLike


class _Simulated(Shown):
    def __init__(self, comparison: trials.Comparison) -> None:
        self._comparison = comparison
        self.warnings: list[str] = results.warnings_of(comparison)

    def _report(self) -> Report:
        return page.report_of(self._comparison)

    def _plot(self) -> Plot:
        return page.signal_plot(self._comparison)


class Run(_Simulated):
    """What `simulate` produced. `plot()` draws the responses.

    Series have the shape (scans,) and are in engineering units. Scores count time in the model's
    unit. A cascade's inner signals are among the series, but are not scored.

    Attributes:
        error: The integral of absolute error, summed over the CVs.
        effort: The MVs' whole travel, times the period.
        errors: The error of each CV.
        efforts: The effort of each MV.
        peak_sensitivity: Ms, on the loop's own model; infinite if that loop is unstable.
        left_auto_s: When a fault first took a loop out of auto, in seconds, or None.
        warnings: What went wrong, or was not as the scenario asked.
        time_s: The time of each scan, in seconds from 0.
        cv: Each CV as it was read, by name.
        setpoint: Each CV's setpoint.
        mv: Each MV as it was written.
        dv: Each DV as it was read; one that is not measured, as it was in the plant.
        dither: What a scenario's `excite` added to each setpoint or MV target that it names.
        explanation: What `Controller.explanation` would say after the last scan. For a loop with
            zones, costs or unmeasured DVs, `to_frame` and `to_dict` have it for every scan.
    """

    def __init__(self, comparison: trials.Comparison) -> None:
        super().__init__(comparison)
        (trial,) = comparison.trials
        run = trial.run
        self.error: float = run.error
        self.effort: float = run.effort
        self.errors: dict[str, float] = dict(run.errors)
        self.efforts: dict[str, float] = dict(run.efforts)
        self.peak_sensitivity: float = trial.peak_sensitivity
        self.left_auto_s: float | None = run.left_auto_s
        self.time_s: Array = np.array(run.time_s)
        self.cv: dict[str, Array] = _copied(run.cv)
        self.setpoint: dict[str, Array] = _copied(run.setpoint)
        self.mv: dict[str, Array] = _copied(run.mv)
        self.dv: dict[str, Array] = _copied(run.dv)
        self.dither: dict[str, Array] = _copied(run.dither)
        self.explanation: dict[str, Any] = deepcopy(run.explanation._asdict())

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each scan, and the columns of the command's CSV."""
        return frame_of(self._comparison, labelled=False)

    def to_dict(self) -> dict[str, Any]:
        """All that `steadyloop simulate --json` prints."""
        data: dict[str, Any] = json_data(results.trial_data(self._comparison.trials[0]))
        return data

    def __repr__(self) -> str:
        scores = f"error {self.error:.4g}, effort {self.effort:.4g}"
        return f"<Run of {len(self.time_s)} scans: {scores}, {len(self.warnings)} warnings>"


class Comparison(_Simulated):
    """What `compare` produced. `plot()` draws the designs' responses over one another.

    Attributes:
        runs: The `Run` of each design, by its label. Scores use the first design's time unit.
        refused: For each law that cannot be built for this model, the reason.
        warnings: Those of all the runs, and of the comparison itself.
    """

    def __init__(self, comparison: trials.Comparison) -> None:
        super().__init__(comparison)
        self.runs: dict[str, Run] = {
            trial.label: Run(trials.Comparison(comparison.scenario, (trial,)))
            for trial in comparison.trials
        }
        self.refused: dict[str, str] = {each.label: each.refused for each in comparison.refused}

    def to_frame(self) -> Any:
        """A pandas DataFrame of the runs, one after another, with their labels under "design"."""
        return frame_of(self._comparison, labelled=True)

    def to_dict(self) -> dict[str, Any]:
        """All that `steadyloop compare --json` prints."""
        data: dict[str, Any] = json_data(results.comparison_data(self._comparison))
        return data

    def __repr__(self) -> str:
        errors = ", ".join(f"{label} {run.error:.4g}" for label, run in self.runs.items())
        return f"<Comparison, by error: {errors}>"


@as_commands_compute()
def simulate(loop: Loop, scenario: Scenario | None = None) -> Run:
    """Run a loop offline and score it, as `steadyloop simulate` does.

    Args:
        loop: A loop with a model and a law.
        scenario: A scenario's file, or a dictionary with the same keys, whose "plant" may be a
            `Model`. By default each setpoint is stepped and then a load, on the loop's own model.

    >>> import steadyloop as sl
    >>> model = sl.Model({"y": {"u": "1.7 exp(-3s) / (12s + 1)"}}, time_unit="s")
    >>> loop = sl.Loop(model, period="1 s", cv={"y": {"range": (0, 100), "setpoint": 70}},
    ...                mv={"u": {"limits": (0, 80)}}, law="imc")
    >>> step = {"duration": "200 s", "event": [{"at": "0 s", "setpoint": {"y": 72}}]}
    >>> run = sl.simulate(loop, scenario=step)
    >>> run.cv["y"].shape, round(float(run.cv["y"][-1]), 3)
    ((200,), 72.0)
    >>> list(run.to_frame())[:4]
    ['time_s', 'y', 'y.setpoint', 'u']
    """
    return Run(_compared([as_loop(loop)._design()], scenario))


@as_commands_compute()
def compare(
    loops: Loop | Iterable[Loop] | Mapping[str, Loop],
    scenario: Scenario | None = None,
    *,
    laws: str | Iterable[str] | None = None,
) -> Comparison:
    """Run several designs through one scenario, as `steadyloop compare` does.

    Args:
        loops: Loops whose CVs have the same names. A dictionary's keys label them; otherwise their
            names do, and a repeated label is numbered.
        scenario: As for `simulate`.
        laws: Laws to try as well, with their defaults, on the first loop; or "all".

    >>> import steadyloop as sl
    >>> model = sl.Model({"y": {"u": "1.7 exp(-3s) / (12s + 1)"}}, time_unit="s")
    >>> loop = sl.Loop(model, period="1 s", cv={"y": {"range": (0, 100), "setpoint": 70}},
    ...                mv={"u": {"limits": (0, 80)}}, law="imc")
    >>> slow = loop.replace(law={"type": "imc", "filter_time": "60 s"})
    >>> runs = sl.compare({"usual": loop, "slow": slow}, laws=["pid"]).runs
    >>> list(runs), runs["usual"].error < runs["slow"].error
    (['usual', 'slow', 'pid'], True)
    """
    if isinstance(loops, Mapping):
        labelled = [(str(label), as_loop(loop)) for label, loop in loops.items()]
    else:
        labelled = [(loop.name, loop) for loop in map(as_loop, listed(loops))]
    if not labelled:
        raise InputError("loops: is empty; give at least one Loop")
    law_types = [] if laws is None else trials.law_types(",".join(map(str, listed(laws))))
    needs_law = not law_types or len(labelled) > 1
    designs = [loop._design(label, needs_law) for label, loop in labelled]
    return Comparison(_compared(_distinct(trials.with_default_laws(designs, law_types)), scenario))


def given_scenario(
    scenario: object, designs: Sequence[trials.Design]
) -> trials.GivenScenario | None:
    if scenario is None:
        return None
    if not isinstance(scenario, Mapping):
        return path_of(scenario, "scenario", "a dictionary or a path")
    if isinstance(plant := scenario.get("plant"), Model):
        for design in designs:
            plant._check_period(design.loops[0].loop.spec.period_s)
    return table(scenario, "scenario")


def _compared(designs: Sequence[trials.Design], scenario: object) -> trials.Comparison:
    return trials.compare(designs, given_scenario(scenario, designs))


def _distinct(designs: Iterable[trials.Design]) -> list[trials.Design]:
    found: dict[str, trials.Design] = {}
    for design in designs:
        label, number = design.label, 1
        while label in found:
            number += 1
            label = f"{design.label} {number}"
        found[label] = replace(design, label=label)
    return list(found.values())


def _copied(series: Mapping[str, Array]) -> dict[str, Array]:
    return {name: np.array(values) for name, values in series.items()}
