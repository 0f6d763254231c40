"""A block's values are those of its registers taken one value at a time."""

import random

import numpy as np
import pytest

from controller.config.modbus import WIDTHS, parse_address
from controller.link.modbus.blocks import Planner
from controller.link.modbus.codec import Codec


@pytest.mark.parametrize("low_first", [False, True])
def test_random_blocks_agree_with_numpy_whether_or_not_their_values_overlap(low_first):
    rng, seen = random.Random(1), set()
    for _ in range(300):
        words = [rng.randbytes(2) for _ in range(64)]
        wanted = [(rng.randrange(60), rng.choice([*WIDTHS])) for _ in range(rng.randint(1, 8))]
        tags = tuple(f"input:{start}:{kind}" for start, kind in wanted)
        readings = [None] * len(tags)
        for block in Planner(parse_address, 125, 32, writing=False).plan(tags):
            Codec(low_first).decode(block, b"".join(words[block.start : block.end]), readings)
            seen.add(bool(block.codes))
        for (start, kind), reading in zip(wanted, readings, strict=True):
            own = words[start : start + WIDTHS[kind]][:: -1 if low_first else 1]
            expected = np.frombuffer(b"".join(own), np.dtype(kind).newbyteorder(">")).item()
            assert repr(reading.value) == repr(float(expected))
    assert seen == {False, True}
