// A loop's page: its name and mode, which stay in sight, over one of its tabs.

import { alarmFlag, alarmList } from "./alarms.js";
import { get, loopPath } from "./api.js";
import { breakable, el, fill, flag, say } from "./dom.js";
import { followOutcomes } from "./entry.js";
import { faceplateTab } from "./faceplate.js";
import { count, dateTime, duration, plain } from "./format.js";
import { modeText } from "./mode.js";
import { modelTab } from "./model.js";
import { ownerBlock, standingBy } from "./owner.js";
import { tuningTab } from "./tuning.js";
import { unitTab } from "./unit.js";

const signalCount = (loop) => loop.cv.length + loop.mv.length + loop.dv.length;

// By its name in the address. The first that is offered is the one that opens.
//
// `make(name, refresh, shared)` returns { element, show(loop, status, data), load, close }, of which
// the first two are required; `data` is what `load()` fetched. `shared` has the elements `alarms`
// and `owner`, for a tab that wants them. With `settings`, the loop comes with its settings.
const TABS = {
  unit: { title: "Unit", make: unitTab, offered: (loop) => signalCount(loop) > 2 },
  faceplate: { title: "Faceplate", make: faceplateTab, offered: (loop) => signalCount(loop) <= 8 },
  tuning: { title: "Tuning and limits", make: tuningTab, settings: true },
  model: { title: "Model", make: modelTab },
};

function facts(loop) {
  const scans = `${count(loop.scans)} scans, ${count(loop.overruns)} overruns`;
  const scheduled = loop.schedule ? ` at ${loop.schedule.on} = ${plain(loop.schedule.value)}` : "";
  const clock = loop.lock_step ? `, whose time is ${dateTime(loop.now)}` : "";
  const law = loop.law ? loop.law + scheduled : "no law yet";
  return [law, `every ${duration(loop.period_s)}`, `plant ${loop.plant}${clock}`, scans].join(" · ");
}

function trouble(loop, { plants }) {
  if (loop.scanned_at === null) return "This loop has not been scanned yet.";
  if (!loop.scanning) return `The last scan was at ${dateTime(loop.scanned_at)}. The values shown are stale.`;
  const link = plants.find((plant) => plant.name === loop.plant);
  return link && !link.up ? `No link to ${link.name} (${link.reason}). The values shown are stale.` : "";
}

function modeBadge(loop) {
  const asRequested = loop.mode === loop.requested_mode || standingBy(loop);
  return asRequested ? modeText(loop) : flag("warning", `${modeText(loop)}, not ${loop.requested_mode}`);
}

export function loopView(refresh, name, tabName) {
  const [mode, badge, subtitle] = [el("strong.mode.live"), el("span"), el("span.muted.facts")];
  const [warning, body, tabs] = [el("p.note", { role: "alert" }), el(".tab"), el("nav.tabs", { "aria-label": "This loop" })];
  const owner = ownerBlock(name, refresh);
  const alarms = alarmList(refresh, { oneLoop: true });
  const link = (href, text, current) => el("a", { href, ariaCurrent: current ? "page" : null }, text);
  let key = Object.hasOwn(TABS, tabName) ? tabName : undefined;
  let tab;

  function open() {
    tab = TABS[key].make(name, refresh, { alarms: alarms.element, owner: owner.element });
    body.append(tab.element);
  }
  if (key) open();

  function show([loop, listed, data], status) {
    const offered = Object.keys(TABS).filter((each) => TABS[each].offered?.(loop) ?? true);
    key ??= offered[0];
    if (!tab) open();
    const address = encodeURIComponent(name);
    fill(tabs, ...offered.map((each) => link(`#/loop/${address}/${each}`, TABS[each].title, each === key)), link(`#/audit/${address}`, "Audit trail"));
    fill(mode, modeBadge(loop));
    fill(badge, alarmFlag(loop.alarms));
    fill(subtitle, facts(loop));
    say(warning, trouble(loop, status), "warning");
    owner.show(loop.ownership, status.role);
    alarms.show(listed.alarms, status);
    followOutcomes(loop);
    tab.show(loop, status, data);
    for (const part of body.querySelectorAll(".readings")) part.classList.toggle("stale", warning.textContent !== "");
  }

  const title = el(".loop-title", {}, el("h1", {}, ...breakable(name)), mode, badge, subtitle);
  const query = () => ({ omit: TABS[key]?.settings ? "" : "settings" });
  return {
    title: name,
    element: el(".loop-page", {}, title, tabs, warning, body),
    load: () => Promise.all([get(loopPath(name), query()), get("alarms", { loop: name }), tab?.load?.()]),
    show,
    close: () => tab?.close?.(),
  };
}
