"""The frame of an HTML report: one file that opens with no network. All text is escaped."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from controller.models.transfer import Array
from controller.text import write_text

MAX_POINTS = 4000
# The first six are Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9",
    "#332288", "#999933", "#882255", "#8c564b",
)  # fmt: skip
_GUIDE_COLOUR = "#444444"  # dashed curves: setpoints and limits

_LINE_PX = 17  # of a panel's title
_CHARACTER_PX = 8
_LEAST_PANEL_PX = 170

# Plant data stays on the user's machine: plotly would otherwise offer to upload each chart.
_PLOT_CONFIG = {"displaylogo": False, "responsive": True, "showSendToCloud": False}

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #d5dae0; }
h3 { font-size: 1rem; margin-bottom: 0; }
ul { margin-top: .3rem; }
.scroll, pre { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5rem 0; }
th, td { padding: .3rem .8rem; text-align: left; border-bottom: 1px solid #e3e7eb; }
th { background: #f3f5f7; }
pre { background: #f3f5f7; padding: .8rem; }
.warning { background: #fff6e0; border-left: 4px solid #e69f00; padding: .4rem .8rem; }
"""


@dataclass(frozen=True)
class Series:
    """One curve. Curves with the same name share a colour and a legend entry across panels."""

    name: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "steps", "dashed", "points"] = "line"


@dataclass(frozen=True)
class Panel:
    """One pair of axes."""

    title: str
    series: Sequence[Series]


@dataclass(frozen=True)
class Plot:
    """Panels row by row. In a single column they share their x axis and zoom together."""

    panels: Sequence[Panel]
    x_title: str
    columns: int = 1

    def colours(self) -> dict[str, str]:
        """By the curves' names."""
        colours: dict[str, str] = {}
        for series in (series for panel in self.panels for series in panel.series):
            used = sum(colour != _GUIDE_COLOUR for colour in colours.values())
            fresh = _GUIDE_COLOUR if series.style == "dashed" else COLOURS[used % len(COLOURS)]
            colours.setdefault(series.name, fresh)
        return colours

    def titles(self) -> list[list[str]]:
        """Each panel's, in lines. Plotly wraps nothing, and would print one over the next."""
        width = 40 if self.columns == 1 else max(120 // self.columns - 4, 20)
        return [_wrapped(panel.title, width) for panel in self.panels]

    def least_width_px(self) -> int:
        """On a narrower screen the plot scrolls sideways."""
        longest = max(len(line) for title in self.titles() for line in title)
        return self.columns * max(longest * _CHARACTER_PX, _LEAST_PANEL_PX) + 80 * (
            self.columns > 1
        )

    def figure(self) -> Any:
        """A plotly figure."""
        from plotly.subplots import make_subplots

        rows = -(-len(self.panels) // self.columns)
        titles = self.titles()
        taller = _LINE_PX * (max(map(len, titles)) - 1)
        height = (210 + taller) * rows
        figure = make_subplots(
            rows,
            self.columns,
            shared_xaxes=self.columns == 1,
            vertical_spacing=((40 if self.columns == 1 else 62) + taller) / height,
            subplot_titles=["<br>".join(map(_plain, title)) for title in titles],
        )
        colours, in_legend = self.colours(), set[str]()
        for index, panel in enumerate(self.panels):
            row, column = divmod(index, self.columns)
            for series in panel.series:
                trace = _trace(series, colours[series.name], series.name not in in_legend)
                figure.add_trace(trace, row + 1, column + 1)
                in_legend.add(series.name)
        figure.update_xaxes(title_text=_plain(self.x_title), row=rows)
        figure.update_annotations(font_size=13)
        figure.update_layout(
            template="plotly_white",
            height=height + 110,
            margin={"l": 60, "r": 20, "t": 60 + taller, "b": 50},
            legend={"orientation": "h", "yanchor": "bottom", "y": 1 + (24 + taller) / height},
        )
        return figure


class Report:
    """Add the parts in reading order, then `write`."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._parts: list[str | Plot] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def items(self, title: str, texts: Iterable[str]) -> None:
        listed = "".join(f"<li>{escape(text)}</li>" for text in texts)
        self._parts.append(f"<h3>{escape(title)}</h3><ul>{listed}</ul>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{escape(text)}</p>')

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        body = "".join(_row("td", row) for row in rows)
        self._parts.append(f'<div class="scroll"><table>{_row("th", header)}{body}</table></div>')

    def plot(self, plot: Plot) -> None:
        self._parts.append(plot)

    def body(self, draw: Callable[[Plot, int], str]) -> str:
        """The parts as HTML. `draw` is given each plot, and a number that no other has."""
        parts = enumerate(self._parts)
        return "\n".join(draw(part, n) if isinstance(part, Plot) else part for n, part in parts)

    def html(self) -> str:
        from plotly.offline import get_plotlyjs

        title = escape(self.title)
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{title}</title><style>{_STYLE}</style>"
            f"<script>{get_plotlyjs()}</script></head>\n"
            f"<body><h1>{title}</h1>\n{self.body(_interactive)}\n</body></html>\n"
        )

    def write(self, path: Path) -> None:
        write_text(path, self.html())


def thin(x: Array, y: Array, max_points: int = MAX_POINTS) -> tuple[Array, Array]:
    """Keep the lowest and the highest point of each stretch, so that no spike is lost."""
    if len(y) <= max_points:
        return x, y
    width = -(-len(y) // (max_points // 2 - 1))
    stretches = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    missing = np.isnan(stretches)
    starts = np.arange(len(stretches)) * width
    lowest = starts + np.where(missing, np.inf, stretches).argmin(axis=1)
    highest = starts + np.where(missing, -np.inf, stretches).argmax(axis=1)
    kept = np.unique(np.concatenate([[0, len(y) - 1], lowest, highest]))
    return x[kept], y[kept]


def _interactive(plot: Plot, number: int) -> str:
    figure = plot.figure()
    html: str = figure.to_html(
        full_html=False,
        include_plotlyjs=False,
        div_id=f"plot-{number}",
        default_height=f"{figure.layout.height}px",
        config=_PLOT_CONFIG,
    )
    return (
        f'<div class="scroll"><div style="min-width:{plot.least_width_px()}px">{html}</div></div>'
    )


def _trace(series: Series, colour: str, in_legend: bool) -> Any:
    import plotly.graph_objects as go

    x, y = thin(np.asarray(series.x, dtype=float), np.asarray(series.y, dtype=float))
    return go.Scatter(
        x=x,
        y=y,
        name=_plain(series.name),
        legendgroup=_plain(series.name),
        showlegend=in_legend,
        mode="markers" if series.style == "points" else "lines",
        marker={"color": colour, "size": 4 if len(y) > 50 else 7},
        line={
            "color": colour,
            "width": 1.6,
            "shape": "hv" if series.style in ("steps", "dashed") else "linear",
            "dash": "dash" if series.style == "dashed" else "solid",
        },
    )


def _wrapped(title: str, width: int) -> list[str]:
    """Between words, and within a long name after _ or . or before a capital."""
    lines = [""]
    for word in re.split(r"(?<= )", title):
        parts = re.split(r"(?<=[_.])|(?<=[a-z])(?=[A-Z])", word) if len(word) > width else [word]
        for part in parts:
            if lines[-1] and len((lines[-1] + part).rstrip()) > width:
                lines.append("")
            lines[-1] += part
    return [line.rstrip() for line in lines]


def _plain(text: str) -> str:
    """Plotly renders a subset of HTML in its labels, links included."""
    return escape(text, quote=False)


def _row(tag: str, cells: Iterable[object]) -> str:
    texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"
