// A viewer on node-opcua that subscribes with deadbands and event filters. The test judges what it saw.
// Usage: node subscriber.js FOLDER ENDPOINT. It takes one step for each line of standard input.
const readline = require("node:readline");
globalThis.crypto ??= require("node:crypto").webcrypto; // for Node 18
const opcua = require("node-opcua");

const { AttributeIds, DeadbandType, FilterOperator } = opcua;
const endpoint = process.argv[3];

const literal = (dataType, value) => new opcua.LiteralOperand({ value: { dataType, value } });
const field = (...browsePath) =>
  new opcua.SimpleAttributeOperand({ typeDefinitionId: "i=2041", browsePath, attributeId: AttributeIds.Value });
const deadband = (deadbandType, deadbandValue) =>
  new opcua.DataChangeFilter({ trigger: opcua.DataChangeTrigger.StatusValue, deadbandType, deadbandValue });
const where = (filterOperator, ...filterOperands) =>
  new opcua.EventFilter({
    selectClauses: [field("EventType"), field("ConditionName")],
    whereClause: { elements: [{ filterOperator, filterOperands }] },
  });

async function main() {
  const client = opcua.OPCUAClient.create({ connectionStrategy: { maxRetry: 0 } });
  await client.connect(endpoint);
  const session = await client.createSession();
  const index = (await session.readNamespaceArray()).indexOf("urn:steadyloop");
  const subscription = await session.createSubscription2({
    requestedPublishingInterval: 50,
    requestedMaxKeepAliveCount: 100,
    publishingEnabled: true,
  });

  const seen = {};
  async function watch(name, target, filter, show) {
    seen[name] = [];
    const item = opcua.ClientMonitoredItem.create(subscription, target, { queueSize: 100, filter });
    item.on("changed", (change) => seen[name].push(show(change)));
    await new Promise((resolve) => {
      item.on("initialized", resolve);
      item.on("err", () => resolve((seen[name] = item.statusCode.name)));
    });
  }
  const values = (name, tag, filter) =>
    watch(name, { nodeId: `ns=${index};s=${tag}`, attributeId: AttributeIds.Value }, filter, (data) =>
      data.statusCode.isGood() ? data.value.value : data.statusCode.name,
    );
  const events = (name, filter) =>
    watch(name, { nodeId: "i=2253", attributeId: AttributeIds.EventNotifier }, filter, ([type, condition]) =>
      condition.value ?? opcua.ObjectTypeIds[type.value.value],
    );

  await values("absolute", "flow.y.Value", deadband(DeadbandType.Absolute, 2));
  await values("percent", "flow.y.Value", deadband(DeadbandType.Percent, 3));
  await values("text", "flow.Mode", deadband(DeadbandType.Absolute, 2));
  await events("ofType", where(FilterOperator.OfType, literal("NodeId", opcua.resolveNodeId("ConditionType"))));
  await events("active", where(FilterOperator.Equals, field("ActiveState", "Id"), literal("Boolean", true)));
  await events("like", where(FilterOperator.Like, field("Message"), literal("String", "%SensorFail%")));
  await events("none", where(FilterOperator.Like, field("Message"), literal("String", "nothing%")));
  await values("all", "flow.y.Value");

  // A line that is not empty asks for a ConditionRefresh. Each line is answered with all that was seen.
  for await (const line of readline.createInterface({ input: process.stdin })) {
    if (line) await opcua.callConditionRefresh(session, subscription.subscriptionId);
    console.log(`ANSWER ${JSON.stringify(seen)}`);
  }
  process.exit(0);
}

main();
