// A refit: asking for one, its proposal and predicted benefit, applying it, and going back.

import { loopPath } from "./api.js";
import { button, dateField, el, fill, flag, say } from "./dom.js";
import { change } from "./entry.js";
import { mayAct } from "./fields.js";
import { capital, count, dateTime, duration, plain, rough } from "./format.js";
import { jobRunner, remote, warnings } from "./jobs.js";
import { changesPart } from "./preview.js";
import { listed } from "./table.js";

const FIELDS = { from: "Data from", at: "Point to refit", "max-sensitivity": "Max. sensitivity" };
const MEASURES = { error: "Error", effort: "Effort", peak_sensitivity: "Peak sensitivity" };

function benefitTable({ present, proposed }) {
  const rows = [
    ...Object.entries(MEASURES).map(([key, title]) => [title, present[key], proposed[key]]),
    ...Object.keys(present.deviation).map((cv) => [`Spread of ${cv}`, present.deviation[cv], proposed.deviation[cv]]),
  ];
  const figure = (value) => (value === null ? flag("warning", "Unstable") : rough(value));
  const difference = ([, was, now]) => (was && now !== null ? `${now > was ? "+" : ""}${Math.round(100 * (now / was - 1))} %` : "");
  const columns = [
    { title: "Predicted", style: ".prose", cell: (row) => row[0] },
    { title: "Present", style: ".number", cell: (row) => figure(row[1]) },
    { title: "Proposed", style: ".number", cell: (row) => figure(row[2]) },
    { title: "Change", style: ".number", cell: (row) => el("strong", {}, difference(row)) },
  ];
  return listed("Predicted benefit", columns, rows);
}

function summary(proposal, loop) {
  const { channels, scans, at } = proposal;
  const point = at === null ? "" : ` near ${loop.schedule?.on} = ${plain(at)}`;
  const data = `From ${count(scans)} scans${point}, in the ${duration(proposal.to - proposal.from)} from ${dateTime(proposal.from).slice(0, 16)}.`;
  if (proposal.changed) return `It replaces ${count(channels.filter((each) => !each.kept).length)} of ${count(channels.length)} channels. ${data}`;
  const unsure = channels.filter((each) => !["good", "fair"].includes(each.grade) && loop.mv.some((mv) => mv.name === each.input) && each.present_gain);
  return `No change is proposed: ${unsure.length ? "the data cannot judge every channel. A test in auto gives data that can" : "the data bears the present model out"}. ${data}`;
}

function cautions({ channels, warnings: said }) {
  const reversed = channels.filter((each) => !each.kept && each.gain * each.present_gain < 0).map((each) => `${each.input} to ${each.cv}`);
  return warnings(reversed.length ? [`the gain changes its sign for ${reversed.join(", ")}`, ...said] : said, FIELDS);
}

export function refitPanel(name, refresh) {
  let job, proposal, changes;
  let from = null;
  const [runner, fetchChanges] = [jobRunner("Refitting", refresh, FIELDS), remote(refresh)];
  const [hint, result, last, outcome, trouble] = [el("p.muted"), el(".column"), el("p"), el("p.note", { role: "status" }), el("p.note")];
  const keep = el("input", { type: "checkbox" });
  const point = el("select", { "aria-label": FIELDS.at });
  const date = dateField(FIELDS.from, (time) => (from = time));
  const bound = el("input", { placeholder: "default", autocomplete: "off", maxLength: 40 });
  const form = el("form.row.wrap", {}, date.element, point, el("label.row", {}, FIELDS["max-sensitivity"], bound), el("label.row", {}, keep, "Keep the tuning"), el("button", {}, "Refit"));
  form.onsubmit = (event) => {
    event.preventDefault();
    say(outcome, "");
    const typed = { from: from && String(from), at: point.value, "max-sensitivity": bound.value.trim().replace(",", ".") };
    runner.start("refit", name, { ...Object.fromEntries(Object.entries(typed).filter(([, text]) => text)), "keep-tuning": keep.checked });
  };

  function write(route, question, { changes: rows, count: total }, done, ...more) {
    const rest = total > rows.length && el("p", {}, `And ${count(total - rows.length)} more.`);
    const details = el(".column", { role: "status" }, ...more, ...changesPart(rows), rest);
    change({ tag: `${name}.Tuning.Model`, route, question: `${question} The loop keeps its mode, and its outputs do not jump.`, details, outcome, refresh, done });
  }
  const apply = button("Apply", () => write([`jobs/${job.id}/apply`], `Give ${name} the proposed model and tuning?`, changes.proposed, "Done: the proposed model is in use.", ...cautions(proposal)));
  apply.classList.add("primary");
  const back = button("Go back", () => write([`${loopPath(name)}/model/back`, { revision: changes.revision }], `Give ${name} its earlier model and tuning?`, changes.back, "Done: the earlier model is in use."));

  /** Returns the latest proposal, if it is for the present model or has become that. */
  function show(loop, model, jobs, status) {
    job = jobs.refit;
    const engineer = mayAct(loop, status, "engineer");
    form.hidden = !engineer;
    const elsewhere = !(loop.ownership?.here ?? true) && "Models are refitted on the host that owns the loop.";
    fill(hint, elsewhere || (engineer ? "It proposes a model from the journal, and changes nothing. Without a date it uses the latest test, or else the latest scans." : "Only an engineer may refit."));
    point.hidden = !model.points.length;
    fill(point, el("option", { value: "" }, "The point with most data"), ...model.points.map((at) => el("option", { value: at }, `${loop.schedule?.on} = ${plain(at)}`)));

    proposal = runner.show(job, status);
    const fetched = fetchChanges(`${loopPath(name)}/model/changes`, { job: proposal && job.id }, model.revision);
    changes = fetched.value;
    say(trouble, fetched.error, "warning");
    const [open, applied] = [proposal && !job.outdated, changes?.proposed?.count === 0];
    hint.hidden = Boolean(open) && engineer;
    if (open) fill(result, el("p", {}, summary(proposal, loop)), proposal.benefit && benefitTable(proposal.benefit), ...cautions(proposal));
    else fill(result, proposal && changes && el("p.note", {}, applied ? "The last proposal is in use." : `${capital(job.outdated)}. Refit again.`));
    apply.hidden = !(engineer && open && changes?.proposed);
    back.hidden = !(engineer && changes?.back);
    const { user, time } = changes?.last ?? {};
    const compare = `#/health/${encodeURIComponent(name)}?compare=around&at=${time?.toFixed(3)}`;
    fill(last, ...(time ? [`${user} last changed the model at ${dateTime(time)}. `, el("a", { href: compare }, "Before and after")] : []));
    return open || applied ? proposal : undefined;
  }
  const actions = el(".row", {}, apply, back);
  return { element: el("section.panel.step", { "aria-label": "Refit" }, el("h2", {}, "Refit"), hint, form, runner.element, result, trouble, actions, outcome, last), show };
}
