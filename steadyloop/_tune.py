"""Chooses the settings of a loop's law."""

from typing import Any

from controller.errors import SteadyloopError
from controller.text import json_data
from controller.workbench.report import Plot, Report
from controller.workbench.simulation.page import signal_plot
from controller.workbench.tuning import page, results
from controller.workbench.tuning.job import tune_design
from controller.workbench.tuning.tuner import Tuned
from steadyloop._libraries import as_commands_compute
from steadyloop._loop import Loop, as_loop
from steadyloop._notebook import Shown
from steadyloop._simulate import Scenario, given_scenario
from steadyloop._values import number


class Tuning(Shown):
    """What `tune` chose. `plot()` draws the responses before and after.

    Attributes:
        loop: The loop with the chosen settings.
        peak_sensitivity: Its Ms.
        error: Its error on the nominal plant, as `simulate` scores it.
        worst_error: Its error on the worst of the mismatched plants.
        effort: Its effort on the nominal plant.
        warnings: What the tuning does not cover, and what it means for other loops.
    """

    def __init__(self, given: Loop, tuned: Tuned, warnings: list[str]) -> None:
        self._tuned, figures = tuned, tuned.chosen.figures
        self.loop: Loop = given.replace(law=tuned.study.keys(tuned.chosen.tuning))
        self.peak_sensitivity: float = figures.peak_sensitivity
        self.error: float = figures.nominal.error
        self.worst_error: float = figures.worst_error
        self.effort: float = figures.nominal.effort
        self.warnings: list[str] = warnings

    def to_dict(self) -> dict[str, Any]:
        """All that `steadyloop tune --json` prints, such as slower and faster alternatives."""
        data: dict[str, Any] = json_data({**results.data(self._tuned), "warnings": self.warnings})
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
    mismatch: float = 0.2,
    max_effort: float | None = None,
    scenario: Scenario | None = None,
) -> Tuning:
    """Find the settings with the lowest worst-case error, as `steadyloop tune` does.

    It takes from a second to a minute, and the same input gives the same tuning.

    Args:
        loop: A loop with a model. If it has no law, it is given "imc" or "dmc".
        max_sensitivity: The highest peak sensitivity, Ms: 1.2 is very robust, and 2 is bold.
        mismatch: The share by which gains and dead times may be wrong; 0.2 is 20 %.
        max_effort: The highest effort, as `simulate` scores it. It replaces the bound on the
            MVs' gain for noise.
        scenario: The events to tune for, as for `simulate`.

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
        number(mismatch, "mismatch"),
        None if max_effort is None else number(max_effort, "max_effort"),
    )
    if tuned.broken:
        raise SteadyloopError(results.failure(tuned))
    return Tuning(loop, tuned, warnings)
