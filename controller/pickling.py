"""The base of the designs that a worker unpickles, and then reads at every scan."""

from typing import Any


class Picklable:
    """Pickle would fill the object's `__dict__`, after which CPython looks up its attributes the
    slow way. Setting them one at a time, as a constructor does, avoids that."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)
