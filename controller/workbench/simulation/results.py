"""A comparison as words, a table of scores, JSON data and CSV. A simulation is one of one."""

import csv
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from controller.config.tuning import tuning_values
from controller.config.units import format_duration, time_unit_name
from controller.models.transfer import Array
from controller.text import csv_safe, open_output
from controller.workbench.simulation.run import Run
from controller.workbench.simulation.trials import Comparison, Trial

_EVENTS_SHOWN = 12


def scenario_lines(comparison: Comparison) -> Iterator[str]:
    scenario, unit_s = comparison.scenario, comparison.trials[0].run.config.time_unit_s
    if scenario.emulator:
        plant = f"the emulator's {Path(scenario.emulator).name}"
    elif scenario.plant:
        plant = f"a plant that differs from the model in {', '.join(map('.'.join, scenario.plant))}"
    else:
        plant = "the scheduled model" if comparison.trials[0].run.config.schedule else "the model"
    kinds = {"noise": scenario.noise, "a load": scenario.load, "friction": scenario.sticking}
    extras = "".join(f", with {kind} on {', '.join(on)}" for kind, on in kinds.items() if on)
    yield f"{format_duration(scenario.duration_s, unit_s)} on {plant}{extras}"
    for event in scenario.events[:_EVENTS_SHOWN]:
        changes = [
            f"{kind.replace('_', ' ')} {name} = {value:g}"
            for kind in ("setpoint", "input_load", "output_load", "dv", "stiction", "backlash")
            for name, value in getattr(event, kind).items()
        ]
        if event.plant:
            changes.append(f"the plant changes in {', '.join(map('.'.join, event.plant))}")
            changes[-1] += f" over {format_duration(event.over_s, unit_s)}" * bool(event.over_s)
        if event.excite:
            changes.append(f"a test in auto dithers {', '.join(event.excite.amplitudes)}")
        yield f"  at {format_duration(event.at_s, unit_s)}: {', '.join(changes)}"
    if (more := len(scenario.events) - _EVENTS_SHOWN) > 0:
        yield f"  and {more} more events"


def score_rows(comparison: Comparison) -> list[list[object]]:
    """A header, then a row for each design. Each signal has a column where there are several."""
    runs = [trial.run for trial in comparison.trials]
    specs = [cv for run in runs for cv in run.config.loop.spec.cvs]
    cvs = _if_several([cv.name for cv in specs if not cv.is_only_measured])
    mvs = _if_several([name for run in runs for name in run.efforts])
    parts = [f"error {name}" for name in cvs] + [f"effort {name}" for name in mvs]
    rows: list[list[object]] = [["design", "law", "error", "effort", "Ms", *parts]]
    for trial, run in zip(comparison.trials, runs, strict=True):
        peak = f"{trial.peak_sensitivity:.2f}".replace("inf", "unstable")
        rows.append([trial.label, run.config.law_type, run.error, run.effort, peak])
        rows[-1] += [run.errors[name] for name in cvs] + [run.efforts.get(n, "-") for n in mvs]
    return rows


def _if_several(names: list[str]) -> list[str]:
    return list(dict.fromkeys(names)) if len(set(names)) > 1 else []


def score_note(comparison: Comparison) -> str:
    unit = time_unit_name(comparison.trials[0].run.config.time_unit_s)
    return (
        "Error is the integral of absolute error; effort is MV travel times the period. "
        f"Times are in {unit}."
    )


def explanation_rows(run: Run) -> list[list[object]]:
    """A header, then a row for each CV and MV at the last scan. Empty for a law with no targets."""
    last, values = run.explanation, {**run.cv, **run.mv}
    signals = (*run.config.loop.spec.cvs, *run.config.loop.spec.mvs)
    rows: list[list[object]] = [["signal", "value", "target", "held by", "shadow price"]]
    for signal in signals if last.target else ():
        name, (low, high) = signal.name, getattr(signal, "limits", signal.range)
        # Rounding error would show as 1e-17 where 0 is meant.
        digits = 5 - math.floor(math.log10(high - low))
        value, target = (
            round(float(x), digits) + 0.0 for x in (values[name][-1], last.target[name])
        )
        price = last.shadow_price[name] if last.shadow_price[name] else math.nan
        cells = (value, target, last.constraint[name] or "-", price)
        rows.append([name, *("-" if cell != cell else cell for cell in cells)])
    return rows if last.target else []


def explanation_lines(run: Run) -> Iterator[str]:
    last = run.explanation
    yield from (f"{name}: {why}" for name, why in last.why.items())
    for name, change in last.estimate.items():
        if not math.isnan(change):
            yield f"{name}: is inferred to have moved by {change:.3g} {run.units[name]}".strip()
    if last.yielding:
        yield f"Setpoints given up: {last.yielding}"
    if last.cost_rate:
        yield f"Cost: {last.cost_rate:.4g} per hour"


def warnings_of(comparison: Comparison) -> list[str]:
    several = len(comparison.trials) > 1
    return [
        f"{trial.label}: {warning}" if several else warning
        for trial in comparison.trials
        for warning in trial.warnings
    ] + list(comparison.warnings)


def trial_data(trial: Trial) -> dict[str, Any]:
    run, config = trial.run, trial.run.config
    assert config.loop.law
    return {
        "error": run.error,
        "effort": run.effort,
        "errors": dict(run.errors),
        "efforts": dict(run.efforts),
        "time_unit": time_unit_name(config.time_unit_s),
        "design": trial.label,
        "loop": config.name,
        "law": {"type": config.law_type, **tuning_values(config.loop.law, config.time_unit_s)},
        "peak_sensitivity": trial.peak_sensitivity,
        "left_auto_s": run.left_auto_s,
        "warnings": trial.warnings,
        "time_s": run.time_s,
        "cv": dict(run.cv),
        "setpoint": dict(run.setpoint),
        "mv": dict(run.mv),
        "dv": dict(run.dv),
        "dither": dict(run.dither),
        **run.explanations._asdict(),
        "explanation": run.explanation._asdict(),
    }


def comparison_data(comparison: Comparison) -> dict[str, Any]:
    return {
        "designs": [trial_data(trial) for trial in comparison.trials],
        "refused": [{"design": d.label, "reason": d.refused} for d in comparison.refused],
        "warnings": comparison.warnings,
    }


def columns_of(comparison: Comparison, *, labelled: bool) -> list[tuple[str, np.ndarray]]:
    """A row per scan. With `labelled`, designs follow one another, named in the first column."""
    runs = [trial.run for trial in comparison.trials]
    tables = [_columns(run) for run in runs]
    names = [name for run in runs for name in _signal_columns(run)]  # which come first
    scans = [len(table["time_s"]) for table in tables]
    columns = {
        name: np.concatenate(
            [table.get(name, np.full(n, np.nan)) for table, n in zip(tables, scans, strict=True)]
        )
        for name in dict.fromkeys(names + [name for table in tables for name in table])
    }
    labels = np.array([trial.label for trial in comparison.trials], dtype=object)
    return [("design", np.repeat(labels, scans))] * labelled + list(columns.items())


def write_csv(path: Path, comparison: Comparison, *, labelled: bool) -> None:
    header, columns = zip(*columns_of(comparison, labelled=labelled), strict=True)
    with open_output(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(_cell, row) for row in zip(*columns, strict=True))


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return csv_safe(value)
    return repr(float(value)) if math.isfinite(value) else ""


def _columns(run: Run) -> Mapping[str, np.ndarray]:
    """A signal keeps its column, whatever its name."""
    return {**run.explanations.columns(), **_signal_columns(run)}


def _signal_columns(run: Run) -> Mapping[str, Array]:
    setpoints = {f"{name}.setpoint": series for name, series in run.setpoint.items()}
    dither = {f"{name}.dither": series for name, series in run.dither.items()}
    return {"time_s": run.time_s, **run.cv, **setpoints, **run.mv, **run.dv, **dither}
