"""Annotated values as MessagePack, which is several times quicker than a pickle. Never stored."""

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec import msgpack


def _plain(value: np.generic | np.ndarray) -> object:
    return pickle.dumps(value, 4) if isinstance(value, np.ndarray) else value.item()


def _array(_: type, data: Any) -> Any:
    return pickle.loads(data) if isinstance(data, bytes) else np.asarray(data)


encoded = msgpack.Encoder(enc_hook=_plain).encode


def decoder(kind: Any) -> Callable[[bytes], Any]:
    """Each number comes back as the type that its annotation gives."""
    return msgpack.Decoder(kind, strict=False, dec_hook=_array).decode
