import { address, get } from "./api.js";
import { breakable, button, dateField, el, flag, loopLink } from "./dom.js";
import { capital } from "./format.js";
import { recall, recallNumber, remember } from "./place.js";
import { PAGE, table, timeCell } from "./table.js";

const KINDS = {
  "": "Whole audit trail",
  write: "Changes",
  refusal: "Refusals",
  login: "Logins",
  service: "Starts and stops",
  alarm: "Alarms raised",
  acknowledged: "Alarms acknowledged",
  cleared: "Alarms cleared",
};
const NAMES = { write: "Change", refusal: "Refused" };
const LONGEST_VALUE = 80;
const LATEST = 32e9;

function kindCell({ kind }) {
  const name = NAMES[kind] ?? capital(kind);
  return kind === "refusal" ? flag("warning", name) : name;
}

function subjectCell({ loop, subject }) {
  if (!loop) return breakable(subject);
  const rest = subject.startsWith(`${loop}.`) ? subject.slice(loop.length) : ` ${subject}`;
  return [loopLink(loop), el("wbr"), ...breakable(rest)];
}

// A plant test's plan would fill a screen.
const clipped = (text) =>
  text.length > LONGEST_VALUE ? el("span", { title: text }, `${text.slice(0, LONGEST_VALUE)}…`) : text;

function detailCell({ old, new: value, message }) {
  return value ? [clipped(old), " → ", clipped(value), el("p.muted", {}, message)] : message;
}

const COLUMNS = [
  { title: "Time", style: ".when", cell: (event) => timeCell(event.time, event.plant_time) },
  { title: "Event", cell: kindCell },
  { title: "User", cell: (event) => event.user },
  { title: "Subject", style: ".prose.subject", cell: subjectCell },
  { title: "Detail", style: ".prose.wide", cell: detailCell },
];

/** With `loop`, only that loop's events. */
export function auditView(refresh, loop) {
  const events = table("Audit trail", COLUMNS, (event) => event.id);
  const filter = {
    kind: Object.hasOwn(KINDS, recall("kind")) ? recall("kind") : "",
    search: (recall("search") ?? "").slice(0, 200),
    from: recallNumber("from", LATEST),
    to: recallNumber("to", LATEST),
  };
  // The id before which each page that was turned to begins.
  let starts = recall("before")?.match(/[1-9]\d{0,14}/g) ?? [];
  let oldest;
  const inOrder = () => filter.from === null || filter.to === null || filter.from <= filter.to;
  // The minute that `to` names is included.
  const query = () => ({ ...filter, loop, from: filter.from ?? "", to: filter.to === null ? "" : filter.to + 60 });

  function turn(to, changes = {}) {
    starts = to;
    Object.assign(filter, changes);
    remember({ ...filter, kind: filter.kind || null, search: filter.search || null, before: starts.join() || null });
    download.href = address("audit.csv", query());
    scrollTo(0, 0);
    refresh();
  }
  const options = Object.entries(KINDS).map(([value, text]) => el("option", { value, selected: value === filter.kind }, text));
  const kind = el("select", { "aria-label": "Show", onchange: () => turn([], { kind: kind.value }) }, ...options);
  const search = el("input", {
    type: "search",
    value: filter.search,
    maxLength: 200,
    placeholder: "Search user, tag, value or message",
    "aria-label": "Search the audit trail",
    oninput: () => turn([], { search: search.value }),
  });
  const dates = ["from", "to"].map((end) => {
    const field = dateField(capital(end), (time) => turn([], { [end]: time }));
    field.show(filter[end]);
    return field.element;
  });
  const newer = button("Newer", () => turn(starts.slice(0, -1)));
  const older = button("Older", () => turn([...starts, oldest]));
  const pages = el("nav.pager", { "aria-label": "Pages", hidden: true }, newer, older);
  const download = el("a.button", { href: address("audit.csv", query()), download: "" }, "CSV");
  const title = el(".toolbar", {}, el("h1.grow", {}, "Audit trail", ...(loop ? [" of ", ...breakable(loop)] : [])), download);

  return {
    title: "Audit trail",
    element: el("", {}, title, el(".toolbar", {}, search, kind, ...dates), el(".panel.events", {}, events.element), pages),
    load: () => (inOrder() ? get("audit", { ...query(), before: starts.at(-1), limit: PAGE }) : { events: [] }),
    show({ events: found }) {
      oldest = found.at(-1)?.id;
      newer.disabled = starts.length === 0;
      older.disabled = found.length < PAGE;
      pages.hidden = newer.disabled && older.disabled;
      const nothing = Object.values(filter).some(Boolean) ? "Nothing matches." : "Nothing has been recorded.";
      events.show(found, inOrder() ? nothing : "From is later than To.");
    },
  };
}
