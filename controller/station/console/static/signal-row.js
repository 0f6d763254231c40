// One signal in the unit's table, with its details and its changes' outcome in a row below.

import { breakable, button, el, fill, flag, say } from "./dom.js";
import { field, mayAct, serviceButton, titleOf } from "./fields.js";
import { capital, fixed, plain, resolution, rough, withUnit } from "./format.js";
import { limitBar } from "./gauge.js";
import { sparkline } from "./sparkline.js";

// The class of each column, and its title.
export const COLUMNS = {
  pick: "Trend",
  signal: "",
  condition: "Status",
  value: "Value",
  low: "Low",
  bar: "",
  high: "High",
  aim: "",
  goal: "Target",
  priority: "Priority",
  price: "Shadow price",
  past: "",
};
// The tag behind each column that can be changed.
const TAGS = {
  cv: [["low", "ZoneLow"], ["high", "ZoneHigh"], ["aim", "Setpoint"]],
  mv: [["low", "LowLimit"], ["high", "HighLimit"], ["aim", "Ideal"], ["aim", "Manual"]],
  dv: [],
};
const DETAILS = ["Cost", "Priority", "ZonePriority", "IdealPriority", "OuterLow", "OuterHigh"];
const COLUMN_OF = { "low limit": "low", "high limit": "high", setpoint: "aim", "ideal value": "aim" };

export const aimTitle = (kind, loop) => ({ cv: "Setpoint", mv: loop.mode === "manual" ? "Manual" : "Ideal", dv: "" })[kind];

function priorityText({ priority, zone_priority: ofZone, ideal_priority: ofIdeal, zone, has_setpoint: aimed }) {
  const limited = zone?.some((end) => end !== null);
  if (!aimed) return String((limited ? (ofZone ?? priority) : ofIdeal) ?? "");
  return limited && ofZone && ofZone !== priority ? `${priority}, zone ${ofZone}` : String(priority ?? "");
}

function sentence(kind, signal, loop) {
  if (kind === "dv") return signal.measured ? "" : "Not measured. This is its change, as inferred from the CVs.";
  if (kind === "mv") return signal.why ? `${signal.name} ${/^(in auto|no reason|unknown)/.test(signal.why) ? "–" : "is"} ${signal.why}.` : "";
  const held = loop.mv.filter((mv) => mv.held_by?.some((by) => by.signal === signal.name));
  return held.length ? `${signal.name} holds ${held.map((mv) => mv.name).join(", ")}.` : "";
}

/** `unit` has `refresh`, `choose(name)` and `pick(names, wanted)`. */
export function signalRow(kind, first, firstLoop, unit) {
  const { name } = first;
  let now = { loop: firstLoop, signal: first };
  const latest = () => now;
  const outcome = el("p.note", { role: "status" });
  const cells = Object.fromEntries(Object.entries(COLUMNS).map(([key, title]) => [key, el(`td.${key}`, { "data-title": title })]));
  const pick = el("input", { type: "checkbox", "aria-label": `Trend ${name}`, onchange: () => unit.pick([name], pick.checked) });
  const chooser = button(el("span", {}, ...breakable(name)), () => unit.choose(name), { "aria-expanded": false });
  const [reading, goal, units] = [el("strong.live"), el("span.live"), el("span.muted")];
  const fields = TAGS[kind].map(([column, node]) => ({ column, node, ...field(node, latest, outcome, unit.refresh) }));
  cells.pick.append(el("label", {}, pick));
  cells.signal.append(chooser, units);
  cells.value.append(reading);
  cells.goal.append(goal);
  for (const { column, element } of fields) cells[column].append(element);
  cells.price.classList.add("live");
  cells.condition.classList.add("live");
  const row = el("tr.signal-row", { "data-signal": name }, ...Object.values(cells));
  const below = el("td", { colSpan: Object.keys(COLUMNS).length }, outcome);
  const rowBelow = el("tr.below", {}, below);
  let details;
  // Escape clears a refusal, along with the value that was refused.
  for (const each of [row, rowBelow]) each.addEventListener("keydown", (event) => event.key === "Escape" && say(outcome, ""));

  function makeDetails() {
    const [why, fault, output] = [el("p.why.live"), el("p.note"), el("span.live")];
    const nodes = DETAILS.filter((node) => first.tags && node in now.signal.tags);
    const own = nodes.map((node) => field(node, latest, outcome, unit.refresh));
    const labelled = own.map(({ element }, i) => el("span.row", {}, el("span.muted", {}, capital(titleOf(nodes[i]))), element));
    const service = serviceButton(latest, outcome, unit.refresh);
    const holders = () => (now.signal.held_by ?? []).map((by) => by.signal);
    const trendAll = button("Trend with what holds it", () => unit.pick([...holders(), name], true));
    const element = el(".details", { role: "group", "aria-label": `About ${name}` }, why, fault, el(".row.wrap", {}, ...labelled, output, service.element, trendAll));

    function show(status) {
      const { loop, signal } = now;
      fill(why, sentence(kind, signal, loop));
      say(fault, signal.fault, "warning");
      const written = loop.mode === "shadow" ? "Would write" : "Output";
      fill(output, kind === "mv" && `${written} ${withUnit(fixed(signal.output, resolution(signal)), signal.unit)}`);
      if (kind !== "mv" && !signal.range.includes(null)) fill(output, `Range ${signal.range.map(plain).join(" to ")}`);
      for (const each of own) each.show(status);
      service.show();
      service.element.disabled = !mayAct(loop, status, "operator");
      trendAll.hidden = !holders().some((other) => other !== name);
    }
    return { element, show };
  }

  /** `holds` are this signal's limits that hold the MV named `chosen`. */
  function show(signal, loop, status, { chosen, picked, holds, wanted }) {
    now = { loop, signal };
    const isChosen = chosen === name;
    // What the operator is working on stays, whatever the filter says by now.
    const inUse = isChosen || holds.length > 0 || outcome.textContent !== "" || fields.some((each) => each.editing());
    row.hidden = rowBelow.hidden = !(wanted || inUse);
    if (row.hidden) return false;

    const value = { cv: signal.value, mv: signal.applied, dv: signal.measured ? signal.value : signal.estimate }[kind];
    const words = capital(signal.condition);
    const mark = holds.length > 0 && el("span.mark", {}, isChosen ? "Holds it" : `Holds ${chosen}`);
    fill(cells.condition, signal.abnormal ? flag("warning", words) : el(signal.constrained ? "strong" : "span.muted", {}, words), mark);
    fill(units, signal.unit);
    fill(reading, fixed(value, resolution(signal)));
    reading.classList.toggle("doubtful", Boolean(signal.fault));
    fill(cells.bar, limitBar(signal, value));
    fill(goal, "target" in signal && fixed(signal.target, resolution(signal)));
    fill(cells.priority, priorityText(signal));
    fill(cells.price, signal.shadow_price ? rough(signal.shadow_price) : "");
    const manual = loop.mode === "manual";
    const offered = { Setpoint: signal.has_setpoint, Manual: manual, Ideal: !manual };
    for (const each of fields) each.show(status, offered[each.node]);
    cells.aim.dataset.title = aimTitle(kind, loop);
    for (const [column, cell] of Object.entries(cells)) {
      cell.classList.toggle("holding", holds.some((by) => COLUMN_OF[by.constraint] === column));
      cell.classList.toggle("blank", cell.textContent === "");
    }
    pick.checked = picked;
    chooser.ariaExpanded = isChosen;
    row.classList.toggle("chosen", isChosen);
    row.classList.toggle("abnormal", signal.abnormal);
    if (isChosen && !details) below.prepend((details = makeDetails()).element);
    if (!isChosen) details?.element.remove();
    details = isChosen ? details : undefined;
    details?.show(status);
    return true;
  }
  return { elements: [row, rowBelow], show, showHistory: (history) => fill(cells.past, sparkline(now.signal, kind, history)) };
}
