import { button, el, fill } from "./dom.js";
import { count, dateTime } from "./format.js";
import { recallNumber, remember } from "./place.js";

/**
 * A table that refreshes in place: rows keep their elements, and so the keyboard's focus.
 * A column is { title, style, cell }: `style` holds classes, `cell(item)` gives the content.
 */
export function table(label, columns, keyOf) {
  const titles = columns.map(({ title, style = "" }) => el(`th${style}`, { scope: "col" }, title));
  const body = el("tbody");
  const empty = el("p.empty", { hidden: true });
  const grid = el("table", { "aria-label": label }, el("thead", {}, el("tr", {}, ...titles)), body);
  let rows = new Map();

  function show(items, whenEmpty) {
    const newRow = () => el("tr", {}, ...columns.map(({ title, style = "" }) => el(`td${style}`, { "data-title": title })));
    const next = new Map(items.map((item) => [keyOf(item), rows.get(keyOf(item)) ?? newRow()]));
    for (const [key, row] of rows) if (!next.has(key)) row.remove();
    rows = next;
    items.forEach((item, index) => {
      const row = rows.get(keyOf(item));
      columns.forEach(({ cell }, i) => fill(row.cells[i], ...[cell(item)].flat()));
      if (body.children[index] !== row) body.insertBefore(row, body.children[index] ?? null);
    });
    empty.hidden = items.length > 0;
    fill(empty, whenEmpty);
  }
  return { element: el(".scroll", {}, grid, empty), show };
}

/** A table that is drawn once. */
export function listed(label, columns, items) {
  const list = table(label, columns, (item) => item);
  list.show(items, "");
  return list.element;
}

/** In lock-step, with the plant's time below, which is that of the trend and the scans. */
export function timeCell(time, plantTime) {
  const [wall, plant] = [dateTime(time), plantTime && dateTime(plantTime)];
  return [wall, plant && el("p.muted", {}, `plant ${plant.replace(wall.slice(0, 11), "")}`)];
}

export const PAGE = 100;

/** Previous and next, over a list of which the station sends one page. */
export function pager(onturn) {
  const turn = (by) => () => {
    self.go(Math.max(self.offset + by, 0));
    scrollTo(0, 0);
    onturn();
  };
  const place = el("span.muted");
  const [previous, next] = [button("Previous", turn(-PAGE)), button("Next", turn(PAGE))];
  const self = {
    offset: Math.floor(recallNumber("offset", 1e9) ?? 0),
    go(offset) {
      self.offset = offset;
      remember({ offset: offset || null });
    },
    element: el("nav.pager", { "aria-label": "Pages", hidden: true }, place, previous, next),
    show(total) {
      if (self.offset && self.offset >= total) turn(-self.offset)();
      self.element.hidden = total <= PAGE;
      previous.disabled = self.offset === 0;
      next.disabled = self.offset + PAGE >= total;
      fill(place, `${count(self.offset + 1)}–${count(Math.min(self.offset + PAGE, total))} of ${count(total)}`);
    },
  };
  return self;
}
