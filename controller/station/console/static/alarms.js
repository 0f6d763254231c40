import { address, get, write } from "./api.js";
import { breakable, button, confirmed, el, flag, loopLink, say } from "./dom.js";
import { NO_VALUE, capital, count } from "./format.js";
import { PAGE, pager, table, timeCell } from "./table.js";

// For this long after the pointer has moved in the list, no row changes its place.
const STILL_MS = 2000;

/** The badge for a count of alarms, or null if there are none. */
export function alarmFlag({ active, unacknowledged }) {
  if (unacknowledged) return flag("alarm", `${count(unacknowledged)} new`);
  return active ? flag("known", `${count(active)} active`) : null;
}

const priority = ({ severity }) => (severity >= 800 ? "High" : severity >= 500 ? "Medium" : "Low");

function stateCell({ active, acknowledged, gone }) {
  if (gone) return el("span.muted", {}, "Gone");
  if (!active) return flag("warning", "Cleared");
  return acknowledged ? flag("known", "Active") : flag("alarm", "New");
}

function messageCell({ message, plant_tags: tags }) {
  return [message, tags.length > 0 && el("p.muted", {}, "Plant tag ", ...breakable(tags.join(", ")))];
}

/** The alarms in the places that they had `before`, and new ones below. */
function inPlace(before, alarms) {
  const latest = new Map(alarms.map((alarm) => [alarm.id, alarm]));
  const kept = before.map((alarm) => latest.get(alarm.id) ?? { ...alarm, gone: true });
  return [...kept, ...alarms.filter((alarm) => !before.some(({ id }) => id === alarm.id))];
}

/** The list with its buttons; one loop's list leaves the loop's name out. */
export function alarmList(refresh, { oneLoop = false } = {}) {
  const note = el("p.note", { role: "alert" });
  let [mayOperate, shown, stillUntil] = [false, [], 0];

  async function acknowledge(tag, value) {
    say(note, await write("write", { tag, value }), "alarm");
    refresh();
  }

  function acknowledgeCell({ id, acknowledged, gone }) {
    if (gone) return "";
    if (acknowledged) return el("span.muted", {}, "Acknowledged");
    if (!mayOperate) return el("span.muted", {}, NO_VALUE);
    // The second half of a double click means nothing.
    return button("Acknowledge", (event) => event.detail > 1 || acknowledge("Station.AcknowledgeAlarm", id));
  }

  const source = { title: "Source", style: ".name", cell: (alarm) => (alarm.loop ? loopLink(alarm.loop) : "Station") };
  const list = table(
    "Alarms",
    [
      { title: "State", style: ".live", cell: stateCell },
      { title: "Priority", cell: priority },
      { title: "Raised", style: ".when", cell: (alarm) => timeCell(alarm.raised_at, alarm.plant_time) },
      ...(oneLoop ? [] : [source]),
      { title: "Kind", style: ".muted.roomy", cell: (alarm) => alarm.kind },
      { title: "Message", style: ".prose.wide", cell: messageCell },
      { title: "Action", cell: acknowledgeCell },
    ],
    (alarm) => alarm.id,
  );

  const element = el(".panel.events", { hidden: oneLoop }, note, list.element);
  element.onpointermove = element.onpointerdown = () => (stillUntil = performance.now() + STILL_MS);

  function show(alarms, status) {
    mayOperate = status.role !== "viewer";
    shown = performance.now() < stillUntil ? inPlace(shown, alarms) : alarms;
    element.hidden = oneLoop && shown.length === 0;
    list.show(shown, "No alarms.");
  }
  return { element, show, acknowledge };
}

export function alarmsView(refresh) {
  const list = alarmList(refresh);
  const pages = pager(refresh);
  let seen;
  async function acknowledgeAll() {
    const { unacknowledged: waiting, newest } = seen;
    const question = `Acknowledge ${waiting === 1 ? "the alarm that waits" : `the ${count(waiting)} alarms that wait`} now? Any that comes meanwhile stays new.`;
    if (await confirmed("Acknowledge all", question)) list.acknowledge("Station.AcknowledgeUpTo", newest);
  }
  const all = button("Acknowledge all", acknowledgeAll, { disabled: true });
  const download = el("a.button", { href: address("alarms.csv"), download: "" }, "History as CSV");

  return {
    title: "Alarms",
    element: el("", {}, el(".toolbar", {}, el("h1.grow", {}, "Alarms"), all, download), list.element, pages.element),
    load: () => get("alarms", { offset: pages.offset, limit: PAGE }),
    show(page, status) {
      seen = page;
      all.disabled = status.role === "viewer" || page.unacknowledged === 0;
      list.show(page.alarms, status);
      pages.show(page.matched);
    },
  };
}
