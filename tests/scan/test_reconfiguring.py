import threading

from controller.ipc.messages import StateReply, StateRequest
from controller.loop.inputs import Action
from controller.loop.spec import Mode
from tests.support.plc import plc, until
from tests.support.scanning import in_auto, loop_config, scanning


async def test_a_change_during_a_read_does_not_let_that_scan_write_past_a_request():
    reading, answer = threading.Event(), threading.Event()

    def slow():
        reading.set()
        answer.wait(60)
        return 50.0

    async with plc(y=50.0, u=50.0) as plant, scanning() as desk:
        desk.assign(plant.settings(), loop_config(period_s=0.5))
        await desk.next(in_auto)
        plant.tags["y"].value = slow
        await until(reading.is_set)
        before = plant.written("u")
        desk.order(1, Action.MODE, "", "off")
        desk.assign(plant.settings(), loop_config(period_s=0.5))
        desk.channels[0].send(StateRequest("loop"))  # answered once the others are obeyed
        await until(lambda: desk.of(StateReply))
        answer.set()
        first = await desk.next(lambda record: record.result.mode is Mode.OFF)
        assert plant.written("u") == before
        assert first.inputs.missed >= 1  # or its model would fall a period behind the plant
