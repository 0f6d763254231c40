"""The operators' server of a real service, through a plain OPC UA client and the commands."""

import asyncio
import json
import threading

import pytest
from asyncua import Client, ua
from asyncua.server import binary_server_asyncio
from asyncua.server.address_space import NodeData
from click.testing import CliRunner

from controller.cli.main import steadyloop
from controller.errors import InputError, SteadyloopError
from controller.station.changes import Source
from controller.station.opcua import nodes, processor
from controller.station.opcua.server import serve_opcua
from tests.support.emulator import tags, unhurried_plant
from tests.support.service import free_port, service
from tests.support.station import head, loop_text, rig, until


@pytest.fixture(scope="module")
def plant():
    with unhurried_plant("--copies", "3", "--noise", "0") as running:
        yield running


@pytest.fixture(scope="module")
def running(plant, tmp_path_factory):
    loops = [loop_text(f"loop{n}", period="0.1 s", prefix=f"Plant{n}") for n in (1, 2, 3)]
    text = head(plant_port=plant.port, lock_step=True) + "".join(loops)
    with service(tmp_path_factory.mktemp("service"), text) as started:
        yield started


@pytest.fixture
async def t(running):
    async with running.operator() as client:
        for n in (1, 2, 3):
            await client.wait_for(f"loop{n}.y.Value", lambda _: True)
        yield client


class Notifications:
    def __init__(self):
        self.values, self.events = [], []

    def datachange_notification(self, node, value, data):
        self.values.append(value)

    def event_notification(self, event):
        self.events.append(event)


async def cli(running, *arguments):
    arguments = [*arguments, "--endpoint", running.endpoint]
    result = await asyncio.to_thread(
        CliRunner().invoke, steadyloop, arguments, catch_exceptions=False
    )
    return result.output


async def test_tags_are_browsable_with_units_and_ranges(t):
    objects, n = t.client.nodes.objects, t.index
    folders = {(await c.read_browse_name()).Name for c in await objects.get_children()}
    assert {"Server", "Station", "loop1", "loop2", "loop3"} <= folders
    manual = await objects.get_child([f"{n}:loop1", f"{n}:u", f"{n}:Manual"])
    assert manual == t.node("loop1.u.Manual")
    assert await manual.get_parent() == t.node("loop1.u")
    assert await manual.read_type_definition() == ua.NodeId(ua.ObjectIds.AnalogItemType)
    assert await (await manual.get_child("0:EURange")).read_value() == ua.Range(5, 95)
    units = await (await manual.get_child("0:EngineeringUnits")).read_value()
    assert units.DisplayName.Text == "%"
    assert ua.AccessLevel.CurrentWrite in await manual.get_user_access_level()
    assert ua.AccessLevel.CurrentWrite not in await t.node("loop1.Mode").get_access_level()
    assert await t.node("loop1.Scans").read_data_type_as_variant_type() == ua.VariantType.UInt64


async def test_every_variable_has_a_value_of_its_declared_type(t):
    waiting, seen = [t.node("loop1"), t.node("Station")], 0
    while waiting:
        node = waiting.pop()
        waiting += await node.get_children()
        if await node.read_node_class() == ua.NodeClass.Variable:
            data = await node.read_data_value()
            assert data.Value.VariantType == await node.read_data_type_as_variant_type(), node
            seen += 1
    assert seen > 60


async def test_each_item_of_a_write_has_its_own_result(t):
    bad = ua.StatusCode(ua.StatusCodes.BadSensorFailure)
    items = [
        ("loop1.y.Setpoint", ua.DataValue(ua.Variant(52.5, ua.VariantType.Float)), "Good"),
        ("loop2.y.Setpoint", ua.DataValue(ua.Variant(53, ua.VariantType.Int16)), "Good"),
        ("loop1.y.Setpoint", ua.DataValue(500.0), "BadOutOfRange"),
        ("loop1.y.Setpoint", ua.DataValue(float("nan")), "BadOutOfRange"),
        ("loop1.y.Setpoint", ua.DataValue([60.0, 61.0]), "BadTypeMismatch"),
        ("loop1.y.Setpoint", ua.DataValue(60.0, bad), "BadWriteNotSupported"),
        ("loop1.Mode", ua.DataValue("auto"), "BadNotWritable"),
        ("nothing", ua.DataValue(1.0), "BadNodeIdUnknown"),
    ]
    names, values, expected = zip(*items, strict=True)
    statuses = await t.client.uaclient.write_attributes([t.node(n).nodeid for n in names], values)
    assert tuple(status.name for status in statuses) == expected
    assert (await t.read("loop1.y.Setpoint"), await t.read("loop2.y.Setpoint")) == (52.5, 53)


async def test_a_subscription_sees_each_value_once_and_outlives_a_retune(t):
    await t.write("loop3.y.Setpoint", 50.0)
    seen, scans = Notifications(), Notifications()
    for handler, name in ((seen, "loop3.y.Setpoint"), (scans, "loop3.Scans")):
        subscription = await t.client.create_subscription(10, handler)
        await subscription.subscribe_data_change(t.node(name), queuesize=100)
    for setpoint in (60.0, 70.0):
        await t.write("loop3.y.Setpoint", setpoint)
        await t.write("loop3.Tuning.filter_time", setpoint / 10)
        enough = len(scans.values) + 3
        await until(lambda n=enough, s=setpoint: len(scans.values) > n and s in seen.values)
    assert seen.values == [50, 60, 70]
    await subscription.delete()


async def test_a_fault_shows_in_the_value_and_as_an_event_that_can_be_acknowledged(t, plant):
    seen = Notifications()
    subscription = await t.client.create_subscription(10, seen)
    await subscription.subscribe_alarms_and_conditions(evtypes=ua.ObjectIds.AlarmConditionType)

    def signal_event(**fields):
        ours = [e for e in seen.events if getattr(e, "ConditionName", "") == "signal y"]
        return next((e for e in ours if fields.items() <= vars(e).items()), None)

    async with tags(plant.endpoint) as emulated:
        await emulated.write("Plant2.Y.Fault.Status", "BadSensorFailure")
        event = await until(signal_event)
        assert (event.SourceName, getattr(event, "ActiveState/Id")) == ("loop2", True)
        assert "BadSensorFailure" in event.Message.Text
        assert (await t.read_data("loop2.y.Value")).StatusCode.name == "BadSensorFailure"

        seen.events.clear()
        refresh = ua.NodeId(ua.ObjectIds.ConditionType_ConditionRefresh)
        await t.client.get_node(ua.ObjectIds.ConditionType).call_method(
            refresh, ua.Variant(subscription.subscription_id, ua.VariantType.UInt32)
        )
        await until(signal_event)

        acknowledge = ua.NodeId(ua.ObjectIds.AcknowledgeableConditionType_Acknowledge)
        condition = t.client.get_node(event.NodeId)
        await condition.call_method(acknowledge, event.EventId, ua.LocalizedText("seen"))
        assert "[acknowledged] loop2 signal" in await t.read("loop2.Alarms")
        await emulated.write("Plant2.Y.Fault.Status", "Good")
        await until(lambda: signal_event(Retain=False))
    with pytest.raises(ua.uaerrors.BadEventIdUnknown):
        await condition.call_method(acknowledge, event.EventId, ua.LocalizedText("again"))


async def test_no_client_can_change_the_address_space(t, running):
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await t.client.nodes.objects.add_variable(t.index, "mine", 1.0)
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        (await t.client.delete_nodes([t.node("loop1.Mode")]))[1][0].check()
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await t.node("loop1.Mode").set_writable()
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await t.client.nodes.namespace_array.write_value(["mine"])
    admin = Client(running.endpoint, timeout=60)
    admin.set_user("admin")
    admin.set_password("anything")
    with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
        await admin.connect()


async def test_a_request_past_the_advertised_limit_is_refused(t):
    with pytest.raises(ua.uaerrors.BadTooManyOperations):
        await t.client.uaclient.read_attributes([ua.NodeId(1)] * 10_001, ua.AttributeIds.Value)


def test_a_status_that_opc_ua_does_not_know_keeps_its_severity():
    names = ("GoodLocalOverride", "UncertainOfItsOwn", "0x80FF0000")
    assert [nodes.status_code(name).name for name in names] == [names[0], "Uncertain", "Bad"]


async def test_set_and_status(t, running):
    assert "= 57 (was" in await cli(running, "set", "loop1.y.Setpoint", "57")
    assert "= 30 s" in await cli(running, "set", "loop1.Tuning.filter_time", "0.5 min")
    assert "= 0.5 %/s" in await cli(running, "set", "loop1.u.MaxRate", "30 per min")
    status = json.loads(await cli(running, "status", "--json"))
    assert status["loops"]["loop1"]["cv"]["y"]["setpoint"] == 57
    text = await cli(running, "status", "--loop", "loop1")
    assert "loop1: manual" in text
    assert "loop2:" not in text


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("loop1.y.Setpoint", "-5", "between 10 and 90"),
        ("loop1.y.Setpoint", "50,5", "with a point"),
        ("loop1.y.Setpont", "50", r"did you mean loop1.y.Setpoint\?"),
        ("loop1.RequestedMode", "on", "not a mode"),
        ("loop1.Acknowledge", "maybe", "true or false"),
        ("loop1.y.Value", "1", "read-only"),
    ],
)
async def test_set_gives_the_reason_for_a_refusal(running, name, value, message):
    with pytest.raises(InputError, match=message):
        await cli(running, "set", name, value)


def test_status_says_when_no_station_answers(plant):
    for endpoint, message in [
        (f"opc.tcp://127.0.0.1:{free_port()}", "nothing answers"),
        (plant.endpoint, "not a Steadyloop station"),
        ("127.0.0.1", "write it like"),
    ]:
        error = CliRunner().invoke(steadyloop, ["status", "--endpoint", endpoint]).exception
        assert isinstance(error, SteadyloopError)
        assert message in str(error)


async def test_nodes_that_nobody_watches_are_let_go(tmp_path, monkeypatch):
    monkeypatch.setattr(nodes, "MAX_UNWATCHED", 5)
    objects = ua.NodeId(ua.ObjectIds.ObjectsFolder)
    async with rig(tmp_path) as r:
        table = nodes.Nodes({objects: NodeData(objects)}, r.station, 2)
        watched, idle = (table[table.id_of(name)] for name in ("flow.Mode", "flow.Scans"))
        watched.attributes[ua.AttributeIds.Value].datachange_callbacks[1] = print
        assert all(table.id_of(name) in table for name in r.station.tags.of("flow"))
        assert table[watched.nodeid] is watched
        assert table[idle.nodeid] is not idle


@pytest.mark.parametrize(("asked", "kept"), [(0, 10), (3, 3), (10_000, 100)])
async def test_few_changes_are_kept_for_a_subscriber_that_does_not_collect_them(t, asked, kept):
    subscription = await t.client.create_subscription(100, Notifications())
    item = ua.MonitoredItemCreateRequest(MonitoringMode=ua.MonitoringMode.Reporting)
    item.ItemToMonitor = ua.ReadValueId(t.node("loop1.Scans").nodeid, ua.AttributeIds.Value)
    item.RequestedParameters.QueueSize = asked
    request = ua.CreateMonitoredItemsParameters(subscription.subscription_id, ItemsToCreate=[item])
    (result,) = await t.client.uaclient.create_monitored_items(request)
    assert result.RevisedQueueSize == kept


async def test_a_design_that_outlasts_the_clients_timeout_changes_nothing(tmp_path, monkeypatch):
    begun, finish, built = threading.Event(), threading.Event(), Source.built

    def slowly(source, name):
        begun.set()
        assert finish.wait(120)
        return built(source, name)

    monkeypatch.setattr(Source, "built", slowly)
    monkeypatch.setattr(binary_server_asyncio, "UaProcessor", binary_server_asyncio.UaProcessor)
    tag, port = "flow.Tuning.filter_time", free_port()
    async with (
        rig(tmp_path, head(port) + loop_text()) as r,
        asyncio.TaskGroup() as tasks,
        serve_opcua(r.station, tasks),
        tags(f"opc.tcp://127.0.0.1:{port}", "urn:steadyloop") as t,
    ):
        with monkeypatch.context() as hasty:
            hasty.setattr(processor, "SHARE_OF_TIMEOUT", 0.005)  # of this client's 60 s
            with pytest.raises(ua.uaerrors.BadTimeout):
                await t.write(tag, 8.0)
        assert "nothing was changed" in await t.read("flow.LastRefusal")
        finish.set()
        await t.write("flow.u.HighLimit", 90.0)
        assert await t.read(tag) == 3

        begun.clear()
        finish.clear()
        writing = asyncio.create_task(t.write(tag, 8.0))
        await until(begun.is_set)
        assert await t.read(tag) == 3  # as a keep-alive would be, it is answered meanwhile
        finish.set()
        await writing
        assert await t.read(tag) == 8
