// The trend's controls and its window in time. chart.js draws it.

import { Refused, SLOW_TIMEOUT_MS, address, get, loopPath } from "./api.js";
import { LONGEST_S, SHORTEST_S, chart } from "./chart.js";
import { button, dateField, el, fill, say, segments } from "./dom.js";
import { capital, duration } from "./format.js";
import { limitsOf } from "./gauge.js";
import { recallNumber, remember } from "./place.js";

const SPANS = [60, 600, 3600, 8 * 3600, 86400, 7 * 86400];
const LATEST = 32e9;
const POINTS = 600;
const LONGEST_REST_MS = 3000;
// The forecast gets at most this share of the history's width.
const AHEAD_SHARE = 0.33;
const MARGIN_SHARE = 0.05;

/** At least 60 scans, and more than a minute unless the loop is fast. */
export const firstSpan = (period) => SPANS.slice(period < 1 ? 0 : 1).find((s) => s >= 60 * period) ?? SPANS.at(-1);

const premises = ({ mode, alarms, cv, mv }) => JSON.stringify([mode, alarms, [...cv, ...mv].map(limitsOf)]);

const key = (style, text) => el("span", {}, el(`i${style}`), text);

/** `picked()` names the signals to show; without it, all are. */
export function trend(name, { picked } = {}) {
  let loop;
  let span = recallNumber("span", LONGEST_S);
  span &&= Math.max(span, SHORTEST_S);
  let end = recallNumber("until", LATEST); // null follows the present
  let shown; // the window last asked for
  let shownAt; // and the present at that time
  let [round, busy, dueAt, restUntil] = [0, false, 0, 0];

  const note = el("p.note", { role: "status" });
  const targetKey = key(".target", "Target ◁");
  const zone = el("span.grow.number");
  const plot = chart((from, to) => move(to - from, to));
  const download = el("a.button", { download: "" }, "CSV");
  const spans = segments("Span", SPANS.map((s) => [s, duration(s)]), (s) => move(s, null));
  const live = button("Live", () => move(span, end === null ? shown.to : null));
  const date = dateField("Until", (time) => move(span, time));
  date.show(end);
  const step = (text, label, action) => button(text, () => shown && action(), { "aria-label": label, title: label });
  const zoom = (factor) => move(span * factor, end === null ? null : end + (span * (factor - 1)) / 2);
  const steps = el(
    ".segments",
    {},
    step("‹", "Earlier", () => move(span, shown.to - span / 2)),
    step("−", "Zoom out", () => zoom(2)),
    step("+", "Zoom in", () => zoom(0.5)),
    step("›", "Later", () => move(span, shown.to + span / 2 < loop.now ? shown.to + span / 2 : null)),
  );

  function move(newSpan, newEnd) {
    span = Math.min(Math.max(newSpan, SHORTEST_S), LONGEST_S);
    end = newEnd === null ? null : Math.min(Math.max(newEnd, 1e9), LATEST); // as far as the station reads times
    remember({ span: Number(span.toFixed(3)), until: end && end.toFixed(3) });
    if (document.activeElement !== date.input) date.show(end);
    if (loop) load();
  }

  async function load() {
    const mine = ++round;
    const to = end ?? loop.now;
    shown = { from: Math.max(to - span, 0), to };
    [busy, shownAt] = [true, loop.now];
    // A long window gains nothing from a refresh until the present has moved on by a point.
    dueAt = loop.now + span / POINTS;
    spans.press(span);
    live.setAttribute("aria-pressed", end === null);
    download.href = address(`${loopPath(name)}/history.csv`, shown);
    const names = picked?.();
    const among = (signals) => signals.filter((signal) => names?.includes(signal.name) ?? true);
    const signals = names?.join();
    plot.element.hidden = signals === "";
    try {
      if (signals === "") return say(note, "Tick a signal in the table to see its trend.");
      const [history, forecast] = await Promise.all([
        get(`${loopPath(name)}/trend`, { ...shown, points: POINTS, signals }, SLOW_TIMEOUT_MS),
        to >= loop.now ? get(`${loopPath(name)}/forecast`, { signals }).catch(() => null) : null,
      ]);
      if (mine !== round || plot.held()) return;
      const planned = forecast?.time.length ? forecast.time.at(-1) - loop.now : 0;
      const ahead = end === null ? Math.min(Math.max(planned, MARGIN_SHARE * span), AHEAD_SHARE * span) : 0;
      const began = performance.now();
      const part = { ...loop, cv: among(loop.cv), mv: among(loop.mv), dv: among(loop.dv) };
      plot.draw({ loop: part, history, forecast: planned ? forecast : null, from: shown.from, to: to + ahead });
      // A slow device must have time left for the operator between two drawings.
      restUntil = performance.now() + Math.min(4 * (performance.now() - began), LONGEST_REST_MS);
      fill(zone, `${loop.lock_step ? "The plant's time" : "Times"} in ${plot.zone()}`);
      say(note, history.time.length ? "" : "The journal has nothing for this time.");
    } catch (error) {
      if (mine !== round) return;
      dueAt = 0;
      say(note, error instanceof Refused ? capital(error.message) : "The trend could not be updated.", "warning");
    } finally {
      if (mine === round) busy = false;
    }
  }

  function follow(latest) {
    // A long window is seldom redrawn, but must not keep a plan that a trip or a new limit has ended.
    if (loop && end === null && premises(latest) !== premises(loop)) dueAt = 0;
    loop = latest;
    targetKey.hidden = !loop.optimises;
    span ||= firstSpan(loop.period_s);
    // A paused window goes on filling until the present has left it.
    const due = dueAt === 0 || ((end === null || shownAt <= end) && loop.now >= dueAt);
    if (due && !busy && performance.now() > restUntil && !plot.held()) load();
  }

  const element = el(
    "section.panel.trend",
    { "aria-label": "Trend" },
    el(".toolbar", {}, el("h2.grow", {}, "Trend"), spans.element, steps, live, download),
    note,
    plot.element,
    el(
      ".key",
      {},
      key("", "Value"),
      key(".dashed", "Setpoint or limit"),
      key(".thin", "Requested output"),
      targetKey,
      key(".dotted", "Forecast"),
      el("span", {}, "▽ Change"),
      el("span", {}, "▲ Alarm"),
      zone,
      date.element,
    ),
  );
  function close() {
    round++;
    plot.close();
  }
  return { element, follow, reload: load, close };
}
