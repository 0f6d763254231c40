// The numbers that can be changed on a CV or an MV, for the faceplate and the unit's table alike.

import { button, el, fill } from "./dom.js";
import { change, entry } from "./entry.js";
import { NO_VALUE, fixed, plain, withUnit } from "./format.js";

// A change of more than this share of the span between the limits must be confirmed.
const LARGE_SHARE = 0.1;
const ROLES = ["viewer", "operator", "engineer"];

// By tag. One with `limits` is everyday work, and is confirmed only if it is large or moves targets.
const FIELDS = {
  Setpoint: { title: "setpoint", limits: (cv) => cv.setpoint_limits },
  Manual: { title: "manual output", limits: (mv) => mv.limits, noTargets: true },
  ZoneLow: { title: "low limit" },
  ZoneHigh: { title: "high limit" },
  LowLimit: { title: "low limit" },
  HighLimit: { title: "high limit" },
  OuterLow: { title: "outer low limit", noTargets: true },
  OuterHigh: { title: "outer high limit", noTargets: true },
  Ideal: { title: "ideal value" },
  Cost: { title: "cost", bare: true },
  Priority: { title: "priority", bare: true },
  ZonePriority: { title: "zone priority", bare: true },
  IdealPriority: { title: "ideal value's priority", bare: true },
};

export const titleOf = (node) => FIELDS[node].title;

/** On a standby nobody may change anything. */
export const mayAct = (loop, { role }, needed) =>
  (loop.ownership?.here ?? true) && ROLES.indexOf(role) >= ROLES.indexOf(needed);

/** The form for one tag of a signal. `latest()` gives the present `{ loop, signal }`. */
export function fieldEntry(node, latest, outcome, refresh) {
  const { title, limits, noTargets, bare } = FIELDS[node];
  const what = `${title} of ${latest().signal.name}`;
  return entry(`New ${what}`, outcome, (to) => {
    const { loop, signal } = latest();
    const tag = `${loop.name}.${signal.name}.${node}`;
    const { value } = signal.tags[node];
    const previewIn = loop.optimises && !noTargets ? loop : null;
    const shown = (number) => (typeof number === "number" ? withUnit(plain(number), bare ? "" : signal.unit) : "none");

    function question({ [tag]: from = value }, again) {
      const asked = `Change the ${what} from ${from === null ? "none" : plain(from)} to ${shown(to)}?`;
      if (!limits) return asked;
      const [low, high] = limits(signal);
      if (!(to >= low && to <= high)) return again ? asked : null; // the station says why it refuses
      if (from === null) return asked;
      const share = Math.abs(to - from) / (high - low);
      if (share > LARGE_SHARE) return `${asked} That is ${Math.round(100 * share)} % of its span.`;
      return previewIn || again ? asked : null;
    }
    // The manual output of an MV in trouble follows its read-back, and may never stand still.
    const seen = node === "Manual" && signal.abnormal ? {} : { [tag]: value };
    return change({ tag, value: to, seen, question, previewIn, outcome, refresh, done: `Done: the ${what} is ${shown(to)}.` });
  });
}

/** A number that turns into its form when it is pressed, for those who may change it. */
export function field(node, latest, outcome, refresh) {
  const [text, element] = [el("span.live"), el("span.field")];
  const what = `${titleOf(node)} of ${latest().signal.name}`;
  const opener = button("", open, { title: `Change the ${what}`, "data-field": node });
  let form;

  function open() {
    if (form) return form.input.focus();
    form = fieldEntry(node, latest, outcome, refresh);
    form.element.onreset = () => {
      const focused = element.contains(document.activeElement);
      form = null;
      element.replaceChildren(opener);
      if (focused) opener.focus();
    };
    form.input.placeholder = text.textContent;
    // It covers the value in force, so it must not stay behind when the operator turns elsewhere.
    const left = () => !element.contains(document.activeElement) && !document.querySelector("dialog").open;
    form.element.addEventListener("focusout", () => setTimeout(() => left() && form?.element.reset()));
    element.append(form.element);
    form.input.focus();
  }

  function show(status, offered = true) {
    const { loop, signal } = latest();
    const tag = offered ? signal.tags[node] : undefined;
    const differs = tag !== undefined && "file" in tag;
    const number = tag && (node === "Manual" ? fixed(tag.value, signal.scale) : plain(tag.value));
    fill(text, number, differs && "*");
    text.title = differs ? `The file has ${tag.file === null ? "none" : plain(tag.file)}` : "";
    text.classList.toggle("differs", differs);
    element.classList.toggle("unset", tag?.value === null);
    const may = tag !== undefined && mayAct(loop, status, tag.role);
    if (may) opener.ariaLabel = `Change the ${what}, now ${text.textContent === NO_VALUE ? "none" : text.textContent}`;
    if (may && text.parentNode !== opener) {
      opener.append(text);
      element.replaceChildren(opener);
    } else if (!may && text.parentNode !== element) {
      form = null;
      element.replaceChildren(text);
    }
  }
  return { element, show, editing: () => Boolean(form) };
}

/** Takes an optional signal out of service, and returns it. */
export function serviceButton(latest, outcome, refresh) {
  const element = button("", () => {
    const { loop, signal } = latest();
    const [tag, value] = [`${loop.name}.${signal.name}.InService`, !signal.in_service];
    const question = value ? `Return ${signal.name} to service?` : `Take ${signal.name} out of service?`;
    const done = `Done: ${signal.name} is ${value ? "in" : "out of"} service.`;
    change({ tag, value, question, previewIn: loop.optimises ? loop : null, outcome, refresh, done });
  });
  function show() {
    element.hidden = !latest().signal.optional;
    fill(element, latest().signal.in_service ? "Take out of service" : "Return to service");
  }
  return { element, show };
}
