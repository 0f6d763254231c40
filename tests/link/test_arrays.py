import math

import pytest
from asyncua import ua

from controller.config import values
from controller.config.settings import MvTags
from controller.link.driver import Text
from controller.link.ports import Move
from controller.link.survey import survey
from controller.loop.inputs import Reading, Written
from tests.link.test_link import linked
from tests.link.test_scale import loop
from tests.support.plc import Tag, plc, stating
from tests.support.scanning import loop_config


def tens(count=10):
    return Tag([10.0 * n for n in range(count)])


async def write(link, **moves):
    """`a3=1` writes 1 to a[3]. Returns the statuses."""
    tags = [Move(f"{name[0]}[{name[1:]}]", value) for name, value in moves.items()]
    return [outcome.status for outcome in (await link.write(tags)).values()]


@pytest.mark.parametrize("ranges", ["honoured", "ignored"])
async def test_the_elements_of_an_array_are_read_in_one_item(ranges):
    doubtful = Tag([1, -2, 3], "Int16", ua.StatusCodes.UncertainLastUsableValue)
    async with plc(a=tens(), b=doubtful, c=Tag([False, True], "Boolean"), x=5.0) as server:
        server.ranges, server.tags[7] = ranges, tens()
        tags = ["a[7]", "x", "b[1]", "a[2]", "c[1]", "a[3]", "ns=2;i=7[4]"]
        async with linked(server.settings()) as link:
            await link.read(tags)
            readings = list((await link.read(tags)).values())
    assert [reading.value for reading in readings] == [70, 5, -2, 20, 1, 30, 40]
    assert readings[2].status == "UncertainLastUsableValue"
    assert server.reads[-1] == 5 + 2  # with the server's State and ServiceLevel
    assert values.tag(tags[-1]) == tags[-1]


async def test_a_node_of_that_name_comes_before_the_element():
    async with plc(a=tens(), **{"a[1]": 99.0}) as server, linked(server.settings()) as link:
        assert [r.value for r in (await link.read(["a[0]", "a[1]"])).values()] == [0, 99]
        assert await write(link, a0=5, a1=6) == ["Good"] * 2
    assert server.writes[-1][1] == {"a[0]": [5], "a[1]": 6}
    assert server.tags["a"].value[:2] == [5, 10]


async def test_neighbours_are_written_in_one_item_that_covers_nothing_else():
    async with plc(a=tens(8), b=Tag([0, 0], "Int16")) as server, linked(server.settings()) as link:
        await link.read(["a[1]", "a[6]"])
        server.tags["a"].value[4] = -1.0  # the PLC's own, changed since that read
        assert await write(link, a3=3, b1=7.6, a1=1, a6=6, a2=2) == ["Good"] * 5
    ((_, items),) = server.writes
    assert list(items.items()) == [("b[1]", [8]), ("a[6]", [6]), ("a[1:3]", [1, 2, 3])]
    assert server.tags["a"].value == [0, 1, 2, 3, -1, 50, 6, 70]


@pytest.mark.parametrize("ranges", ["ignored", "unwritable"])
async def test_where_parts_cannot_be_written_only_an_array_that_is_all_ours_is(ranges):
    async with plc(a=tens(3), b=tens(2), c=tens(1)) as server:
        server.ranges = ranges
        async with linked(server.settings()) as link:
            for value in (1, 2):
                statuses = await write(link, a0=value, a1=value, b0=value, b1=4, c0=value)
                assert statuses == ["BadWriteNotSupported"] * 2 + ["Good"] * 3
    assert [tag.value for tag in server.tags.values()] == [[0, 10, 20], [2, 4], [2]]


@pytest.mark.parametrize("ranges", ["honoured", "strict", "ignored"])
async def test_an_element_that_is_not_there_troubles_no_other(ranges):
    failed = Tag([1.0, 2.0], status=ua.StatusCodes.BadDeviceFailure)
    tags = {"a": tens(2), "x": 1.0, "f": failed, "m": Tag([[1.0, 2.0], [3.0, 4.0]])}
    async with plc(**tags) as server:
        server.ranges = ranges
        async with linked(server.settings()) as link:
            readings = await link.read(["a[1]", "a[2]", "x[0]", "f[0]", "m[1]", "z[0]", "a[01]"])
            statuses = await write(link, a0=1, a1=2, a2=3, x0=4)
    assert readings.pop("a[1]") == Reading(10.0)
    assert [reading.status for reading in readings.values()] == [
        *("BadIndexRangeNoData", "BadTypeMismatch", "BadDeviceFailure", "BadTypeMismatch"),
        *("BadNodeIdUnknown",) * 2,
    ]
    assert math.isnan(readings["a[2]"].value)
    assert statuses == ["Good", "Good", "BadIndexRangeNoData", "BadTypeMismatch"]
    assert (server.tags["a"].value, server.tags["x"].value) == ([1, 2], 1)


async def test_an_element_that_the_server_refuses_does_not_hold_up_its_neighbours():
    checked = Tag([0.0] * 3, store=lambda numbers: None if max(numbers) > 50 else numbers)
    async with plc(a=checked) as server, linked(server.settings()) as link:
        assert await write(link, a0=1, a1=99, a2=3) == ["Good", "BadOutOfRange", "Good"]
    assert server.tags["a"].value == [1, 0, 3]


async def test_an_array_that_appears_later_is_found():
    async with plc() as server, linked(server.settings()) as link:
        assert (await link.read(["a[1]"]))["a[1]"].status == "BadNodeIdUnknown"
        server.tags["a"] = tens()
        await link.driver.keep_alive()
        assert await link.read(["a[1]"]) == {"a[1]": Reading(10.0)}
        assert await link.write([Move("a[1]", 2.0)]) == {"a[1]": Written(2.0)}


async def test_text_is_read_and_written():
    async with plc(t=Tag("old", "String")) as server, linked(server.settings()) as link:
        statuses = {}
        await link.driver.write({"t": "30 °C"}, statuses, math.inf, 20)
        reading = (await link.read(["t"]))["t"]
    assert isinstance(reading, Text)
    assert (statuses, reading.text, reading.status) == ({"t": "Good"}, "30 °C", "BadTypeMismatch")


@pytest.mark.parametrize(
    "limits",
    [
        {"max_message_size": 16384},
        {"max_chunk_count": 1, "max_recv_buffer": 8192, "max_send_buffer": 8192},
    ],
)
async def test_requests_fit_the_sizes_that_the_server_stated(limits):
    names = [f"Area7.Unit12.Temperature{n:03}.Value" for n in range(400)]
    tags = [*names, *(f"a[{n}]" for n in range(2200))]
    async with plc(a=tens(2200), **dict.fromkeys(names, 0.0)) as server:
        with stating(**limits):
            async with linked(server.settings()) as link:
                outcomes = await link.write([Move(tag, n) for n, tag in enumerate(tags)])
                readings = await link.read(tags)
    assert {outcome.status for outcome in outcomes.values()} == {"Good"}
    assert [reading.value for reading in readings.values()] == list(range(len(tags)))
    assert len(server.network.attempts) == 1


async def test_check_online_names_each_wrong_element_and_writes_nothing():
    tags = {"a": tens(4), "x": 1.0, "locked": Tag([1.0, 2.0], access=1)}
    tags |= {"words": Tag(["a", "b"], "String"), "bytes": Tag([1, 2], "SByte")}
    loops = [
        loop_config("sound", "a[3]", MvTags(tag="a[1]", readback="locked[0]")),
        loop_config("a", "a[4]", "locked[1]"),
        loop_config("b", "x[0]", "typo[0]"),
        loop_config("c", "a", "bytes[1]", mv={"limits": (0, 200)}),
        loop_config("d", "words[0]", "x"),
    ]
    async with plc(**tags) as server:
        findings = await survey(server.settings(), loops)
    expected = {
        "loop.a.cv.y.tag": "a has elements 0 to 3; OPC UA counts from 0",
        "loop.a.mv.u.tag": "read-only",
        "loop.b.cv.y.tag": "x is not an array",
        "loop.b.mv.u.tag": "no such tag",
        "loop.c.cv.y.tag": 'name an element, as in "a[0]"',
        "loop.c.mv.u.tag": "SByte cannot hold",
        "loop.d.cv.y.tag": "words is not an array of numbers",
    }
    problems = {finding.key: finding.problem for finding in findings if finding.problem}
    assert problems.keys() == expected.keys()
    assert all(words in problems[key] for key, words in expected.items()), problems
    assert [finding.value for finding in findings[:3]] == [30, 10, 1]
    assert server.writes == []


async def test_check_online_refuses_a_part_of_an_array_that_can_only_be_written_whole():
    loops = [loop("part", mv={"tag": "a[0]"}), loop("all", {"tag": "a[1]"}, {"tag": "b[0]"})]
    async with plc(a=tens(2), b=tens(1), y=1.0) as server:
        server.ranges = "ignored"
        findings = await survey(server.settings(), loops)
    ((key, problem),) = [(finding.key, finding.problem) for finding in findings if finding.problem]
    assert key == "loop.part.mv.u.tag"
    assert "cannot write a part of an array" in problem
