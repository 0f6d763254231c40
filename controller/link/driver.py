"""What a protocol must provide to carry a plant link.

Statuses go by OPC UA's names in all. A bad one may add the protocol's own words, in brackets.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from controller.link.numbers import NumberType
from controller.loop.inputs import Reading

NOT_SENT = "BadRequestCancelledByClient"
SWAPPED = "BadConfigurationError (its words look swapped; check word_order and the address)"
Values = Mapping[str, float | tuple[float, ...]]  # by tag: a number of its type, or an array


def is_absurd(value: float) -> bool:
    """Whether it is less likely a measurement than bytes that were taken for the wrong type."""
    return value != 0 and not 1e-15 < abs(value) < 1e15


class Doubles(Reading):
    """An array of Doubles, such as a fence's echo. As a single number it is a bad reading."""

    numbers: tuple[float, ...]


class TagInfo(NamedTuple):
    problem: str = ""  # why the plant has no variable of this name, with the fix
    is_array: bool = False
    readable: bool = True
    writable: bool = True
    user_may_write: bool = True


class Driver(Protocol):
    """One connection. A request that fails raises, and the link then makes a new driver."""

    types: dict[str, NumberType]  # of the tags that have been learned, while they hold
    fault: str  # why the plant's values are not to be trusted, as of the last read
    certificate: bytes  # the server's, in DER, if the connection relies on one
    warning: str  # what is unsafe about the connection

    async def open(self, on_closed: Callable[[], None]) -> None:
        """`on_closed` is for a driver that can tell when the plant hangs up."""

    async def close(self) -> None: ...

    def abort(self) -> None:
        """Drop the connection now, so that a write still queued on this machine never leaves."""

    async def keep_alive(self) -> None: ...

    async def read(self, tags: Sequence[str]) -> Sequence[Reading]:
        """In their order. A tag that cannot be read has a Bad status."""

    async def learn_types(self, tags: Sequence[str]) -> Mapping[str, str]:
        """Fills `types`. Returns a status for each tag that cannot hold a number."""

    async def write(
        self, values: Values, statuses: dict[str, str], send_by: float, timeout_s: float
    ) -> None:
        """Fills `statuses` as answers come. After the monotonic `send_by`, all are NOT_SENT."""

    async def describe(self, tags: Sequence[str]) -> Sequence[TagInfo]: ...

    async def alternatives(self, tag: str) -> Mapping[str, float]:
        """What it would read if its spelling had a common slip mended, by the mending in words."""

    def explain(self, error: Exception) -> str:
        """An error of the protocol's own, in words for the operator; empty for any other."""
