"""The base of the designs that a worker unpickles, and then reads at every scan."""

from typing import Any


class Picklable:
    """Pickle would fill the object's `__dict__`, after which CPython looks up its attributes the
    slow way. State that is given as if for slots is set one attribute at a time, which avoids that.
    """

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        return None, vars(self)
