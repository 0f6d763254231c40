// Which host of a standby pair owns a loop, and handing it to another.

import { button, el, fill, flag } from "./dom.js";
import { change } from "./entry.js";

/** Whether the loop is only tracked here, as is normal on a standby. */
export const standingBy = ({ ownership }) => Boolean(ownership?.owner && !ownership.here);

export function ownerText({ owner, here }) {
  if (!owner) return flag("alarm", "No owner");
  return here ? `${owner} (this host)` : owner;
}

export function ownerBlock(loopName, refresh) {
  const [reading, details] = [el("span.live"), el("p.muted")];
  const [hosts, outcome] = [el("fieldset.row.wrap"), el("p.note", { role: "status" })];
  const heading = el(".row.heading", {}, el("h2.grow", {}, "Owner"), reading);
  const element = el("section.panel.block", { "aria-label": "Owner", hidden: true }, heading, details, hosts, outcome);
  let latest;

  async function handOver(host) {
    const { owner, loops } = latest;
    const question = owner
      ? `Hand ${loops.join(", ")} from host ${owner} to host ${host}?`
      : `Let host ${host} control ${loops.join(", ")}? Make sure first that no other host can write to the plant.`;
    const tag = `${loopName}.Owner`;
    await change({ tag, value: host, question, outcome, refresh, done: `Host ${host} was asked to take over.` });
  }

  function show(ownership, role) {
    element.hidden = !ownership;
    if (!ownership) return;
    latest = ownership;
    const { owner, standbys, fenced, epoch } = ownership;
    fill(reading, ownerText(ownership));
    const ready = standbys.length ? `Standby: ${standbys.join(", ")}` : flag("warning", "No standby");
    fill(details, ready, fenced ? " · fenced" : " · no fence", epoch ? ` · epoch ${epoch}` : "");
    hosts.disabled = role === "viewer" || (owner !== "" && role !== "engineer");
    fill(hosts, ...standbys.map((host) => button(`Hand over to ${host}`, () => handOver(host))));
  }
  return { element, show };
}
