import fcntl
import math
import random
import socket
import time

import pytest

from controller.link.driver import NOT_SENT, SWAPPED
from controller.link.link import LinkDown
from controller.link.modbus import driver
from controller.link.modbus.connection import Connection
from controller.link.ports import Move
from controller.loop.spec import Mode
from tests.support.modbus_device import device
from tests.support.plc import until
from tests.support.scanning import in_auto, loop_config, scanning

# High word first, from IEEE 754 and two's complement.
WORDS = {
    "int16": (-2, [0xFFFE]),
    "uint16": (65534, [0xFFFE]),
    "int32": (-123456, [0xFFFE, 0x1DC0]),
    "uint32": (0x80010002, [0x8001, 0x0002]),
    "float32": (-118.625, [0xC2ED, 0x4000]),
    "float64": (math.pi, [0x4009, 0x21FB, 0x5444, 0x2D18]),
}


def zeros(count):
    return dict.fromkeys(range(count), 0)


def int16s(addresses):
    return [f"holding:{address}:int16" for address in addresses]


async def values(link, tags):
    return [reading.value for reading in (await link.read(tags)).values()]


async def statuses(link, moves, **options):
    outcomes = await link.write([Move(*move) for move in moves.items()], **options)
    return [written.status for written in outcomes.values()]


@pytest.mark.parametrize("order", ["high-first", "low-first"])
async def test_each_type_is_read_and_written_in_both_word_orders(order):
    async with device(holding=zeros(4)) as plc, plc.link(word_order=order) as link:
        for kind, (number, words) in WORDS.items():
            words = words if order == "high-first" else words[::-1]
            plc.input.update(enumerate(words, 7))
            plc.holding.update(zeros(4))
            assert await values(link, [f"input:7:{kind}"]) == [number]
            assert await statuses(link, {f"holding:0:{kind}": number}) == ["Good"]
            assert list(plc.holding.values())[: len(words)] == words
        assert await statuses(link, {"holding:0:int16": 32768}) == ["BadOutOfRange"]


async def test_bits_are_read_and_written_and_their_neighbours_left_alone():
    tables = {"coil": zeros(20), "discrete": zeros(20) | {9: 1}, "holding": {3: 0x8421}}
    async with device(**tables) as plc, plc.link() as link:
        read = ["discrete:1", "discrete:9", "holding:3:bit15", "holding:3:bit1", "holding:3:uint16"]
        assert await values(link, read) == [0, 1, 1, 0, 0x8421]
        moves = {"coil:2": 1, "coil:3": 0, "coil:4": 1, "coil:12": 1}
        await statuses(link, moves | {"holding:3:bit1": 1, "holding:3:bit15": 0})
        assert [k for k, bit in plc.tables["coil"].items() if bit] == [2, 4, 12]
        assert plc.holding[3] == 0x0423
        assert plc.writes == [(15, 2, 3), (5, 12, 1), (22, 3, 1), (22, 3, 1)]


@pytest.mark.parametrize("seed", range(12))
async def test_random_maps_are_read_whole_and_soon_without_a_refusal(seed):
    rng, tags, spans, at = random.Random(seed), {}, [], 0
    most, hole_code = rng.choice([125, 125, 40]), rng.choice([2, 4])
    async with device() as plc:
        for _ in range(150):
            gap = rng.choice([0, 0, 0, 0, 1, 3, 50])
            if rng.random() < 0.8:  # otherwise the gap is a hole
                plc.holding.update(dict.fromkeys(range(at, at + gap), 0xDEAD))
            kind, (number, words) = rng.choice(list(WORDS.items()))
            plc.holding.update(enumerate(words, at := at + gap))
            tags[f"holding:{at}:{kind}"] = number
            spans.append((at, at := at + len(words)))

        def refuse(function, start, count):
            holes = any(k not in plc.holding for k in range(start, start + count))
            return 3 * (count > most) or hole_code * holes

        plc.refuse, order = refuse, rng.sample(list(tags), len(tags))
        async with plc.link() as link:
            for _ in range(8):
                plc.requests.clear()
                assert await values(link, order) == [tags[tag] for tag in order]
                ends = {end for _, start, count in plc.requests for end in (start, start + count)}
                assert not any(first < end < last for end in ends for first, last in spans)
    assert not any(refuse(*request) for request in plc.requests)
    assert len(plc.requests) < len(tags) / 3


async def test_a_thousand_floats_take_the_fewest_requests():
    tags = [f"holding:{2 * k}:float32" for k in range(1000)]
    async with device(holding=zeros(2000)) as plc, plc.link() as link:
        await statuses(link, {tag: k for k, tag in enumerate(tags)})
        plc.requests.clear()
        await statuses(link, {tag: k for k, tag in enumerate(tags)})
        assert await values(link, tags) == list(range(1000))
    requests = [each for each in plc.requests if each != (3, 0, 2)]  # less any keep-alive
    assert (len(plc.writes), len(requests)) == (math.ceil(1000 / 61), 17 + math.ceil(1000 / 62))


async def test_a_refused_address_troubles_no_other_and_is_read_with_them_once_it_is_there():
    tags = int16s(range(20))
    async with device(holding={k: k for k in range(20) if k != 7}) as plc, plc.link() as link:
        for _ in range(2):
            plc.requests.clear()
            bad = {
                tag: r.status for tag, r in (await link.read(tags)).items() if r.status != "Good"
            }
            words = "BadNodeIdUnknown (the device refuses this address: Modbus exception 2)"
            assert bad == {"holding:7:int16": words}
        assert plc.requests == [(3, 0, 7), (3, 7, 1), (3, 8, 12)]
        plc.holding[7] = 7
        assert await values(link, tags) == await values(link, tags) == list(range(20))
        assert plc.requests[-1] == (3, 0, 20)


async def test_a_write_touches_only_ours_and_each_value_has_its_outcome():
    async with device(holding=zeros(12)) as plc, plc.link() as link:
        plc.refuse = lambda function, start, count: (
            4 * (function > 4 and start <= 6 < start + count)
        )
        outcomes = await statuses(link, dict.fromkeys(int16s([1, 2, 4, 5, 6, 7, 10, 0]), 9))
    assert [status == "Good" for status in outcomes] == [1, 1, 1, 1, 0, 1, 1, 1]
    assert "failed to carry out" in outcomes[4]
    assert list(plc.holding.values()) == [9, 9, 9, 0, 9, 9, 0, 9, 0, 0, 9, 0]
    assert plc.writes[-1] == (16, 0, 3)  # the heartbeat, given last, arrives last


@pytest.mark.parametrize("lacking", [6, 16])
async def test_a_device_may_lack_either_function_for_writing(lacking):
    async with device(holding=zeros(9)) as plc, plc.link() as link:
        plc.refuse = lambda function, start, count: (
            function > 4
        )  # as a PLC does while it is stopped
        assert "does not offer this function" in (await statuses(link, {"holding:8:int16": 1}))[0]
        plc.refuse = lambda function, start, count: function == lacking
        assert await statuses(link, dict.fromkeys(int16s([0, 1, 8]), 5)) == ["Good"] * 3
    assert list(plc.holding.values()) == [5, 5, 0, 0, 0, 0, 0, 0, 5]


async def test_no_part_of_a_write_leaves_after_its_deadline(monkeypatch):
    async with device(holding=zeros(9)) as plc, plc.link(int16s([0, 8])) as link:
        now = time.monotonic
        monkeypatch.setattr(time, "monotonic", lambda: now() + 20 * len(plc.writes))
        moves = dict.fromkeys(int16s([0, 8]), 5)
        assert await statuses(link, moves, send_by=now() + 15) == ["Good", NOT_SENT]
        assert plc.holding[8] == 0


async def test_a_late_reply_is_never_taken_for_a_later_requests():
    async with device(holding={0: 1}) as plc, plc.link(timeout_s=0.05) as link:
        held = []
        plc.frames = lambda frame: held.append(frame) or []
        await until(lambda: link.driver)
        with pytest.raises(LinkDown, match=r"no answer within 0\.05 s; check the unit_id"):
            await link.read(int16s([0]))
        link.timeout_s = 60
        await until(lambda: held and link.driver)
        # As a gateway may: the old reply comes on the new connection, also without its number.
        plc.frames = lambda frame: [*held, bytes(2) + held[0][2:], frame[:9], frame[9:], frame]
        for plc.holding[0] in (2, 3):
            assert await values(link, int16s([0])) == [plc.holding[0]]


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda frame: b"HTTP/1.1 400 Bad Request\r\n\r\n", "not a Modbus frame"),
        (lambda frame: frame[:5] + b"\x04" + frame[6:-1], "does not fit"),
        (lambda frame: frame[:7] + b"\x04" + frame[8:], "does not fit"),
        (lambda frame: frame[:6] + b"\x09" + frame[7:], "unit 9 answered"),
    ],
)
async def test_a_garbled_reply_gives_no_value(spoil, reason):
    async with device(holding={0: 1}) as plc, plc.link() as link:
        plc.frames = lambda frame: [spoil(frame)]
        with pytest.raises(LinkDown, match=reason):
            await link.read(int16s([0]))


async def test_a_gateway_without_its_device_is_a_link_that_is_down_and_a_busy_device_is_not():
    tags = int16s([0, 1, 500])
    async with device(holding=zeros(501)) as plc, plc.link() as link:
        plc.refuse = lambda *_: 11
        with pytest.raises(LinkDown, match="behind the gateway does not answer"):
            await link.read(tags)
        plc.refuse = lambda *_: 6
        assert all("is busy" in reading.status for reading in (await link.read(tags)).values())
    assert (len(plc.requests), len(plc.clients)) == (3, 1)


async def test_a_quiet_link_is_probed_and_a_lost_one_comes_back(monkeypatch):
    monkeypatch.setattr("controller.link.server.KEEP_ALIVE_S", 0.01)
    monkeypatch.setattr(driver, "IDLE_S", 0)
    async with device(holding={4: 1}) as plc, plc.link(int16s([4])) as link:
        await until(lambda: plc.requests.count((3, 4, 1)) > 2)
        plc.clients[0].close()
        await until(lambda: len(plc.clients) == 2 and link.driver)
        assert await values(link, int16s([4])) == [1]


async def test_a_fence_passes_whole_in_one_request():
    tag = "holding:0:float64[3]"
    async with device(holding=zeros(12)) as plc, plc.link() as link:
        await link.write([Move(tag, 0, array=(-2, 7, 0.5))])
        assert (plc.writes, plc.get(0, "3d")) == ([(16, 0, 12)], (-2, 7, 0.5))
        assert (await link.read([tag]))[tag].numbers == (-2, 7, 0.5)
        assert (await link.write([Move(tag, 0, array=(1, 2))]))[tag].status == "BadTypeMismatch"


async def test_with_the_wrong_word_order_floats_are_bad_and_none_is_written():
    y, u, unused = "input:0:float32", "holding:0:float32", "holding:2:float32"
    async with device() as plc:
        plc.put("input", 0, "f", 50)
        plc.put("holding", 0, "ff", 40, 0)
        async with plc.link([u], word_order="low-first") as link:
            assert (await link.read([y]))[y].status == SWAPPED
            assert await statuses(link, {u: 41, unused: 41}) == [SWAPPED] * 2
    assert plc.writes == []


async def test_with_the_right_word_order_no_measurement_is_doubted():
    rng, tags = random.Random(1), [f"input:{2 * k}:float32" for k in range(60)]
    async with device() as plc, plc.link() as link:
        for scan in range(40):
            # In the end they decay, as a filtered flow does once it has stopped.
            size = 1 if scan < 15 else 10 ** (-2 * (scan - 15))
            plc.put(
                "input", 0, "60f", *(size * rng.gauss(0, 10 ** (k % 13 - 6)) for k in range(60))
            )
            assert {reading.status for reading in (await link.read(tags)).values()} == {"Good"}


async def test_our_own_rounding_errors_are_never_taken_for_swapped_words():
    rng, tags = random.Random(2), [f"holding:{2 * k}:float32" for k in range(60)]
    async with device(holding=zeros(120)) as plc, plc.link(tags) as link:
        await statuses(link, {tag: rng.gauss(0, 1e-16) for tag in tags})
        assert {reading.status for reading in (await link.read(tags)).values()} == {"Good"}


async def test_lock_step_writes_nothing_to_a_device_that_is_not_the_emulator():
    everything = dict.fromkeys(range(65500, 65536), 0)
    async with (
        device(input=everything, holding=everything) as plc,
        plc.link(lock_step=True) as link,
    ):
        assert "not the emulator" in link.reason
    assert plc.writes == []


async def test_a_worker_keeps_the_handshake_and_stops_with_the_permissive():
    loop = loop_config(y="input:0:float32", u="holding:0:float32")
    async with device(coil={0: 1}, holding={2: 65534}) as plc, scanning() as desk:
        plc.put("input", 0, "f", 50)
        plc.put("holding", 0, "f", 50)
        desk.assign(plc.settings(heartbeat="holding:2:uint16", permissive="coil:0"), loop)
        await desk.next(in_auto)
        await until(lambda: plc.get(0, "f")[0] > 50 and plc.holding[2] < 1000)  # it has wrapped
        plc.tables["coil"][0] = 0
        record = await desk.next(lambda record: record.result.mode is Mode.OFF)
        assert "coil:0 is false" in record.result.reason
        plc.requests.clear()
        await until(lambda: len(plc.writes) > 2)
    assert set(plc.writes) == {(6, 2, 1)}


def holding_back(plc, count):
    """The device answers only once it has that many requests, and then the newest first."""
    held = []

    def frames(frame):
        held.append(frame)
        return [held.pop() for _ in range(count)] if len(held) == count else []

    plc.frames = frames


async def test_requests_in_flight_together_each_get_their_own_reply_in_any_order():
    addresses = range(0, 800, 100)
    async with (
        device(holding={a: a + 1 for a in addresses}) as plc,
        plc.link(max_requests=4) as link,
    ):
        holding_back(plc, 4)
        assert await values(link, int16s(addresses)) == [a + 1 for a in addresses]


@pytest.mark.parametrize(("keys", "in_flight"), [({}, 1), ({"max_requests": 3}, 3)])
async def test_no_more_requests_are_in_flight_than_allowed(keys, in_flight):
    async with device(holding=zeros(800)) as plc, plc.link(timeout_s=0.5, **keys) as link:
        plc.frames = lambda frame: []
        with pytest.raises(LinkDown):
            await link.read(int16s(range(0, 800, 100)))
        assert len(plc.requests) == in_flight


SIOCOUTQNSD = 0x894B  # asks Linux for the bytes that a socket has yet to send


@pytest.mark.skipif(not hasattr(socket, "TCP_QUICKACK"), reason="only Linux can hurry an ACK")
async def test_a_reply_is_acknowledged_at_once_while_the_device_holds_the_next(monkeypatch):
    tags, held, receive = int16s([0, 100]), [], Connection.data_received
    async with device(holding=zeros(101)) as plc, plc.link(max_requests=2) as link:
        await until(lambda: plc.clients)
        theirs = plc.clients[0].get_extra_info("socket")
        theirs.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 0)  # as libmodbus leaves it

        def received(self, data):
            receive(self, data)
            held.append(any(fcntl.ioctl(theirs.fileno(), SIOCOUTQNSD, bytes(4))))

        monkeypatch.setattr(Connection, "data_received", received)
        for _ in range(60):
            await link.read(tags)
    assert sum(held) < len(held) / 6  # a busy kernel may not have got round to it


async def test_bits_wait_for_the_registers_in_flight():
    tables = {"holding": zeros(101), "coil": zeros(1)}
    async with device(**tables) as plc, plc.link(timeout_s=0.5, max_requests=8) as link:
        plc.frames = lambda frame: []
        with pytest.raises(LinkDown):
            await link.read(["coil:0", *int16s([0, 100])])
        assert [function for function, _, _ in plc.requests] == [3, 3]


@pytest.mark.parametrize("gateway_fails", [False, True])
async def test_a_move_in_flight_without_a_reply_is_unknown_and_holds_back_the_heartbeat(
    gateway_fails,
):
    tags = int16s([0, 10, 20, 30])
    async with (
        device(holding=zeros(31)) as plc,
        plc.link(tags, timeout_s=2, max_requests=8) as link,
    ):
        plc.refuse = lambda function, start, count: 11 * (gateway_fails and start == 0)
        plc.frames = lambda frame: [] if plc.requests[-1][1] == 10 else [frame]
        first, lost, third, heartbeat = await statuses(link, dict.fromkeys(tags, 7))
        assert (first == "Good", third) == (not gateway_fails, "Good")
        assert lost == heartbeat == "BadCommunicationError"
        assert [start for _, start, _ in plc.writes] == [0, 10, 20]
