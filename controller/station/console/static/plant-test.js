// A test in auto: its size, the upset to expect, starting it, and following it to its end.

import { button, el, fill, flag, say } from "./dom.js";
import { change } from "./entry.js";
import { capital, duration, fixed, parseNumber, plain, resolution, withUnit } from "./format.js";
import { mayAct } from "./fields.js";
import { jobRunner, plainly, unfinished, warnings } from "./jobs.js";
import { listed } from "./table.js";

const FIELDS = { amplitude: "Dither", band: "Abort beyond", duration: "Length", "switching-time": "Switching time" };

export const isActive = (test) => ["starting", "running", "returning"].includes(test.state);

/** The fields for a plan's options. An empty name stands for all other signals, in percent. */
function sizes(loop, ditherable, given, oninput) {
  const fields = [];
  function field(option, name, label, placeholder = "") {
    const own = [given[option] ?? []].flat().find((text) => (text.includes("=") ? text.split("=")[0] : "") === name);
    const value = own?.split("=").at(-1).replace(name ? "" : /%$/, "") ?? "";
    const input = el("input", { "aria-label": label, value, placeholder, autocomplete: "off", maxLength: 40, oninput });
    fields.push({ option, name, label, input });
    return input;
  }
  const signals = [...[...loop.cv, ...loop.mv].filter(({ name }) => ditherable.includes(name)), ...loop.cv.filter(({ name }) => !ditherable.includes(name))];
  const row = (title, ...inputs) => el("tr", {}, el("td.prose", {}, ...title), ...inputs.map((input) => el("td", {}, input)));
  const rows = signals.map((signal) => {
    const { name, unit } = signal;
    const dither = ditherable.includes(name) && field("amplitude", name, `Dither on ${name}`);
    return row([name, " ", el("span.muted", {}, unit)], dither, loop.cv.includes(signal) && field("band", name, `Abort band of ${name}`, "default"));
  });
  if (signals.length > 2) rows.unshift(row(["All others, ", el("span.muted", {}, "% of span")], field("amplitude", "", "Dither on the others, in percent"), field("band", "", "Abort band of the others, in percent", "default")));
  const titles = ["Signal", "Dither ±", "Abort beyond ±"].map((title) => el("th", { scope: "col" }, title));
  const grid = el("table", { "aria-label": "Size of the test" }, el("thead", {}, el("tr", {}, ...titles)), el("tbody", {}, ...rows));
  const time = (option, example, label) => el("label.row", {}, el("span.grow", {}, `${FIELDS[option]}, such as ${example}`), field(option, "", label, "default"));
  const times = [time("duration", "2 h", "Length of the test"), time("switching-time", "5 min", "Switching time")];

  /** Throws, with what to tell the engineer. */
  function options() {
    const found = {};
    for (const { option, name, label, input } of fields) {
      const typed = input.value.trim();
      if (!typed) continue;
      try {
        (found[option] ??= []).push(["duration", "switching-time"].includes(option) ? typed : name ? `${name}=${parseNumber(typed)}` : `${parseNumber(typed)}%`);
      } catch (error) {
        throw new Error(`${label}: ${error.message}.`);
      }
    }
    if (!found.amplitude) throw new Error("Give at least one signal a dither. Start with the size of the swings that loads would cause without control.");
    return found;
  }
  return { element: el(".column", {}, el(".scroll", {}, grid), ...times), options };
}

function upset(loop, plan) {
  const rows = [...loop.cv, ...loop.mv].map((signal) => ({ ...(plan.cv[signal.name] ?? plan.mv[signal.name]), signal })).filter((row) => row.expected);
  rows.sort((a, b) => (a.amplitude === null) - (b.amplitude === null)); // the dithered ones first
  const range = (ends, { signal }) => ends.map((end) => fixed(end, resolution(signal))).join(" to ");
  const columns = [
    { title: "Signal", style: ".prose", cell: (row) => [row.signal.name, row.amplitude !== null && el("p.muted", {}, withUnit(`±${plain(row.amplitude)}`, row.unit))] },
    { title: "Expected", style: ".prose", cell: (row) => el("strong", {}, range(row.expected, row)) },
    { title: "Band or limits", style: ".prose", cell: (row) => range(row.band ?? row.limits, row) },
  ];
  const timing = `It takes ${duration(plan.duration_s)}, and switches at most every ${duration(plan.switching_time_s)}. Loads and noise come on top of these figures.`;
  return [el("p", {}, timing), ...warnings(plan.warnings, FIELDS), listed("Expected upset", columns, rows)];
}

export function testPanel(name, refresh) {
  let loop, test, job, plan, form, layout;
  let edited = false; // since the plan that is shown was asked for
  const [planner, grader] = [jobRunner("Rehearsing", refresh, FIELDS), jobRunner("Grading", refresh)];
  const [state, outcome, hint, stale] = [el("span.live"), el("p.note", { role: "status" }), el("p.muted"), el("p.note")];
  const [bar, facts, ending] = [el("progress", { max: 100, "aria-label": "Progress of the test" }), el("p.live"), el("p.note")];
  const tag = (part) => `${name}.PlantTest.${part}`;

  const abort = button("Abort test", () => change({ tag: tag("Abort"), value: true, outcome, refresh }));
  const question = (seen) => `End test ${seen[tag("Name")]} of ${name} now, and count it as complete?`;
  const finish = button("Finish now", () => change({ tag: tag("Finish"), value: true, seen: { [tag("Name")]: test.name }, question, outcome, refresh }));
  const grade = button("Grade so far", () => grader.start("grades", name, {}));
  const running = el(".column", {}, bar, facts, el(".row.wrap", {}, abort, finish, grade));

  const start = button("Start the test", () => {
    const details = el(".column", { role: "status" }, ...upset(loop, plan));
    const question = `Start this test of ${name}? The loop stays in auto, and its outputs will move.`;
    change({ tag: tag("Start"), route: [`jobs/${job.id}/apply`], question, details, outcome, refresh, done: "Done: the test has started." });
  });
  start.classList.add("primary");
  const [fields, expected] = [el(), el(".column")];
  const planned = el(".column", {}, el("h3", {}, "Expected upset"), expected, el(".row", {}, start));
  const setup = el("form.column", {}, fields, el(".row", {}, el("button", {}, "Show the expected upset")));
  setup.onsubmit = async (event) => {
    event.preventDefault();
    say(outcome, "");
    try {
      const options = form.options();
      edited = job?.id ?? true;
      await planner.start("plan", name, options);
    } catch (error) {
      say(outcome, error.message, "alarm");
    }
  };

  /** Returns the test's grades, if there are any. */
  function show(latest, model, jobs, status) {
    [loop, test, job] = [latest, model.test, jobs.plan];
    const [active, engineer] = [isActive(test), mayAct(loop, status, "engineer")];
    if (layout !== (layout = JSON.stringify([loop.cv.map((cv) => cv.name), model.ditherable]))) {
      form = sizes(loop, model.ditherable, job?.options ?? {}, () => {
        edited = job?.id ?? true;
        planned.hidden = true;
      });
      fields.replaceChildren(form.element);
    }
    fill(state, test.state === "aborted" ? flag("warning", "Aborted") : test.name && capital(test.state));
    say(ending, test.outcome && plainly(test.outcome), "warning");
    running.hidden = !active;
    bar.value = test.progress;
    const [returning, done] = [test.state === "returning", `${Math.floor(test.progress)} %`];
    if (returning) fill(facts, `It ended at ${done}. The outputs are heading back to where they were.`);
    else fill(facts, `${done} done, ${duration(test.left_s)} to go. `, test.in_auto ? `Dither now: ${test.dither || "none"}.` : "This test is in manual.");
    abort.hidden = returning || !mayAct(loop, status, "operator");
    finish.hidden = grade.hidden = !engineer || test.state !== "running";
    grade.disabled = unfinished(jobs.grades);

    const obstacle = !(loop.ownership?.here ?? true) ? "Tests are started on the host that owns the loop." : !engineer ? "Only an engineer may start a test." : loop.mode !== "auto" ? "This needs the loop in auto. For a test in manual, use steadyloop excite." : "";
    fill(hint, active ? "" : obstacle || "It adds a small signal, the dither, to setpoints or MV targets. The law keeps every limit.");
    setup.hidden = active || Boolean(obstacle);
    const current = !setup.hidden && edited !== job?.id;
    plan = planner.show(current ? job : undefined, status)?.plan;
    planned.hidden = !plan || Boolean(job.outdated);
    say(stale, plan && job.outdated && plan.name !== test.name ? `${capital(job.outdated)}. Show the expected upset again.` : "");
    if (plan) fill(expected, ...upset(loop, plan));
    const graded = jobs.grades?.outdated ? undefined : jobs.grades;
    return grader.show(graded, status)?.grades;
  }
  const heading = el(".row", {}, el("h2.grow", {}, "Test in auto"), state);
  return { element: el("section.panel.step", { "aria-label": "Test in auto" }, heading, ending, hint, running, grader.element, setup, planner.element, stale, planned, outcome), show };
}
