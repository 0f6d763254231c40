"""The audit rows and the alarm for a loop whose configuration changes as a whole: by a reload, by
Revert, or by an edit of the file while the service was stopped."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

from controller.config.loops import build_loop
from controller.config.settings import LoopConfig
from controller.errors import InputError
from controller.journal.codec import to_json
from controller.journal.ledger import Event, Ledger
from controller.loop.handover import carried_setpoints
from controller.loop.requests import configured_setpoint
from controller.station.alarms import Alarms
from controller.station.changes import MODEL, TUNING, Source, differences, file_key, in_force
from controller.station.configuration import Configuration, stored_sources
from controller.station.orders import stored_setpoints


@dataclass(frozen=True)
class Edit:
    """One loop, before and after."""

    was: LoopConfig
    now: LoopConfig
    old_source: Source
    new_source: Source
    setpoints: Mapping[str, float]  # by CV, those in use before, where they are known

    @cached_property
    def _in_force(self) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        return in_force(self.was), in_force(self.now)

    def moved(self) -> dict[str, tuple[float, float]]:
        """By CV, the old and new value of each setpoint that changes."""
        was, now = self.was.loop.spec, self.now.loop.spec
        before = {cv.name: self.setpoints.get(cv.name, cv.setpoint) for cv in was.cvs}
        known = [math.nan if value is None else value for value in before.values()]
        return {
            cv.name: (old, new)
            for cv, new in zip(now.cvs, carried_setpoints(now, was, known), strict=True)
            if cv.has_setpoint and (old := before.get(cv.name)) is not None and abs(new - old) > 0
        }

    def events(self, row: Event) -> Iterator[Event]:
        """One like `row` for each value in use that changes."""
        name, moved = self.now.name, self.moved()
        # The file's setpoint is not the old value if an operator has moved it since.
        told = {f"cv.{cv}.setpoint" for cv in moved}
        changed = [each for each in differences(*self._in_force) if each[0] not in told]
        return _rows(row, name, [*changed, *((f"{cv}.Setpoint", *moved[cv]) for cv in moved)])

    def announce(self, alarms: Alarms) -> None:
        """Raise an alarm if online changes have given way to the file, or the file to them."""
        was, now = self.old_source, self.new_source
        lost = [place for place in was.migrated().changes if place not in now.changes]
        before, after = self._in_force
        if MODEL in lost:
            keys = differences(before.get("law"), after.get("law"), 1)
            lost += [TUNING + key for key, *_ in keys if key]
        for place in [place for place in lost if place.startswith(TUNING)]:
            # Even a value that was copied into the file changes the defaults of other keys.
            law = _at(after, file_key(place)[:-1]) or {}
            defaults = law.keys() - now.filed.get("law", {}).keys()
            lost += [f"{place.rpartition('.')[0]}.{key}" for key in sorted(defaults)]
        said = {
            ".".join(path): f"{'.'.join(path)} went from {to_json(old)} to {to_json(new)}"
            for path in map(file_key, lost)
            if path != [MODEL] and (old := _at(before, path)) != (new := _at(after, path))
        }
        models = [(config.model, config.schedule) for config in (self.was, self.now)]
        if MODEL in lost and models[0] != models[1]:
            said = {MODEL: "the model that was applied online is no longer in use", **said}
        if said:
            message = f"online changes gave way to the file: {'; '.join(said.values())}"
            # With the keys as its subject, it does not replace an unread alarm about other keys.
            alarms.happened(self.now.name, "changes", ", ".join(said), message)
        filed = {cv.name: cv.setpoint for cv in self.was.loop.spec.cvs}
        for cv in self.now.loop.spec.cvs:
            low, high = cv.setpoint_limits
            if cv.setpoint not in (None, filed.get(cv.name), configured_setpoint(cv)):
                message = (
                    f"the file's setpoint of {cv.name}, {cv.setpoint:g}, has given way to the "
                    f"limits that were set online, {low:g} to {high:g}"
                )
                alarms.happened(self.now.name, "changes", f"cv.{cv.name}.setpoint", message)


def edits_while_stopped(
    ledger: Ledger, new: Configuration, row: Event
) -> tuple[list[Edit], list[Event]]:
    """The edits to announce, and audit rows like `row`. Call before the ledger learns of `new`."""
    setpoints, stored = stored_setpoints(ledger), stored_sources(ledger)
    edits, events = [], list[Event]()
    for name, was in stored.items():
        now = new.sources.get(name, was)
        if now == was:
            continue
        if not (was.changes or name in setpoints):
            # Its tables tell all but the law's defaults, which are not worth a second design.
            events += _rows(row, name, differences(was.filed, now.filed))
        else:
            try:
                ran = build_loop(name, was.definition())
            except InputError:  # it was valid for an earlier release; its file's table still is
                ran = build_loop(name, now.filed)
            edits.append(Edit(ran, new.config.loops[name], was, now, setpoints.get(name, {})))
            events += edits[-1].events(row)
    return edits, events


def _rows(row: Event, loop: str, changed: list[tuple[str, Any, Any]]) -> Iterator[Event]:
    for place, old, new in changed:
        yield row._replace(loop=loop, subject=f"{loop}.{place}", old=to_json(old), new=to_json(new))


def _at(table: Any, path: list[str]) -> Any:
    return reduce(lambda inner, key: inner.get(key) if inner else None, path, table)
