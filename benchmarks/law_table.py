"""Prints the table in docs/choosing-a-law.md: every law's defaults on every built-in plant."""

import tempfile
from pathlib import Path

from controller.cli.terminal import progress
from controller.config.examples import example, example_plants
from controller.laws.catalogue import LAWS
from controller.workbench.simulation.trials import compare, read_designs, with_default_law

# A linear model cannot stand for these, so they run on the emulator.
NONLINEAR = ("binary-column", "blending-tank", "ph-tank")
# The default steps, which wait for the open loop's 194 min lag, would take minutes to emulate.
COLUMN_STEPS = """
duration = "900 min"
event = [
    { at = "0 min", setpoint = { xD = 0.987 } },
    { at = "300 min", setpoint = { xB = 0.013 } },
    { at = "600 min", input_load = { L = 0.02 } },
]
"""


def row(plant: str, folder: Path) -> list[str]:
    config, scenario = folder / "config.toml", folder / "scenario.toml"
    config.write_text(example(plant))
    scenario.write_text(f'emulator = "{plant}"' + COLUMN_STEPS * (plant == "binary-column"))
    (design,) = read_designs([config], None)
    designs = [with_default_law(design, law) for law in LAWS]
    with progress(plant) as report:
        comparison = compare(designs, scenario if plant.startswith(NONLINEAR) else None, report)
    sound = [trial for trial in comparison.trials if trial.run.left_auto_s is None]
    least = min(trial.run.error for trial in sound)
    cells = dict.fromkeys(LAWS, "-") | {trial.label: "trips" for trial in comparison.trials}
    cells |= {t.label: f"{t.run.error / least:.2f} ({t.peak_sensitivity:.1f})" for t in sound}
    return [f"`{plant}`", *cells.values()]


def main() -> None:
    print("| Plant | " + " | ".join(f"`{law}`" for law in LAWS) + " |")
    print("|---" * (len(LAWS) + 1) + "|")
    with tempfile.TemporaryDirectory() as folder:
        for plant in example_plants():
            print("| " + " | ".join(row(plant, Path(folder))) + " |", flush=True)


if __name__ == "__main__":
    main()
