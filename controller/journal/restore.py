"""A loop's state as of its last stored scan: a checkpoint, and the scans since run again."""

import math
import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from controller.config.loops import build_loop
from controller.config.settings import LoopConfig
from controller.errors import InputError
from controller.journal.codec import Scan, decode_inputs, decode_scan, to_json, unpack
from controller.journal.history import History, Segment
from controller.loop.handover import reconfigured, with_other_sensors
from controller.loop.loop import Loop
from controller.loop.result import AlarmKind, ScanResult
from controller.loop.snapshot import is_from_earlier_release, restore, snapshot
from controller.loop.spec import Mode
from controller.loop.stages import Stages, in_groups
from controller.loop.state import LoopState
from controller.loop.tracking import RECENT_SAMPLES
from controller.parallel import LEAST_SHARE, in_shares

SEGMENTS_TRIED = 5


class Restored(NamedTuple):
    state: LoopState | None = None  # fitted to the loop's present configuration
    scanned_at: float = 0.0
    trouble: str = ""  # why this is not the loop's last state


class _Past(History):
    """For some loops. Scans that are not yet sealed have no index, so it reads those only once."""

    def __init__(self, folder: Path, loops: Collection[str]) -> None:
        super().__init__(folder)
        self._loops = loops

    @cached_property
    def _unsealed(self) -> dict[int, list[str]]:
        lines = defaultdict(list)
        for segment, loop, line in self.db.execute(
            "SELECT segment, loop, scan FROM recent ORDER BY id"
        ):
            if loop in self._loops:
                lines[segment].append(line)
        return lines

    def lines(self, segment: int) -> Iterator[str]:
        query = "SELECT scans FROM blocks WHERE segment = ? ORDER BY id"
        for (packed,) in self.db.execute(query, (segment,)).fetchall():
            yield from unpack(packed).split("\n")
        yield from self._unsealed.get(segment, ())

    def scans(self, segment: int) -> Iterator[Scan]:
        return (decode_scan(segment, line) for line in self.lines(segment))


def restored_ahead(folder: Path, configs: Sequence[LoopConfig]) -> dict[str, Restored]:
    """On every core, so only before the station opens its databases. It leaves out any loop with
    trouble, and all of them if they are few."""

    def share(some: Sequence[LoopConfig]) -> list[Restored]:
        return list(restored(folder, some).values())

    if len(configs) < 2 * LEAST_SHARE:
        return {}
    found = zip(configs, in_shares(share, configs), strict=True)
    return {config.name: each for config, each in found if not each.trouble}


def restored(folder: Path, configs: Sequence[LoopConfig]) -> dict[str, Restored]:
    try:
        with _Past(folder, {config.name for config in configs}) as history:
            found: dict[str, Restored | Exception] = {c.name: Restored() for c in configs}
            known = set(history.loops())
            work = {c.name: _newest(history, c) for c in configs if c.name in known}
            sizes = {c.name: len(c.loop.spec.cvs) * len(c.loop.spec.mvs) for c in configs}
            found |= in_groups(work, sizes.__getitem__)
            return {
                name: _unreadable(each) if isinstance(each, Exception) else each
                for name, each in found.items()
            }
    except (InputError, sqlite3.Error) as error:
        return {config.name: _unreadable(error) for config in configs}


def _unreadable(error: Exception) -> Restored:
    return Restored(trouble=f"the journal cannot be read ({error})")


def _newest(history: _Past, config: LoopConfig) -> Stages[Restored]:
    # A copy, so that the station does not keep every law open.
    trouble, config = "", replace(config, loop=copy(config.loop))
    for segment in reversed(history.segments(config.name, SEGMENTS_TRIED)):
        try:
            state, scanned_at = yield from _run(history, segment, config)
            return Restored(state, scanned_at, trouble)
        except Exception as error:  # whatever is wrong with one loop's data must stop no other
            trouble = trouble or f"its last checkpoint cannot be used ({error})"
    return Restored(trouble=trouble)


def _run(history: _Past, segment: Segment, config: LoopConfig) -> Stages[tuple[LoopState, float]]:
    definition, stored = history.opening(segment.id)
    if stored is None:
        raise ValueError("it was never stored")
    unchanged = to_json(definition) == to_json(config.definition)
    was = config if unchanged else build_loop(config.name, definition)
    loop, state, scanned_at = was.loop, restore(stored), segment.time
    is_old = is_from_earlier_release(stored)
    for line in history.lines(segment.id):
        scanned_at, inputs = decode_inputs(line)
        yield
        state, _ = yield from loop.stages(state, inputs)
        if is_old:
            state = _as_it_happened(state, decode_scan(segment.id, line).result)
    if unchanged:
        return state, scanned_at
    if config.loop.spec.resume_within_s and state.requests.target is Mode.AUTO:
        state = _with_its_past(history, segment, loop, state)
    state = reconfigured(config.loop, loop, state)
    if config.swaps_a_sensor_of(was):
        state = with_other_sensors(config.loop, state)
    return state, scanned_at


def _as_it_happened(state: LoopState, result: ScanResult) -> LoopState:
    """Where this release would have decided otherwise, what the earlier one did is what counts.

    Otherwise a loop that now trips would hold a value that its MV has long left.
    """
    requests, nothing = state.requests, (math.nan,) * len(result.output)
    if not requests.trip and any(alarm.kind is AlarmKind.TRIP for alarm in result.alarms):
        requests = requests.tripped(result.reason, result.mode)
    if Mode.MANUAL in (state.mode, result.mode):
        requests = requests._replace(
            manual=result.manual if result.mode is Mode.MANUAL else nothing
        )
    sent = result.output if result.mode.writes else nothing
    return state._replace(requests=requests, sent=sent, limit=result.limit)


def _with_its_past(history: History, last: Segment, loop: Loop, state: LoopState) -> LoopState:
    """A checkpoint lacks the recent samples from which a changed law learns what is under way."""
    definition, runs = history.opening(last.id).definition, list[tuple[LoopState, list[Scan]]]()
    with suppress(ValueError):  # older data is a help, and need not be sound
        for segment in reversed(history.segments(loop.spec.name, RECENT_SAMPLES + 1)):
            opening = history.opening(segment.id)
            if opening.snapshot is None or opening.definition != definition:
                break
            if segment.id <= last.id:
                runs.append((restore(opening.snapshot), list(history.scans(segment.id))))
            if sum(len(scans) for _, scans in runs) >= RECENT_SAMPLES:
                break
    again: LoopState | None = None
    for opened, scans in reversed(runs):
        if again is None or not _alike(again, opened):  # a gap or a restart lies between
            again = opened
        for scan in scans:
            again = loop.step(again, scan.inputs)[0]
    return again if again and _alike(again, state) else state


def _alike(one: LoopState, other: LoopState) -> bool:
    return to_json(snapshot(one)) == to_json(snapshot(other))
