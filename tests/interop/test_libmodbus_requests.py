"""Several requests in flight to libmodbus, with mbpoll as the witness of what was written."""

import struct
import subprocess
from contextlib import contextmanager

import pytest

from controller.config.load import load
from controller.link.link import Link
from controller.link.ports import Move
from tests.interop.test_libmodbus import DRYER, compiled, mbpoll
from tests.support.configs import edited, saved

pytestmark = pytest.mark.tier2

SIZE = 4000  # of each of the device's tables


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return compiled("modbus_bank.c", tmp_path_factory)


@contextmanager
def bank(program, in_flight):
    """Gives its port. It answers nothing until that many reads are in flight."""
    with subprocess.Popen([program, str(in_flight)], stdout=subprocess.PIPE, text=True) as device:
        try:
            yield device.stdout.readline().strip()
        finally:
            device.kill()


def whole_table(port, table):
    return [n for start in range(0, SIZE, 125) for n in mbpoll(port, table, start, "-c", 125)]


async def values(link, tags):
    return {tag: reading.value for tag, reading in (await link.read(list(tags))).items()}


@pytest.mark.parametrize("max_requests", [2, 16])
async def test_many_blocks_in_flight_keep_each_value_at_its_address(
    tmp_path, program, max_requests
):
    inputs = {f"input:{k}:uint16": 3 * k + 1 for k in range(SIZE)}
    inputs |= {f"discrete:{k}": k % 3 == 0 for k in range(SIZE)}
    # 40 runs of 49 floats and 40 of 99 coils. All of a kind have one length, so that only its
    # transaction number tells one's reply from another's.
    floats = {k: k + 1 + 1 / 1024 for k in range(0, SIZE, 2) if k % 100 < 98}  # exact in 32 bits
    coils = {k: k % 7 < 3 for k in range(SIZE) if k % 100 < 99}
    moves = {f"holding:{k}:float32": number for k, number in floats.items()}
    moves |= {f"coil:{k}": on for k, on in coils.items()}
    beyond = f"holding:{SIZE}:uint16"  # its refusal arrives among the other replies

    with bank(program, max_requests) as port:
        text = edited(DRYER, "PORT", port, "unit_id", f"max_requests = {max_requests}\nunit_id")
        async with Link(load(saved(tmp_path, text)).plants["skid"]) as link:
            await link.first_attempt()
            assert await values(link, inputs) == inputs
            outcomes = await link.write([Move(*move) for move in ({beyond: 1} | moves).items()])
            assert "refuses this address" in outcomes.pop(beyond).status
            assert {outcome.status for outcome in outcomes.values()} == {"Good"}
            assert await values(link, moves | inputs) == moves | inputs
        held = struct.pack(f">{SIZE // 2}f", *(floats.get(k, 0) for k in range(0, SIZE, 2)))
        assert whole_table(port, 4) == list(struct.unpack(f">{SIZE}H", held))
        assert whole_table(port, 0) == [coils.get(k, 0) for k in range(SIZE)]
