// Tuning and limits: the tags that change a loop's configuration.

import { breakable, button, el, fill } from "./dom.js";
import { change, entry } from "./entry.js";
import { mayAct } from "./fields.js";
import { NO_VALUE, capital, plain, withUnit } from "./format.js";

function shown({ value, unit }) {
  if (typeof value === "boolean") return value ? "on" : "off";
  return value === null ? NO_VALUE : withUnit(plain(value), unit);
}

function settingRow(first, refresh) {
  let [setting, loop] = [first, null];
  const name = setting.tag.slice(setting.tag.indexOf(".") + 1).replace(/^Tuning\./, "");
  const outcome = el("p.note", { role: "status" });
  const write = (value) => {
    const { tag } = setting;
    const wanted = typeof value === "string" ? value : shown({ ...setting, value });
    const question = (seen) => `Change ${name} from ${shown({ ...setting, value: seen[tag] })} to ${wanted}?`;
    const previewIn = loop.optimises && !tag.includes(".Tuning.") ? loop : null;
    return change({ tag, value, seen: { [tag]: setting.value }, question, previewIn, outcome, refresh, done: `Done: ${name} is ${wanted}.` });
  };
  const control =
    typeof setting.value === "boolean"
      ? button("Switch", () => write(!setting.value), { "aria-label": `Switch ${name}` })
      : entry(`New ${name}`, outcome, write).element;
  const value = el("td.prose.number.live");
  // One signal's share of a key follows the row of the whole key, which has the explanation.
  const about = /^[^.]+\.Tuning\.[^.]+\./.test(setting.tag)
    ? el("td.prose.wide.part", {}, ...breakable(name), outcome)
    : el("td.prose.wide", {}, el("strong", {}, ...breakable(name)), el("p.muted", {}, capital(setting.help)), outcome);

  function show(latest, latestLoop, status) {
    [setting, loop] = [latest, latestLoop];
    const filed = "file" in setting && el("p.differs", {}, `The file has ${shown({ ...setting, value: setting.file })}`);
    fill(value, shown(setting), filed);
    control.hidden = !mayAct(loop, status, setting.role);
  }
  return { element: el("tr", {}, about, value, el("td.last", {}, control)), show };
}

export function tuningTab(loopName, refresh) {
  let loop;
  const body = el("tbody");
  const hint = el("p.muted.grow");
  const grid = el(".scroll", {}, el("table", { "aria-label": "Tuning and limits" }, body));
  const outcome = el("p.note", { role: "status" });
  const question = "Drop every online change of this loop's tuning and limits, and use the configuration file's?";
  const revert = button("Revert to the file", () =>
    change({ tag: `${loopName}.Revert`, value: true, question, previewIn: loop, listsChanges: true, outcome, refresh }),
  );
  const toolbar = el(".toolbar", {}, hint, revert);
  const element = el("section.panel.settings", {}, toolbar, outcome, grid);
  let layout;
  let rows;

  function show(latest, status) {
    loop = latest;
    const mayTune = mayAct(loop, status, "engineer");
    const isTuning = ({ tag }) => tag.startsWith(`${loopName}.Tuning.`);
    const settings = loop.settings.filter(({ tag }) => tag !== `${loopName}.Revert`).sort((a, b) => isTuning(b) - isTuning(a));
    revert.hidden = !mayTune;
    const tags = settings.map(({ tag }) => tag).join();
    if (tags !== layout) {
      layout = tags;
      rows = settings.map((setting) => settingRow(setting, refresh));
      body.replaceChildren(...rows.map((row) => row.element));
    }
    fill(hint, mayTune ? "A dash means not set, unlimited, or different for each signal." : "Only an engineer may change those without a field.");
    rows.forEach((row, i) => row.show(settings[i], loop, status));
  }
  return { element, show };
}
