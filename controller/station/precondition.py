"""Keeps a change from being made once the values that its author saw have changed."""

from collections.abc import Callable
from contextvars import ContextVar

from controller.loop.requests import Refusal

# Of the request being served. It is judged when the write's turn has come, not when it arrives.
precondition: ContextVar[Callable[[], Refusal | None]] = ContextVar("precondition")


def unmet_precondition() -> Refusal | None:
    return precondition.get(lambda: None)()
