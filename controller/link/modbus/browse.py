"""Shows what some addresses of a Modbus device hold, under each way of reading them."""

import re
import struct
from typing import Any

from controller.config.modbus import BITS, LAST_ADDRESS, REGISTERS
from controller.errors import InputError
from controller.link.driver import Driver
from controller.loop.inputs import is_good

MAX_ADDRESSES = 1000
USUAL_COUNT = 10
_SPAN = re.compile(rf"({'|'.join(REGISTERS + BITS)}):([0-9]{{1,5}})(?:-([0-9]{{1,5}})|:\w+)?")


def addresses(pattern: str | None) -> tuple[str, range]:
    """The table and the addresses of a pattern such as `holding:100-119`."""
    match = _SPAN.fullmatch((pattern or "").strip().lower())
    if not match:
        raise InputError(
            "a Modbus device has no list of its tags, so take the addresses from its manual; to "
            "see what some hold, give a PATTERN such as holding:100-119, input:0, coil:0-15 or "
            'discrete:8. They count from 0, and a configuration has "holding:100:float32"'
        )
    first = int(match[2])
    last = int(match[3]) if match[3] else min(first + USUAL_COUNT - 1, LAST_ADDRESS)
    if not first <= last <= min(LAST_ADDRESS, first + MAX_ADDRESSES - 1):
        raise InputError(
            f"{pattern}: give up to {MAX_ADDRESSES} rising addresses, to {LAST_ADDRESS}"
        )
    return match[1], range(first, last + 1)


async def browse(driver: Driver, table: str, span: range) -> list[dict[str, Any]]:
    """A row for each address. The numbers of two registers begin at it."""
    suffix = "" if table in BITS else ":uint16"
    readings = await driver.read([f"{table}:{at}{suffix}" for at in span])
    words = [int(value) if is_good(status) else None for value, status, _ in readings]
    rows = []
    for at, word, following, reading in zip(span, words, [*words[1:], None], readings, strict=True):
        row: dict[str, Any] = {"tag": f"{table}:{at}", "status": reading.status}
        if word is not None and table in BITS:
            row["value"] = word
        elif word is not None:
            row |= {"uint16": word, "int16": word - 0x10000 * (word >> 15)}
            pairs = {"high-first": (word, following), "low-first": (following, word)}
            for kind, code in (("float32", ">f"), ("int32", ">i")) if following is not None else ():
                for order, pair in pairs.items():
                    (row[f"{kind} {order}"],) = struct.unpack(code, struct.pack(">HH", *pair))
        rows.append(row)
    return rows
