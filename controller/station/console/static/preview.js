// The part of a confirmation that says what the change would do.

import { Refused, send } from "./api.js";
import { breakable, el, fill, flag } from "./dom.js";
import { NO_VALUE, capital, fixed, plain, resolution, rough } from "./format.js";
import { listed } from "./table.js";

// In an upset the operator must not have to wait for a slow preview.
const LONGEST_WAIT_MS = 3000;

function text(value) {
  if (Array.isArray(value)) return `[${value.map(text).join(", ")}]`;
  if (value === null) return "not set";
  if (typeof value === "number") return plain(value);
  if (typeof value !== "object") return String(value);
  return Object.entries(value).map(([key, each]) => `${key}: ${text(each)}`).join(", ");
}

export function changesPart(changes) {
  if (!changes.length) return [el("p", {}, "No value would change.")];
  const columns = [
    { title: "Setting", style: ".prose", cell: (change) => breakable(change.key) },
    { title: "Now", style: ".prose", cell: (change) => text(change.old) },
    { title: "Would be", style: ".prose", cell: (change) => text(change.new) },
  ];
  return [listed("Changes", columns, changes)];
}

function targetsPart(loop, { targets, cost_rate: cost }) {
  if (!targets.length) return loop.optimises ? [el("p.muted", {}, "There are no targets to show: the law is not following the plant.")] : [];
  const signals = new Map([...loop.cv, ...loop.mv].map((signal) => [signal.name, signal]));
  const scale = ({ name }) => (signals.has(name) ? resolution(signals.get(name)) : [null, null]);
  const shown = (row, when) => fixed(row[when].target, scale(row));
  const moves = (row) => shown(row, "before") !== shown(row, "after") || row.before.constraint !== row.after.constraint;
  const weight = ({ abnormal, before, after }) => (abnormal ? 3 : before.constraint !== after.constraint ? 2 : Number(after.constraint !== ""));
  const rows = targets.filter((row) => row.abnormal || moves(row)).sort((a, b) => weight(b) - weight(a));
  const held = ({ abnormal, before, after }) => {
    if (abnormal) return flag("warning", capital(abnormal));
    return capital(after.constraint || (before.constraint && `leaves its ${before.constraint}`)) || NO_VALUE;
  };
  const columns = [
    { title: "Signal", style: ".prose", cell: (row) => breakable(row.name) },
    { title: "Target", style: ".number", cell: (row) => shown(row, "before") },
    { title: "Would be", style: ".number", cell: (row) => el("strong", {}, shown(row, "after")) },
    { title: "Held by", style: ".prose", cell: held },
  ];
  const rise = cost.after - cost.before;
  const matters = Math.abs(rise) > 1e-6 * Math.max(Math.abs(cost.before), Math.abs(cost.after));
  return [
    el("h3", {}, loop.mode === "auto" ? "Where the targets would go" : "Where the targets would go in auto"),
    rows.length ? listed("Targets", columns, rows) : el("p", {}, "No target would move."),
    matters && el("p", {}, `The cost would ${rise > 0 ? "rise" : "fall"} by ${rough(Math.abs(rise))} per hour.`),
  ];
}

/** `ready` resolves when the operator may confirm, and rejects if the change cannot be made. */
export function preview(loop, tag, value, listsChanges) {
  const self = { element: el(".column", { role: "status" }, el("p.muted", {}, "Working out what this would do…")) };
  const answered = send("POST", "preview", { tag, value }).then(
    (answer) => {
      self.expect = answer.expect;
      const others = listsChanges || answer.changes.length > 1;
      fill(self.element, ...(others ? changesPart(answer.changes) : []), ...targetsPart(loop, answer));
    },
    (error) => {
      if (listsChanges || (error instanceof Refused && error.httpStatus < 429)) throw error;
      fill(self.element, el("p.note.warning", {}, "There is no preview: the station is busy, or did not answer."));
    },
  );
  const waited = new Promise((resolve) => setTimeout(resolve, LONGEST_WAIT_MS));
  self.ready = listsChanges ? answered : Promise.race([answered, waited]);
  return self;
}
