// A model's step responses: a row for each CV, and a column for each MV and DV.

import { loopPath } from "./api.js";
import { breakable, button, el, fill, say, segments, svg } from "./dom.js";
import { capital, dateTime, duration, rough } from "./format.js";
import { remote } from "./jobs.js";
import { recall, recallNumber, remember } from "./place.js";

const [ROWS, COLUMNS] = [12, 10]; // to a page
const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

/** Each channel has its own height, since the inputs' units differ. */
function plot(channel) {
  const values = Object.values(channel).flatMap(({ step }) => step).filter((value) => value !== null);
  const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
  const y = (value) => (4 + (92 * (high - value)) / (high - low || 1)).toFixed(1);
  const path = (step) => `M${step.flatMap((value, k) => (value === null ? [] : `${((100 * k) / (step.length - 1)).toFixed(1)} ${y(value)}`)).join("L")}`;
  const curves = Object.entries(channel).map(([which, { step }]) => svg("path", { class: which, d: path(step) }));
  const box = { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true };
  return svg("svg", box, svg("path", { class: "zero", d: `M0 ${y(0)}H100` }), ...curves);
}

/** A grade judges what the data gives. If that is not the gain in the cell, it must say so. */
function gradeText({ present, proposed }, { grade, gain, interval }) {
  const drawn = (proposed ?? present).gain;
  const differs = ["good", "fair"].includes(grade) && interval && (drawn < interval[0] || drawn > interval[1]) && rough(gain) !== rough(drawn);
  return differs ? `data gives ${rough(gain)}, ${grade}` : grade;
}

/** One page of a list of names, which is kept in the address as `key`. */
function pages(key, what, size, refresh) {
  let offset = Math.floor(recallNumber(key, 1e4) ?? 0);
  function go(to) {
    offset = to;
    remember({ [key]: to || null });
    refresh();
  }
  const turn = (text, label, by) => button(text, () => go(Math.max(offset + by, 0)), { "aria-label": `${label} ${what}` });
  const [place, previous, next] = [el("span.muted"), turn("‹", "Previous", -size), turn("›", "Next", size)];
  const element = el(".row", {}, place, el(".segments", {}, previous, next));
  function of(names) {
    if (offset && offset >= names.length) go(0);
    element.hidden = names.length <= size;
    [previous.disabled, next.disabled] = [offset === 0, offset + size >= names.length];
    fill(place, `${capital(what)} ${offset + 1}–${Math.min(offset + size, names.length)} of ${names.length}`);
    return names.slice(offset, offset + size);
  }
  return { element, of };
}

export function matrix(name, refresh) {
  let [chosen, onlyChanged] = [recall("channel"), recall("only") === "changed"];
  const responses = remote(refresh);
  const [rows, columns] = [pages("row", "CVs", ROWS, refresh), pages("column", "inputs", COLUMNS, refresh)];
  const search = el("input", { type: "search", value: recall("search") ?? "", maxLength: 200, placeholder: "Search CVs and inputs", "aria-label": "Search signals" });
  search.oninput = () => {
    remember({ search: search.value || null });
    refresh();
  };
  const only = segments("Show", [[false, "All"], [true, "Proposed changes"]], (value) => {
    onlyChanged = value;
    remember({ only: value ? "changed" : null });
    refresh();
  });
  const toolbar = el(".toolbar", {}, search, only.element, el(".grow"), rows.element, columns.element);
  const grid = el("table", { "aria-label": "Step responses" });
  const [note, detail] = [el("p.note", { role: "status" }), el(".channel", { role: "status" })];

  grid.onclick = ({ target }) => {
    const key = target.closest("button")?.dataset.channel;
    if (!key) return;
    chosen = key;
    remember({ channel: key });
    refresh();
  };
  grid.onkeydown = (event) => {
    const [cell, arrow] = [event.target.closest("td"), ARROWS[event.key]];
    if (!cell || !arrow) return;
    event.preventDefault();
    grid.rows[cell.parentNode.rowIndex + arrow[0]]?.cells[cell.cellIndex + arrow[1]]?.querySelector("button")?.focus();
  };

  /** Words that match no signal of one kind leave that kind whole. */
  function matching(loop, changed) {
    const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const kinds = [loop.cv, [...loop.mv, ...loop.dv]].map((signals, side) => signals.map((signal) => signal.name).filter((each) => changed?.some((pair) => pair[side] === each) ?? true));
    const found = kinds.map((names) => names.filter((each) => words.some((word) => each.toLowerCase().includes(word))));
    if (words.length && !found.flat().length) return [[], []];
    return kinds.map((names, side) => (found[side].length ? found[side] : names));
  }

  function describe({ present, proposed }, latest, unit) {
    const graded = latest ?? present?.graded;
    const [cv, input] = chosen.split(".");
    const line = (label, text) => text && el("p", {}, el("span.muted", {}, `${label}: `), text);
    const interval = graded?.interval && `; the data gives a gain of ${graded.interval.map(rough).join(" to ")}`;
    return [
      el("h3", {}, `${input} to ${cv}, with time in ${unit}`),
      line("Present", present?.text ?? "0"),
      line("Proposed", proposed?.text),
      line("Grade", graded && graded.grade + (interval || "")),
      line("Kept", graded?.reason),
      line("Data until", graded?.time && dateTime(graded.time).slice(0, 16)),
    ];
  }

  /** `grades` is by "CV.input". `job` is the refit whose proposal to draw, and `version` the model's. */
  function show(loop, { at, job, grades, version }) {
    const changed = job && [...grades].filter(([, each]) => each.kept === false).map(([key]) => key.split("."));
    const [cvs, inputs] = matching(loop, onlyChanged ? changed : undefined);
    const [shownCvs, shownInputs] = [rows.of(cvs), columns.of(inputs)];
    only.press(onlyChanged);
    only.element.hidden = !job;
    toolbar.hidden = !search.value && loop.cv.length <= 4 && loop.mv.length + loop.dv.length <= 4;
    const query = { signals: [...shownCvs, ...shownInputs].join(), at, job };
    const { value, error, earlier } = cvs.length ? responses(`${loopPath(name)}/model/responses`, query, version) : {};
    say(note, error || (cvs.length ? "" : "No signal matches."), error ? "warning" : "");
    grid.hidden = Boolean(error) || !cvs.length;
    grid.ariaBusy = !value;
    if (grid.hidden || !(value || earlier)) fill(detail);
    if (!value) return;

    const signals = new Map([...loop.cv, ...loop.mv, ...loop.dv].map((signal) => [signal.name, signal]));
    const heading = (scope, signal, text) => el("th", { scope }, ...breakable(signal), el("p.muted", {}, signals.get(signal)?.unit, " ", el("span", {}, text)));
    const keys = value.rows.flatMap(({ cv }) => shownInputs.map((input) => `${cv}.${input}`));
    const entrance = keys.includes(chosen) ? chosen : keys[0]; // the one stop of the Tab key
    const gain = (response) => (response ? rough(response.gain) + (response.integrates ? ` per ${value.time_unit}` : "") : "0");
    function cell({ cv, channels }, input) {
      const [key, channel] = [`${cv}.${input}`, channels[input] ?? {}];
      const [drawn, graded] = [input in channels, grades.get(key) ?? channel.present?.graded];
      const grade = drawn && graded ? gradeText(channel, graded) : graded?.grade;
      const text = gain(channel.present) + (channel.proposed ? ` → ${gain(channel.proposed)}` : "");
      const label = `${input} to ${cv}: gain ${text}${grade ? `, ${grade}` : ""}`;
      const properties = { type: "button", "data-channel": key, "aria-label": label, "aria-current": key === chosen, tabIndex: key === entrance ? 0 : -1 };
      const caption = el("span.caption", {}, el(channel.proposed ? "strong" : "span", {}, text), drawn && grade && el("span.muted", {}, grade));
      return el("td", {}, el(`button${drawn ? "" : ".none"}`, properties, drawn && plot(channel), caption));
    }
    const focused = grid.contains(document.activeElement) && document.activeElement.dataset.channel;
    const isDv = (input) => loop.dv.some((dv) => dv.name === input);
    grid.className = value.rows.length > 4 ? "dense" : "";
    grid.style.setProperty("--columns", shownInputs.length);
    fill(
      grid,
      el("thead", {}, el("tr", {}, el("td"), ...shownInputs.map((input) => heading("col", input, isDv(input) ? "(DV)" : "")))),
      el("tbody", {}, ...value.rows.map((row) => el("tr", {}, heading("row", row.cv, Object.keys(row.channels).length > 0 && `over ${duration(row.span_s)}`), ...shownInputs.map((input) => cell(row, input))))),
    );
    if (focused) [...grid.querySelectorAll("button")].find((each) => each.dataset.channel === focused)?.focus();
    if (keys.length === 1) chosen = keys[0];
    const [cv, input] = keys.includes(chosen) ? chosen.split(".") : [];
    const row = value.rows.find((each) => each.cv === cv);
    fill(detail, ...(row ? describe(row.channels[input] ?? {}, grades.get(chosen), value.time_unit) : [el("p.muted", {}, "Press a channel for its formula.")]));
  }
  return { element: el(".matrix", {}, toolbar, note, el(".scroll", {}, grid), detail), show };
}
