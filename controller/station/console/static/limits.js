// The limits that hold a unit, the dearest first.

import { button, el, fill, flag } from "./dom.js";
import { NO_VALUE, plain, rough } from "./format.js";
import { table } from "./table.js";

function tighter({ tighter: is, file, cost_of_tightening: cost }) {
  if (!is) return [];
  const mark = el("span.mark", {}, `Tighter than the file${file === null ? ", which has none" : `'s ${plain(file)}`}`);
  return [mark, cost > 0 && el("p.muted", {}, `That costs up to ${rough(cost)} per hour.`)];
}

const holdsBack = ({ holds_back: cvs }) => cvs.length > 0 && el("p", {}, flag("warning", `Holds back ${cvs.join(", ")}`));

export function limitList(choose) {
  const price = (key) => (limit) => (limit.active ? rough(limit[key]) : NO_VALUE);
  const columns = [
    {
      title: "Limit",
      style: ".prose",
      cell: (limit) => [button(limit.signal, () => choose(limit.signal)), ` ${limit.constraint} ${plain(limit.value)} `, ...tighter(limit), holdsBack(limit)],
    },
    { title: "Per 1 % of range", style: ".number.live", cell: price("cost_per_percent") },
    { title: "Per unit", style: ".number.live", cell: price("shadow_price") },
  ];
  const list = table("Limits by cost", columns, (limit) => `${limit.signal} ${limit.constraint}`);
  const total = el("span.muted.live");
  const heading = el(".toolbar", {}, el("h2.grow", {}, "What the limits cost per hour"), total);
  const element = el("section.panel.limits", { "aria-label": "Limits" }, heading, list.element);

  function show(loop) {
    element.hidden = !loop.optimises;
    fill(total, loop.cost_rate ? `Cost now: ${rough(loop.cost_rate)} per hour` : "");
    list.show(loop.limits, "No limit holds the unit.");
  }
  return { element, show };
}
