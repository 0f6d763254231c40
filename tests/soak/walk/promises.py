"""What has been acknowledged, and whether the plant's writes keep to it. No controller code."""

import math
import time
from collections import Counter, defaultdict, deque

IN_FLIGHT_S = 0.05  # a write that a scan had begun may arrive this long after a change
_JITTER_S = 0.02
_ROUNDING = 1e-7
_PERIOD_REMEMBERED_S = 60


class History:
    """A setting's values. While a change is under way, both the old and the new are in force."""

    def __init__(self):
        self._changes = []  # (asked at, acknowledged at, value)

    def change(self, value, asked_at):
        self._changes.append((asked_at, time.monotonic(), value))

    def between(self, start, end):
        values = []
        for asked_at, acknowledged_at, value in reversed(self._changes):
            if asked_at <= end:
                values.append(value)
                if acknowledged_at + IN_FLIGHT_S < start:
                    break
        return values

    def at(self, instant):
        return self.between(instant, instant)


class Valve:
    """One MV of the plant, whichever loop has it."""

    def __init__(self):
        self.settings = defaultdict(History)  # by the last part of the tag's name
        self.manual = deque(maxlen=3)  # a manual value may expire, and leave an earlier one
        self.verdicts = Counter()  # of the writes that passed
        self.stalled_until = -math.inf
        self._position = 50.0
        self._moved_at = -math.inf
        self._saved_s = 0.0  # time that it has not spent on moving

    def objections(self, now, value, permitted, accepted):
        """Yields each invariant that a write breaks, with the reason."""

        def held(setting):
            return self.settings[setting].at(now)

        was, low, high = self._position, min(held("LowLimit")), max(held("HighLimit"))
        if not permitted and not any(held("Permitted")):
            yield "permission", "the permissive is down"
        # One that is found outside its limits is held, or brought back at its rate.
        if not min(low, was) - _ROUNDING <= value <= max(high, was) + _ROUNDING:
            yield "limits", f"from {was:g}, it is outside {low:g} to {high:g}"
        if not any(held("InService")):
            yield "mode", "the MV is out of service"
        modes = set(held("RequestedMode"))
        if not modes & {"auto", "manual"}:
            yield "mode", f"the loop is in {' or '.join(modes)}"
        elif "auto" not in modes or not any(held("Trusted")):
            aims = [was, *self.manual, *(min(max(aim, low), high) for aim in self.manual)]
            if not min(aims) - _ROUNDING <= value <= max(aims) + _ROUNDING:
                why = "its CV has long been bad" if "auto" in modes else "the loop is in manual"
                yield "mode", f"{why}, and nobody asked for a move from {was:g}"
        yield from self._too_fast(now, abs(value - was) / max(held("MaxRate")), accepted)
        if accepted:
            self._position = value
            self.verdicts["moves" if abs(value - was) > _ROUNDING else "holds"] += 1

    def _too_fast(self, now, needs_s, accepted):
        """In any span an MV moves at most by its rate times that span, plus one step."""
        periods = self.settings["Period"]
        longest_s = max(periods.between(now - _PERIOD_REMEMBERED_S, now))
        saved_s = min(self._saved_s + now - self._moved_at, longest_s + _JITTER_S)
        allowed_s = min(saved_s + _JITTER_S, max(periods.at(now)) + _ROUNDING)
        if needs_s > allowed_s:
            yield "rate", f"the move takes {needs_s:.3g} s at max_rate, and had {allowed_s:.3g} s"
            needs_s = saved_s
        if accepted:
            # A scan is still made up to half a period late, and the next one is then on time.
            late_s = max(periods.at(now)) / 2 * (0 <= now - self.stalled_until < IN_FLIGHT_S)
            self._saved_s, self._moved_at = saved_s - needs_s + late_s, now


def names(alarm, loop, tag):
    """Whether the alarm tells an operator that this setting of this loop was lost."""
    text = f"{alarm.loop} {alarm.subject} {alarm.message}".lower()
    *signal, setting = tag.split(".")
    keys = {
        "LowLimit": "limits",
        "HighLimit": "limits",
        "MaxRate": "max_rate",
        "SetpointLow": "setpoint_limits",
        "SetpointHigh": "setpoint_limits",
    }
    if tag.startswith("Tuning."):
        words = [f"{table}.{tag.split('.')[1]}" for table in ("law", "tuning")]
    else:
        words = [tag, ".".join([*signal, keys.get(setting, setting)])]
    return loop in text and any(word.lower() in text for word in words)
