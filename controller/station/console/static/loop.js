import { alarmList } from "./alarms.js";
import { get, loopPath } from "./api.js";
import { el, fill, say } from "./dom.js";
import { faceplate } from "./faceplate.js";
import { count, dateTime, duration, plain } from "./format.js";
import { ownerBlock } from "./owner.js";
import { trend } from "./trend.js";
import { tuning } from "./tuning.js";

function facts(loop) {
  const scans = `${count(loop.scans)} scans, ${count(loop.overruns)} overruns`;
  const scheduled = loop.schedule ? ` at ${loop.schedule.on} = ${plain(loop.schedule.value)}` : "";
  const law = loop.law ? loop.law + scheduled : "no law yet";
  return [law, `every ${duration(loop.period_s)}`, `plant ${loop.plant}`, scans].join(" · ");
}

function trouble(loop, { plants }) {
  if (loop.scanned_at === null) return "This loop has not been scanned yet.";
  if (!loop.scanning) return `The last scan was at ${dateTime(loop.scanned_at)}. The values shown are stale.`;
  const link = plants.find((plant) => plant.name === loop.plant);
  return link && !link.up ? `No link to ${link.name} (${link.reason}). The values shown are stale.` : "";
}

export function loopView(refresh, name) {
  const [subtitle, warning] = [el("span.muted.grow"), el("p.note", { role: "alert" })];
  const face = faceplate(name, refresh);
  const owner = ownerBlock(name, refresh);
  const history = trend(name);
  const alarms = alarmList(refresh, { oneLoop: true });
  const settings = tuning(name, refresh);
  const audit = el("a", { href: `#/audit/${encodeURIComponent(name)}` }, "Audit trail");
  const left = el("", {}, face.element);
  alarms.element.hidden = true;

  return {
    title: name,
    element: el(
      ".column",
      {},
      el(".row.heading.wrap", {}, el("h1", {}, name), subtitle, audit),
      warning,
      el(".loop", {}, left, el(".column", {}, alarms.element, owner.element, history.element, settings.element)),
    ),
    load: () => Promise.all([get(loopPath(name)), get("alarms", { loop: name })]),
    show([loop, listed], status) {
      const mine = loop.ownership?.here ?? true;
      fill(subtitle, facts(loop));
      say(warning, trouble(loop, status), "warning");
      left.classList.toggle("stale", warning.textContent !== "");
      face.show(loop, status.role !== "viewer" && mine);
      owner.show(loop.ownership, status.role);
      alarms.element.hidden = listed.alarms.length === 0;
      alarms.show(listed.alarms, status);
      settings.show(loop.settings, status.role === "engineer" && mine);
      history.follow(loop);
    },
    close: history.close,
  };
}
