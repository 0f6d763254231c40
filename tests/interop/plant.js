// A PLC on node-opcua: two lags with Float and Int16 tags, encrypted, with a user and tight limits.
// Usage: node plant.js FOLDER PORT CLIENT_CERTIFICATE.der, with the password in $PLC_PASSWORD.
// It answers each line of standard input with its state, and ends when that input does.
// A line may set the server's own condition first, as in {"state": "Suspended", "level": 255}.
const fs = require("node:fs");
const path = require("node:path");
const readline = require("node:readline");
globalThis.crypto ??= require("node:crypto").webcrypto; // for Node 18
const opcua = require("node-opcua");

const [folder, port, client] = process.argv.slice(2);
const STEP_S = 0.02;
const LAG_S = 0.6;
const TYPES = {
  Temperature: "Float", // 0.1 degrees for each count of the heater
  Heater: "Int16",
  Flow: "Int16", // 10 counts for each percent of the valve
  Valve: "Float",
  Watchdog: "Boolean",
  Permissive: "Boolean",
};
const WRITABLE = ["Heater", "Valve", "Watchdog"];
const tags = { Temperature: 50, Heater: 500, Flow: 400, Valve: 40, Watchdog: false, Permissive: true };
const written = { Heater: [], Valve: [], Watchdog: [] };

function addTags(server) {
  const namespace = server.engine.addressSpace.registerNamespace("urn:example:plc");
  for (const [name, dataType] of Object.entries(TYPES)) {
    const shown = () => (dataType === "Int16" ? Math.round(tags[name]) : tags[name]);
    const get = () => new opcua.Variant({ dataType, value: shown() });
    const set = (variant) => {
      written[name].push((tags[name] = variant.value));
      return opcua.StatusCodes.Good;
    };
    namespace.addVariable({
      organizedBy: server.engine.addressSpace.rootFolder.objects,
      nodeId: `s=${name}`,
      browseName: name,
      dataType,
      minimumSamplingInterval: 10,
      value: WRITABLE.includes(name) ? { get, set } : { get },
    });
  }
}

// The server holds these itself, and so applies index ranges in its own way.
function addArrays(server) {
  const { addressSpace } = server.engine;
  const arrays = {
    "s=Requests": ["Double", Float64Array.from([0, 10, 20, 30, 40, 50])],
    "i=7": ["Int16", Int16Array.from([1, 2, 3])],
  };
  for (const [nodeId, [dataType, value]] of Object.entries(arrays)) {
    addressSpace.getNamespace("urn:example:plc").addVariable({
      organizedBy: addressSpace.rootFolder.objects,
      nodeId,
      browseName: `${dataType}s`,
      dataType,
      valueRank: 1,
      arrayDimensions: [value.length],
      value: new opcua.Variant({ dataType, arrayType: opcua.VariantArrayType.Array, value }),
    });
  }
}

function advance() {
  const share = 1 - Math.exp(-STEP_S / LAG_S);
  tags.Temperature += share * (0.1 * tags.Heater - tags.Temperature);
  tags.Flow += share * (10 * tags.Valve - tags.Flow);
}

async function main() {
  const manager = (name) =>
    new opcua.OPCUACertificateManager({
      rootFolder: path.join(folder, name),
      automaticallyAcceptUnknownCertificate: false,
    });
  const serverCertificateManager = manager("pki");
  await serverCertificateManager.initialize();
  await serverCertificateManager.trustCertificate(fs.readFileSync(client));
  const server = new opcua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    serverInfo: { applicationUri: "urn:example:node-plc" },
    serverCertificateManager,
    userCertificateManager: manager("user-pki"),
    securityModes: [opcua.MessageSecurityMode.Sign, opcua.MessageSecurityMode.SignAndEncrypt],
    securityPolicies: [opcua.SecurityPolicy.Basic256Sha256],
    allowAnonymous: false,
    userManager: {
      isValidUser: (user, password) => user === "apc" && password === process.env.PLC_PASSWORD,
    },
    serverCapabilities: {
      operationLimits: { maxNodesPerRead: 2, maxNodesPerWrite: 1, maxNodesPerBrowse: 3 },
    },
  });
  await server.initialize();
  addTags(server);
  addArrays(server);
  await server.start();
  setInterval(advance, STEP_S * 1000);
  const state = { certificate: server.certificateFile, tags, written };
  let level = 255;
  const get = () => new opcua.Variant({ dataType: "Byte", value: level });
  server.engine.addressSpace.rootFolder.objects.server.serviceLevel.bindVariable({ get }, true);
  for await (const line of readline.createInterface({ input: process.stdin })) {
    if (line) {
      const wanted = JSON.parse(line);
      server.engine.setServerState(opcua.ServerState[wanted.state]);
      level = wanted.level;
    }
    console.log(`ANSWER ${JSON.stringify(state)}`);
  }
  process.exit(0);
}

main();
