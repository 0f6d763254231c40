import { el } from "./dom.js";

/** A moving pointer on a fixed scale, with a band and marks for where it should be and is heading. Null hides a part. */
export function gauge([low, high], { pointer = null, target = null, heading = null, band = null }) {
  const percent = (value) => Math.min(Math.max((100 * (value - low)) / (high - low), 0), 100);
  const part = (name, from, to) => {
    const element = el(`.${name}`);
    element.style.left = `${percent(from).toFixed(1)}%`;
    if (to !== undefined) element.style.right = `${(100 - percent(to)).toFixed(1)}%`;
    return element;
  };
  return el(
    ".gauge",
    { "aria-hidden": true },
    band && part("band", band[0] ?? low, band[1] ?? high),
    target !== null && part("target", target),
    heading !== null && part("heading", heading),
    pointer !== null && part("pointer", pointer),
  );
}

// The share of a bar that lies beyond each limit, so that an excursion shows.
const BEYOND = 0.15;

/** A signal's limits, with null for an open end. */
export const limitsOf = (signal) => signal.limits ?? signal.zone ?? [null, null];

/** What a signal's bar spans between its margins. An open end takes the end of the signal's scale. */
export function barEnds(signal) {
  const [low, high] = limitsOf(signal).map((end, i) => end ?? signal.scale[i]);
  return low === null || high === null || low < high ? [low, high] : signal.range;
}

/** Limits lie at the same two places in every bar, so that a column of them reads as one picture. */
export function limitBar(signal, value) {
  const [low, high] = barEnds(signal);
  if (low === null || high === null) return null;
  const margin = ((high - low) * BEYOND) / (1 - 2 * BEYOND);
  const limits = limitsOf(signal);
  return gauge([low - margin, high + margin], {
    pointer: value,
    target: signal.setpoint ?? signal.ideal ?? null,
    heading: signal.target ?? null,
    band: limits.some((end) => end !== null) ? limits : null,
  });
}
