"""The base of the small values that every scan makes."""

from typing import Any, Self

from msgspec import Struct
from msgspec.structs import replace


class Frozen(Struct, frozen=True, gc=False):
    """Four times as quick to make as a named tuple, and twice as quick to read.

    The garbage collector does not track one, so it must never be part of a cycle.
    """

    def _replace(self, **changes: Any) -> Self:
        return replace(self, **changes)
