"""Configurations as a user writes them, and the command line run on them in this process."""

import contextlib
import io
import json
import math
from typing import NamedTuple
from unittest import mock

from controller.cli.main import main

SERVICE = """
[station]
opcua = "opc.tcp://127.0.0.1:4841"
console = "http://127.0.0.1:8080"
security = "none"
data = "data"

[plant.column]
endpoint = "opc.tcp://127.0.0.1:4840"
security = "none"
namespace = "urn:steadyloop:emulator"
heartbeat = "Column.Watchdog"
"""

COLUMN = (
    SERVICE
    + """
[loop.composition]
plant = "column"
period = "1 min"
start_in = "manual"
on_bad_measurement = { coast_for = "3 min", then = "manual" }

[loop.composition.cv]
xD = { tag = "Column.xD", unit = "wt%", range = [80, 100], setpoint = 96.25, setpoint_limits = [94, 98] }
xB = { tag = "Column.xB", unit = "wt%", range = [0, 10], setpoint = 0.5 }

[loop.composition.mv]
R = { tag = "Column.Reflux", readback = "Column.Reflux.Applied", limits = [1.5, 2.4], max_rate = "0.1 per min" }
S = { tag = "Column.Steam", limits = [1.3, 2.1] }

[loop.composition.dv]
F = { tag = "Column.Feed", unit = "lb/min", range = [0, 5] }

[loop.composition.model]
time_unit = "min"
xD.R = " 12.8 exp(-1s)   / (16.7s + 1)"
xD.S = "-18.9 exp(-3s)   / (21.0s + 1)"
xD.F = "  3.8 exp(-8.1s) / (14.9s + 1)"
xB.R = "  6.6 exp(-7s)   / (10.9s + 1)"
xB.S = "-19.4 exp(-3s)   / (14.4s + 1)"
xB.F = "  4.9 exp(-3.4s) / (13.2s + 1)"

[loop.composition.law]
type = "imc"
filter_time = "5 min"
"""  # noqa: E501
)


def bare_loop(model, law, period="1 min", name="loop", cv="", mv=""):
    """No station, plant or tags. `model` is rows of entries: CVs y1, y2... and MVs u1, u2..., all
    at rest at 0. `cv` and `mv` are further keys for each."""
    rows = [[model]] if isinstance(model, str) else model
    lines = [f"[loop.{name}]", f'period = "{period}"', 'model.time_unit = "min"']
    for i, row in enumerate(rows, 1):
        aim = "" if "zone" in cv else ", setpoint = 0"
        lines.append(f"cv.y{i} = {{ range = [-1000, 1000]{aim}{cv and ', ' + cv} }}")
        for j, entry in enumerate(row, 1):
            lines.append(f"model.y{i}.u{j} = " + (entry if "{" in entry else f'"{entry}"'))
    for j in range(1, len(rows[0]) + 1):
        lines.append(f"mv.u{j} = {{ limits = [-1000, 1000]{mv and ', ' + mv} }}")
    return "\n".join([*lines, f"[loop.{name}.law]", *law.split("; "), ""])


def edited(text, *changes):
    """`changes` alternate the old text, which must be there, and the new."""
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text, old
        text = text.replace(old, new, 1)
    return text


def saved(folder, text, name="plant.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)


def steadyloop(*arguments):
    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch("sys.argv", ["steadyloop", *map(str, arguments)]),
        # Lines of progress would depend on how busy the machine is.
        mock.patch("controller.cli.terminal.LOG_EVERY_S", math.inf),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as exit:
            code = exit.code
    return Outcome(code, out.getvalue(), err.getvalue())
