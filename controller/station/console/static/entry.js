// Changes: typing one, confirming it, sending it and saying what became of it.

import { Refused, write } from "./api.js";
import { confirmed, el, say } from "./dom.js";
import { capital, parseNumber } from "./format.js";
import { preview } from "./preview.js";

const DONE_FOR_MS = 6000;
// A refusal, or a value that was typed and never sent, would later be taken for news.
const STALE_AFTER_MS = 60000;
const AGAIN = "Nothing was changed, because this has been changed elsewhere since you looked.";

// By the element that shows its outcome, each accepted change that no scan has taken yet.
const waiting = new Map();
let dropped = {};

const timers = new WeakMap();

/** A note that goes by itself, unless `forMs` is null. */
function tell(outcome, text, level = "", forMs = STALE_AFTER_MS) {
  say(outcome, text, level);
  clearTimeout(timers.get(outcome));
  if (text && forMs) timers.set(outcome, setTimeout(() => say(outcome, ""), forMs));
}

/** Call with each new answer about the open loop. */
export function followOutcomes(loop) {
  dropped = loop.dropped;
  for (const [outcome, { tag, droppedBefore, done }] of waiting) {
    const failed = dropped[tag] && dropped[tag].id !== droppedBefore;
    if (!failed && loop.pending.includes(tag)) continue;
    waiting.delete(outcome);
    if (failed) tell(outcome, `${dropped[tag].message.replace(`${loop.name}.`, "")}.`, "alarm");
    else tell(outcome, done, "", DONE_FOR_MS);
  }
}

/** Resolves to the tags that the write must find unchanged, or to null if the operator declined. */
async function ask(question, notice, { tag, value, previewIn, listsChanges, details, outcome }) {
  const warning = el("p.note.warning", {}, notice);
  const what = previewIn && preview(previewIn, tag, value, listsChanges);
  try {
    const consequences = el(".column", {}, warning, what?.element, details);
    return (await confirmed("Confirm the change", question, consequences, what?.ready)) ? (what?.expect ?? {}) : null;
  } catch (error) {
    tell(outcome, error instanceof Refused ? `Refused: ${error.message}` : "Not sent: the station did not answer.", "alarm");
    return null;
  }
}

/**
 * Writes `value` to `tag`, and resolves to whether it was accepted. `outcome` is the note to report in.
 *
 * seen          by tag, the values that the operator saw. If one has changed, they are asked again
 * question      text, or a function of `seen` and whether this is a second asking. Null asks nothing
 * previewIn     the loop, if the confirmation is to show where its targets would go
 * listsChanges  the confirmation lists every setting that would change
 * details       an element for the confirmation
 * route         the path and body of a request by which the station writes a value that it holds
 * done          what to say once it has taken effect
 */
export async function change(wanted) {
  const { tag, value, question, outcome, refresh, done = "Done." } = wanted;
  const seen = { ...wanted.seen };
  waiting.delete(outcome);
  tell(outcome, "");
  for (let again = false; ; again = true) {
    const text = typeof question === "function" ? question(seen, again) : question;
    const expect = text ? await ask(text, again ? AGAIN : "", wanted) : {};
    if (!expect) return false;
    const droppedBefore = dropped[tag]?.id;
    let changed;
    const [path, body] = wanted.route ?? ["write", { tag, value, expect: { ...expect, ...seen } }];
    const failure = await write(path, body, (now) => (changed = now));
    if (changed) {
      for (const name of Object.keys(seen)) if (name in changed) seen[name] = changed[name];
      refresh();
      continue;
    }
    const settled = /^(Refused|Not sent)/.test(failure);
    tell(outcome, failure || "Sent. It takes effect at the next scan.", failure && "alarm", settled ? STALE_AFTER_MS : null);
    if (failure) return false;
    waiting.set(outcome, { tag, droppedBefore, done });
    refresh();
    return true;
  }
}

/** A field and its button. A refresh never touches what is being typed; Escape discards it. */
export function entry(label, outcome, onvalue) {
  const input = el("input", { "aria-label": label, autocomplete: "off", maxLength: 40, placeholder: "New value" });
  input.addEventListener("keydown", (event) => event.key === "Escape" && element.reset());

  let [sending, expiry] = [];

  function discardIfUnsent() {
    if (sending !== undefined) expiry = setTimeout(discardIfUnsent, STALE_AFTER_MS);
    if (sending !== undefined || !input.value) return;
    const typed = input.value;
    element.reset();
    tell(outcome, `${typed} was typed but not set, and has been discarded.`);
  }
  input.addEventListener("input", () => {
    if (!waiting.has(outcome)) tell(outcome, "");
    clearTimeout(expiry);
    expiry = setTimeout(discardIfUnsent, STALE_AFTER_MS);
  });

  async function onsubmit(event) {
    event.preventDefault();
    const typed = input.value;
    if (typed === sending) return; // a doubled Enter
    let value;
    try {
      value = parseNumber(typed);
    } catch (error) {
      return tell(outcome, `${capital(error.message)}.`, "alarm");
    }
    sending = typed;
    const accepted = await onvalue(value).finally(() => (sending = undefined));
    // By now the operator may be typing the next value.
    if (accepted && input.value === typed) element.reset();
  }
  const set = el("button", { "aria-label": `Set: ${label}`, onmousedown: (event) => event.preventDefault() }, "Set"); // the field keeps the focus
  const element = el("form.entry", { onsubmit }, input, set);
  return { element, input };
}
