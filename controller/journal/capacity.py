"""How much history fits in the journal, estimated before there is any."""

import math

from controller.config.settings import Config
from controller.config.units import format_duration, round_down
from controller.ipc.messages import CHECKPOINT_EVERY_S, CHECKPOINT_EVERY_SCANS
from controller.loop.loop import Loop

# On disk, as measured with noisy signals: a fixed part, and a part for each signal.
_SCAN_BYTES = 25, 30
_CHECKPOINT_BYTES = 500, 400
_TARGET_BYTES = 10  # more for each signal, where scans hold a steady state


def bytes_per_second(loop: Loop) -> float:
    spec = loop.spec
    signals = len(spec.cvs) + len(spec.mvs) + len(spec.dvs)
    scan, checkpoint = (fixed + each * signals for fixed, each in (_SCAN_BYTES, _CHECKPOINT_BYTES))
    scan += _TARGET_BYTES * signals * loop.has_targets
    between_s = min(CHECKPOINT_EVERY_S, CHECKPOINT_EVERY_SCANS * spec.period_s)
    return scan / spec.period_s + checkpoint / max(between_s, spec.period_s)


def shortfall(config: Config) -> str:
    """A warning if the size limit will cut the retention short; otherwise empty."""
    station = config.station
    rate = sum(bytes_per_second(loop.loop) for loop in config.loops.values())
    needed = rate * station.retention_s
    if needed <= station.max_journal_bytes:
        return ""
    held_s = station.max_journal_bytes / rate
    unit_s = next((unit for unit in (86400.0, 3600.0) if held_s >= unit), 60.0)
    held = format_duration(round_down(held_s / unit_s, 2) * unit_s, unit_s)
    size, unit = (needed / 1e9, "GB") if needed >= 1e10 else (needed / 1e6, "MB")
    return (
        f"station.max_journal_size holds only about {held} of these loops' history, not the "
        f"retention of {format_duration(station.retention_s)}; "
        f'raise it to "{math.ceil(size)} {unit}", or lower retention'
    )
