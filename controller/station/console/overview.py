"""Ranks and filters the loops, so that a browser is sent one page however many there are."""

import math
import time
from typing import NamedTuple

from controller.loop.spec import Mode
from controller.station.console.views import plants_up, summary
from controller.station.console.wire import Json
from controller.station.station import Station
from controller.station.view import LoopView

# Ranking every loop is the costly part, so all browsers share one ranking for this long.
RANKING_S = 0.5
NEW_ALARM, ABNORMAL, CLEARED, NORMAL = range(4)


class _Entry(NamedTuple):
    rank: int
    mode: Mode
    view: LoopView


class Overview:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._entries: list[_Entry] = []
        self._ranked_at = -math.inf

    def page(self, search: str, abnormal_only: bool, offset: int, limit: int) -> Json:
        """Abnormal loops first, then in the configured order. Every word of `search` must match."""
        up = plants_up(self._station)
        if time.monotonic() - self._ranked_at > RANKING_S:
            self._entries, self._ranked_at = self._ranked(up), time.monotonic()
        abnormal = [entry for entry in self._entries if entry.rank != NORMAL]
        matched = abnormal if abnormal_only else self._entries
        if words := set(search.casefold().split()):
            matched = [entry for entry in matched if _matches(entry, words)]
        return {
            "total": len(self._entries),
            "in_auto": sum(entry.mode is Mode.AUTO for entry in self._entries),
            "abnormal": len(abnormal),
            "matched": len(matched),
            "loops": [summary(self._station, e.view, up) for e in matched[offset : offset + limit]],
        }

    def _ranked(self, up: set[str]) -> list[_Entry]:
        alarms = self._station.alarms.listed()
        ranks = {alarm.loop: CLEARED for alarm in alarms}
        ranks |= {alarm.loop: ABNORMAL for alarm in alarms if alarm.active}
        ranks |= {a.loop: NEW_ALARM for a in alarms if a.active and not a.acknowledged}
        entries = []
        for name, view in self._station.loops.items():
            troubled = (
                view.reason and not self._standing_by(view)
            ) or view.config.tags.plant not in up
            rank = min(ranks.get(name, NORMAL), ABNORMAL if troubled else NORMAL)
            entries.append(_Entry(rank, view.mode, view))
        return sorted(entries, key=lambda entry: entry.rank)

    def _standing_by(self, view: LoopView) -> bool:
        """Then its reason is no sign of trouble."""
        if not (self._station.standby and view.scanning):
            return False
        ownership = self._station.standby.peers.ownership(view.name)
        return bool(ownership.owner) and not ownership.here


def _matches(entry: _Entry, words: set[str]) -> bool:
    view, spec = entry.view, entry.view.spec
    signals = [signal.name for signal in spec.signals]
    text = " ".join([view.name, view.config.tags.plant, entry.mode, *signals]).casefold()
    return all(word in text for word in words)
