"""A designed law as bytes, which the supervisor and the station pass on without opening them.

Like every message between the processes they are a pickle, which only this release may read.
"""

import copyreg
import hashlib
import io
import pickle
from functools import lru_cache
from typing import Any, Literal
from weakref import WeakValueDictionary

import numpy as np

from controller.laws.interface import Law

_SMALL_BYTES = 2**16
_in_use: WeakValueDictionary[bytes, Law] = WeakValueDictionary()


def _reduced(value: np.ndarray) -> Any:
    """A law has dozens of small arrays, and numpy's own way with each is slow."""
    if value.nbytes > _SMALL_BYTES or value.dtype.hasobject:
        return value.__reduce__()
    # Products round differently in the other order.
    order: Literal["F", "C"] = "F" if value.flags.fnc else "C"
    return _array, (value.shape, value.dtype, value.tobytes(order), order)


class _Pickler(pickle.Pickler):
    dispatch_table = copyreg.dispatch_table | {np.ndarray: _reduced}


def _array(shape: tuple[int, ...], kind: np.dtype, data: bytes, order: Any) -> np.ndarray:
    return np.ndarray(shape, kind, data, 0, None, order).copy(order)


@lru_cache(maxsize=4)  # for equal loops that stand together
def packed(law: Law) -> bytes:
    _Pickler(file := io.BytesIO(), 4).dump(law)
    return file.getvalue()


def unpacked(data: bytes) -> Law:
    """Laws are immutable, so equal bytes give the same one."""
    key = hashlib.sha256(data).digest()
    law = _in_use[key] = _in_use.get(key) or pickle.loads(data)
    return law
