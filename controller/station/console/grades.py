"""The grades of the refits that were applied. They are in the ledger, so a restart keeps them."""

import math
from collections.abc import Mapping

from controller.journal.ledger import Ledger
from controller.station.console.wire import Json

_FACT = "grades"


def remember_grades(ledger: Ledger, loop: str, proposal: Json) -> None:
    """A channel that this refit had no data for keeps its earlier grade."""
    grades = {
        _place(proposal["at"], each["cv"], each["input"]): {
            **{key: each[key] for key in ("grade", "gain", "interval", "reason")},
            "time": proposal["to"],
            "of_gain": each["present_gain" if each["kept"] else "gain"],
        }
        for each in proposal["channels"]
        if each["interval"]
    }
    ledger.remember({(_FACT, loop): {**stored_grades(ledger, loop), **grades}})


def stored_grades(ledger: Ledger, loop: str) -> Mapping[str, Json]:
    return ledger.fact(_FACT, loop) or {}


def grade_of(
    grades: Mapping[str, Json], at: float | None, cv: str, source: str, gain: float | None
) -> Json | None:
    """A grade judges a gain, so it holds for as long as the channel has that gain."""
    found = grades.get(_place(at, cv, source))
    # A model is written with five digits.
    if found and gain is not None and math.isclose(gain, found["of_gain"], rel_tol=1e-3):
        return {key: value for key, value in found.items() if key != "of_gain"}
    return None


def _place(at: float | None, cv: str, source: str) -> str:
    return f"{cv}.{source}" + ("" if at is None else f" at {float(at)!r}")
