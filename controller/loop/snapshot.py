"""A loop's state as plain, versioned data that `json` stores exactly (NaN included)."""

from typing import Any

import numpy as np

from controller.loop import model_watch
from controller.loop.actuators import Actuator, Habit
from controller.loop.excitation import Excitation
from controller.loop.orders import Orders
from controller.loop.result import Counters, Phase
from controller.loop.senses import Senses, Unavailable
from controller.loop.signals import Signal
from controller.loop.spec import Mode
from controller.loop.state import LoopState
from controller.loop.tracking import Row, Tracking

VERSION = 1


def snapshot(state: LoopState) -> dict[str, Any]:
    law, running, recent, _, paused_for = state.tracking
    return {
        "version": VERSION,
        "orders": state.orders._asdict(),
        "senses": {
            name: [part._asdict() for part in getattr(state.senses, name)]
            for name in ("cv", "mv", "dv", "actuators")
        },
        "dv_bias": state.senses.dv_bias,
        "unavailable": state.senses.unavailable,
        "sent": state.sent,
        "limit": state.limit,
        "law": law and {name: _stored(np.asarray(array)) for name, array in law.items()},
        "running": running,
        "paused_for": paused_for,
        # Only the newest sample bears on the next scan; the rest serve a retune.
        "last_sample": recent[-1]._asdict() if recent else None,
        "mode": state.mode,
        "patience": state.patience,
        "unsolved_for": state.unsolved_for,
        "counters": state.counters._asdict(),
        "watch": model_watch.stored(state.watch),
        "test": state.test and state.test._asdict(),
        "detached": state.detached,
    }


def restore(data: dict[str, Any]) -> LoopState:
    """Raises ValueError if the snapshot is damaged or of another version."""
    try:
        if data["version"] != VERSION:
            raise ValueError(f"its version is {data['version']}, and this release reads {VERSION}")
        return _restore(data)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"it is damaged ({error!r})") from error


def _restore(data: dict[str, Any]) -> LoopState:
    orders = _frozen(data["orders"])
    orders |= {name: Mode(orders[name]) for name in ("requested", "fallback")}
    senses = data["senses"]
    cv, mv, dv = (tuple(Signal(**s) for s in senses[name]) for name in ("cv", "mv", "dv"))
    actuators = tuple(map(_actuator, senses["actuators"]))
    unavailable = tuple(Unavailable(*entry) for entry in data.get("unavailable", ()))
    law = data["law"] and {name: _array(stored) for name, stored in data["law"].items()}
    recent = (Row(**_frozen(data["last_sample"])),) if data["last_sample"] else ()
    test = Excitation(**_frozen(data["test"])) if data.get("test") else None
    return LoopState(
        orders=Orders(**orders),
        senses=Senses(cv, mv, dv, actuators, tuple(data["dv_bias"]), unavailable),
        sent=tuple(data["sent"]),
        limit=tuple(data["limit"]),
        tracking=Tracking(law, data["running"], recent, paused_for=data.get("paused_for", 0)),
        mode=Mode(data["mode"]),
        patience=data["patience"],
        unsolved_for=data["unsolved_for"],
        counters=Counters(**data["counters"]),
        watch=model_watch.restored(data.get("watch", {})),
        test=test._replace(phase=Phase(test.phase)) if test else None,
        detached=data["detached"],
    )


def _actuator(fields: dict[str, Any]) -> Actuator:
    return Actuator(**_frozen(fields))._replace(habit=Habit(*fields["habit"]))


def _frozen(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}


def _stored(array: np.ndarray[Any, Any]) -> dict[str, Any]:
    return {"type": array.dtype.name, "shape": array.shape, "values": array.ravel().tolist()}


def _array(stored: dict[str, Any]) -> np.ndarray[Any, Any]:
    return np.array(stored["values"], dtype=stored["type"]).reshape(stored["shape"])
