"""What a protocol must provide to carry a plant link.

Statuses go by OPC UA's names in all. A bad one may add the protocol's own words, in brackets.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from controller.link.numbers import NumberType
from controller.loop.inputs import Reading

NOT_SENT = "BadRequestCancelledByClient"
SWAPPED = "BadConfigurationError (its words look swapped; check word_order and the address)"
FULL_SERVICE = 255.0  # the highest ServiceLevel
Values = Mapping[str, float | tuple[float, ...] | str]  # by tag; a number is of the tag's type
SMALLEST = 1e-15  # of a measurement other than 0


def is_absurd(value: float) -> bool:
    """Whether it is less likely a measurement than bytes that were taken for the wrong type."""
    return value != 0 and not SMALLEST < abs(value) < 1 / SMALLEST


class Numbers(Reading):
    """An array with one dimension. As a single number it is a bad reading."""

    numbers: tuple[float, ...]
    quality: str  # the status of its elements


class Doubles(Numbers):
    """Of that type and of good status, as a fence's echo must be."""


class Text(Reading):
    """A String of good status. As a number it is a bad reading."""

    text: str


class TagInfo(NamedTuple):
    problem: str = ""  # why the plant has no variable of this name, with the fix
    is_array: bool = False
    readable: bool = True
    writable: bool = True
    user_may_write: bool = True
    written_with: tuple[str, ...] = ()  # if it can only be written together with all of these


class Driver(Protocol):
    """One connection. A request that fails raises, and the link then makes a new driver."""

    types: dict[str, NumberType]  # of the tags that have been learned, while they hold
    fault: str  # why the plant's values are not to be trusted, as of the last read
    level: float  # its ServiceLevel, as of the last read: the fitter of two servers is used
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
