// One pane per signal on a shared time axis, drawn by plotly.js.

import { el } from "./dom.js";
import { count, isoTime, resolution, zoneOffset } from "./format.js";

const EVENT_STRIP_PX = 32;
const MARK_PX = 24; // marks closer than this become one, with a count
const MOST_LINES = 8;
const MARGIN = { l: 56, r: 14, t: 4, b: 38 };
const PANE_GAP_PX = 12;
const AROUND_PANES_PX = 160; // the strip of events, the time axis and the key
const LABEL_PX = 16;
const CONFIG = { displayModeBar: false, responsive: true, scrollZoom: true, doubleClick: false, showTips: false };

let library;

// It is 5 MB, so only a page with a trend loads it, and only once the values have been painted.
function loadLibrary() {
  library ??= new Promise((resolve, reject) => {
    const onerror = () => {
      library = undefined;
      reject(new Error("plotly.js did not load"));
    };
    const script = el("script", { src: "static/plotly.js", onload: resolve, onerror });
    requestAnimationFrame(() => setTimeout(() => document.head.append(script)));
  });
  return library;
}

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

// plotly.js reads tags and entities in its labels.
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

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

/** A line; a value between two gaps gets a dot, or it would not show at all. */
function line(name, { x, y }, style) {
  const size = y.map((value, i) => (value !== null && (y[i - 1] ?? y[i + 1] ?? null) === null ? 4 : 0));
  const dots = size.includes(4) && { mode: "lines+markers", marker: { size, color: style.color, line: { width: 0 } } };
  return { name, x, y, mode: "lines", line: { simplify: false, ...style }, ...dots, yhoverformat: ".6~g" };
}

/** The limits as they stood at each time, in steps. */
function limitLines(stretches, to, stamp) {
  if (!Array.isArray(stretches)) return [];
  const x = stretches.flatMap(({ from }, i) => [from, stretches[i + 1]?.from ?? to]).map(stamp);
  const style = { color: colour("edge"), width: 1, dash: "6px,4px", simplify: false };
  return [["low", "Low limit"], ["high", "High limit"]]
    .map(([end, name]) => ({ name, x, y: stretches.flatMap((each) => [each[end], each[end]]), mode: "lines", line: style, hoverinfo: "skip" }))
    .filter(({ y }) => y.some((value) => value !== null));
}

function panes({ loop, history, forecast, to }, stamp) {
  const [ink, edge] = [colour("ink"), colour("edge")];
  const times = history.time.map(stamp);
  const past = (name, series, style) => (series ? [line(name, envelope(times, series), style)] : []);
  const ahead = (name, values, shape) =>
    values ? [line(name, { x: forecast.time.map(stamp), y: values }, { color: ink, width: 1.5, dash: "2px,3px", shape })] : [];
  // Where it was heading at each time, and at the right edge where it is heading now.
  const target = ({ name, target: now }, kind) => [
    ...past("Target", history[kind][name]?.target, { color: colour("target"), width: 4, shape: "hv" }),
    ...(forecast && Number.isFinite(now)
      ? [{ name: "Heading for", x: [stamp(to)], y: [now], mode: "markers", cliponaxis: false, marker: { symbol: "triangle-left-open", size: 9, color: ink } }]
      : []),
  ];
  const pane = (signal, ...traces) => ({ signal, limits: limitLines(history.limits[signal.name], to, stamp), traces: traces.flat() });
  return [
    ...loop.cv.map((cv) =>
      pane(
        cv,
        target(cv, "cv"),
        past("Setpoint", cv.has_setpoint && history.cv[cv.name]?.setpoint, { color: edge, width: 1.5, dash: "6px,4px", shape: "hv" }),
        past("Value", history.cv[cv.name]?.value, { color: ink, width: 1.5 }),
        ahead("Predicted", forecast?.cv[cv.name], "linear"),
      ),
    ),
    ...loop.mv.map((mv) =>
      pane(
        mv,
        target(mv, "mv"),
        past("Output", history.mv[mv.name]?.output, { color: edge, width: 1, shape: "hv" }),
        // What a scan reads back has been applied since the scan before.
        past("Applied", history.mv[mv.name]?.applied, { color: ink, width: 1.5, shape: "vh" }),
        ahead("Planned", forecast?.mv[mv.name], "hv"),
      ),
    ),
    ...loop.dv.map((dv) => pane(dv, past(dv.measured ? "Value" : "Inferred", history.dv[dv.name]?.value, { color: ink, width: 1.5 }))),
  ];
}

/** Fits the data and any zone, but shows at least 5 % of the span: magnified noise looks like an upset. */
function verticalRange({ signal, traces, limits }, height) {
  const values = [...traces, ...("zone" in signal ? limits : [])].flatMap((trace) => trace.y).filter((value) => value !== null);
  if (!values.length) return signal.scale.includes(null) ? [0, 1] : signal.scale;
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const ends = resolution(signal);
  const span = ends.includes(null) ? Math.abs(high) || 1 : ends[1] - ends[0];
  const half = Math.max(0.58 * (high - low), 0.025 * span);
  const underLabel = (2 * half * LABEL_PX) / (height - LABEL_PX); // or the label could hide a spike
  return [(low + high) / 2 - half, (low + high) / 2 + half + underLabel];
}

/** A row of marks for the events of one kind. Those within `near` seconds share a mark. */
function eventMarks(events, kind, near, stamp) {
  const groups = [];
  for (const event of events.filter((each) => each.kind === kind)) {
    if (event.time - groups.at(-1)?.[0].time < near) groups.at(-1).push(event);
    else groups.push([event]);
  }
  const total = (group) => group.reduce((sum, event) => sum + event.count, 0);
  function label(group) {
    const lines = group.slice(0, MOST_LINES).map((event) => `${stamp(event.time).slice(11, 19)} ${literal(event.text.slice(0, 160))}`);
    const more = total(group) - lines.length;
    return [...lines, ...(more ? [`and ${count(more)} more: zoom in`] : [])].join("<br>");
  }
  const alarm = kind === "alarm";
  return {
    x: groups.map(([first]) => stamp(first.time)),
    y: groups.map(() => (alarm ? 0.5 : -0.5)),
    text: groups.map((group) => (total(group) > 99 ? "99+" : total(group) > 1 ? String(total(group)) : "")),
    hovertext: groups.map(label),
    name: alarm ? "Alarms" : "Events",
    hoverinfo: "text",
    mode: "markers+text",
    textposition: "middle left",
    cliponaxis: false,
    marker: { size: 10, symbol: alarm ? "triangle-up" : "triangle-down-open", color: colour(alarm ? "alarm" : "muted") },
  };
}

/** `room` is the height that the panes may share. */
function figure(content, stamp, room, width) {
  const all = panes(content, stamp);
  const paneHeight = Math.min(Math.max(room / all.length, 80), 240);
  const inner = EVENT_STRIP_PX + all.length * paneHeight;
  const share = (pixels) => Math.max(1 - pixels / inner, 0);
  const grid = { gridcolor: colour("page"), zeroline: false };
  const now = stamp(content.loop.now);
  const near = ((content.to - content.from) * MARK_PX) / Math.max(width - MARGIN.l - MARGIN.r, MARK_PX);
  const data = ["write", "alarm"].map((kind) => eventMarks(content.history.events, kind, near, stamp));
  const layout = {
    height: inner + MARGIN.t + MARGIN.b,
    margin: MARGIN,
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: colour("muted") },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: colour("field"),
    showlegend: false,
    // A finger must be able to scroll the page past the chart; the buttons pan and zoom for it.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "pan",
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("field"), bordercolor: colour("edge"), font: { color: colour("ink") } },
    xaxis: { ...grid, type: "date", range: [stamp(content.from), stamp(content.to)], anchor: `y${all.length + 1}` },
    yaxis: { domain: [share(EVENT_STRIP_PX - 4), 1], range: [-1, 1], visible: false, fixedrange: true },
    shapes: [
      { type: "line", x0: now, x1: now, yref: "paper", y0: 0, y1: 1, line: { color: colour("muted"), width: 1 } },
    ],
    annotations: [{ x: now, yref: "paper", y: 1, yanchor: "top", xanchor: "left", xshift: 4, text: "now", showarrow: false }],
  };
  if (content.loop.now < content.from || content.loop.now > content.to) [layout.shapes, layout.annotations] = [[], []];
  all.forEach((pane, i) => {
    const yaxis = `y${i + 2}`;
    const top = EVENT_STRIP_PX + i * paneHeight;
    const { name, measured } = pane.signal;
    const unit = [pane.signal.unit, measured === false && "inferred change"].filter(Boolean).join(", ");
    layout[`yaxis${i + 2}`] = {
      ...grid,
      domain: [share(top + paneHeight - (i < all.length - 1 ? PANE_GAP_PX : 0)), share(top)],
      range: verticalRange(pane, paneHeight - PANE_GAP_PX),
      fixedrange: true,
      nticks: 5,
      ticklabelstandoff: 4,
    };
    layout.annotations.push({
      text: literal(unit ? `${name} (${unit})` : name),
      font: { size: 12, weight: 600, color: colour("ink") },
      bgcolor: "rgba(255,255,255,0.8)",
      showarrow: false,
      ...{ xref: "paper", x: 0, xanchor: "left", xshift: 2, yref: `${yaxis} domain`, y: 1, yanchor: "top" },
    });
    // An axis with no trace would not be drawn.
    data.push(...[...pane.limits, ...(pane.traces.length ? pane.traces : [{ x: [], y: [] }])].map((trace) => ({ ...trace, yaxis })));
  });
  return { data, layout, config: CONFIG };
}

/** `onmove(from, to)` reports a pan or zoom, in Unix seconds. */
export function chart(onmove) {
  const element = el(".chart", { role: "img", "aria-label": "Trend of the loop's signals" });
  // The wheel alone scrolls the page. With Ctrl, which is also how a pinch arrives, it zooms.
  element.addEventListener("wheel", (event) => event.ctrlKey || event.stopPropagation(), { capture: true });
  // A redraw removes the label under the pointer, so the pointer's last move is played again.
  let pointer = null;
  element.addEventListener("mousemove", (event) => (pointer = event));
  element.addEventListener("mouseleave", () => (pointer = null));
  // One offset for the whole window, or a change of clocks would fold the lines back.
  let offset = 0;
  let drawn = false;

  function moved(change) {
    const ends = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    if (ends.includes(undefined)) return;
    // plotly.js drops the trailing parts of a time that are zero.
    const whole = (text) => text + "0000-01-01 00:00:00".slice(text.length);
    onmove(...ends.map((text) => Date.parse(`${whole(text).replace(" ", "T")}Z`) / 1000 - offset));
  }

  return {
    element,
    ready: loadLibrary,
    /** True during a drag, which a redraw would interrupt. */
    held: () => document.querySelector(".dragcover") !== null,
    zone: () => `UTC${offset ? (offset > 0 ? "+" : "−") + isoTime(Math.abs(offset)).slice(11, 16) : ""}`,
    async draw(content) {
      offset = zoneOffset(content.to);
      // The rest of the screen, if the chart begins high on the page; otherwise most of a screen.
      const below = innerHeight - (element.getBoundingClientRect().top + scrollY + (element.closest(".side")?.scrollTop ?? 0));
      const room = (below > innerHeight / 4 ? below : 0.8 * innerHeight) - AROUND_PANES_PX;
      await Plotly.react(element, figure(content, (time) => isoTime(time + offset), room, element.clientWidth));
      if (!drawn) element.on("plotly_relayout", moved);
      drawn = true;
      if (pointer?.buttons === 0) pointer.target.dispatchEvent(new MouseEvent("mousemove", pointer));
    },
    close: () => drawn && Plotly.purge(element),
  };
}
