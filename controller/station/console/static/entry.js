// Changes: typing one, confirming it, sending it and saying what became of it.

import { Refused, write } from "./api.js";
import { confirmed, el, say } from "./dom.js";
import { capital, parseNumber } from "./format.js";
import { preview } from "./preview.js";

const DONE_FOR_MS = 6000;
const AGAIN = "Nothing was changed, because this has been changed elsewhere since you looked.";

// By the element that shows its outcome, each accepted change that no scan has taken yet.
const waiting = new Map();
let dropped = {};

/** Call with each new answer about the open loop. */
export function followOutcomes(loop) {
  dropped = loop.dropped;
  for (const [outcome, { tag, droppedBefore, done }] of waiting) {
    const failed = dropped[tag] && dropped[tag].id !== droppedBefore;
    if (!failed && loop.pending.includes(tag)) continue;
    waiting.delete(outcome);
    if (failed) say(outcome, `${dropped[tag].message.replace(`${loop.name}.`, "")}.`, "alarm");
    else {
      say(outcome, done);
      setTimeout(() => outcome.textContent === done && say(outcome, ""), DONE_FOR_MS);
    }
  }
}

/** Resolves to the tags that the write must find unchanged, or to null if the operator declined. */
async function ask(question, notice, { tag, value, previewIn, listsChanges, outcome }) {
  const warning = el("p.note.warning", {}, notice);
  const what = previewIn && preview(previewIn, tag, value, listsChanges);
  try {
    const details = el(".column", {}, warning, what?.element);
    return (await confirmed("Confirm the change", question, details, what?.ready)) ? (what?.expect ?? {}) : null;
  } catch (error) {
    say(outcome, error instanceof Refused ? `Refused: ${error.message}` : "Not sent: the station did not answer.", "alarm");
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
 * done          what to say once it has taken effect
 */
export async function change(wanted) {
  const { tag, value, question, outcome, refresh, done = "Done." } = wanted;
  const seen = { ...wanted.seen };
  waiting.delete(outcome);
  say(outcome, "");
  for (let again = false; ; again = true) {
    const text = typeof question === "function" ? question(seen, again) : question;
    const expect = text ? await ask(text, again ? AGAIN : "", wanted) : {};
    if (!expect) return false;
    const droppedBefore = dropped[tag]?.id;
    let changed;
    const failure = await write(tag, value, { ...expect, ...seen }, (now) => (changed = now));
    if (changed) {
      for (const name of Object.keys(seen)) if (name in changed) seen[name] = changed[name];
      refresh();
      continue;
    }
    say(outcome, failure || "Sent. It takes effect at the next scan.", failure && "alarm");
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

  let sending;

  async function onsubmit(event) {
    event.preventDefault();
    const typed = input.value;
    if (typed === sending) return; // a doubled Enter
    let value;
    try {
      value = parseNumber(typed);
    } catch (error) {
      return say(outcome, `${capital(error.message)}.`, "alarm");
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
