"""Chooses the settings of a loop's law."""

from collections.abc import Iterable, Mapping
from typing import Any

from controller.errors import SteadyloopError
from controller.text import json_data
from controller.workbench.report import Plot, Report
from controller.workbench.simulation.page import signal_plot
from controller.workbench.tuning import page
from controller.workbench.tuning.job import data_of, failure_of, laws_of, tune_design
from controller.workbench.tuning.plant_files import GivenPlant
from controller.workbench.tuning.schedules import TunedSchedule
from controller.workbench.tuning.tuner import Tuned
from steadyloop._libraries import as_commands_compute
from steadyloop._loop import Loop, as_loop
from steadyloop._model import Model
from steadyloop._notebook import Shown
from steadyloop._simulate import Scenario, given_scenario
from steadyloop._values import PathLike, listed, number, path_of, table


class Tuning(Shown):
    """What `tune` chose. `plot()` draws the responses before and after.

    For a schedule, `error` and `effort` are the middle point's, and the other figures the worst.

    Attributes:
        loop: The loop with the chosen settings.
        peak_sensitivity: Its Ms.
        error: Its error on the nominal plant, as `simulate` scores it.
        worst_error: Its error on the worst of the mismatched plants.
        effort: Its effort on the nominal plant.
        warnings: What the tuning does not cover, and what it means for other loops.
    """

    def __init__(self, given: Loop, tuned: Tuned | TunedSchedule, warnings: list[str]) -> None:
        self._tuned, data = tuned, data_of(tuned)
        self.loop: Loop = given._with_laws(*laws_of(tuned))
        self.peak_sensitivity: float = data["peak_sensitivity"]
        self.error: float = data["error"]
        self.worst_error: float = data["worst_error"]
        self.effort: float = data["effort"]
        self.warnings: list[str] = warnings

    def to_dict(self) -> dict[str, Any]:
        """All that `steadyloop tune --json` prints, such as slower and faster alternatives."""
        data: dict[str, Any] = json_data({**data_of(self._tuned), "warnings": self.warnings})
        return data

    def __repr__(self) -> str:
        figures = f"Ms {self.peak_sensitivity:.2f}, error {self.error:.4g}"
        return f"<Tuning of loop {self.loop.name}: {figures}, {len(self.warnings)} warnings>"

    def _report(self) -> Report:
        return page.report_of(self._tuned, self.warnings)

    def _plot(self) -> Plot:
        return signal_plot(page.responses_of(self._tuned))


@as_commands_compute()
def tune(
    loop: Loop,
    *,
    max_sensitivity: float = 1.6,
    mismatch: float | None = None,
    max_effort: float | None = None,
    scenario: Scenario | None = None,
    plants: Iterable[Model | Mapping[str, Any] | PathLike] = (),
) -> Tuning:
    """Find the settings with the lowest worst-case error, as `steadyloop tune` does.

    It takes from a second to a minute, and the same input gives the same tuning. A schedule is
    tuned at each point, and checked between them.

    Args:
        loop: A loop with a model. If it has no law, it is given "imc" or "dmc".
        max_sensitivity: The highest peak sensitivity, Ms: 1.2 is very robust, and 2 is bold.
        mismatch: The share by which gains and dead times may be wrong; 0.2 is 20 %, and 1 is
            from half to double. By default 0.2, or 1 if the model's record was nonlinear.
        max_effort: The highest effort, as `simulate` scores it. It replaces the bound on the
            MVs' gain for noise.
        scenario: The events to tune for, as for `simulate`.
        plants: Other models that the tuning must hold on: each a `Model`, a dictionary like a
            model's table, or a file. They need only the entries that differ.

    Raises:
        SteadyloopError: If no setting meets the bounds. The message says which to relax.

    >>> import steadyloop as sl
    >>> model = sl.Model({"y": {"u": "1.7 exp(-3s) / (12s + 1)"}}, time_unit="s")
    >>> loop = sl.Loop(model, period="1 s", cv={"y": {"range": (0, 100), "setpoint": 70}},
    ...                mv={"u": {"limits": (0, 80)}}, law="imc")
    >>> sl.tune(loop, max_sensitivity=1.4).loop.check()["peak_sensitivity"] <= 1.4
    True
    """
    design = as_loop(loop)._design(needs_law=False)
    tuned, warnings = tune_design(
        design,
        given_scenario(scenario, [design]),
        number(max_sensitivity, "max_sensitivity"),
        None if mismatch is None else number(mismatch, "mismatch"),
        None if max_effort is None else number(max_effort, "max_effort"),
        [
            _given_plant(plant, design.loops[0].loop.spec.period_s)
            for plant in ([plants] if isinstance(plants, Mapping) else listed(plants))
        ],
    )
    if tuned.broken:
        raise SteadyloopError(failure_of(tuned))
    return Tuning(loop, tuned, warnings)


def _given_plant(plant: object, period_s: float) -> GivenPlant:
    if isinstance(plant, Model):
        plant._check_period(period_s)
    if isinstance(plant, Model | Mapping):
        return table(plant, "plants")
    return path_of(plant, "plants", "a list of Models, dictionaries or paths")
