// The trend's picture under the pointer: dragging, zooming and reading values. figure.js draws it.

import { el, fill } from "./dom.js";
import { figure } from "./figure.js";
import { isoTime, zoneOffset } from "./format.js";
import { panesOf } from "./traces.js";

export const [SHORTEST_S, LONGEST_S] = [1, 366 * 86400]; // of a window
const AROUND_PANES_PX = 160; // the strip of events, the time axis and the key
const LEAST_DRAG_PX = 4;
const WHEEL_REST_MS = 200;

const within = (value, low, high) => Math.min(Math.max(value, low), high);

/** `onmove(from, to)` reports a pan or zoom, in Unix seconds. */
export function chart(onmove) {
  const [picture, tip, cursor] = [el(), el(".tip", { hidden: true }), el(".cursor", { hidden: true })];
  const element = el(".chart", { role: "img", "aria-label": "Trend of the loop's signals" }, picture, cursor, tip);
  let [shown, drawn, pointer, drag, wheel] = [];
  const place = (event) => {
    const { left, top } = element.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  };

  function paint(changes = {}) {
    // The rest of the screen, if the chart begins high on the page; otherwise most of a screen.
    const below = innerHeight - (element.getBoundingClientRect().top + scrollY + (element.closest(".side")?.scrollTop ?? 0));
    const room = (below > innerHeight / 4 ? below : 0.8 * innerHeight) - AROUND_PANES_PX;
    shown = element.shown = { ...shown, ...changes, room, width: element.clientWidth };
    drawn = figure(shown);
    picture.replaceChildren(drawn.element);
    showTip();
  }

  function showTip() {
    const lines = pointer && !drag?.moved ? drawn.describe(...pointer) : [];
    tip.hidden = cursor.hidden = lines.length === 0;
    if (tip.hidden) return;
    const [x, y] = pointer;
    fill(tip, ...lines.map((line) => el("p", {}, line)));
    const left = x > shown.width / 2 ? x - 12 - tip.offsetWidth : x + 12;
    tip.style.translate = `${Math.max(Math.min(left, shown.width - tip.offsetWidth), 0)}px ${y + 12}px`;
    cursor.style.left = `${x}px`;
  }

  element.onpointerdown = (event) => {
    if (!drawn || event.button !== 0) return;
    pointer = place(event);
    showTip();
    // A finger must be able to scroll the page past the chart; the buttons pan and zoom for it.
    if (event.pointerType === "touch") return;
    drag = { x: pointer[0], from: shown.from, to: shown.to, timeAt: drawn.timeAt, moved: false };
    element.setPointerCapture(event.pointerId);
  };
  element.onpointermove = (event) => {
    if (!drawn) return;
    pointer = place(event);
    if (drag && Math.abs(pointer[0] - drag.x) >= LEAST_DRAG_PX) drag.moved = true;
    if (!drag?.moved) return showTip();
    const by = drag.timeAt(drag.x) - drag.timeAt(pointer[0]);
    paint({ from: drag.from + by, to: drag.to + by });
  };
  element.onlostpointercapture = () => {
    const moved = drag?.moved;
    drag = undefined;
    if (moved) onmove(shown.from, shown.to);
  };
  element.onpointerleave = element.onpointercancel = (event) => {
    if (event.type === "pointerleave" && event.pointerType === "touch") return; // a tap's reading stays
    pointer = undefined;
    showTip();
  };
  // The wheel alone scrolls the page. With Ctrl, which is also how a pinch arrives, it zooms.
  function zoom(event) {
    if (!(event.ctrlKey && drawn)) return;
    event.preventDefault();
    const [time, span] = [drawn.timeAt(place(event)[0]), shown.to - shown.from];
    // A wheel that spins on would soon ask for more ticks than the page can draw.
    const factor = within(Math.exp(within(event.deltaY, -20, 20) / 100), SHORTEST_S / span, LONGEST_S / span);
    paint({ from: time + (shown.from - time) * factor, to: time + (shown.to - time) * factor });
    clearTimeout(wheel);
    wheel = setTimeout(() => {
      wheel = undefined;
      onmove(shown.from, shown.to);
    }, WHEEL_REST_MS);
  }
  element.addEventListener("wheel", zoom, { passive: false });
  // In the next frame, because a new height within the observer's own round is an error.
  const resizes = new ResizeObserver(() => requestAnimationFrame(() => drawn && element.clientWidth && element.clientWidth !== shown.width && paint()));
  resizes.observe(element);

  return {
    element,
    /** True during a drag or a zoom, which new data would interrupt. */
    held: () => Boolean(drag?.moved || wheel),
    zone: ({ offset } = shown) => `UTC${offset ? (offset > 0 ? "+" : "−") + isoTime(Math.abs(offset)).slice(11, 16) : ""}`,
    draw(content) {
      const { loop, history, from, to } = content;
      // One offset for the whole window, or a change of clocks would fold the axis back.
      paint({ panes: panesOf(content), events: history.events, now: loop.now, from, to, offset: zoneOffset(to) });
    },
    close() {
      clearTimeout(wheel);
      resizes.disconnect();
    },
  };
}
