"""Shows a loop: a live panel on a terminal, plain lines anywhere else."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from controller.config.units import format_duration
from controller.loop.spec import LoopSpec

PLOT_ROWS = 9
MAX_PLOT_COLUMNS = 90
LINE_EVERY_S = 0.9
_AXIS_WIDTH = 11


class Frame(NamedTuple):
    """The loop after a scan. The mappings are by signal name."""

    plant_time_s: float
    mode: str
    values: Mapping[str, float]
    setpoints: Mapping[str, float]
    why: Mapping[str, str] = {}  # for the MVs of a law that says


@contextlib.contextmanager
def showing(spec: LoopSpec) -> Iterator[Callable[[Frame], None]]:
    console = Console(highlight=False)
    if not console.is_terminal or console.is_dumb_terminal:
        yield _Lines(spec).show
        return
    frames: deque[Frame] = deque(maxlen=MAX_PLOT_COLUMNS)
    with Live(console=console, auto_refresh=False) as live:

        def show(frame: Frame) -> None:
            frames.append(frame)
            recent = list(frames)[-max(console.width - _AXIS_WIDTH - 1, 1) :]
            live.update(Group(_table(spec, frame), _plot(spec.cvs[0].name, recent)), refresh=True)

        yield show


class _Lines:
    def __init__(self, spec: LoopSpec) -> None:
        self._spec = spec
        self._shown_at = -math.inf
        self._why: Mapping[str, str] = {}

    def show(self, frame: Frame) -> None:
        if time.monotonic() - self._shown_at < LINE_EVERY_S:
            return
        self._shown_at = time.monotonic()
        cvs = [
            f"{cv.name} {frame.values[cv.name]:#.4g}"
            + (f" (setpoint {frame.setpoints[cv.name]:g})" if cv.has_setpoint else "")
            for cv in self._spec.cvs
        ]
        mvs = [f"{mv.name} {frame.values[mv.name]:#.4g}" for mv in self._spec.mvs]
        print(f"{_clock(frame):>8}", frame.mode, *cvs, *mvs, sep="  ", flush=True)
        for name, why in frame.why.items():
            if why != self._why.get(name):
                print(f"{'':8}  {name}: {why}", flush=True)
        self._why = frame.why


def _clock(frame: Frame) -> str:
    return format_duration(frame.plant_time_s, 60.0, digits=4)


def _table(spec: LoopSpec, frame: Frame) -> Table:
    table = Table(box=None, header_style="dim")
    table.add_column(Text(f"{spec.name}: {frame.mode} at {_clock(frame)}", "bold"), min_width=30)
    table.add_column("value", justify="right", min_width=9)
    table.add_column("setpoint", justify="right")
    table.add_column("")
    for signal in (*spec.cvs, *spec.mvs):
        setpoint = frame.setpoints.get(signal.name)
        cells = f"{frame.values[signal.name]:#.4g}", "" if setpoint is None else f"{setpoint:g}"
        remark = f"{signal.unit}  {frame.why.get(signal.name, '')}".strip()
        table.add_row(*map(Text, (signal.name, *cells, remark)))
    return table


def _plot(name: str, frames: list[Frame]) -> Text:
    traces = {
        "-": [frame.setpoints[name] for frame in frames],
        "*": [frame.values[name] for frame in frames],
    }
    numbers = [number for trace in traces.values() for number in trace if math.isfinite(number)]
    low, high = min(numbers, default=0.0), max(numbers, default=0.0)
    step = (high - low) / (PLOT_ROWS - 1) or 1.0
    grid = [[" "] * len(frames) for _ in range(PLOT_ROWS)]
    for mark, trace in traces.items():
        for column, number in enumerate(trace):
            if math.isfinite(number):
                grid[round((number - low) / step)][column] = mark
    plot = Text(f"\n{'':{_AXIS_WIDTH}}* {name}   - setpoint\n")
    for row in reversed(range(PLOT_ROWS)):
        label = "" if row % 2 else f"{low + row * step:#.4g}"
        plot.append(f"{label:>{_AXIS_WIDTH - 2}} |", "dim").append("".join(grid[row]) + "\n")
    plot.highlight_words(["*"], "bold cyan")
    return plot
