// Elements are built from text nodes only: no string from the station is ever parsed as HTML.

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

export const button = (label, onclick, properties = {}) =>
  el("button", { type: "button", onclick, ...properties }, label);

export const flag = (level, text) => el(`span.flag.${level}`, {}, text);

export const loopLink = (name) => el("a", { href: `#/loop/${encodeURIComponent(name)}` }, name);

/** Leaves what has not changed alone, so that a refresh disturbs neither focus nor selection. */
export function fill(element, ...children) {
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

/** Buttons of which one is pressed. `choices` maps each value to its label. */
export function segments(label, choices, onchoose) {
  const buttons = [...choices].map(([value, text]) => [value, button(text, () => onchoose(value))]);
  const element = el(".segments", { role: "group", "aria-label": label }, ...buttons.map(([, b]) => b));
  const press = (chosen) => {
    for (const [value, b] of buttons) b.setAttribute("aria-pressed", value === chosen);
  };
  return { element, press };
}
