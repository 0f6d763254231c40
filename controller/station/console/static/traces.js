// What the trend draws: a pane for each signal, with its traces and its vertical range.
//
// A trace is { name, style, x, y, steps }. `style` is a class, `x` holds Unix seconds, and a null in
// `y` is a gap. With `steps`, a value holds "after" its time, or has held "before" it.

import { resolution } from "./format.js";

/** Each point's low and high in turn, so that the line passes through every extreme. */
function envelope(times, { low, high }) {
  const [x, y] = [[], []];
  times.forEach((time, i) => {
    const falling = i > 0 && low[i] + high[i] < low[i - 1] + high[i - 1];
    const values = low[i] === high[i] ? [low[i]] : falling ? [high[i], low[i]] : [low[i], high[i]];
    for (const value of values) {
      x.push(time);
      y.push(value);
    }
  });
  return { x, y };
}

/** The limits as they stood at each time. */
function limitLines(stretches, to) {
  if (!Array.isArray(stretches)) return [];
  const x = stretches.flatMap(({ from }, i) => [from, stretches[i + 1]?.from ?? to]);
  return [["low", "Low limit"], ["high", "High limit"]]
    .map(([end, name]) => ({ name, style: "limit", x, y: stretches.flatMap((each) => [each[end], each[end]]) }))
    .filter(({ y }) => y.some((value) => value !== null));
}

/** Fits the data and any zone, but shows at least 5 % of the span: magnified noise looks like an upset. */
function verticalRange(signal, traces, heading) {
  const values = [...traces.flatMap((trace) => trace.y), heading].filter((value) => value !== null);
  if (!values.length) return signal.scale.includes(null) ? [0, 1] : signal.scale;
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const ends = resolution(signal);
  const span = ends.includes(null) ? Math.abs(high) : ends[1] - ends[0];
  const half = Math.max(0.58 * (high - low), 0.025 * span) || 1;
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

/** Each has a `title`, its `traces`, their `range`, and the target that it is `heading` for now, or null. */
export function panesOf({ loop, history, forecast, to }) {
  const past = (name, style, series, steps) => series && { name, style, steps, ...envelope(history.time, series) };
  const ahead = (name, y, steps) => y && { name, style: "forecast", steps, x: forecast.time, y };

  function pane(signal, ...wanted) {
    const [traces, limits] = [wanted.filter(Boolean), limitLines(history.limits[signal.name], to)];
    const heading = (forecast && signal.target) ?? null;
    const unit = [signal.unit, signal.measured === false && "inferred change"].filter(Boolean).join(", ");
    const range = verticalRange(signal, "zone" in signal ? [...traces, ...limits] : traces, heading);
    return { title: unit ? `${signal.name} (${unit})` : signal.name, traces: [...limits, ...traces], range, heading };
  }
  return [
    ...loop.cv.map((cv) =>
      pane(
        cv,
        past("Target", "target", history.cv[cv.name]?.target, "after"),
        past("Setpoint", "setpoint", cv.has_setpoint && history.cv[cv.name]?.setpoint, "after"),
        past("Value", "value", history.cv[cv.name]?.value),
        ahead("Predicted", forecast?.cv[cv.name]),
      ),
    ),
    ...loop.mv.map((mv) =>
      pane(
        mv,
        past("Target", "target", history.mv[mv.name]?.target, "after"),
        past("Output", "output", history.mv[mv.name]?.output, "after"),
        // What a scan reads back has been applied since the scan before.
        past("Applied", "value", history.mv[mv.name]?.applied, "before"),
        ahead("Planned", forecast?.mv[mv.name], "after"),
      ),
    ),
    ...loop.dv.map((dv) => pane(dv, past(dv.measured ? "Value" : "Inferred", "value", history.dv[dv.name]?.value))),
  ];
}
