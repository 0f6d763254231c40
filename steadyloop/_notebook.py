"""How results show themselves. Plots are drawn as SVG, which needs no script and no network."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np

from controller.models.transfer import Array
from controller.workbench.report import Panel, Plot, Report, Series, thin
from steadyloop._libraries import as_commands_compute
from steadyloop._values import PathLike, path_of

_WIDTH, _PANEL_HEIGHT, _LEGEND_LINE = 760, 160, 18
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 16, 24, 22  # a panel's margins
_MAX_POINTS = 800
_STYLE = """<style>
.steadyloop h2 { font-size: 1.1em; }
.steadyloop th, .steadyloop td { text-align: left; padding: .2em .7em; }
.steadyloop .warning { border-left: 4px solid #e69f00; padding-left: .6em; }
</style>"""


class Shown(ABC):
    """What has a report, and one main plot."""

    @abstractmethod
    def _report(self) -> Report: ...

    @abstractmethod
    def _plot(self) -> Plot: ...

    @as_commands_compute()
    def plot(self) -> Any:
        """The main plot, as an interactive plotly figure. It is returned, not shown."""
        return self._plot().figure()

    @as_commands_compute()
    def write_report(self, path: PathLike) -> None:
        """Write the tables and plots as one HTML file, as the commands' `--report` does."""
        self._report().write(path_of(path, "path"))

    @as_commands_compute()
    def _repr_html_(self) -> str:
        return fragment(self._report())


def fragment(report: Report) -> str:
    body = report.body(lambda plot, _: _svg(plot))
    return f'<div class="steadyloop">{_STYLE}<b>{escape(report.title)}</b>\n{body}</div>'


def _svg(plot: Plot) -> str:
    colours, width = plot.colours(), _WIDTH / plot.columns
    parts, x, y = [], _LEFT, _LEGEND_LINE
    for name, colour in colours.items():
        length = 7 * len(name) + 32
        if x + length > _WIDTH:
            x, y = _LEFT, y + _LEGEND_LINE
        parts.append(f'<path d="M{x} {y - 4}h14" stroke="{colour}" stroke-width="3"/>')
        parts.append(_text(x + 18, y, name, "start"))
        x += length
    for index, panel in enumerate(plot.panels):
        row, column = divmod(index, plot.columns)
        place = f"translate({column * width:.0f} {y + row * _PANEL_HEIGHT})"
        parts.append(f'<g transform="{place}">{"".join(_panel(panel, colours, width))}</g>')
    height = y + math.ceil(len(plot.panels) / plot.columns) * _PANEL_HEIGHT + _LEGEND_LINE
    parts.append(_text(_WIDTH / 2, height - 5, plot.x_title))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" role="img" '
        f'width="{_WIDTH}" style="max-width: 100%; background: #fff; font: 12px sans-serif">'
        f"{''.join(parts)}</svg>"
    )


def _panel(panel: Panel, colours: dict[str, str], width: float) -> Iterator[str]:
    curves = [_points(series) for series in panel.series]
    right, bottom = width - _RIGHT, _PANEL_HEIGHT - _BOTTOM
    x_ends = _ends(np.concatenate([[], *(x for x, _ in curves)]), margin=0)
    y_ends = _ends(np.concatenate([[], *(y for _, y in curves)]), margin=0.05)
    yield _text((_LEFT + right) / 2, _TOP - 6, panel.title)
    for tick in _ticks(*x_ends, most=int(width // 80)):
        x = float(np.interp(tick, x_ends, (_LEFT, right)))
        yield f'<path d="M{x:.1f} {_TOP}V{bottom}" stroke="#e3e7eb"/>'
        yield _text(x, bottom + 14, f"{tick:.8g}")
    for tick in _ticks(*y_ends, most=5):
        y = float(np.interp(tick, y_ends, (bottom, _TOP)))
        yield f'<path d="M{_LEFT} {y:.1f}H{right:.1f}" stroke="#e3e7eb"/>'
        yield _text(_LEFT - 5, y + 4, f"{tick:.8g}", "end")
    for series, (xs, ys) in zip(panel.series, curves, strict=True):
        placed = np.interp(xs, x_ends, (_LEFT, right)), np.interp(ys, y_ends, (bottom, _TOP))
        yield _curve(series, colours[series.name], *placed)


def _points(series: Series) -> tuple[Array, Array]:
    """NaN marks a gap, as where an unstable plant has overflowed."""
    x, y = (np.asarray(values, dtype=float) for values in (series.x, series.y))
    x, y = (np.where(np.abs(values) < 1e100, values, np.nan) for values in (x, y))
    if series.style in ("steps", "dashed"):
        x, y = np.repeat(x, 2)[1:], np.repeat(y, 2)[:-1]
    return thin(x, y, _MAX_POINTS)


def _curve(series: Series, colour: str, xs: Array, ys: Array) -> str:
    dots = series.style == "points"
    moves, joined = [], False
    for x, y in zip(xs.tolist(), ys.tolist(), strict=True):
        known = not math.isnan(x + y)
        if known:
            moves.append(f"L{x:.1f} {y:.1f}" if joined else f"M{x:.1f} {y:.1f}h0")
        joined = known and not dots
    dashes = ' stroke-dasharray="5 5"' if series.style == "dashed" else ""
    return (
        f'<path d="{"".join(moves)}" fill="none" stroke="{colour}" stroke-linecap="round" '
        f'stroke-width="{3 if dots else 1.5}"{dashes}/>'
    )


def _ends(values: Array, margin: float) -> tuple[float, float]:
    known = values[~np.isnan(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    is_flat = high - low <= 1e-7 * max(abs(low), 1e-30)
    room = (0.01 * abs(low) or 1.0) if is_flat else margin * (high - low)
    return low - room, high + room


def _ticks(low: float, high: float, most: int) -> list[float]:
    decade = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(decade * n for n in (1, 2, 5, 10, 20) if decade * n * most >= high - low)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"'
    return f'<text {place} fill="#1c2530">{escape(text)}</text>'
