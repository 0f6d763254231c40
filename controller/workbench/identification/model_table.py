"""The model as a configuration's `[loop.NAME.model]`: on its own, or put into an existing file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from tomlkit.exceptions import TOMLKitError

from controller.config import values
from controller.config.model import MAX_SERIES_TERMS
from controller.config.schema.transform import read_transform
from controller.config.toml_file import read_toml, toml_text, with_line_ends_of
from controller.config.units import format_duration, parse_duration, time_unit_name, time_unit_s
from controller.errors import InputError
from controller.models.formatter import format_transfer
from controller.models.transforms import Transform
from controller.text import check_writable, write_text
from controller.workbench.drafts import loops_of_draft
from controller.workbench.identification.forms import Form
from controller.workbench.identification.result import FoundOutput, Identification, Signal
from controller.workbench.records.layout import matching

DIGITS = 5


@dataclass(frozen=True)
class Style:
    """`series` names the estimate to write in place of transfer functions, at `period_s`."""

    loop: str
    unit_s: float = 1.0
    series: str | None = None
    period_s: float | None = None


def model_table(found: Identification, style: Style) -> str:
    lines = [
        f"[loop.{tomlkit.key(style.loop).as_string()}.model]",
        f'time_unit = "{time_unit_name(style.unit_s)}"',
    ]
    if style.series:
        period = format_duration(series_period_s(found, style))
        lines.append(f'# These series hold only for a loop with period = "{period}".')
    lines += (f"{tomlkit.key(key).as_string()} = {text}" for key, text in _entries(found, style))
    return "\n".join(lines) + "\n"


def series_period_s(found: Identification, style: Style) -> float:
    return style.period_s or float(f"{found.outputs[0].test.period_s:.3g}")


def _entries(found: Identification, style: Style) -> Iterator[tuple[list[str], str]]:
    for output in found.outputs:
        for index, channel in enumerate(output.channels):
            if style.series and channel.shape.form is not Form.ZERO:
                text = _series(output, index, style.series, series_period_s(found, style))
            else:
                text = f'"{format_transfer(channel.transfer, style.unit_s, DIGITS)}"'
            yield [output.cv.key, channel.source.key], text


def _series(output: FoundOutput, index: int, method: str, period_s: float) -> str:
    estimate, channel = output.estimates[method], output.channels[index]
    name = f"{output.cv.key}.{channel.source.key}"
    if channel.shape.form.integrates:
        raise InputError(f"--series: {name} integrates, so no finite series can describe it")
    count = math.ceil(estimate.horizon_s / period_s)
    if count > MAX_SERIES_TERMS:
        raise InputError(
            f"--series: {name} would need {count} terms, and the limit is {MAX_SERIES_TERMS}; "
            "use a longer loop period"
        )
    pulses = np.diff(estimate.step_response(index, np.linspace(0, count * period_s, count + 1)))
    return f"{{ pulse_response = [{', '.join(f'{term:.{DIGITS}g}' for term in pulses)}] }}"


class Destination:
    """A loop in a configuration file. Its model may be missing or unfinished so far."""

    def __init__(self, path: Path, loop: str | None) -> None:
        self.path = path
        loops = _tables(read_toml(path).get("loop"))
        check_writable(path)
        if loop is None and len(loops) != 1:
            raise InputError(f"{path}: has {len(loops)} loops; name one with --loop")
        self.loop = loop or next(iter(loops))
        if self.loop not in loops:
            raise InputError(f"{path}: --loop: {values.unknown(self.loop, 'a loop', loops)}")
        self._table = loops[self.loop]

    def style(self, series: str | None, unit_s: float | None) -> Style:
        """Entries that stay must keep their meaning, so the file's own time unit wins."""
        try:
            unit = _tables(self._table).get("model", {}).get("time_unit")
            unit_s = time_unit_s(unit) if unit else unit_s or 1.0
            return Style(self.loop, unit_s, series, parse_duration(self._table.get("period", "")))
        except ValueError as error:
            raise InputError(f"{self.path}: loop.{self.loop}: {error}") from None

    def renamed(self, signals: Sequence[Signal], kinds: Sequence[str]) -> tuple[Signal, ...]:
        """Each signal under the name of the loop's own that has its name or its tag."""
        known = {n: t for kind in kinds for n, t in _tables(self._table.get(kind)).items()}
        names, tags = list(known), [str(table.get("tag", "")) for table in known.values()]
        renamed: list[Signal] = []
        for signal in signals:
            found = matching(names, signal.key) or matching(tags, signal.label)
            if len(found) != 1 or any(each.key == names[found[0]] for each in renamed):
                raise InputError(
                    f"{self.path}: loop.{self.loop} has no {' or '.join(kinds)} like "
                    f"{signal.label!r}, only {', '.join(names)}; pair them up, as in "
                    f'--{kinds[0]} "{next(iter(names), "NAME")}={signal.label}"'
                )
            renamed.append(Signal(signal.label, names[found[0]], signal.is_dv))
        return tuple(renamed)

    def transforms(self) -> dict[str, Transform]:
        """By signal. The loop's model runs between their values."""
        found = {}
        for kind in ("cv", "mv", "dv"):
            for name, keys in _tables(self._table.get(kind)).items():
                if "transform" not in keys:
                    continue
                place = f"{self.path}: loop.{self.loop}.{kind}.{name}"
                span_key = "limits" if "limits" in keys and "range" not in keys else "range"
                try:
                    span = values.interval(keys.get(span_key))
                except ValueError as error:
                    raise InputError(f"{place}.{span_key}: {error}") from None
                try:
                    found[name] = read_transform(keys["transform"], span, str(keys.get("unit")))
                except ValueError as error:
                    raise InputError(f"{place}.transform: {error}") from None
        return found

    def write(self, found: Identification, style: Style) -> list[str]:
        """Only the identified entries change. Returns warnings."""
        try:
            document: Any = tomlkit.parse(toml_text(self.path))
            loop = document["loop"][self.loop]
            if "model" not in loop:
                loop["model"] = tomlkit.table()
            kept = [
                [output.cv.key, channel.source.key]
                for output in found.outputs
                for channel in output.channels
                if channel.interval is None and self._has_entry(output.cv.key, channel.source.key)
            ]
            entries = [
                (["time_unit"], f'"{time_unit_name(style.unit_s)}"'),
                *(entry for entry in _entries(found, style) if entry[0] not in kept),
            ]
            unknown = self._without_entry({tuple(key) for key, _ in entries})
            for key, text in entries + [(key, '"0"') for key in unknown]:
                _put(document["loop"][self.loop]["model"], key, tomlkit.value(text))
            text = tomlkit.dumps(document)
        except TOMLKitError as error:
            raise InputError(f"{self.path}: cannot be edited ({error}); use --output") from None
        self._check(text)
        write_text(self.path, with_line_ends_of(self.path, text))
        remarks = {
            "not identified, so written as 0: no feedforward": unknown,
            f"not tested, so left as in {self.path}": kept,
        }
        return [f"{', '.join(map('.'.join, k))}: {text}." for text, k in remarks.items() if k]

    def _without_entry(self, identified: set[tuple[str, ...]]) -> list[list[str]]:
        """A DV that was not tested can safely be given no effect; an MV cannot."""
        return [
            [cv, dv]
            for cv in _tables(self._table.get("cv"))
            for dv in _tables(self._table.get("dv"))
            if (cv, dv) not in identified and not self._has_entry(cv, dv)
        ]

    def _has_entry(self, cv: str, source: str) -> bool:
        model = _tables(self._table).get("model", {})
        return source in _tables(model).get(cv, {}) or f"{cv}.{source}" in model

    def _check(self, text: str) -> None:
        try:
            loops_of_draft(text, self.path)
        except InputError as error:
            raise InputError(
                f"{self.path}: is unchanged, as it would not be valid with this model:",
                *error.problems,
            ) from None


def _put(model: Any, key: list[str], value: Any) -> None:
    """Replace an entry where it stands, in whichever way it is spelled, or add it."""
    if ".".join(key) in model or len(key) == 1:
        model[".".join(key)] = value
    elif key[0] in model and (key[1] in model[key[0]] or not _is_dotted(model, key[0])):
        model[key[0]][key[1]] = value
    else:
        model.append(tomlkit.key(key), value)


def _is_dotted(model: Any, cv: str) -> bool:
    return any(key and key.key == cv and key.is_dotted() for key, _ in model.value.body)


def _tables(value: object) -> dict[str, Mapping[str, Any]]:
    items = value.items() if isinstance(value, Mapping) else ()
    return {name: table for name, table in items if isinstance(table, Mapping)}
