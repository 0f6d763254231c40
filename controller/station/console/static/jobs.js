// Work that the station does in the background: starting it, its progress, and its result.

import { Refused, SLOW_TIMEOUT_MS, address, get, send } from "./api.js";
import { button, el, fill, say } from "./dom.js";
import { capital } from "./format.js";

const RETRY_MS = 3000;

const failure = (error) => (error instanceof Refused ? `${capital(error.message)}.` : "The station did not answer.");

export const unfinished = (job) => ["waiting", "running"].includes(job?.state);

/** A command's message. `fields` has, by option, the label of the page's own field for it. */
export function plainly(message, fields = {}) {
  const lacking = new Set();
  function named(whole, option) {
    if (Object.hasOwn(fields, option)) return `“${fields[option]}”`;
    lacking.add(whole);
    return whole;
  }
  const subject = (_, option) => `${Object.hasOwn(fields, option) ? fields[option] : option}:`;
  const lines = message.split("\n").map((line) => line.replace(/^--([a-z-]+):/, subject).replace(/(?<!\S)--([a-z][a-z-]*)/g, named));
  if (lacking.size) lines.push(`only the command line has ${[...lacking].join(", ")}`);
  return lines.map((line) => capital(line).replace(/\.?$/, ".")).join(" ");
}

/** Returns a function that gives `{ value, error }` for a request, and sends it only when it or
 * `version` is new. Until the answer is there, `earlier` is the last value of another. */
export function remote(refresh) {
  let state = {};
  return (path, query = {}, version = "") => {
    const key = `${address(path, query)} ${version}`;
    if (state.key !== key || Date.now() > state.retryAt) {
      const mine = (state = { key, earlier: state.value ?? state.earlier, error: state.key === key ? state.error : "" });
      get(path, query, SLOW_TIMEOUT_MS)
        .then(
          (value) => Object.assign(mine, { value, error: "" }),
          (error) => Object.assign(mine, { error: failure(error), retryAt: Date.now() + RETRY_MS }),
        )
        .then(() => state === mine && refresh());
    }
    return state;
  };
}

/** Shows one job's progress or failure. `doing` names the work, as in "Refitting". */
export function jobRunner(doing, refresh, fields) {
  let job;
  let refusal = "";
  const [text, bar, note] = [el("span"), el("progress.grow", { max: 100, "aria-label": doing }), el("p.note", { role: "status" })];
  const stop = button("Stop", () => request("DELETE", `jobs/${job.id}`), { "aria-label": `Stop ${doing.toLowerCase()}` });
  const row = el(".row", { hidden: true }, text, bar, stop);
  const result = remote(refresh);

  async function request(method, path, body) {
    refusal = await send(method, path, body).then(() => "", failure);
    refresh();
  }

  /** Returns the result of `done`, once it has been fetched. */
  function show(latest, { user, role }, done = latest) {
    job = latest;
    row.hidden = !unfinished(job);
    stop.hidden = job?.user !== user && role !== "engineer";
    fill(text, job?.state === "waiting" ? "Waiting for other work" : `${doing}: ${job?.progress} %`);
    bar.value = job?.progress ?? 0;
    const { value, error } = done?.state === "done" ? result(`jobs/${done.id}`) : {};
    const trouble = refusal || error || (job?.error && plainly(job.error, fields));
    say(note, trouble || (job?.state === "stopped" ? `${doing} was stopped.` : ""), trouble ? "warning" : "");
    return value;
  }
  return { element: el(".column.job", {}, row, note), start: (kind, loop, options) => request("POST", "jobs", { kind, loop, options }), show };
}

export const warnings = (messages, fields) => messages.map((message) => el("p.note.warning", {}, plainly(message, fields)));
