import { button, el, fill, flag, say, segments } from "./dom.js";
import { change, entry } from "./entry.js";
import { capital, fixed, plain, target, withUnit, zoneText } from "./format.js";
import { gauge } from "./gauge.js";
import { standingBy } from "./owner.js";

// A change of more than this share of the span between the limits must be confirmed.
const LARGE_SHARE = 0.1;

const MODES = new Map([
  ["off", "The loop will write nothing to the plant."],
  ["manual", "The outputs will hold until an operator moves them."],
  ["shadow", "The loop will compute its moves and write nothing to the plant."],
  ["auto", "The loop will move its outputs by itself."],
]);
const LIMITS = { low: "At low limit", high: "At high limit", rate: "At rate limit", "wind-up": "Slave loop at its limit" };

/** What the limit bits of the plant's status say, if anything. */
function atLimit(status) {
  const end = /\[(High|Low)\]$/.exec(status)?.[1];
  return end && `Plant says: at ${end.toLowerCase()} limit`;
}

/** The question to ask before a large change. The station refuses one outside the limits. */
function ifLarge(what, from, to, [low, high], unit) {
  const share = Math.abs(to - from) / (high - low);
  if (to < low || to > high) return null;
  if (from !== null && share <= LARGE_SHARE) return null;
  const size = from === null ? "" : ` That is ${Math.round(100 * share)} % of its span.`;
  return `Change ${what} from ${fixed(from, [low, high])} to ${withUnit(plain(to), unit)}?${size}`;
}

function modeBlock(loopName, refresh) {
  let loop;
  const [actual, requested] = [el("span.reading.live"), el("span.unseen")];
  const [reason, outcome] = [el("p.note"), el("p.note", { role: "status" })];
  const request = (mode) => {
    const question = `Request ${mode} for ${loopName}, which is in ${loop.mode}? ${MODES.get(mode)}`;
    change({ tag: `${loopName}.RequestedMode`, value: mode, question, outcome, refresh });
  };
  const modes = segments("Requested mode", [...MODES.keys()].map((mode) => [mode, capital(mode)]), request);
  modes.element.classList.add("grow");
  const abort = button("Abort test", () => change({ tag: `${loopName}.PlantTest.Abort`, value: true, outcome, refresh }));
  const controls = el("fieldset.row", {}, el("span.muted", {}, "Requested"), requested, modes.element, abort);
  const heading = el(".row.heading", {}, el("h2.grow", {}, "Mode"), actual);

  function show(latest, mayOperate) {
    loop = latest;
    controls.disabled = !mayOperate;
    abort.hidden = !["starting", "running"].includes(loop.plant_test);
    modes.press(loop.requested_mode);
    fill(requested, loop.requested_mode);
    fill(actual, standingBy(loop) ? "Standby" : capital(loop.mode));
    const givenUp = loop.given_up.length ? `limits given up: ${loop.given_up.join(", ")}` : "";
    const yielding = loop.yielding.length ? `setpoints given up: ${loop.yielding.join(", ")}` : "";
    // A trip's reason outlasts its fault, and must not be read as the present state.
    const trip = `Tripped: ${loop.reason} · press ${capital(loop.requested_mode)} to resume`;
    say(reason, [loop.tripped ? trip : loop.reason, givenUp, yielding].filter(Boolean).join(" · "), "warning");
  }
  return { element: el("section.block.whole", { "aria-label": "Mode" }, heading, controls, reason, outcome), show };
}

/** What CVs, MVs and DVs have in common: a name, a reading, a gauge and its scale. */
function signalBlock(loopName, { name }, kind, refresh) {
  const [reading, unit, state] = [el("span.reading.live"), el("span.muted"), el("span.grow")];
  const [bar, scale, fault] = [el(), el(".scale"), el("p.note")];
  const remark = el("p.note");
  const outcome = el("p.note", { role: "status" });
  const controls = el("fieldset.column");
  const heading = el(".row.heading", {}, el("h2", {}, name), el("span.muted", {}, kind), state, reading, unit);
  let inService = true;
  const service = button("", () => {
    const question = inService ? `Take ${name} out of service?` : `Return ${name} to service?`;
    change({ tag: `${loopName}.${name}.InService`, value: !inService, question, outcome, refresh });
  });
  controls.append(service);

  function show(signal, loop, { value, marks, caption, warning, note }, mayOperate) {
    inService = signal.in_service ?? true;
    controls.disabled = !mayOperate;
    service.hidden = !signal.optional;
    controls.hidden = [...controls.children].every((child) => child.hidden);
    fill(service, inService ? "Take out of service" : "Return to service");
    fill(reading, fixed(value, signal.scale));
    reading.classList.toggle("doubtful", Boolean(signal.fault));
    fill(unit, signal.unit);
    const dropped = loop.out_of_service.includes(name) ? "Dropped out" : warning || atLimit(signal.status);
    const flagged = inService ? dropped : "Out of service";
    fill(state, flagged && flag("warning", flagged));
    say(fault, loop.reason.includes(signal.fault) ? "" : signal.fault, "warning");
    say(remark, note ?? "");
    bar.hidden = scale.hidden = !marks || signal.scale.includes(null);
    if (bar.hidden) return;
    fill(bar, gauge(signal.scale, marks));
    fill(scale, ...[plain(signal.scale[0]), caption, plain(signal.scale[1])].map((text) => el("span", {}, text)));
  }
  const element = el("section.block", { "aria-label": name }, heading, bar, scale, fault, remark, controls, outcome);
  return { element, controls, outcome, show };
}

/** A block whose signal has a number to enter: a CV's setpoint or an MV's manual output. */
function adjustable(loopName, first, refresh, { kind, title, node, current, limits }) {
  let signal = first;
  const block = signalBlock(loopName, first, kind, refresh);
  const what = `${title.toLowerCase()} of ${signal.name}`;
  const [label, value] = [el("span.muted"), el("strong.grow.live")];
  const form = entry(`New ${what}`, block.outcome, (to) => {
    const question = ifLarge(`the ${what}`, current(signal), to, limits(signal), signal.unit);
    return change({ tag: `${loopName}.${signal.name}.${node}`, value: to, question, outcome: block.outcome, refresh });
  });
  const row = el(".row", {}, label, value, form.element);
  block.controls.prepend(row);

  function show(latest, loop, look, mayOperate) {
    signal = latest;
    fill(label, look.label);
    fill(value, look.text);
    form.element.hidden = !(look.enterable && mayOperate);
    form.input.inputMode = limits(signal)[0] < 0 ? "text" : "decimal"; // decimal pads have no minus
    block.show(signal, loop, look, mayOperate);
  }
  return { element: block.element, show };
}

function cvBlock(loopName, first, refresh) {
  const block = adjustable(loopName, first, refresh, {
    kind: "CV",
    title: "Setpoint",
    node: "Setpoint",
    current: (cv) => cv.setpoint,
    limits: (cv) => cv.setpoint_limits,
  });
  const show = (cv, loop, mayOperate) => {
    const limited = cv.zone?.some((end) => end !== null);
    const look = {
      value: cv.value,
      marks: { pointer: cv.value, target: cv.setpoint, band: limited ? cv.zone : null },
      caption: cv.has_setpoint ? "setpoint limits" : "range",
      warning: cv.fault && "Bad",
      note: cv.has_setpoint && limited ? `Zone: ${zoneText(cv.zone)}` : "",
      label: cv.has_setpoint ? "Setpoint" : limited ? "Zone" : "Only measured",
      text: cv.has_setpoint || limited ? target(cv) : "",
      enterable: cv.has_setpoint,
    };
    block.show(cv, loop, look, mayOperate);
  };
  return { element: block.element, show };
}

function mvBlock(loopName, first, refresh) {
  const block = adjustable(loopName, first, refresh, {
    kind: "MV",
    title: "Manual output",
    node: "Manual",
    current: (mv) => mv.applied,
    limits: (mv) => mv.limits,
  });
  const show = (mv, loop, mayOperate) => {
    const manual = loop.mode === "manual";
    const rate = mv.max_step === null ? "" : `, ${`${plain(mv.max_step)} ${mv.unit}`.trim()} per scan`;
    const look = {
      value: mv.applied,
      marks: { target: mv.output, band: mv.applied === null ? null : [null, mv.applied] },
      caption: `limits${rate}`,
      warning: mv.fault ? "Bad" : LIMITS[mv.limit],
      label: { manual: "Manual", shadow: "Would write" }[loop.mode] ?? "Output",
      text: fixed(manual ? mv.manual : mv.output, mv.scale),
      enterable: manual,
      note: mv.why && capital(mv.why),
    };
    block.show(mv, loop, look, mayOperate);
  };
  return { element: block.element, show };
}

function dvBlock(loopName, first, refresh) {
  const block = signalBlock(loopName, first, "DV", refresh);
  const show = (dv, loop) => {
    const read = { value: dv.value, marks: { pointer: dv.value }, caption: "range", warning: dv.fault && "Bad" };
    const inferred = { value: dv.estimate, note: "Not measured: its change, as inferred from the CVs" };
    block.show(dv, loop, dv.measured ? read : inferred);
  };
  return { element: block.element, show };
}

const KINDS = { cv: cvBlock, mv: mvBlock, dv: dvBlock };

export function faceplate(loopName, refresh) {
  const mode = modeBlock(loopName, refresh);
  const element = el(".panel.faceplate", { role: "group", "aria-label": "Faceplate" });
  let layout;
  let blocks;

  function show(loop, mayOperate) {
    const signals = Object.keys(KINDS).flatMap((kind) => loop[kind].map((signal) => [kind, signal]));
    // A reload of the configuration may have changed the signals.
    const names = JSON.stringify(signals.map(([kind, signal]) => [kind, signal.name]));
    if (names !== layout) {
      layout = names;
      blocks = signals.map(([kind, signal]) => KINDS[kind](loopName, signal, refresh));
      element.replaceChildren(mode.element, ...blocks.map((block) => block.element));
    }
    mode.show(loop, mayOperate);
    blocks.forEach((block, i) => block.show(signals[i][1], loop, mayOperate));
  }
  return { element, show };
}
