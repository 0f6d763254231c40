"""Writes the manual's tables of keys from their declarations: `make docs`.

A page asks for one with a line `<!-- keys: NAME -->`, and the table under that line is replaced.
"""

import json
import re
from pathlib import Path

from controller.config.schema import (
    calculation,
    connections,
    loop,
    scenario,
    schedule,
    signals,
    standby,
)
from controller.config.schema.law import LAW_TABLES

PAGES = sorted(Path(__file__).parent.glob("*.md"))
TABLES = {
    "station": connections.StationTable,
    "plant": connections.PlantTable,
    "loop": loop.LoopTable,
    "signal": signals.SignalTable,
    "cv": signals.CvTable,
    "mv": signals.MvTable,
    "dv": signals.DvTable,
    "input": calculation.InputTable,
    "schedule": schedule.ScheduleTable,
    "point": schedule.PointTable,
    "standby": standby.StandbyTable,
    "fence": standby.FenceTable,
    "scenario": scenario.ScenarioFile,
    "event": scenario.EventTable,
    **LAW_TABLES,
}


def current(page):
    """The page's text with its tables up to date."""
    text = page.read_text(encoding="utf-8")
    return re.sub(r"(<!-- keys: (\w+) -->\n)(?:\|.*\n)*", lambda m: m[1] + _table(m[2]), text)


def _table(name):
    table = TABLES[name]
    shown_apart = signals.SignalTable.declared() if name in ("cv", "mv", "dv") else ()
    keys = {
        key: (table.model_fields[field], about)
        for key, (field, about) in table.declared().items()
        if not (about.internal or key in shown_apart or key == "type")
    }
    rows = [["Key", "Default", "Meaning"], ["---"] * 3]
    rows += [[f"`{key}`", _default(*entry), _meaning(entry[1])] for key, entry in keys.items()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _default(field, about):
    if about.otherwise or field.is_required():
        return about.otherwise or "required"
    return "none" if field.default in (None, {}, []) else f"`{json.dumps(field.default)}`"


def _meaning(about):
    meaning = about.help + ". Only with `dmc`" * about.optimiser
    if live := about.live:
        meaning += f". An {live.role} may change it live: `{'`, `'.join(live.tags)}`"
    return meaning


if __name__ == "__main__":
    for each in PAGES:
        each.write_text(current(each), encoding="utf-8")
