"""The project's figures as Markdown, and whether they meet its targets."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks.tennessee_eastman.project import BASE_CASE_S, Progress

MOST_COST = 125  # $/h
PRODUCTION_WITHIN, G_WITHIN = 0.01, 1.0  # a share of the base case's, and mol %
_DAY_S = 86_400
_TRIAL_COLUMNS = {  # with the figure's name and its decimals
    "Cost, $/h": ("cost", 1),
    "G, mol %": ("g", 2),
    "G's deviation": ("g_deviation", 2),
    "Highest pressure": ("highest_pressure", 0),
    "Lowest level": ("lowest_level", 1),
}


def tables(progress: Progress) -> Iterator[str]:
    yield _table(
        ["", "Cost, $/h", "Production, m3/h", "G, mol %", *progress.plant.inputs],
        (
            [label, f"{f.cost:.1f}", f"{f.production:.2f}", f"{f.g:.2f}"]
            + [f"{value:.4g}" for value in progress.setpoints[label].values()]
            for label, f in progress.steady.items()
        ),
    )
    yield _table(
        ["Disturbance", "Control", *_TRIAL_COLUMNS],
        (
            [number, control, *(f"{getattr(f, k):.{n}f}" for k, n in _TRIAL_COLUMNS.values())]
            for number, trial in progress.trials.items()
            for control, f in trial.items()
        ),
    )
    yield _table(["Stage", "Seconds"], ([k, f"{s:.0f}"] for k, s in progress.took_s.items()))


def draw(progress: Progress, path: Path) -> None:
    """The cost of each day, with the tests and the disturbances marked."""
    from matplotlib.figure import Figure

    plant, ended = progress.plant, progress.ended_s
    days = range(int(plant.time_s // _DAY_S))
    costs = [plant.figures(day * _DAY_S, (day + 1) * _DAY_S).cost for day in days]
    axes = Figure(figsize=(8, 3), layout="constrained").subplots()
    axes.stairs(costs, range(len(costs) + 1), baseline=None, linewidth=1.5)
    axes.axhline(MOST_COST, color="grey", linestyle=":")
    for label, start_s, end_s in [
        ("Test in manual", BASE_CASE_S, ended["test"]),
        ("Test in auto", ended["optimise"], ended["test in auto"]),
        *((str(number), start_s, end_s) for number, start_s, end_s in plant.upsets),
    ]:
        axes.axvspan(start_s / _DAY_S, end_s / _DAY_S, color="0.92", zorder=0)
        middle = (start_s + end_s) / 2 / _DAY_S
        axes.text(middle, 1.02, label, ha="center", transform=axes.get_xaxis_transform())
    axes.set(xlabel="Plant days", ylabel="Daily mean cost, $/h", xlim=(0, len(costs)))
    axes.figure.savefig(path, dpi=110)


def misses(progress: Progress) -> Iterator[str]:
    base, *_, last = progress.steady.values()
    if progress.plant.shutdown:
        yield f"the plant shut down: {progress.plant.shutdown}"
    if not last.cost <= MOST_COST:
        yield f"the cost is {last.cost:.1f} $/h"
    if not abs(last.production / base.production - 1) <= PRODUCTION_WITHIN:
        yield f"production is {last.production:.2f} m3/h"
    if not abs(last.g - base.g) <= G_WITHIN:
        yield f"G is {last.g:.2f} mol %"
    for number, share in progress.in_auto.items():
        if share < 1:
            yield f"the loop was in auto for {share:.0%} of disturbance {number}"


def _table(header: list[str], rows: Iterable[list]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
