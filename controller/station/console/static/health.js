// Loops ranked by `assess`, the worst first; or one loop's figures. Both with before and after.

import { get } from "./api.js";
import { breakable, button, dateField, el, fill, flag, segments } from "./dom.js";
import { NO_VALUE, capital, clockTime, count, dateTime, duration, rough, withUnit } from "./format.js";
import { jobRunner, plainly, unfinished } from "./jobs.js";
import { recall, recallNumber, remember } from "./place.js";
import { PAGE, listed, pager, table } from "./table.js";

const SPANS = [3600, 8 * 3600, 86400, 7 * 86400, 30 * 86400];
const COMPARISONS = new Map([["", "No comparison"], ["before", "With the time before"], ["around", "Before and after"]]);
const NO_TROUBLE = ["no fault found", "too little data", "could be steadier"];
const FRESH_S = 600;
const MOST_WARNINGS = 5;

/** Never rounded to all or nothing, which would hide a rare event. */
function percent(share) {
  if (share === null) return NO_VALUE;
  const whole = Math.round(100 * share);
  return whole === 0 && share > 0 ? "<1 %" : whole === 100 && share < 1 ? ">99 %" : `${whole} %`;
}

const score = (period) => (period.score === null ? NO_VALUE : String(Math.round(100 * period.score)));
const verdict = (period) => (NO_TROUBLE.includes(period.verdict) ? capital(period.verdict) : flag("warning", capital(period.verdict)));
const harris = (value) => value?.toFixed(2) ?? NO_VALUE;
const lowest = (values) => values.filter((value) => value !== null).sort((a, b) => a - b)[0];
const when = ({ start, duration_s: seconds }) => `${duration(seconds)} from ${dateTime(Date.parse(start) / 1000).slice(0, 16)}`;
const here = (loop = "") => `#/health${loop && `/${encodeURIComponent(loop)}`}?${location.hash.split("?")[1] ?? ""}`;

const FIGURES = {
  Score: score,
  "In auto": (period) => percent(period.in_auto),
  "In specification": (period) => percent(period.in_spec),
  "At a limit": (period) => percent(period.at_limit),
  "Lowest Harris": (period) => harris(lowest(Object.values(period.cv).map((cv) => cv.harris))),
};

const withBefore = (loop, figure, text = figure) => [figure(loop), loop.against && text(loop.against) !== text(loop) && el("p.muted", {}, `was ${text(loop.against)}`)];

const COLUMNS = [
  { title: "Loop", style: ".name", cell: (loop) => el("a", { href: here(loop.name) }, ...breakable(loop.name)) },
  { title: "Verdict", cell: (loop) => withBefore(loop, verdict, (period) => period.verdict) },
  ...Object.entries(FIGURES).map(([title, figure]) => ({ title, style: ".number", cell: (loop) => withBefore(loop, figure) })),
  { title: "Findings", style: ".prose.wide", cell: (loop) => [...loop.changes.slice(0, 1), ...loop.findings].slice(0, 2).join(" ") },
];

/** By its label. */
function figuresOf(period) {
  const figures = new Map([["Time", when(period)], ["Verdict", verdict(period)], ["Cost per hour", rough(period.cost_rate)]]);
  const amount = (value, { unit }) => (value === null ? NO_VALUE : withUnit(rough(value), unit));
  for (const [title, figure] of Object.entries(FIGURES)) figures.set(title, figure(period));
  for (const [name, cv] of Object.entries(period.cv)) {
    figures.set(`${name}: ${cv.rms_error === null ? "spread" : "typical error"}`, amount(cv.rms_error ?? cv.deviation, cv));
    figures.set(`${name}: least possible error`, amount(cv.least_rms_error, cv));
  }
  for (const [name, mv] of Object.entries(period.mv)) figures.set(`${name}: travel per hour`, amount(mv.travel_per_hour, mv));
  for (const { signal, limit, share } of period.limits) figures.set(`${signal}: held at its ${limit}`, percent(share));
  return figures;
}

function details(loop) {
  const periods = Object.entries({ Before: loop.against, [loop.against ? "After" : "Value"]: loop }).filter(([, period]) => period);
  const figures = periods.map(([, period]) => figuresOf(period));
  const labels = [...new Set(figures.toReversed().flatMap((each) => [...each.keys()]))];
  const columns = periods.map(([title], i) => ({ title, style: ".prose", cell: (label) => figures[i].get(label) ?? NO_VALUE }));
  const known = labels.filter((label) => figures.some((each) => (each.get(label) ?? NO_VALUE) !== NO_VALUE));
  const part = (title, lines) => lines.length > 0 && el(".column", {}, el("h2", {}, title), el("ul", {}, ...lines.map((line) => el("li", {}, line))));
  const link = (tab, text) => el("a.button", { href: `#/loop/${encodeURIComponent(loop.name)}${tab}` }, text);
  return [
    el("section.panel.step", {}, part("What changed", loop.changes), part("Findings", loop.findings.length ? loop.findings : ["Nothing needs attention."]), el(".row", {}, link("", "Open the loop"), link("/model", "Its model"))),
    el("section.panel.figures", {}, listed("Figures", [{ title: "Figure", style: ".prose", cell: (label) => label }, ...columns], known)),
  ];
}

export function healthView(refresh, name) {
  const asked = { span: Math.max(recallNumber("span", 4e7) ?? 86400, 1), compare: COMPARISONS.has(recall("compare")) ? recall("compare") : "", at: recallNumber("at", 32e9) };
  let due = true; // to assess, unless the station has a fresh answer
  const runner = jobRunner("Assessing", refresh);
  const [about, notes, one] = [el("p.muted", { role: "status" }), el(".column"), el(".assessed")];
  const ranking = table("Loops, the worst first", COLUMNS, (loop) => loop.name);
  const pages = pager(refresh);
  const all = el("", {}, el(".panel.ranking", {}, ranking.element), pages.element);

  function choose(changes) {
    Object.assign(asked, changes);
    remember({ span: asked.span, compare: asked.compare || null, at: asked.compare === "around" ? asked.at : null });
    due = true;
    refresh();
  }
  const spans = segments("Time to assess", SPANS.map((span) => [span, duration(span)]), (span) => choose({ span }));
  const choices = [...COMPARISONS].map(([value, text]) => el("option", { value, selected: value === asked.compare }, text));
  const comparison = el("select", { "aria-label": "Comparison", onchange: () => choose({ compare: comparison.value }) }, ...choices);
  const date = dateField("the time", (at) => choose({ at }));
  date.show(asked.at);
  const again = button("Assess again", () => runner.start("assess", name, options()));
  const search = el("input", { type: "search", value: recall("search") ?? "", maxLength: 200, placeholder: "Search name or verdict", "aria-label": "Search loops" });
  search.oninput = () => {
    remember({ search: search.value || null });
    pages.go(0);
    refresh();
  };

  /** Null while the time is missing. */
  function options() {
    const { span, compare, at } = asked;
    const time = (offset) => (at + offset).toFixed(3);
    if (compare === "around") return at === null ? null : { from: time(0), to: time(span), against: `${time(-span)}..${time(0)}` };
    return { from: `${span} s ago`, ...(compare && { against: `${2 * span} s ago..${span} s ago` }) };
  }

  function show({ jobs }, status) {
    const wanted = options();
    const ours = jobs.filter((job) => ["", name].includes(job.loop) && JSON.stringify(job.options) === JSON.stringify(wanted));
    const [latest, done] = [ours[0], ours.find((job) => job.state === "done")];
    if (due && wanted && !unfinished(latest) && !(latest?.state === "done" && status.time - latest.asked_at < FRESH_S)) runner.start("assess", name, wanted);
    due = false;
    spans.press(asked.span);
    date.element.hidden = asked.compare !== "around";
    again.disabled = !wanted;
    const result = runner.show(latest, status, done ?? null);
    const source = status.host ? ` It has only what host ${status.host} recorded, and its time as a standby counts as out of auto.` : "";
    fill(about, result ? `From the journal, as it was at ${clockTime(done.asked_at)}. A score of 100 is a perfect loop.${source}` : wanted ? "" : "Enter the time of the change.");

    const loops = result?.loops.filter((loop) => !name || loop.name === name) ?? [];
    const said = result?.warnings.filter((text) => text.includes(name)) ?? [];
    const more = said.length - MOST_WARNINGS;
    fill(notes, ...said.slice(0, MOST_WARNINGS).map((text) => el("p.note", {}, plainly(text))), more > 0 && el("p.note", {}, `And ${count(more)} more.`));
    all.hidden = Boolean(name) || !result;
    if (name) return fill(one, ...loops.flatMap(details));
    const words = search.value.toLowerCase().split(/\s+/);
    const matched = loops.filter((loop) => words.every((word) => `${loop.name} ${loop.verdict}`.toLowerCase().includes(word)));
    if (result) pages.show(matched.length);
    ranking.show(matched.slice(pages.offset, pages.offset + PAGE), "No loop matches.");
  }

  const back = name && el("a.button", { href: here(), onclick: () => (back.href = here()) }, "All loops");
  const title = name ? `Health of ${name}` : "Health";
  const toolbar = el(".toolbar", {}, el("h1.grow", {}, title), back || search, spans.element, comparison, date.element, again);
  return { title, element: el(".column.health", {}, toolbar, about, runner.element, one, all, notes), load: () => get("jobs", { kind: "assess" }), show };
}
