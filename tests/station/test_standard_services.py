"""What a general OPC UA client or a historian expects of any server."""

import asyncio
from datetime import UTC, datetime, timedelta
from importlib.metadata import version

import pytest
import pytest_asyncio
from asyncua import ua
from asyncua.server import binary_server_asyncio

from controller.station.opcua import history, paging
from controller.station.opcua.server import serve_opcua
from tests.support.emulator import tags
from tests.support.service import free_port
from tests.support.station import head, loop_text, rig, until_service_level

pytestmark = pytest.mark.asyncio(loop_scope="module")
READINGS = [40 + n / 10 for n in range(150)]
SEALED, BAD = 140, 70


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def served(tmp_path_factory):
    """A client, the rig, and each scan's time. The scans lie in three blocks and after them."""
    port, started, finished = free_port(), asyncio.Future(), asyncio.Event()

    async def serve():
        async with (
            rig(tmp_path_factory.mktemp("station"), head(port) + loop_text()) as r,
            asyncio.TaskGroup() as tasks,
            serve_opcua(r.station, tasks),
            tags(f"opc.tcp://127.0.0.1:{port}", "urn:steadyloop") as t,
        ):
            r.hand, times = await r.worker(), []
            for n, value in enumerate(READINGS):
                await r.hand.scan(cv=value, status="BadSensorFailure" if n == BAD else "Good")
                times.append(datetime.fromtimestamp(round(r.station.loops["flow"].time, 6), UTC))
                if n in (SEALED, len(READINGS) - 1):
                    await r.station.flush(seal=n == SEALED)
            started.set_result((t, r, times))
            await finished.wait()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(binary_server_asyncio, "UaProcessor", binary_server_asyncio.UaProcessor)
        serving = asyncio.create_task(serve())
        await asyncio.wait([serving, started], return_when=asyncio.FIRST_COMPLETED)
        yield started.result() if started.done() else serving.result()
        finished.set()
        await serving


def values(found):
    return [
        each.Value.Value if each.StatusCode.is_good() else each.StatusCode.name for each in found
    ]


async def test_the_server_names_this_product(served):
    build = await served[0].client.get_node(ua.ObjectIds.Server_ServerStatus_BuildInfo).read_value()
    assert (build.ProductName, build.ManufacturerName) == ("Steadyloop", "Steadyloop")
    assert (build.ProductUri, build.SoftwareVersion) == ("urn:steadyloop", version("steadyloop"))


async def test_a_browse_comes_in_pages_that_add_up_to_the_whole(served):
    t = served[0]
    service, asked = t.client.uaclient, [ua.BrowseDescription(t.node("flow").nodeid)]
    (whole,) = await service.browse(ua.BrowseParameters(NodesToBrowse=asked))
    paged = ua.BrowseParameters(RequestedMaxReferencesPerNode=4, NodesToBrowse=asked)
    pages = await service.browse(paged)
    while point := pages[-1].ContinuationPoint:
        pages += await service.browse_next(ua.BrowseNextParameters(False, [point]))
    assert len(pages) > 2
    assert {len(page.References) for page in pages[:-1]} == {4}
    assert [r for page in pages for r in page.References] == whole.References

    (first,) = await service.browse(paged)
    points = [first.ContinuationPoint, first.ContinuationPoint, pages[0].ContinuationPoint]
    released = await service.browse_next(ua.BrowseNextParameters(True, points))
    assert [r.StatusCode.name for r in released] == ["Good", *["BadContinuationPointInvalid"] * 2]

    paged.NodesToBrowse = asked * (paging.MAX_CONTINUATION_POINTS + 1)
    *kept, refused = await service.browse(paged)
    assert refused.StatusCode.name == "BadNoContinuationPoints"
    await service.browse(ua.BrowseParameters(paged.View, 4, asked))
    oldest = [result.ContinuationPoint for result in kept[:2]]
    results = await service.browse_next(ua.BrowseNextParameters(False, oldest))
    assert [r.StatusCode.name for r in results] == ["BadContinuationPointInvalid", "Good"]


@pytest.mark.parametrize("page", [7, 5000])
async def test_history_is_the_journals_in_either_direction(served, monkeypatch, page):
    t, _, times = served
    monkeypatch.setattr(history, "MAX_VALUES", page)
    read, expected = t.node("flow.y.Value").read_raw_history, [*READINGS]
    expected[BAD] = "Bad"
    found = await read(times[3], times[148], return_bounds=False)
    assert values(found) == expected[3:148]
    assert [each.SourceTimestamp for each in found] == times[3:148]
    assert values(await read(times[148], times[3], return_bounds=False)) == expected[148:3:-1]
    assert values(await read(times[60], None, 5, False)) == expected[60:65]
    assert values(await read(None, times[66], 5, False)) == expected[66:61:-1]
    assert values(await read(times[9], times[9], 0, False)) == [expected[9]]

    moment = timedelta(microseconds=5)
    assert values(await read(times[1] + moment, times[7] + moment)) == expected[1:9]
    assert values(await read(times[8], times[1])) == expected[8:0:-1]
    everything = await read(times[0] - moment, times[-1] + moment)
    assert values(everything) == ["BadBoundNotFound", *expected, "BadBoundNotFound"]


async def test_tags_say_whether_they_have_a_history(served):
    t, _, times = served
    for name, value in [("Mode", "manual"), ("y.Setpoint", 50), ("u.Output", 50)]:
        node = t.node(f"flow.{name}")
        assert ua.AccessLevel.HistoryRead in await node.get_user_access_level()
        assert (await node.read_attribute(ua.AttributeIds.Historizing)).Value.Value
        assert values(await node.read_raw_history(times[5], None, 1, False)) == [value]
    assert ua.AccessLevel.HistoryRead not in await t.node("flow.Scans").get_access_level()

    span = ua.ReadRawModifiedDetails(False, times[0], times[9])
    long_ago = ua.ReadRawModifiedDetails(
        False, *(datetime(y, 1, 1, tzinfo=UTC) for y in (1990, 1991)), ReturnBounds=False
    )
    for name, details, point, status in [
        ("flow.Scans", span, None, "BadHistoryOperationUnsupported"),
        ("flow.y.Value", ua.ReadAtTimeDetails(times[:1]), None, "BadHistoryOperationUnsupported"),
        (
            "flow.y.Value",
            ua.ReadRawModifiedDetails(False, times[0], ua.get_win_epoch()),
            None,
            "BadHistoryOperationInvalid",
        ),
        ("flow.y.Value", span, b"\xff" * 22, "BadContinuationPointInvalid"),
        ("flow.y.Value", long_ago, None, "GoodNoData"),
        ("nothing", span, None, "BadNodeIdUnknown"),
    ]:
        assert (await t.node(name).history_read(details, point)).StatusCode.name == status


async def test_the_service_level_falls_while_loops_are_not_scanned(served):
    t, r, _ = served
    await r.hand.scan()
    await until_service_level(t, 255)
    await r.hand.disconnect()
    await until_service_level(t, 100)
    await r.hand.connect(r)
