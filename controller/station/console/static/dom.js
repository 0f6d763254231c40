// Elements are built from text nodes only: no string from the station is ever parsed as HTML.

import { dateTime } from "./format.js";

/** `el("a.button", { href }, "text", child)`. Properties with a dash, and role, are attributes. */
export function el(selector = "", properties = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag || "div");
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(properties)) {
    if (name.includes("-") || name === "role") element.setAttribute(name, value);
    else element[name] = value;
  }
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const button = (label, onclick, properties = {}) =>
  el("button", { type: "button", onclick, ...properties }, label);

export const flag = (level, text) => el(`span.flag.${level}`, {}, text);

/** A long name, which may wrap between its words: after _ . or /, and before a capital. */
export const breakable = (name) =>
  name.length < 16 ? [name] : name.split(/(?<=[_./])|(?<=\p{Ll})(?=\p{Lu})/u).flatMap((part) => [el("wbr"), part]).slice(1);

export const loopLink = (name) => el("a", { href: `#/loop/${encodeURIComponent(name)}` }, ...breakable(name));

/** Leaves what has not changed alone, so that a refresh disturbs neither focus nor selection. */
export function fill(element, ...children) {
  if (children.length === 1 && element.childElementCount === 0 && element.textContent === children[0]) return;
  const wanted = el("", {}, ...children);
  wanted.normalize();
  const [before, after] = [element.childNodes, [...wanted.childNodes]];
  if (before.length !== after.length || after.some((node, i) => !node.isEqualNode(before[i]))) {
    element.replaceChildren(...after);
  }
}

/** A message in a `.note` element; `level` is "", "warning" or "alarm". */
export function say(note, text, level = "") {
  note.className = `note ${level}`;
  fill(note, text);
}

/** Resolves to whether the operator agreed. Escape and the default button both decline.
 * Confirm waits for the promise `ready`, whose failure closes the dialog and is passed on. */
export function confirmed(title, question, details = null, ready = null) {
  const dialog = document.querySelector("dialog");
  const confirm = dialog.querySelector(".primary");
  fill(dialog.querySelector("h2"), title);
  fill(dialog.querySelector("#question"), question);
  dialog.querySelector("#consequences").replaceChildren(details ?? "");
  confirm.disabled = Boolean(ready);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve, reject) => {
    const onclose = () => dialog.open || resolve(dialog.returnValue === "confirm");
    const current = () => dialog.open && dialog.onclose === onclose;
    dialog.onclose = onclose;
    ready?.then(
      () => current() && (confirm.disabled = false),
      (error) => {
        if (!current()) return;
        reject(error);
        dialog.close();
      },
    );
  });
}

/** A field for a local date and time. `onchoose` gets Unix seconds, or null when it is emptied. */
export function dateField(label, onchoose) {
  const input = el("input", { type: "datetime-local", min: "1971-01-01T00:00", max: "2999-01-01T00:00", "aria-label": label });
  // Every digit of a year that is being typed is a change.
  input.onchange = () => input.validity.valid && onchoose(input.value ? Date.parse(input.value) / 1000 : null);
  const show = (time) => (input.value = time === null ? "" : dateTime(time).slice(0, 16));
  return { element: el("label.date", {}, el("span.muted", {}, label), input), input, show };
}

/** Buttons of which one is pressed. `choices` maps each value to its label. */
export function segments(label, choices, onchoose) {
  const buttons = [...choices].map(([value, text]) => [value, button(text, () => onchoose(value))]);
  const element = el(".segments", { role: "group", "aria-label": label }, ...buttons.map(([, b]) => b));
  const press = (chosen) => {
    for (const [value, b] of buttons) b.setAttribute("aria-pressed", value === chosen);
  };
  return { element, press };
}
