// Draws the trend's panes over one time axis, below a strip of alarms and changes.

import { svg } from "./dom.js";
import { count, isoTime, plain } from "./format.js";
import { timeTicks, valueTicks } from "./ticks.js";

// All in pixels.
const [LEFT, RIGHT, STRIP, AXIS] = [56, 14, 36, 38];
const [PANE_GAP, TITLE] = [12, 16];
const [PER_TIME_TICK, PER_VALUE_TICK] = [80, 22];
const NEAR = 24; // marks closer than this become one, and the pointer finds a value this far off
const FAR_OUTSIDE = 1e5;
const MOST_LINES = 8;
const MARKS = { alarm: { row: 11, shape: "l5 9h-10z" }, write: { row: 23, shape: "h5l-5 8l-5 -8z" } };

const pixel = (value) => Math.min(Math.max(value, -FAR_OUTSIDE), FAR_OUTSIDE).toFixed(1);
const text = (x, y, words, style = "") => svg("text", { x: pixel(x), y: pixel(y), class: style }, words);
const path = (style, d, more = {}) => svg("path", { class: style, d, ...more });

function line({ name, style, x, y, steps }, xOf, yOf) {
  const moves = y.map((value, i) => {
    if (value === null) return "";
    const [across, up] = [pixel(xOf(x[i])), pixel(yOf(value))];
    // A value between two gaps gets a small square, or it would not show at all.
    if ((y[i - 1] ?? null) === null) return `M${across} ${up}${(y[i + 1] ?? null) === null ? "m-1 -1h2v2h-2z" : ""}`;
    return steps === "after" ? `H${across}V${up}` : steps === "before" ? `V${up}H${across}` : `L${across} ${up}`;
  });
  return path(style, moves.join(""), { "data-name": name });
}

/** What a trace holds at one of its times, as a line of text. */
function reading({ name, x, y }, time) {
  const values = y.filter((value, i) => x[i] === time && value !== null).sort((a, b) => a - b);
  return values.length ? [`${name}: ${[...new Set([values[0], values.at(-1)].map(plain))].join(" to ")}`] : [];
}

/** The events of one kind, with those that lie within `near` seconds put together. */
function grouped(events, kind, near) {
  const groups = [];
  for (const event of events.filter((each) => each.kind === kind)) {
    if (event.time - groups.at(-1)?.time < near) groups.at(-1).events.push(event);
    else groups.push({ kind, time: event.time, events: [event] });
  }
  return groups.map((group) => ({ ...group, total: group.events.reduce((sum, event) => sum + event.count, 0) }));
}

/**
 * `room` is the height that the panes may share, and `offset` the clock's lead over UTC.
 * Returns the `element`, `timeAt(x)`, and `describe(x, y)`: the lines to show for a pointer there.
 */
export function figure({ panes, events, now, from, to, offset, width, room }) {
  const [inner, pitch] = [Math.max(width - LEFT - RIGHT, NEAR), Math.min(Math.max(room / panes.length, 80), 240)];
  const [height, bottom] = [pitch - PANE_GAP, STRIP + panes.length * pitch - PANE_GAP];
  const across = (time) => ((time - from) * inner) / (to - from);
  const timeAt = (x) => from + ((x - LEFT) * (to - from)) / inner;
  const inSight = (time) => time >= from && time <= to;
  const near = (NEAR * (to - from)) / inner;
  const times = timeTicks(from, to, offset, inner / PER_TIME_TICK);
  const marks = Object.keys(MARKS).flatMap((kind) => grouped(events.filter(({ time }) => inSight(time)), kind, near));

  function drawPane({ title, traces, range: [low, high], heading }, i) {
    const top = STRIP + i * pitch;
    // The range ends below the title, which could otherwise hide a spike.
    const up = (value) => height - ((value - low) * (height - TITLE)) / (high - low);
    const levels = valueTicks([low, high], Math.max((height - TITLE) / PER_VALUE_TICK, 4));
    const grid = [...times.map(({ at }) => `M${pixel(across(at))} 0v${height}`), ...levels.map(({ at }) => `M0 ${pixel(up(at))}h${inner}`)];
    const parts = [path("grid", grid.join("")), ...traces.map((trace) => line(trace, across, up)), text(6, 14, title, "title")];
    return [
      svg("svg", { x: LEFT, y: top, width: inner, height }, svg("rect", { width: inner, height }), ...parts),
      ...levels.map(({ at, label }) => text(LEFT - 5, top + up(at) + 4, label, "end")),
      ...(heading === null ? [] : [path("heading", `M${LEFT + inner - 2} ${pixel(top + up(heading))}l8 -5v10z`, { "data-name": "Heading for" })]),
    ];
  }

  function drawMark({ kind, time, total }) {
    const [x, { row, shape }] = [LEFT + across(time), MARKS[kind]];
    const number = total > 1 ? [text(x - 7, row + 5, total > 99 ? "99+" : String(total), "end")] : [];
    return svg("g", { class: `mark-${kind}` }, path("", `M${pixel(x)} ${row - 4}${shape}`), ...number);
  }

  function describe(x, y) {
    const time = timeAt(x);
    if (!inSight(time) || y > bottom) return [];
    if (y >= STRIP) {
      const { title, traces } = panes[Math.floor((y - STRIP) / pitch)];
      const lines = traces.filter(({ style }) => style !== "limit");
      const away = (each) => Math.abs(each - time);
      const at = lines.flatMap((trace) => trace.x).reduce((best, each) => (away(each) < away(best) ? each : best), Infinity);
      return away(at) > near ? [] : [title, isoTime(at + offset).slice(0, 19), ...lines.flatMap((trace) => reading(trace, at))];
    }
    return marks.filter((mark) => Math.abs(mark.time - time) <= near / 2).flatMap(({ events: all, total }) => {
      const lines = all.slice(0, MOST_LINES).map((event) => `${isoTime(event.time + offset).slice(11, 19)} ${event.text.slice(0, 160)}`);
      return total > lines.length ? [...lines, `and ${count(total - lines.length)} more: zoom in`] : lines;
    });
  }

  const element = svg(
    "svg",
    { width, height: bottom + AXIS },
    ...panes.flatMap(drawPane),
    ...times.flatMap(({ at, label, date }) => [label, date].map((words, row) => text(LEFT + across(at), bottom + 15 + 14 * row, words, "middle"))),
    ...(inSight(now) ? [path("now", `M${pixel(LEFT + across(now))} 4V${bottom}`), text(LEFT + across(now) + 7, 15, "now")] : []),
    ...marks.map(drawMark),
  );
  return { element, timeAt, describe };
}
