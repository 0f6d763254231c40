"""What the user asked for, in the words of the command's options."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from controller.config import values
from controller.config.schema.loop import RESERVED_NAMES
from controller.config.units import parse_duration
from controller.errors import InputError
from controller.models.transforms import Transform
from controller.workbench.identification.experiment import Cut
from controller.workbench.identification.form_choice import Prior
from controller.workbench.identification.forms import Form
from controller.workbench.identification.result import Signal
from controller.workbench.records.columns import Columns, read_columns
from controller.workbench.records.layout import matching, without_shortcut
from controller.workbench.records.record import Reading, Record, read_record

MAX_SIGNALS = 12  # inputs, and CVs likewise

_SIGNS = {"+": 1, "positive": 1, "-": -1, "negative": -1}
FORMS = {form.value: (form,) for form in Form} | {
    "first": (Form.FIRST,),
    "second": (Form.SECOND,),
    "inverse": (Form.LEAD,),
    "self-regulating": (Form.FIRST, Form.SECOND, Form.OSCILLATING, Form.LEAD),
    "integrating": (Form.INTEGRATING, Form.INTEGRATING_LAG, Form.INTEGRATING_LEAD),
}


@dataclass(frozen=True)
class Selection:
    """The record's columns are the inputs, MVs first, and then the CVs."""

    record: Record
    inputs: tuple[Signal, ...]
    cvs: tuple[Signal, ...]

    @property
    def signals(self) -> tuple[Signal, ...]:
        return (*self.inputs, *self.cvs)


def select(
    data: Path | Columns,
    mvs: Sequence[str],
    dvs: Sequence[str],
    cvs: Sequence[str],
    reading: Reading,
) -> Selection:
    """Each signal is `COL`, or `NAME=COL` to give it the name that it has in a configuration."""
    count = len(mvs) + len(dvs)
    if max(count, len(cvs)) > MAX_SIGNALS:
        raise InputError(f"the limit is {MAX_SIGNALS} inputs and {MAX_SIGNALS} CVs at a time")
    named = [re.fullmatch(r"(?:([\w-]{1,64})=)?(.*)", text, re.S) for text in (*mvs, *dvs, *cvs)]
    names, columns = zip(*(match.groups() for match in named if match), strict=True)
    if isinstance(data, Path):
        record = read_record(data, columns, reading)
    else:
        record = read_columns(data, columns, reading)
    signals: list[Signal] = []
    for index, (name, label) in enumerate(zip(names, record.labels, strict=True)):
        taken = RESERVED_NAMES | {signal.key for signal in signals}
        if name in taken:
            raise InputError(f"{name}={label}: the name {name} is taken; choose another")
        key = name or _key(label, taken | set(names))
        signals.append(Signal(name or label, key, is_dv=len(mvs) <= index < count))
    labels = tuple(signal.label for signal in signals)
    return Selection(replace(record, labels=labels), tuple(signals[:count]), tuple(signals[count:]))


def _key(label: str, taken: frozenset[str]) -> str:
    """`Heater 1 (%)` becomes `Heater_1`, which a configuration accepts as a name."""
    bare = re.sub(r"(?<=.)[(\[][^(\[]*$", "", without_shortcut(label))
    plain = unicodedata.normalize("NFKD", bare).encode("ascii", "ignore").decode()
    stem = re.sub(r"[^\w-]+", "_", plain).strip("_-")[:60] or "signal"
    candidates = (stem, *(f"{stem}_{number}" for number in range(2, 100)))
    return next(key for key in candidates if key not in taken)


def priors(
    selection: Selection, signs: Sequence[str], zeros: Sequence[str], forms: Sequence[str]
) -> dict[tuple[int, int], Prior]:
    """By (CV, input). A setting for `CV.INPUT=` overrides one for `CV=`, and that one for all."""
    found: dict[tuple[int, int], Prior] = {}
    for option, texts, choices in (("--sign", signs, _SIGNS), ("--form", forms, FORMS)):
        reach = {text: _pairs(selection, text.rpartition("=")[0], option) for text in texts}
        for text in sorted(texts, key=lambda each: ("=" in each, -len(reach[each]))):
            word = text.rpartition("=")[2]
            if (word := word.strip().lower()) not in choices:
                raise InputError(f"{option} {text}: end it with one of {', '.join(choices)}")
            for pair in reach[text]:
                was = found.get(pair, Prior())
                found[pair] = (
                    replace(was, sign=_SIGNS[word])
                    if word in _SIGNS
                    else replace(was, forms=FORMS[word])
                )
    for text in zeros:
        found |= dict.fromkeys(_pairs(selection, text or "?", "--zero"), Prior((Form.ZERO,)))
    return found


def _pairs(selection: Selection, channel: str, option: str) -> list[tuple[int, int]]:
    if not channel:
        return list(product(range(len(selection.cvs)), range(len(selection.inputs))))
    # Tags hold dots of their own, so try each as the one between the names.
    for dot in re.finditer(r"[.:]", channel):
        rows = _named(selection.cvs, channel[: dot.start()])
        columns = _named(selection.inputs, channel[dot.end() :])
        if len(rows) == len(columns) == 1:
            return [(rows[0], columns[0])]
    if option != "--zero" and len(rows := _named(selection.cvs, channel)) == 1:
        return [(rows[0], column) for column in range(len(selection.inputs))]
    known = [f"{cv.key}.{each.key}" for cv in selection.cvs for each in selection.inputs]
    raise InputError(f"{option}: {values.unknown(channel, 'a channel, CV.INPUT', known)}")


def _named(signals: Sequence[Signal], name: str) -> list[int]:
    keys = [signal.key for signal in signals]
    labels = [signal.label for signal in signals]
    return matching(keys, name) or matching(labels, name) or matching(keys, f"column{name}")


def column_of(selection: Selection, name: str) -> int | None:
    """The record's column that holds the signal of this name."""
    found = _named(selection.signals, name)
    return found[0] if len(found) == 1 else None


def cut(text: str) -> Cut:
    """`FROM..TO`, counted from the first row. Either end may be left out."""
    start, dots, end = text.partition("..")
    try:
        if not dots:
            raise ValueError('write it like "10 min..15 min", or "..30 s", or "2 h.."')
        start_s = parse_duration(start) if start.strip() not in ("", "0") else 0.0
        end_s = parse_duration(end) if end.strip() else math.inf
        if end_s < start_s:
            raise ValueError("it ends before it starts")
    except ValueError as error:
        raise InputError(f"--cut {text}: {error}") from None
    return start_s, end_s


def with_earlier_values(selection: Selection, texts: Sequence[str]) -> Selection:
    """For a record that begins at the step. Each text is `INPUT=VALUE`."""
    record = selection.record
    columns = [np.append(np.nan, column) for column in record.columns]
    for text in texts:
        name, _, number = text.rpartition("=")
        found = _named(selection.inputs, name)
        if len(found) != 1:
            known = [each.key for each in selection.inputs]
            raise InputError(
                f"--was: {values.unknown(name or text, 'an input, INPUT=VALUE', known)}"
            )
        try:
            columns[found[0]][0] = values.number(float(number))
        except ValueError:
            raise InputError(f"--was {text}: end it with a number, as in {name}=0") from None
    earlier = replace(record, time_s=np.append(0.0, record.time_s), columns=tuple(columns))
    return replace(selection, record=earlier)


def with_inputs_advanced(selection: Selection) -> Selection:
    """For rows whose inputs held over the interval before the row, not the one after it."""
    record, count = selection.record, len(selection.inputs)
    inputs = [column.copy() for column in record.columns[:count]]
    for column in inputs:
        rows = np.flatnonzero(~np.isnan(column))  # Other rows may be another tag's.
        column[rows[:-1]] = column[rows[1:]]
    return replace(selection, record=replace(record, columns=(*inputs, *record.columns[count:])))


def transformed(selection: Selection, transforms: Mapping[str, Transform]) -> Selection:
    """With the columns as a loop's model sees them. `transforms` are by the signals' keys."""
    record, signals = selection.record, selection.signals
    columns, warnings = list(record.columns), list(record.warnings)
    for k, signal in enumerate(signals):
        if not (curve := transforms.get(signal.key)):
            continue
        (low, high), column = curve.domain, columns[k]
        outside = (column < low) | (column > high)
        warnings.append(
            f"{signal.key} has a transform, so gains and plots are of its linear value."
        )
        if outside.mean() > 0.5:
            raise InputError(
                f"{record.source}: most of {signal.label} lies outside {low:g} to {high:g}, the"
                " domain of its transform; check the column and its unit"
            )
        if signal in selection.cvs and outside.any():
            column = np.where(outside, np.nan, column)
            warnings.append(
                f"{signal.key}: {outside.sum()} values outside its transform's domain are left out."
            )
        columns[k] = curve.forward_all(column)
    return replace(selection, record=replace(record, columns=tuple(columns), warnings=warnings))
