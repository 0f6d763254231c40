"""How a law declares its tuning keys.

A law's tuning is a frozen, hashable dataclass whose fields are made by `key`. The configuration
reader, the operators' tuning tags and the tuner all work from that one declaration. None means
"work it out from the model".
"""

import dataclasses
import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple


class Filter(NamedTuple):
    """num(q^-1) / den(q^-1), from the constant term up."""

    num: tuple[float, ...]
    den: tuple[float, ...] = (1.0,)


class Kind(Enum):
    NUMBER = auto()  # float
    COUNT = auto()  # int
    DURATION = auto()  # float seconds; the field's name is the key's plus "_s"
    SWITCH = auto()  # bool
    WEIGHTS = auto()  # a tuple of rows, one per horizon step with the last repeated
    FILTER = auto()  # Filter


class Per(Enum):
    """With CV or MV the value (for WEIGHTS, each row) is a tuple with one entry per signal."""

    LOOP = auto()
    CV = auto()
    MV = auto()


@dataclass(frozen=True)
class Key:
    kind: Kind
    help: str
    per: Per = Per.LOOP
    low: float = -math.inf  # inclusive bounds on each number
    high: float = math.inf
    # Keys whose defaults would be wrong, not merely different, beside another value of this one.
    # A live change of this key works them out again, and leaves all other defaults as they are.
    redefines: tuple[str, ...] = ()


def key(kind: Kind, help: str, **about: Any) -> Any:
    """A tuning's field. `about` holds the other fields of its `Key`."""
    return dataclasses.field(default=None, metadata={"key": Key(kind, help, **about)})


def keys_of(tuning_type: type) -> dict[str, tuple[str, Key]]:
    """Map each configuration key to its field's name and its declaration."""
    return {
        field.name.removesuffix("_s"): (field.name, field.metadata["key"])
        for field in dataclasses.fields(tuning_type)
    }
