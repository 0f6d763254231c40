"""Ranks and filters the loops, so that a browser is sent one page however many there are."""

import math
import time
from typing import NamedTuple

from controller.loop.spec import Mode
from controller.station.console.abnormal import Abnormality, abnormalities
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
    reasons: list[Abnormality]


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
        entries = []
        for view in self._station.loops.values():
            reasons = abnormalities(self._station, view, up)
            entries.append(_Entry(self._rank(view, reasons), view.mode, view, reasons))
        return sorted(entries, key=lambda entry: entry.rank)

    def _rank(self, view: LoopView, reasons: list[Abnormality]) -> int:
        if not reasons:
            return NORMAL
        active = [alarm for alarm in self._station.alarms.listed(view.name) if alarm.active]
        if not all(alarm.acknowledged for alarm in active):
            return NEW_ALARM
        return ABNORMAL if active or reasons[0].kind != "alarm" else CLEARED


def _matches(entry: _Entry, words: set[str]) -> bool:
    view, spec = entry.view, entry.view.spec
    signals = [signal.name for signal in spec.signals]
    reasons = [word for reason in entry.reasons for word in reason]
    text = " ".join([view.name, view.config.tags.plant, entry.mode, *signals, *reasons]).casefold()
    return all(word in text for word in words)
