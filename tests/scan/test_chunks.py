"""A large assignment travels in chunks, and takes effect whole or not at all."""

from controller.ipc.messages import Assign, Chunk, Placement, Scanned
from controller.station import fleet
from tests.support.plc import plc, until
from tests.support.scanning import loop_config, scanning


async def test_loops_sent_ahead_start_together_and_an_abandoned_chunk_never_does(monkeypatch):
    monkeypatch.setattr(fleet, "LOOPS_PER_CHUNK", 2)
    names = ["a", "b", "c", "d", "e"]
    loops = tuple(Placement(loop_config(name, u=name)) for name in names)
    async with plc(y=50.0, u=50.0, **dict.fromkeys(names, 50.0)) as server, scanning() as desk:
        channel, plant = desk.channels[0], server.settings()
        channel.send(Chunk((Placement(loop_config("abandoned")),)))
        chunks, rest = await fleet._send_ahead(channel, loops)
        channel.send(Assign({plant.name: plant}, rest, chunks=chunks))
        first, *_ = await until(lambda: desk.of(Scanned))
    assert chunks == 2
    assert sorted(record.loop for record in first.records) == names
