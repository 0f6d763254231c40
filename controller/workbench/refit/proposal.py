"""The whole job: read the journal, choose the channels, retune, and predict the benefit."""

import math
import re
import time
import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from controller.config.load import choose_loop, load_loops, load_station
from controller.config.loops import build_loop, table_of
from controller.config.model import Entries
from controller.config.model_message import transforms_of
from controller.config.operating_point import plain_at, with_laws
from controller.config.refusals import loop_refusal
from controller.config.settings import LoopConfig
from controller.config.toml_file import toml_text, with_line_ends_of
from controller.config.units import time_unit_name
from controller.config.values import FORMAT_VERSION
from controller.errors import InputError
from controller.journal.series import Flags, Series, read_series
from controller.journal.times import parse_time
from controller.models.formatter import format_transfer
from controller.models.responses import leading_gain
from controller.models.transfer import TransferFunction
from controller.workbench.drafts import loops_of_draft, text_with_keys
from controller.workbench.identification.model_table import DIGITS
from controller.workbench.identification.samples import Samples
from controller.workbench.refit import selection
from controller.workbench.refit.benefit import Benefit, benefit
from controller.workbench.refit.channels import Review, review
from controller.workbench.refit.model_range import moved_ranges
from controller.workbench.refit.retuning import USUAL_SENSITIVITY, retuned
from controller.workbench.refit.samples import samples_of, usable
from controller.workbench.tuning.job import check_numbers
from controller.workbench.tuning.law_table import Laws, text_with_law

Progress = Callable[[float], None]


@dataclass(frozen=True)
class Request:
    """`since` and `until` are times as people type them."""

    loop: str | None = None
    since: str | None = None
    until: str | None = None
    at: float | None = None
    keep_tuning: bool = False
    max_sensitivity: float | None = None
    mismatch: float | None = None


@dataclass(frozen=True)
class Proposal:
    path: Path
    filed: LoopConfig
    present: LoopConfig  # as it runs
    proposed: LoopConfig  # the same, if the data improves no channel
    at: float | None  # the point of a schedule that was refitted
    used: str  # which data, in words
    times: tuple[float, float]
    scans: int
    review: Review
    benefit: Benefit | None
    warnings: list[str]

    @property
    def changed(self) -> bool:
        return self.proposed is not self.present

    def file_text(self) -> str:
        """The configuration with the proposed model and law. Raises InputError."""
        name, table, text = self.filed.name, self.proposed.definition, toml_text(self.path)
        keys = {key: table.get(key) for key in ("model", "model_range")}
        if schedule := self.filed.definition.get("schedule"):
            models = {point["at"]: point["model"] for point in table["schedule"]["point"]}
            points = [{**point, "model": models[point["at"]]} for point in schedule["point"]]
            keys["schedule"] = {**schedule, "point": points}
        text = text_with_keys(text, self.path, name, keys)
        if "law" in table:
            order = [point["at"] for point in schedule["point"]] if schedule else []
            text = text_with_law(text, str(self.path), name, *laws_in(table, order))
        if "version" not in tomllib.loads(text):
            # After any opening comments, since an editor looks for `#:schema` in the first line.
            text = re.sub(r"\A(#.*\n)*", rf"\g<0>version = {FORMAT_VERSION}\n", text, count=1)
        loops_of_draft(text, self.path)
        return with_line_ends_of(self.path, text)


def laws_in(definition: Mapping[str, Any], order: list[float] | None = None) -> Laws:
    """With what was changed online at a schedule's points. These are in the `order` of values."""
    points = definition.get("schedule", {}).get("point", ())
    laws = {p["at"]: {**p.get("law", {}), **p.get("changed_law", {})} for p in points}
    return Laws(definition["law"], [laws[at] for at in order or laws])


def propose(path: Path, request: Request, progress: Progress = lambda share: None) -> Proposal:
    """Raises InputError."""
    bound = USUAL_SENSITIVITY if request.max_sensitivity is None else request.max_sensitivity
    check_numbers(bound, request.mismatch or 0.0, None)
    folder, loops = load_station(path).data, load_loops(path)
    filed = choose_loop(path, loops, request.loop)
    present, last_scan = selection.running(folder, filed.name)
    _require_same_loop(path, filed, present, request)
    series = _read(folder, present, last_scan, request, lambda share: progress(0.05 * share))
    rows, used = np.ones(len(series.time), dtype=bool), "the scans"
    if request.since is None:
        rows, used = selection.default_rows(series, present)
    at = None
    if present.schedule:
        at, rows = selection.near_a_point(series, present, rows, request.at)
    plain = plain_at(present, at or 0.0)
    found = _reviewed(series, plain, rows, lambda share: progress(0.05 + 0.55 * share))

    proposed, gained, warnings = present, None, [*found.warnings, *_cautions(found, present, at)]
    if found.new and found.fit:
        proposed = _remodelled(present, found.new, at)
        if proposed.loop.law and not request.keep_tuning:
            asked = request.max_sensitivity, request.mismatch
            proposed, said = retuned(
                proposed, str(path), *asked, lambda x: progress(0.6 + 0.35 * x)
            )
            warnings += said
        if refusal := loop_refusal(proposed):
            raise InputError(f"{path}: loop.{filed.name}: with the new model, {refusal}")
        warnings += _in_cascade(proposed, loops)
        if proposed.loop.law:
            gained = benefit(plain, plain_at(proposed, at or 0.0), found.fit)
            warnings += gained.cautions()
    if ranges := moved_ranges(plain, found, series.applied[rows & usable(series)]):
        ranges = proposed.definition["model_range"] | ranges
        proposed = build_loop(present.name, {**proposed.definition, "model_range": ranges})
    times = series.time[rows & usable(series)]
    span, warnings = (float(times[0]), float(times[-1])), list(dict.fromkeys(warnings))
    return Proposal(
        path, filed, present, proposed, at, used, span, len(times), found, gained, warnings
    )


def _require_same_loop(path: Path, filed: LoopConfig, present: LoopConfig, asked: Request) -> None:
    def outline(config: LoopConfig) -> object:
        spec, schedule = config.loop.spec, config.schedule
        points = schedule and (schedule.on, schedule.points)
        return spec.names, spec.period_s, transforms_of(config.definition), config.law_type, points

    if outline(filed) != outline(present):
        raise InputError(
            f"{path}: loop.{filed.name}: has other signals, transforms, points, law or period than "
            "the loop in the journal, or its signals in another order; "
            "name the file that the service runs, or reload this one"
        )
    if not present.model:
        raise InputError(
            f"{path}: loop.{filed.name}.model: missing; a first model comes from `identify`"
        )
    if asked.at is not None and not present.schedule:
        raise InputError(f"--at: loop {filed.name} has no schedule")


def _read(
    folder: Path, present: LoopConfig, last_scan: float, request: Request, progress: Progress
) -> Series:
    now = max(time.time(), last_scan)  # in lock-step the scans run ahead of the clock
    end = math.inf if request.until is None else parse_time(request.until, now, "--to")
    start = selection.default_start(present, min(end, last_scan))
    if request.since is not None and (start := parse_time(request.since, now, "--from")) > end:
        raise InputError("--from is later than --to")
    series = read_series(folder, present.name, start, end, progress, most=selection.MAX_SCANS)
    if list(map(set, series.names)) != list(map(set, present.loop.spec.names)):
        raise InputError(f"--to: loop {present.name} had other signals then; choose a later time")
    return series


def _reviewed(series: Series, plain: LoopConfig, rows: Flags, progress: Progress) -> Review:
    spec = plain.loop.spec

    def split() -> tuple[Samples, Samples]:
        held = selection.held_out(series, plain, rows)
        return samples_of(series, spec, rows & ~held), samples_of(series, spec, held)

    assert plain.model
    return review(plain.model, samples_of(series, spec, rows), split, progress)


def _cautions(found: Review, present: LoopConfig, at: float | None) -> Iterator[str]:
    if any(re.search(r" --(?!in-auto)[a-z]", warning) for warning in found.warnings):
        yield "those are options of `identify`, which can read these scans from `steadyloop export`"
    for (cv, source), channel in found.new.items():
        if leading_gain(channel) * leading_gain(found.choices[cv, source].present) < 0:
            yield (
                f"the gain of {cv}.{source} has changed its sign, which ageing seldom does; check "
                "the wiring and the scaling before you apply this"
            )
    if found.drifted:
        yield "the plant seems to have changed within this time; give a later --from"
    if present.schedule and present.schedule.points[1:] and found.new:
        yield (
            f"only the point at {present.schedule.on} = {at:g} has a new model; if the plant has "
            "aged, test the loop near each other point too, and refit it with --at"
        )


def _in_cascade(config: LoopConfig, loops: Mapping[str, LoopConfig]) -> Iterator[str]:
    for master in loops.values():
        for inner in dict.fromkeys(mv.cascade[0] for mv in master.loop.spec.mvs if mv.cascade):
            if config.name in (master.name, inner):
                yield (
                    f"the model of {master.name} has {inner} closed inside it: apply any change "
                    f"to {inner} first, and test and refit {master.name} after that"
                )


def _remodelled(present: LoopConfig, entries: Entries, at: float | None) -> LoopConfig:
    """With its law's keys as they are, or without them if they do not suit the new model."""
    definition, table = dict(present.definition), table_of(present.definition)
    if table.schedule:
        points = list(definition["schedule"]["point"])
        k = [point.at for point in table.schedule.point].index(at or 0.0)
        unit_s = table.schedule.point[k].model.time_unit_s
        points[k] = {**points[k], "model": _with_entries(points[k]["model"], entries, unit_s)}
        definition["schedule"] = {**definition["schedule"], "point": points}
    else:
        definition["model"] = _with_entries(definition["model"], entries, present.time_unit_s)
    if "law" not in definition:
        return build_loop(present.name, definition)
    try:
        return build_loop(present.name, with_laws(definition, *laws_in(definition)))
    except InputError:
        pass
    try:
        return build_loop(present.name, with_laws(definition, {"type": definition["law"]["type"]}))
    except InputError as error:
        new = (
            f"{cv}.{name} = {_spelled(c, present.time_unit_s)}" for (cv, name), c in entries.items()
        )
        raise InputError(*error.problems, f"the data gave {'; '.join(new)}") from None


def _with_entries(table: Mapping[str, Any], entries: Entries, unit_s: float) -> dict[str, Any]:
    changed = {"time_unit": time_unit_name(unit_s), **table}
    for (cv, name), channel in entries.items():
        if f"{cv}.{name}" in changed:
            changed[f"{cv}.{name}"] = _spelled(channel, unit_s)
        else:
            changed[cv] = {**changed.get(cv, {}), name: _spelled(channel, unit_s)}
    return changed


def _spelled(channel: object, unit_s: float) -> str:
    assert isinstance(channel, TransferFunction)
    return format_transfer(channel, unit_s, DIGITS)
