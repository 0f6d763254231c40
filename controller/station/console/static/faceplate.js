// The faceplate of a small loop, beside a trend of all its signals.

import { breakable, el, fill, flag, say } from "./dom.js";
import { fieldEntry, mayAct, serviceButton } from "./fields.js";
import { capital, fixed, plain, rate, target } from "./format.js";
import { gauge, limitBar } from "./gauge.js";
import { modeBlock } from "./mode.js";
import { trend } from "./trend.js";

/** What CVs, MVs and DVs have in common: a name, a reading, a gauge and its scale. */
function signalBlock({ name }, kind, refresh) {
  const [reading, unit, state] = [el("span.reading.live"), el("span.muted"), el("span.grow")];
  const [bar, scale, fault] = [el(), el(".scale"), el("p.note")];
  const remark = el("p.note");
  const outcome = el("p.note", { role: "status" });
  const controls = el("fieldset.column");
  const heading = el(".row.heading", {}, el("h2", {}, ...breakable(name)), el("span.muted", {}, kind), state, reading, unit);
  let now;
  const service = serviceButton(() => now, outcome, refresh);
  controls.append(service.element);

  function show(signal, loop, { value, marks, caption, note }, mayOperate) {
    now = { loop, signal };
    controls.disabled = !mayOperate;
    service.show();
    controls.hidden = [...controls.children].every((child) => child.hidden);
    fill(reading, fixed(value, signal.scale));
    reading.classList.toggle("doubtful", Boolean(signal.fault));
    fill(unit, signal.unit);
    const words = capital(signal.condition);
    fill(state, signal.abnormal ? flag("warning", words) : el("span.muted", {}, signal.constrained && words));
    say(fault, loop.reason.includes(signal.fault) ? "" : signal.fault, "warning");
    say(remark, note ?? "");
    bar.hidden = scale.hidden = !marks || signal.scale.includes(null);
    if (bar.hidden) return;
    const zoned = signal.zone?.some((end) => end !== null);
    const [low, high] = zoned ? signal.zone : signal.scale;
    scale.classList.toggle("inset", Boolean(zoned));
    fill(bar, zoned ? limitBar(signal, value) : gauge(signal.scale, marks));
    fill(scale, ...[plain(low), zoned ? "zone" : caption, plain(high)].map((text) => el("span", {}, text)));
  }
  const element = el("section.block", { "aria-label": name }, heading, bar, scale, fault, remark, controls, outcome);
  return { element, controls, outcome, show };
}

/** A block whose signal has a number to enter: a CV's setpoint or an MV's manual output. */
function adjustable(first, refresh, { kind, node, limits }) {
  let now = { signal: first };
  const block = signalBlock(first, kind, refresh);
  const [label, value] = [el("span.muted"), el("strong.grow.live")];
  const form = fieldEntry(node, () => now, block.outcome, refresh);
  const row = el(".row", {}, label, value, form.element);
  block.controls.prepend(row);

  function show(signal, loop, look, mayOperate) {
    now = { loop, signal };
    fill(label, look.label);
    fill(value, look.text);
    form.element.hidden = !(look.enterable && mayOperate);
    form.input.inputMode = limits(signal)[0] < 0 ? "text" : "decimal"; // decimal pads have no minus
    block.show(signal, loop, look, mayOperate);
  }
  return { element: block.element, show };
}

function cvBlock(first, refresh) {
  const block = adjustable(first, refresh, {
    kind: "CV",
    node: "Setpoint",
    limits: (cv) => cv.setpoint_limits,
  });
  const show = (cv, loop, mayOperate) => {
    const limited = cv.zone?.some((end) => end !== null);
    const look = {
      value: cv.value,
      marks: { pointer: cv.value, target: cv.setpoint },
      caption: cv.has_setpoint ? "setpoint limits" : "range",
      label: cv.has_setpoint ? "Setpoint" : limited ? "Zone" : "Only measured",
      text: cv.has_setpoint || limited ? target(cv) : "",
      enterable: cv.has_setpoint,
    };
    block.show(cv, loop, look, mayOperate);
  };
  return { element: block.element, show };
}

function mvBlock(first, refresh) {
  const block = adjustable(first, refresh, {
    kind: "MV",
    node: "Manual",
    limits: (mv) => mv.limits,
  });
  const show = (mv, loop, mayOperate) => {
    const manual = loop.mode === "manual";
    const fastest = mv.max_step === null ? "" : `, ${rate(mv.max_step / loop.period_s, mv.unit)}`;
    const look = {
      value: mv.applied,
      marks: { target: mv.output, band: mv.applied === null ? null : [null, mv.applied] },
      caption: `limits${fastest}`,
      label: { manual: "Manual", shadow: "Would write" }[loop.mode] ?? "Output",
      text: fixed(manual ? mv.manual : mv.output, mv.scale),
      enterable: manual,
      note: mv.why && capital(mv.why),
    };
    block.show(mv, loop, look, mayOperate);
  };
  return { element: block.element, show };
}

function dvBlock(first, refresh) {
  const block = signalBlock(first, "DV", refresh);
  const show = (dv, loop) => {
    const read = { value: dv.value, marks: { pointer: dv.value }, caption: "range" };
    const inferred = { value: dv.estimate, note: "Not measured: its change, as inferred from the CVs" };
    block.show(dv, loop, dv.measured ? read : inferred);
  };
  return { element: block.element, show };
}

const KINDS = { cv: cvBlock, mv: mvBlock, dv: dvBlock };

export function faceplateTab(loopName, refresh, { alarms, owner }) {
  const history = trend(loopName);
  const mode = modeBlock(loopName, refresh);
  const element = el(".panel.faceplate", { role: "group", "aria-label": "Faceplate" });
  let layout;
  let blocks;

  function show(loop, status) {
    const mayOperate = mayAct(loop, status, "operator");
    const signals = Object.keys(KINDS).flatMap((kind) => loop[kind].map((signal) => [kind, signal]));
    // A reload of the configuration may have changed the signals.
    const names = JSON.stringify(signals.map(([kind, signal]) => [kind, signal.name]));
    if (names !== layout) {
      layout = names;
      blocks = signals.map(([kind, signal]) => KINDS[kind](signal, refresh));
      element.replaceChildren(mode.element, ...blocks.map((block) => block.element));
    }
    mode.show(loop, mayOperate);
    blocks.forEach((block, i) => block.show(signals[i][1], loop, mayOperate));
    history.follow(loop);
  }
  const page = el(".loop", {}, el(".readings", {}, element), el(".column", {}, alarms, owner, history.element));
  return { element: page, show, close: history.close };
}
