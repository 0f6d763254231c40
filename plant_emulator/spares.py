"""Tags that only hold what is written: a DCS's faceplate, for a rehearsal."""

import math
from typing import Any

from plant_emulator.tags import Kind, Tag

FOLDER = "Server.Spare"
NUMBERS, SWITCHES = 64, 16
# By name: the kind, how many there are, and the value at the start.
_SPARES = {
    "Number": (Kind.NUMBER, NUMBERS, 0.0),
    "Switch": (Kind.SWITCH, SWITCHES, False),
    "Text": (Kind.TEXT, 8, ""),
}


def spare_tags() -> dict[str, Tag]:
    """By full name. Each call makes a new set."""
    held: dict[str, Any] = {}

    def spare(name: str, kind: Kind, blank: object) -> Tag:
        def write(_: object, value: object) -> None:
            held[name] = value

        return Tag(kind, lambda _: held.get(name, blank), write, (-math.inf, math.inf))

    tags = {
        f"{FOLDER}.{name}{n}": spare(f"{name}{n}", kind, blank)
        for name, (kind, count, blank) in _SPARES.items()
        for n in range(1, count + 1)
    }
    reset = Tag(Kind.SWITCH, lambda _: False, lambda _, wanted: held.clear() if wanted else None)
    return tags | {f"{FOLDER}.Reset": reset}
