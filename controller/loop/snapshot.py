"""A loop's state as plain, versioned data that `json` stores exactly (NaN included)."""

from typing import Any

from controller.loop.state import LoopState
from controller.loop.stored import by_name, reader

VERSION = 2
# The keys of version 1 that have other names now.
_RENAMED = {
    "orders": "requests",
    "senses": "measurements",
    "patience": "wait_ticks",
    "hindered": "inhibited",
    "standing": "position",
    "position": "law_position",
    "habit": "timing",
    "astray_for": "deviating_for",
    "misfit": "mismatch",
    "unrest": "variance",
    "unrest_notes": "variance_notes",
}


def snapshot(state: LoopState) -> dict[str, Any]:
    # Only the newest sample bears on the next scan; the rest serve a retune.
    tracking = state.tracking._replace(recent=state.tracking.recent[-1:], older=())
    return {"version": VERSION, **by_name(state._replace(tracking=tracking))}


def restore(data: dict[str, Any]) -> LoopState:
    """Raises ValueError if the snapshot is damaged or from a later release."""
    try:
        fields = dict(data)
        if (version := fields.pop("version")) not in (1, VERSION):
            raise ValueError(f"its version is {version}, and this release reads {VERSION}")
        state: LoopState = reader(LoopState)(_from_version_1(fields) if version == 1 else fields)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"it is damaged ({error!r})") from error
    return state


def is_from_earlier_release(data: dict[str, Any]) -> bool:
    return data.get("version") != VERSION


def _from_version_1(data: Any) -> Any:
    law = data.pop("law")  # its keys are the law's own
    data = _renamed(data)
    data["measurements"]["dv_bias"] = data.pop("dv_bias")
    last = data.pop("last_sample")
    data["tracking"] = {
        "state": law,
        "running": data.pop("running"),
        "recent": [last] if last else [],
        "paused_for": data.pop("paused_for"),
    }
    watch = data["watch"]
    if (lags := watch["lags"]) is not None:
        watch["lags"] = {"type": "float64", "shape": [len(lags)], "values": lags}
    watch["swings"] = [
        [*now, past + [0, 0.0] * 4, [score, 0, 0, 0], sustained, sustained * past[0] * past[1] * 2]
        for *now, past, score, sustained in watch["swings"]
    ]
    return data


def _renamed(data: Any) -> Any:
    if isinstance(data, dict):
        return {_RENAMED.get(key, key): _renamed(value) for key, value in data.items()}
    return list(map(_renamed, data)) if isinstance(data, list) else data
