// The unit view: a row for each signal, the limits by cost, and a trend of the signals picked.

import { el, fill, say, segments } from "./dom.js";
import { mayAct } from "./fields.js";
import { duration } from "./format.js";
import { limitList } from "./limits.js";
import { modeBlock } from "./mode.js";
import { recall, remember } from "./place.js";
import { COLUMNS, aimTitle, signalRow } from "./signal-row.js";
import { sparklineFeed } from "./sparkline.js";
import { firstSpan, trend } from "./trend.js";

const KINDS = { cv: "Controlled", mv: "Manipulated", dv: "Disturbances" };
const MOST_PICKED = 8;
const FILTERS = new Map([
  ["", ["All", () => true]],
  ["constrained", ["Constrained or abnormal", (signal) => signal.constrained || signal.abnormal]],
  ["abnormal", ["Abnormal", (signal) => signal.abnormal]],
]);

/** Until the operator picks: all of a small loop, or else the CVs and the MV that most want watching, and a load. */
function firstPicks(loop) {
  const all = [...loop.cv, ...loop.mv, ...loop.dv];
  if (all.length <= 5) return all.map((signal) => signal.name);
  const weight = (signal) => 4 * signal.abnormal + 2 * signal.constrained + Boolean(signal.has_setpoint || signal.cost);
  const top = (signals, count) => [...signals].sort((a, b) => weight(b) - weight(a)).slice(0, count);
  return [...top(loop.cv, 2), ...top(loop.mv, loop.dv.length ? 1 : 2), ...top(loop.dv, 1)].map((signal) => signal.name);
}

/** Up and down go to the same control of the next signal, since Tab would take hundreds of presses. */
function moveByArrow(event) {
  const [cell, step] = [event.target.closest(".signal-row > td"), { ArrowDown: 1, ArrowUp: -1 }[event.key]];
  if (!cell || !step || event.target.closest("form")) return;
  const column = `.signal-row:not([hidden]) > :nth-child(${cell.cellIndex + 1}) :is(button, input):not(form *)`;
  const controls = [...event.currentTarget.querySelectorAll(column)];
  controls[controls.indexOf(event.target) + step]?.focus();
  event.preventDefault();
}

export function unitTab(name, refresh, { alarms, owner }) {
  let latest;
  let layout;
  let groups = [];
  let past;
  let only = FILTERS.has(recall("only")) ? recall("only") : "";
  let chosen = recall("signal");
  let picked = recall("trend")?.split(",").filter(Boolean).slice(0, MOST_PICKED);

  const mode = modeBlock(name, refresh);
  const limits = limitList((signal) => choose(signal, signal));
  const history = trend(name, { picked: () => picked });
  const follow = sparklineFeed((history) => showPast((past = history)));
  const grid = el("table", { "aria-label": "Signals", onkeydown: moveByArrow });
  const [empty, note] = [el("p.empty", { hidden: true }, "No signal matches."), el("p.note", { role: "status" })];
  const update = (state) => {
    remember(state);
    draw();
  };
  const search = el("input", {
    type: "search",
    value: recall("search") ?? "",
    maxLength: 200,
    placeholder: "Search signal, unit or status",
    "aria-label": "Search signals",
    oninput: () => update({ search: search.value || null }),
  });
  const filter = segments("Show", [...FILTERS.keys()].map((key) => [key, ""]), (key) => update({ only: (only = key) || null }));

  function choose(signal, wanted = signal === chosen ? null : signal) {
    update({ signal: (chosen = wanted) });
    grid.querySelector(".chosen + .below")?.scrollIntoView({ block: "nearest" });
  }

  function pick(names, wanted) {
    const others = picked.filter((other) => !names.includes(other));
    const all = wanted ? [...others, ...new Set(names)] : others;
    const lost = all.slice(0, -MOST_PICKED);
    say(note, lost.length ? `The trend takes ${MOST_PICKED} signals, so ${lost.join(" and ")} made way.` : "");
    update({ trend: (picked = all.slice(-MOST_PICKED)).join() });
    history.reload();
  }

  function build(loop) {
    groups = Object.keys(KINDS).filter((kind) => loop[kind].length).map((kind) => {
      const heads = Object.fromEntries(Object.entries(COLUMNS).map(([key, title]) => [key, el(`th.${key}`, { scope: "col" }, title)]));
      if (kind === "dv") for (const key of ["low", "high", "goal", "priority", "price"]) fill(heads[key]);
      fill(heads.signal, KINDS[kind]);
      const rows = loop[kind].map((signal) => signalRow(kind, signal, loop, { refresh, choose, pick }));
      const body = el("tbody", {}, el("tr.titles", {}, ...Object.values(heads)), ...rows.flatMap((row) => row.elements));
      return { kind, heads, rows, body };
    });
    grid.replaceChildren(...groups.map((group) => group.body));
    if (past) showPast(past);
  }

  function showPast(history) {
    for (const { rows } of groups) for (const row of rows) row.showHistory(history);
  }

  function draw() {
    const { loop, status } = latest;
    const all = Object.keys(KINDS).flatMap((kind) => loop[kind]);
    const words = search.value.toLowerCase().split(/\s+/);
    const found = (kind, signal) => {
      const text = `${signal.name} ${signal.unit} ${signal.condition} ${kind}`.toLowerCase();
      return words.every((word) => text.includes(word));
    };
    const heldBy = loop.mv.find((mv) => mv.name === chosen)?.held_by ?? [];
    for (const { kind, heads, rows, body } of groups) {
      const shown = loop[kind].map((signal, i) =>
        rows[i].show(signal, loop, status, {
          chosen,
          picked: picked.includes(signal.name),
          holds: heldBy.filter((by) => by.signal === signal.name),
          wanted: FILTERS.get(only)[1](signal) && found(kind, signal),
        }),
      );
      body.hidden = !shown.includes(true);
      fill(heads.aim, aimTitle(kind, loop));
      fill(heads.past, `Last ${duration(firstSpan(loop.period_s))}`);
    }
    empty.hidden = groups.some((group) => !group.body.hidden);
    grid.classList.toggle("optimised", loop.optimises);
    grid.classList.toggle("few", all.length <= 14);
    [...FILTERS.values()].forEach(([title, test], i) => fill(filter.element.children[i], `${title} ${all.filter(test).length}`));
    filter.press(only);
  }

  function show(loop, status) {
    latest = { loop, status };
    // A reload of the configuration may have changed the signals.
    const names = Object.keys(KINDS).map((kind) => loop[kind].map((signal) => signal.name));
    picked = (picked ?? firstPicks(loop)).filter((each) => names.flat().includes(each));
    // First, so that the station reads the history while the table is being drawn.
    follow(loop);
    history.follow(loop);
    if (JSON.stringify(names) !== layout) build(loop);
    layout = JSON.stringify(names);
    mode.show(loop, mayAct(loop, status, "operator"));
    limits.show(loop);
    draw();
  }

  const key = el(".key", {}, ...["● Value", "▼ Target", "| Setpoint or ideal value", "* Differs from the file"].map((text) => el("span", {}, text)));
  const signals = el("section.panel.signals", {}, el(".toolbar", {}, search, filter.element), el(".scroll", {}, grid, empty), key);
  const element = el(
    ".unit",
    {},
    el(".stack.readings", {}, el(".panel.strip", {}, mode.element), signals),
    el(".stack.side", {}, alarms, owner, limits.element, note, history.element),
  );
  return { element, show, close: history.close };
}
