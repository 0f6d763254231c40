// Round places along an axis, each as { at, label }.

import { isoTime, plain } from "./format.js";

const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
const TIME_STEPS = [
  ...[0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30],
  ...[1, 2, 5, 10, 15, 30].map((n) => n * MINUTE),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 7, 14, 28, 56, 112, 224].map((n) => n * DAY),
];

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

/** At most `most` steps of 1, 2 or 5 times a power of ten. */
export function valueTicks([low, high], most) {
  const least = (high - low) / most;
  const step = [1, 2, 5, 10].map((n) => n * 10 ** Math.floor(Math.log10(least))).find((each) => each >= least);
  return multiples(step, low, high).map((at) => ({ at, label: plain(at) }));
}

/** Round on a clock that is `offset` seconds ahead of UTC. The first of each day has its `date` too. */
export function timeTicks(from, to, offset, most) {
  const step = TIME_STEPS.find((each) => each >= (to - from) / most) ?? TIME_STEPS.at(-1);
  const times = multiples(step, from + offset, to + offset);
  const texts = times.map((time) => isoTime(time + 0.01));
  return times.map((time, i) => {
    const [day, clock] = texts[i].split(" ");
    if (step >= DAY) return { at: time - offset, label: day, date: "" };
    const label = clock.slice(0, step >= MINUTE ? 5 : step >= 1 ? 8 : 10);
    return { at: time - offset, label, date: texts[i - 1]?.startsWith(day) ? "" : day };
  });
}
