"""Subscriptions and their filters, against OPC UA part 4, with the test making each scan."""

import asyncio
import itertools
import math
from contextlib import asynccontextmanager

import pytest
import pytest_asyncio
from asyncua import ua
from asyncua.server import binary_server_asyncio

from controller.station.opcua.server import serve_opcua
from tests.support.emulator import tags
from tests.support.service import free_port
from tests.support.station import head, loop_text, rig, until

pytestmark = pytest.mark.asyncio(loop_scope="module")

Id, Op, Trigger, Mode = ua.ObjectIds, ua.FilterOperator, ua.DataChangeTrigger, ua.MonitoringMode
ABSOLUTE, PERCENT = 1, 2
EVENTS = {"node": ua.NodeId(Id.Server), "attribute": ua.AttributeIds.EventNotifier}
BAD = "BadSensorFailure"
HANDLES = itertools.count(1)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def r(tmp_path_factory):
    port, original = free_port(), binary_server_asyncio.UaProcessor
    text = head(port) + loop_text(start_in="off", period="1 h")
    async with rig(tmp_path_factory.mktemp("rig"), text) as r, serve_opcua(r.station, asyncio):
        r.connect = lambda: tags(f"opc.tcp://127.0.0.1:{port}", "urn:steadyloop")
        r.scan = (await r.worker()).scan
        yield r
    binary_server_asyncio.UaProcessor = original


@pytest_asyncio.fixture(loop_scope="module")
async def s(r):
    await r.scan(cv=50.0)
    async with subscriber(r) as subscribed:
        yield subscribed


@asynccontextmanager
async def subscriber(r, **parameters):
    async with r.connect() as t:
        yield await Subscriber(r, t).open(**parameters)


class Subscriber:
    """Makes the requests itself, since the client's own helpers cannot make most of them."""

    def __init__(self, r, t):
        self.r, self.t, self.service = r, t, t.client.uaclient
        self.seen, self.ids, self.messages = {}, {}, []

    async def open(self, interval_ms=20, most=0):
        asked = ua.CreateSubscriptionParameters(interval_ms, 10_000, 1000, most, True)
        self.revised = await self.service.create_subscription(asked, self._hear)
        self.id = self.revised.SubscriptionId
        self._scans = await self.watch("flow.Scans")
        return self

    async def ask(self, node, filter=None, attribute=ua.AttributeIds.Value, queue=100, **more):
        node = self.t.node(node).nodeid if isinstance(node, str) else node
        wanted = ua.MonitoringParameters(next(HANDLES), 0, filter, queue, **more)
        item = ua.MonitoredItemCreateRequest(
            ua.ReadValueId(node, attribute), Mode.Reporting, wanted
        )
        request = ua.CreateMonitoredItemsParameters(self.id, ItemsToCreate=[item])
        seen = self.seen[wanted.ClientHandle] = []
        (result,) = await self.service.create_monitored_items(request)
        self.ids[id(seen)] = result.MonitoredItemId
        return result, seen

    async def watch(self, *arguments, **more):
        """The list to which the item's notifications are added."""
        result, seen = await self.ask(*arguments, **more)
        result.StatusCode.check()
        return seen

    async def modify(self, seen, filter):
        """The item gets a new handle too, as some clients give it."""
        wanted = ua.MonitoringParameters(next(HANDLES), 0, filter, 100)
        self.seen = {handle: other for handle, other in self.seen.items() if other is not seen}
        self.seen[wanted.ClientHandle] = seen
        item = ua.MonitoredItemModifyRequest(self.ids.get(id(seen), 9999), wanted)
        request = ua.ModifyMonitoredItemsParameters(self.id, ItemsToModify=[item])
        return (await self.service.modify_monitored_items(request))[0].StatusCode.name

    async def set_mode(self, mode, *items):
        ids = [self.ids[id(seen)] for seen in items]
        await self.service.set_monitoring_mode(ua.SetMonitoringModeParameters(self.id, mode, ids))

    async def scans(self, *readings):
        """Each is a value or a bad status. Returns when all that they caused has arrived."""
        for reading in readings:
            given = {"status": reading} if isinstance(reading, str) else {"cv": float(reading)}
            count = (await self.r.scan(**given)).counters.scans
            await until(lambda count=count: count in self._scans, timeout=20)

    async def refresh(self, *arguments):
        method = (Id.ConditionType_ConditionRefresh, Id.ConditionType_ConditionRefresh2)
        await self.t.client.get_node(Id.ConditionType).call_method(
            ua.NodeId(method[len(arguments) - 1]),
            *(ua.Variant(argument, ua.VariantType.UInt32) for argument in arguments),
        )

    async def _hear(self, result):
        for data in result.NotificationMessage.NotificationData:
            self.messages.append(getattr(data, "MonitoredItems", ()))
            for item in self.messages[-1]:
                status, value = item.Value.StatusCode, item.Value.Value.Value
                shown = (value, "overflow") if status.value == 0x480 else value
                self.seen.get(item.ClientHandle, []).append(
                    status.name if status.is_bad() else shown
                )
            for event in getattr(data, "Events", ()):
                self.seen[event.ClientHandle].append(tuple(f.Value for f in event.EventFields))


def deadband(size, kind=ABSOLUTE, trigger=Trigger.StatusValue):
    return ua.DataChangeFilter(trigger, kind, size)


def field(path, of_type=Id.BaseEventType):
    names = [ua.QualifiedName(name) for name in path.split("/")]
    return ua.SimpleAttributeOperand(ua.NodeId(of_type), names, ua.AttributeIds.Value)


def where(*elements):
    """Each element is an operator and its operands. It selects the type and the alarm's name."""
    kinds = (ua.SimpleAttributeOperand, ua.ElementOperand)
    clause = [
        ua.ContentFilterElement(
            operator,
            [o if isinstance(o, kinds) else ua.LiteralOperand(ua.Variant(o)) for o in operands],
        )
        for operator, *operands in elements
    ]
    return ua.EventFilter([field("EventType"), field("ConditionName")], ua.ContentFilter(clause))


async def test_a_change_of_status_passes_any_deadband(s):
    seen = await s.watch("flow.y.Value", deadband(2))
    await s.scans(BAD, 50.5, 51, math.nan, math.nan, 51)
    assert seen[:3] == [50, BAD, 50.5]
    assert seen[-1] == 51
    assert len(seen) == 5


async def test_a_slow_drift_is_measured_from_the_last_value_sent(s):
    absolute = await s.watch("flow.y.Value", deadband(2))
    percent = await s.watch("flow.y.Setpoint", deadband(5, PERCENT))  # of 10 to 90
    for value in range(51, 58):
        await s.r.write("flow.y.Setpoint", value)
        await s.scans(value)
    assert (absolute, percent) == ([50, 53, 56], [50, 55])


async def test_the_trigger_chooses_what_counts_as_a_change(s):
    filters = [deadband(0, 0, trigger) for trigger in Trigger]
    filters.append(deadband(2, trigger=Trigger.StatusValueTimestamp))
    items = [await s.watch("flow.y.Value", filter) for filter in filters]
    await s.scans(50, 51, BAD)
    assert items == [[50, BAD], [50, 51, BAD], [50, 50, 51, BAD], [50, BAD]]


async def test_a_value_that_stays_nan_is_sent_once(s, monkeypatch):
    made, name = s.r.station.tags.of("flow"), "flow.Tuning.filter_time"
    monkeypatch.setitem(made, name, made[name]._replace(read=lambda: float("nan")))  # as if unset
    seen = await s.watch(name)
    await s.scans(50, 50)
    assert list(map(math.isnan, seen)) == [True]


async def test_a_modified_item_takes_its_new_filter_and_handle_or_is_refused(s):
    seen = await s.watch("flow.y.Value")
    await s.scans(51)
    assert await s.modify(seen, deadband(2)) == "Good"
    await s.scans(52, 54)
    assert seen == [50, 51, 54]
    assert await s.modify(seen, where()) == "BadFilterNotAllowed"
    assert await s.modify([], None) == "BadMonitoredItemIdInvalid"
    await s.scans(60)


async def test_a_filter_that_does_not_suit_its_item_is_refused(s):
    name = ua.AttributeIds.DisplayName
    for status, arguments in [
        ("BadFilterNotAllowed", ("flow.Mode", deadband(1))),
        ("BadFilterNotAllowed", ("flow.y.InService", deadband(1))),
        ("BadFilterNotAllowed", ("flow.y.Value", deadband(1), name)),
        ("BadFilterNotAllowed", ("flow.y.Value", where())),
        ("BadFilterNotAllowed", (EVENTS["node"], deadband(1), EVENTS["attribute"])),
        ("BadMonitoredItemFilterInvalid", (EVENTS["node"], None, EVENTS["attribute"])),
        ("BadMonitoredItemFilterUnsupported", ("flow.y.Value", ua.AggregateFilter())),
        ("BadDeadbandFilterInvalid", ("flow.y.Value", deadband(-1))),
        ("BadDeadbandFilterInvalid", ("flow.y.Value", deadband(math.nan))),
        ("BadDeadbandFilterInvalid", ("flow.y.Value", deadband(101, PERCENT))),
        ("BadDeadbandFilterInvalid", ("flow.Scans", deadband(1, PERCENT))),
        ("BadDeadbandFilterInvalid", ("flow.y.Value", deadband(1, 7))),
        ("BadAttributeIdInvalid", ("flow",)),
        ("BadNotReadable", ("flow", where(), EVENTS["attribute"])),
        ("BadNodeIdUnknown", ("flow.z.Value",)),
    ]:
        assert (await s.ask(*arguments))[0].StatusCode.name == status, arguments
    await s.scans(BAD, 50)


async def test_a_sampling_item_keeps_its_changes_and_marks_those_that_it_lost(s):
    newest = await s.watch("flow.y.Value", queue=2)
    oldest = await s.watch("flow.y.Value", queue=2, DiscardOldest=False)
    paused = await s.watch("flow.y.Value", deadband(10))
    await s.scans(50)
    await s.set_mode(Mode.Sampling, newest, oldest)
    await s.set_mode(Mode.Disabled, paused)
    await s.scans(51, 52, 53)
    assert newest == oldest == paused == [50]
    await s.set_mode(Mode.Reporting, newest, oldest, paused)
    await s.scans(53)
    assert (newest[1:], oldest[1:]) == ([(52, "overflow"), 53], [51, (53, "overflow")])
    assert paused == [50, 53]


async def test_an_event_filter_delivers_the_alarms_that_it_describes(s):
    active, severity, name = field("ActiveState/Id"), field("Severity"), field("ConditionName")
    absent, first, second = field("ConfirmedState/Id"), ua.ElementOperand(1), ua.ElementOperand(2)
    everything, trips = ["trip", "gap a_b", "gap a_b"], ["trip"]
    cases = [
        (everything, [(Op.OfType, ua.NodeId(Id.BaseEventType))]),
        (everything, [(Op.OfType, ua.NodeId(Id.ConditionType))]),
        ([], [(Op.OfType, ua.NodeId(Id.AuditEventType))]),
        (everything[:2], [(Op.Equals, active, True)]),
        (everything[2:], [(Op.Equals, field("ActiveState", Id.AlarmConditionType), "Inactive")]),
        (everything, [(Op.Equals, field("SuppressedOrShelved"), False)]),
        (trips, [(Op.Like, field("Message"), "%left au_o*")]),
        (trips, [(Op.Like, name, "[^g][p-s]%")]),
        (everything[1:], [(Op.Like, name, r"%\_b")]),
        ([], [(Op.Like, name, "Trip")]),
        (trips, [(Op.GreaterThanOrEqual, severity, "900")]),
        (everything[1:], [(Op.Between, severity, 300, 600.0)]),
        (trips, [(Op.InList, name, "link", "trip")]),
        (
            ["gap a_b"],
            [(Op.And, first, second), (Op.LessThan, severity, 900), (Op.Equals, active, 1)],
        ),
        ([], [(Op.Not, first), (Op.Equals, absent, True)]),
        (
            trips,
            [(Op.Or, first, second), (Op.Equals, absent, True), (Op.GreaterThan, severity, 300)],
        ),
        (everything, [(Op.IsNull, field("LimitState", Id.ExclusiveLimitAlarmType))]),
    ]
    alarms = s.r.station.alarms
    async with subscriber(s.r) as other:
        items = [
            await (s, other)[n % 2].watch(filter=where(*elements), **EVENTS)
            for n, (_, elements) in enumerate(cases)
        ]
        alarms.happened("flow", "trip", "", "the loop left auto*")
        alarms.condition("flow", "gap", "a_b", "left autumn")
        alarms.condition("flow", "gap", "a_b", "")
        await s.scans(50, 50)
        await other.scans(50)
    for seen, (expected, elements) in zip(items, cases, strict=True):
        assert [name for _, name in seen if not name.startswith("signal")] == expected, elements


async def test_an_event_filter_that_cannot_be_applied_is_refused_with_its_fault(s):
    name = field("ConditionName")
    for status, element in [
        ("BadFilterOperatorUnsupported", (Op.Cast, name, ua.NodeId(Id.String))),
        ("BadFilterOperatorUnsupported", (Op.RelatedTo, name)),
        ("BadFilterOperandCountMismatch", (Op.Equals, name)),
        ("BadFilterOperandInvalid", (Op.Equals, field("ActiveState.Id"), True)),
        ("BadFilterOperandInvalid", (Op.Not, ua.ElementOperand(0))),
        ("BadFilterOperandInvalid", (Op.OfType, "ConditionType")),
        ("BadFilterOperandInvalid", (Op.Like, name, 5)),
    ]:
        result, _ = await s.ask(filter=where(element), **EVENTS)
        assert result.StatusCode.name == "BadEventFilterInvalid", element
        assert result.FilterResult.WhereClauseResult.ElementResults[0].StatusCode.name == status


async def test_a_refresh_has_its_start_and_end_under_any_filter(s):
    def only(name):
        return where((Op.Equals, field("ConditionName"), name))

    s.r.station.alarms.condition("flow", "model", "y", "the model is off")
    await s.scans(50, 50)
    one = await s.watch(filter=only("model y"), queue=1, **EVENTS)
    other = await s.watch(filter=only("nothing"), **EVENTS)
    start, end = [(ua.NodeId(t), None) for t in (Id.RefreshStartEventType, Id.RefreshEndEventType)]
    refreshed = [start, (ua.NodeId(Id.AlarmConditionType), "model y"), end]
    await s.refresh(s.id)
    await s.scans(50)
    assert (one, other) == (refreshed, [start, end])
    assert await s.modify(other, only("model y")) == "Good"
    await s.refresh(s.id, s.ids[id(other)])
    await s.scans(50)
    assert (one, other[2:]) == (refreshed, refreshed)


async def test_a_subscription_answers_only_to_its_own_session(s):
    async with subscriber(s.r) as other:
        (status,) = await other.service.delete_subscriptions([s.id])
        assert status.name == "BadSubscriptionIdInvalid"
        with pytest.raises(ua.uaerrors.BadSubscriptionIdInvalid):
            await other.refresh(s.id)
    await s.scans(50)


async def test_a_transferred_subscription_reports_to_its_new_session(s):
    seen = await s.watch("flow.y.Value")
    await s.scans(50)
    async with subscriber(s.r) as new:
        new.seen |= s.seen
        new.service._subscription_callbacks[s.id] = new._hear
        await new.service.transfer_subscriptions(ua.TransferSubscriptionsParameters([s.id], True))
        await s.scans(51)
    assert seen == [50, 50, 51]
    assert sum(map(len, new.messages)) >= 4


async def test_no_subscriber_keeps_the_station_busy(r):
    async with subscriber(r, interval_ms=0.001, most=2) as s:
        assert s.revised.RevisedPublishingInterval == 20
        items = [await s.watch("flow.y.Value") for _ in range(5)]
        await s.scans(70)
        await until(lambda: all(70 in seen for seen in items))
        assert max(map(len, s.messages)) == 2


async def test_requests_and_answers_past_the_limits_are_refused(s):
    with pytest.raises(ua.uaerrors.BadRequestTooLarge):
        await s.t.node("flow.RequestedMode").write_value("a" * 5 * 1024**2)
    mandatory = ua.BrowseDescription(ua.NodeId(Id.ModellingRule_Mandatory), ua.BrowseDirection.Both)
    with pytest.raises(ua.uaerrors.BadTooManyOperations):
        await s.service.browse(ua.BrowseParameters(NodesToBrowse=[mandatory] * 10_001))
