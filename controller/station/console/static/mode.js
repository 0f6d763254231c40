// A loop's mode: what it is, why, and the buttons that request another.

import { button, el, fill, say, segments } from "./dom.js";
import { change } from "./entry.js";
import { capital } from "./format.js";
import { standingBy } from "./owner.js";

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
  const request = (mode) => {
    const [tag, actualTag] = [`${loopName}.RequestedMode`, `${loopName}.Mode`];
    const question = (seen) => `Request ${mode} for ${loopName}, which is in ${seen[actualTag]}? ${MODES.get(mode)}`;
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
    const givenUp = loop.given_up.length ? `limits given up: ${loop.given_up.join(", ")}` : "";
    const yielding = loop.yielding.length ? `setpoints given up: ${loop.yielding.join(", ")}` : "";
    // A trip's reason outlasts its fault, and must not be read as the present state.
    const trip = `Tripped: ${loop.reason} · press ${capital(loop.requested_mode)} to resume`;
    say(reason, [loop.tripped ? trip : loop.reason, givenUp, yielding].filter(Boolean).join(" · "), "warning");
  }
  return { element: el("section.block.whole", { "aria-label": "Mode" }, heading, controls, reason, outcome), show };
}
