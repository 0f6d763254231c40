// A loop's model: its step responses, beside the test and the refit that keep it true.

import { get, loopPath } from "./api.js";
import { el, fill, segments } from "./dom.js";
import { clockTime, plain, rough } from "./format.js";
import { matrix } from "./matrix.js";
import { recall, remember } from "./place.js";
import { isActive, testPanel } from "./plant-test.js";
import { refitPanel } from "./refit.js";
import { trend } from "./trend.js";

const MOST_TRENDED = 3; // CVs, and as many MVs
const REDRAW_SHARE = 0.02; // of a schedule's span

/** Chooses between a schedule's present point and its fixed ones. */
function pointChooser(refresh) {
  let [chosen, layout, buttons, followed] = [recall("at")];
  const [element, present, holder] = [el(".row.wrap"), el("span.live"), el(".scroll")];
  element.append(present, holder);
  function choose(value) {
    chosen = value;
    remember({ at: value });
    refresh();
  }

  /** Returns where to show the model. `proposedAt` is the default, if there is one. */
  function show(schedule, points, proposedAt) {
    element.hidden = !schedule;
    if (!schedule) return undefined;
    if (layout !== (layout = points.join())) {
      buttons = segments("Point of the schedule", [["now", "Now"], ...points.map((at) => [String(at), plain(at)])], choose);
      holder.replaceChildren(buttons.element);
    }
    const [{ on, value }, first, last] = [schedule, points[0], points.at(-1)];
    const beyond = value !== null && (value < first || value > last) ? ", beyond the points" : "";
    fill(present, value === null ? `${on} is not known` : `${on} is ${rough(value)} now${beyond}`);
    const shown = chosen === "now" || points.map(String).includes(chosen) ? chosen : String(proposedAt ?? "now");
    buttons.press(shown);
    if (value !== null && !(Math.abs(value - followed) <= REDRAW_SHARE * (last - first))) followed = value;
    return shown === "now" ? followed : Number(shown);
  }
  return { element, show };
}

export function modelTab(name, refresh, shared) {
  let trended, plot;
  const dithered = new Set();
  const [responses, point, test, refit] = [matrix(name, refresh), pointChooser(refresh), testPanel(name, refresh), refitPanel(name, refresh)];
  const key = (style, text) => el("span", {}, el(`i${style}`), text);
  const [proposedKey, about, following] = [key(".proposed", "Proposed"), el("span.about"), el()];
  const heading = el(".toolbar", {}, el("h2.grow", {}, "Step responses"), point.element);
  const panel = el("section.panel", { "aria-label": "Step responses" }, heading, responses.element, el(".key", {}, key(".present", "Present"), proposedKey, about));
  const page = el(".model", {}, el(".column", {}, panel, following, shared.alarms), el(".column.steps", {}, test.element, refit.element));
  const none = el("p.note", { hidden: true }, "This loop has no model yet. Test it in manual with steadyloop excite, and fit one with steadyloop identify.");

  function follow(loop, model) {
    following.hidden = !isActive(model.test);
    if (following.hidden) return;
    for (const part of model.test.dither.split(", ")) dithered.add(part.split(" ")[0]);
    const first = (signals) => signals.map((signal) => signal.name).sort((a, b) => dithered.has(b) - dithered.has(a)).slice(0, MOST_TRENDED);
    trended = [loop.cv, loop.mv].flatMap(first);
    if (!plot) following.append((plot = trend(name, { picked: () => trended })).element);
    plot.follow(loop);
  }

  function show(loop, status, data) {
    if (!data) return;
    const [model, { jobs: listed }] = data;
    [none.hidden, page.hidden] = [model.has_model, !model.has_model];
    if (!model.has_model) return;
    const jobs = Object.fromEntries(listed.toReversed().map((job) => [job.kind, job]));
    const [ofTest, proposal] = [test.show(loop, model, jobs, status), refit.show(loop, model, jobs, status)];
    const pending = proposal?.changed && !jobs.refit.outdated;
    const at = point.show(loop.schedule, model.points, proposal?.at);
    const ofRefit = proposal && (proposal.at === null || proposal.at === at) && (pending || !ofTest || jobs.refit.asked_at > jobs.grades.asked_at);
    const graded = ofRefit ? proposal.channels : (ofTest ?? []);
    const grades = new Map(graded.map((each) => [`${each.cv}.${each.input ?? each.mv}`, each]));
    proposedKey.hidden = !(pending && ofRefit);
    responses.show(loop, { at, job: proposedKey.hidden ? undefined : jobs.refit.id, grades, version: model.revision });
    const source = graded.length ? `Grades are from ${ofRefit ? "the refit" : "the test, as it was"} at ${clockTime(jobs[ofRefit ? "refit" : "grades"].asked_at)}.` : "Grades come from the refits that were applied here.";
    const curved = model.transformed.length ? ` ${model.transformed.join(", ")}: in transformed units.` : "";
    fill(about, `Each is the answer to a step of 1, with its gain. ${source}${curved}`);
    follow(loop, model);
  }
  return {
    element: el("", {}, none, page),
    load: () => Promise.all([get(`${loopPath(name)}/model`), get("jobs", { loop: name })]),
    show,
    close: () => plot?.close(),
  };
}
