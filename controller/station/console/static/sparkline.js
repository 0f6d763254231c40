// The small trends in the unit's table.

import { SLOW_TIMEOUT_MS, get, loopPath } from "./api.js";
import { svg } from "./dom.js";
import { barEnds, limitsOf } from "./gauge.js";
import { firstSpan } from "./trend.js";

const POINTS = 30;
const SHORTEST_REST_MS = 3000;
const [WIDTH, HEIGHT, LIMIT_LENGTH] = [100, 20, 8];

/** Null if there is no history. It shows at least a twentieth of the bar: magnified noise looks like an upset. */
export function sparkline(signal, kind, history) {
  const { low, high } = history[kind][signal.name]?.[kind === "mv" ? "applied" : "value"] ?? { low: [], high: [] };
  const values = [...low, ...high].filter((value) => value !== null);
  if (!values.length) return null;
  const [least, most, ends] = [Math.min(...values), Math.max(...values), barEnds(signal)];
  const half = Math.max(0.55 * (most - least), ends.includes(null) ? 0 : 0.025 * (ends[1] - ends[0])) || 1;
  const y = (value) => ((HEIGHT / 2) * (1 - (value - (least + most) / 2) / half)).toFixed(1);
  const x = (i) => ((WIDTH * (history.time[i] - history.from)) / (history.to - history.from)).toFixed(1);
  const steps = low.map((value, i) => {
    if (value === null) return "";
    const [first, last] = value + high[i] < low[i - 1] + high[i - 1] ? [high[i], value] : [value, high[i]];
    return `${(low[i - 1] ?? null) === null ? "M" : "L"}${x(i)} ${y(first)}V${y(last)}`;
  });
  // Only at the right edge: the limits may have been others before.
  const limits = limitsOf(signal).map((end) => (end === null ? "" : `M${WIDTH} ${y(end)}h-${LIMIT_LENGTH}`));
  const box = { class: "spark", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": true };
  return svg("svg", box, svg("path", { class: "limit", d: limits.join("") }), svg("path", { d: steps.join("") }));
}

/** Returns a function to call with each answer about the loop. It fetches history when that is due. */
export function sparklineFeed(onhistory) {
  let [dueAt, restUntil] = [0, 0];
  return async (loop) => {
    if (loop.now < dueAt || performance.now() < restUntil) return;
    const span = firstSpan(loop.period_s);
    const window = { from: Math.max(loop.now - span, 0), to: loop.now };
    restUntil = Infinity;
    const query = { ...window, points: POINTS, only: "values" };
    const history = await get(`${loopPath(loop.name)}/trend`, query, SLOW_TIMEOUT_MS).catch(() => null);
    restUntil = performance.now() + SHORTEST_REST_MS;
    if (history?.time.length) dueAt = loop.now + span / POINTS / 2;
    // An old line must not pass for a new one.
    onhistory(history ? { ...history, ...window } : { cv: {}, mv: {}, dv: {} });
  };
}
