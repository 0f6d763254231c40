import { alarmFlag } from "./alarms.js";
import { get } from "./api.js";
import { breakable, el, fill, flag, loopLink, say, segments } from "./dom.js";
import { NO_VALUE, capital, count, fixed, target, withUnit } from "./format.js";
import { gauge } from "./gauge.js";
import { ownerText, standingBy } from "./owner.js";
import { recall, remember } from "./place.js";
import { PAGE, pager, table } from "./table.js";

const DEVIATION_SCALE = [-10, 10]; // percent of span
const MOST_LINKS_NAMED = 3;

function modeCell(loop) {
  const { mode, requested_mode: requested, abnormal_reasons: reasons, scanning } = loop;
  if (!scanning) return flag("warning", "Not scanned");
  if (standingBy(loop)) return ["Standby; owner ", ownerText(loop.ownership)];
  if (loop.ownership && !loop.ownership.owner) return ownerText(loop.ownership);
  const text = mode === requested ? capital(mode) : `${capital(mode)}, not ${requested}`;
  return reasons.some(({ kind }) => kind === "trip" || kind === "mode") ? flag("warning", text) : text;
}

function deviationCell({ worst_cv: { deviation, deviation_percent: percent, scale }, scanning }) {
  if (!scanning) return NO_VALUE;
  const text = fixed(deviation, scale);
  return [Number(text) > 0 ? `+${text}` : text, gauge(DEVIATION_SCALE, { pointer: percent, target: 0 })];
}

function valueCell({ worst_cv: cv, scanning }) {
  if (!scanning) return flag("warning", "Stale");
  return cv.fault ? flag("warning", "Bad") : withUnit(fixed(cv.value, cv.scale), cv.unit);
}

function reasonCell({ abnormal, abnormal_reasons: reasons }) {
  return abnormal && [flag("warning", "Abnormal"), " ", reasons.map(({ text }) => text).join(" · ")];
}

const COLUMNS = [
  { title: "Loop", style: ".name", cell: (loop) => loopLink(loop.name) },
  { title: "Mode", style: ".live", cell: modeCell },
  { title: "CV", style: ".muted.name", cell: (loop) => breakable(loop.worst_cv.name) },
  { title: "Value", style: ".number.live", cell: valueCell },
  { title: "Setpoint", style: ".number.live", cell: (loop) => target(loop.worst_cv) },
  { title: "Deviation", style: ".number.live", cell: deviationCell },
  { title: "Alarms", cell: (loop) => alarmFlag(loop.alarms) ?? el("span.muted", {}, NO_VALUE) },
  {
    title: "Plant link",
    style: ".live",
    cell: ({ plant, link_up: up }) => (up ? `${plant}: up` : flag("alarm", `${plant}: down`)),
  },
  { title: "Reason", style: ".prose.reason", cell: reasonCell },
];

function tile(title, value, abnormal = false, level = "alarm") {
  return el(".panel", {}, el("dt", {}, title), el(`dd.live${abnormal ? `.${level}` : ""}`, {}, value));
}

function linkProblems(down) {
  const named = down.slice(0, MOST_LINKS_NAMED).map((p) => `No link to ${p.name} (${p.reason}).`);
  const more = down.length - named.length;
  return [...named, ...(more ? [`And ${more} more.`] : [])].join(" ");
}

export function overviewView(refresh) {
  const filter = { search: (recall("search") ?? "").slice(0, 200), only: recall("only") === "abnormal" ? "abnormal" : "" };
  const tiles = el("dl.tiles");
  const links = el("p.note");
  const loops = table("Loops", COLUMNS, (loop) => loop.name);
  const pages = pager(refresh);
  const change = (changes) => {
    Object.assign(filter, changes);
    remember({ search: filter.search || null, only: filter.only || null });
    pages.go(0);
    only.press(filter.only);
    refresh();
  };
  const only = segments("Show", [["", "All"], ["abnormal", "Abnormal"]], (value) => change({ only: value }));
  only.press(filter.only);
  const search = el("input", {
    type: "search",
    value: filter.search,
    maxLength: 200,
    placeholder: "Search name, mode or reason",
    "aria-label": "Search loops",
    oninput: () => change({ search: search.value }),
  });

  return {
    title: "Overview",
    element: el(
      ".column",
      {},
      el("h1", {}, "Overview"),
      tiles,
      links,
      el("", {}, el(".toolbar", {}, search, only.element), el(".panel.loops", {}, loops.element), pages.element),
    ),
    load: () => get("loops", { ...filter, offset: pages.offset, limit: PAGE }),
    show(page, { plants, alarms, host }) {
      const down = plants.filter((plant) => !plant.up);
      fill(
        tiles,
        host && tile("This host", host),
        tile("Loops", count(page.total)),
        tile("In auto", count(page.in_auto)),
        tile("Abnormal", count(page.abnormal), page.abnormal > 0, "warning"),
        tile("New alarms", count(alarms.unacknowledged), alarms.unacknowledged > 0),
        tile("Plant links up", `${plants.length - down.length} of ${plants.length}`, down.length > 0),
      );
      say(links, linkProblems(down), "alarm");
      loops.show(page.loops, "No loop matches.");
      pages.show(page.matched);
    },
  };
}
