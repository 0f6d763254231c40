// After a trip: what failed, what is held, what to do, and when the loop can resume.

import { el, fill } from "./dom.js";
import { capital } from "./format.js";

export function tripAdvice() {
  const element = el("dl.trip", { "aria-label": "Trip" });
  function show({ trip, requested_mode: mode }) {
    element.hidden = !trip;
    if (!trip) return;
    const rows = [["Held", trip.held], ["Do now", trip.action], [`${capital(mode)} again`, trip.resume]];
    const parts = rows.flatMap(([title, text]) => [el("dt", {}, title), el("dd", {}, text)]);
    fill(element, el("dt.warning", {}, "Tripped: "), el("dd", {}, trip.failed), ...parts);
  }
  return { element, show };
}
