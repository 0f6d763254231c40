"""Writes made-up scans through the real journal, for tests of what reads it."""

import math

from controller.config.settings import StationSettings
from controller.ipc.messages import Checkpoint, Record, Scanned
from controller.journal.writer import Journal
from controller.loop.inputs import GOOD, Reading, ScanInputs
from tests.support.loops import Bench

START = 1_700_000_040.0  # 2023-11-14T22:14:00Z
_RESULT = Bench().scan()


def definition(cv=("y",), period="1 s"):
    return {"period": period, "cv": {name: {} for name in cv}, "mv": {"u": {}}}


def scanned(time, *cv, loop="loop", mv=63.0, reason=""):
    """One scan with these CV values. None is a bad reading, for which the loop holds 350."""
    readings = [Reading(math.nan, "Bad") if y is None else Reading(y, GOOD) for y in cv]
    result = _RESULT._replace(
        reason=reason,
        setpoint=(350.0,) * len(cv),
        cv=tuple(350.0 if y is None else y for y in cv),
        cv_fault=tuple("has status Bad" if y is None else "" for y in cv),
        prediction_error=(0.0,) * len(cv),
        applied=(mv,),
        output=(mv + 1,),
    )
    record = Record(loop, ScanInputs(tuple(readings), (Reading(mv),)), result)
    return Scanned("plant", time, (record,), 0.0, 0.0)


def checkpoint(time, loop="loop", **changes):
    return Checkpoint(loop, time, definition(**changes), {})


async def record(folder, sealed=(), recent=()):
    """`recent` stays unsealed, as the last minute does in service."""
    settings = StationSettings(opcua="", secure=False, data=folder)
    journal = Journal(settings, lambda loop: definition())
    await journal.open()
    for count, message in enumerate(sealed, 1):
        journal.add(message)
        if count % 6400 == 0:
            await journal.flush(seal=True)
    await journal.flush(seal=True)
    for message in recent:
        journal.add(message)
    await journal.flush()
    assert (journal.database.trouble, journal.dropped) == ("", 0)
    await journal.database.close()
