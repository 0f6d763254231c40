"""The short cuts give what asyncua's own codec gives."""

import math
import struct
from dataclasses import astuple
from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.common.utils import Buffer, NotEnoughData
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary

from plant_emulator import wire

NOW, THEN = datetime.now(UTC), datetime(2020, 1, 2, 3, 4, 5, 678, UTC)
NODES = [ua.NodeId("Plant.Y", 2), ua.NodeId(85), ua.NodeId("é" * 300, 2), ua.NodeId(b"raw", 3)]
VALUES = [
    ua.DataValue(ua.Variant(1.5), None),
    ua.DataValue(ua.Variant(-2.5), SourceTimestamp=THEN),
    ua.DataValue(ua.Variant(math.inf), ua.StatusCode(ua.StatusCodes.Uncertain), THEN, NOW),
    ua.DataValue(ua.Variant(0.1), ua.StatusCode(), THEN, NOW, SourcePicoseconds=7),
    ua.DataValue(ua.Variant(0.5, ua.VariantType.Float), ua.StatusCode(), THEN, NOW),
    ua.DataValue(ua.Variant([1.0, 2.0]), ua.StatusCode(), THEN, NOW),
    ua.DataValue(ua.Variant(True), None),
    ua.DataValue(ua.Variant(), ua.StatusCode(ua.StatusCodes.BadSensorFailure), THEN, NOW),
]
ITEMS = [(n, a, r) for n in NODES for a in (13, 14) for r in (None, "1:2")]
READ = ua.ReadParameters(3.0, ua.TimestampsToReturn.Both, [ua.ReadValueId(*i) for i in ITEMS])
WRITE = ua.WriteParameters([ua.WriteValue(*item, value) for item in ITEMS for value in VALUES])


@pytest.mark.parametrize("sent", [READ, WRITE], ids=["read", "write"])
def test_a_request_of_plain_and_other_items_is_decoded_alike(sent):
    kind, data = type(sent), struct_to_binary(sent)
    quick = wire.decode(kind, Buffer(data))
    for k, item in enumerate(items := getattr(quick, "NodesToWrite", ())):
        if isinstance(item, wire.NumberWrite):
            items[k] = ua.WriteValue(item.node, 13, None, ua.DataValue(ua.Variant(item.number)))
    assert astuple(quick) == astuple(struct_from_binary(kind, Buffer(data)))


def test_a_write_that_is_cut_short_gives_no_value():
    data = struct_to_binary(ua.WriteParameters(WRITE.NodesToWrite[:1]))
    for length in range(len(data)):
        with pytest.raises((NotEnoughData, struct.error)):
            wire.decode(ua.WriteParameters, Buffer(data[:length]))


def test_a_reply_is_encoded_alike():
    response = ua.ReadResponse(Results=VALUES)
    assert wire.encode(response) == struct_to_binary(response)
    response = ua.WriteResponse(Results=[value.StatusCode or ua.StatusCode() for value in VALUES])
    assert wire.encode(response) == struct_to_binary(response)
    number = wire.stamped_number(math.inf, ua.StatusCodes.Uncertain, THEN, NOW)
    assert number == struct_to_binary(VALUES[2])
