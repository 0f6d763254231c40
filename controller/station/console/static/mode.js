// A loop's mode: what it is, why, and the buttons that request another.

import { button, el, fill, say, segments } from "./dom.js";
import { change } from "./entry.js";
import { capital } from "./format.js";
import { standingBy } from "./owner.js";
import { tripAdvice } from "./trip.js";

const MODES = new Map([
  ["off", "The loop will write nothing to the plant."],
  ["manual", "The outputs will hold until an operator moves them."],
  ["shadow", "The loop will compute its moves and write nothing to the plant."],
  ["auto", "The loop will move its outputs by itself."],
]);

export const modeText = (loop) => (standingBy(loop) ? "Standby" : capital(loop.mode));

export function modeBlock(loopName, refresh) {
  let loop;
  const [actual, requested] = [el("span.reading.live"), el("span.unseen")];
  const [reason, outcome] = [el("p.note"), el("p.note", { role: "status" })];
  const trip = tripAdvice();
  const request = (mode) => {
    const [tag, actualTag] = [`${loopName}.RequestedMode`, `${loopName}.Mode`];
    const futile = mode === loop.requested_mode && loop.trip?.possible === false;
    const effect = futile ? "A fault is still there, so the loop cannot keep that mode yet." : MODES.get(mode);
    const question = (seen) => `Request ${mode} for ${loopName}, which is in ${seen[actualTag]}? ${effect}`;
    const seen = { [tag]: loop.requested_mode, [actualTag]: loop.mode };
    change({ tag, value: mode, seen, question, outcome, refresh, done: `Done: ${mode} is requested.` });
  };
  const modes = segments("Requested mode", [...MODES.keys()].map((mode) => [mode, capital(mode)]), request);
  modes.element.classList.add("grow");
  const abort = button("Abort test", () => change({ tag: `${loopName}.PlantTest.Abort`, value: true, outcome, refresh }));
  const controls = el("fieldset.row", {}, el("span.muted", {}, "Requested"), requested, modes.element, abort);
  const heading = el(".row.heading", {}, el("h2.grow", {}, "Mode"), actual);

  function show(latest, mayOperate) {
    loop = latest;
    controls.disabled = !mayOperate;
    abort.hidden = !["starting", "running"].includes(loop.plant_test);
    modes.press(loop.requested_mode);
    fill(requested, loop.requested_mode);
    fill(actual, modeText(loop));
    trip.show(loop);
    // Those have a place of their own on the page.
    const others = loop.abnormal_reasons.filter(({ kind }) => !["trip", "alarm", "link", "scan"].includes(kind));
    if (others.length) say(reason, others.map(({ text }) => text).join(" · "), "warning");
    else say(reason, loop.trip ? "" : loop.reason);
  }
  return { element: el("section.block.whole", { "aria-label": "Mode" }, heading, controls, trip.element, reason, outcome), show };
}
