"""Writes the manual's tables of keys from their declarations: `make docs`.

A page asks for one with a line `<!-- keys: NAME -->`, and the table under that line is replaced.
A law's defaults are worked out from the model, so the page describes them: those columns are kept.
"""

import json
import re
from pathlib import Path

from controller.config.schema import (
    calculation,
    connections,
    faceplate,
    loop,
    scenario,
    schedule,
    signals,
    standby,
)
from controller.laws.catalogue import LAWS
from controller.laws.keys import Kind, Per, keys_of

UNDESCRIBED = "(describe this default)"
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
    "mapped": faceplate.MappedTable,
    "schedule": schedule.ScheduleTable,
    "point": schedule.PointTable,
    "standby": standby.StandbyTable,
    "fence": standby.FenceTable,
    "scenario": scenario.ScenarioFile,
    "event": scenario.EventTable,
    "load": scenario.LoadTable,
    "excite": scenario.ExciteTable,
}


def current(page):
    """The page's text with its tables up to date."""
    text = page.read_text(encoding="utf-8")
    return re.sub(r"(<!-- keys: (\w+) -->\n)((?:\|.*\n)*)", _rewritten, text)


def _rewritten(match):
    marker, name, old = match.groups()
    header, *rows = _law_table(name, old) if name in LAWS else _table(name)
    return marker + "".join(
        f"| {' | '.join(r)} |\n" for r in (header, ["---"] * len(header), *rows)
    )


def _law_table(law, old):
    cells = ([cell.strip() for cell in line.split("|")[1:-1]] for line in old.splitlines())
    kept = {key: defaults for key, _, *defaults in cells}
    rows = [["Key", "Meaning", *kept["Key"]]]
    for name, (_, key) in keys_of(LAWS[law].tuning).items():
        meaning = key.help[0].upper() + key.help[1:]
        if key.per is not Per.LOOP:
            meaning += f". Per {key.per.name}" + " or per step" * (key.kind is Kind.WEIGHTS)
        if key.high < 1e9:
            meaning += f". From {key.low:g} to {key.high:,.0f}"
        rows.append([f"`{name}`", meaning, *kept.get(f"`{name}`", [UNDESCRIBED])])
    return rows


def _table(name):
    table = TABLES[name]
    shown_apart = signals.SignalTable.declared() if name in ("cv", "mv", "dv") else ()
    keys = {
        key: (table.model_fields[field], about)
        for key, (field, about) in table.declared().items()
        if not (about.internal or key in shown_apart)
    }
    rows = [["Key", "Default", "Meaning"]]
    rows += [[f"`{key}`", _default(*entry), _meaning(entry[1])] for key, entry in keys.items()]
    return rows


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
