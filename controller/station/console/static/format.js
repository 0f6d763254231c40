export const NO_VALUE = "–";

/** Enough decimals to resolve a ten-thousandth of the span, and always the same number. */
export function fixed(value, [low, high]) {
  if (value === null) return NO_VALUE;
  const span = low === null || high === null ? Math.abs(value) : high - low;
  const text = value.toFixed(Math.min(Math.max(3 - Math.floor(Math.log10(span || 1)), 0), 10));
  return Number(text) === 0 ? text.replace("-", "") : text;
}

export const plain = (value) => (value === null ? NO_VALUE : String(Number(value.toPrecision(7))));

export const rough = (value) => (value === null ? NO_VALUE : String(Number(value.toPrecision(3))));

/** The span that decides a signal's decimals: its zone, if that is closed. */
export const resolution = ({ zone, scale }) => (zone && !zone.includes(null) ? zone : scale);

/** An open end is null. */
export function zoneText([low, high]) {
  if (low === null) return high === null ? "none" : `at most ${plain(high)}`;
  return high === null ? `at least ${plain(low)}` : `${plain(low)} to ${plain(high)}`;
}

/** A CV's setpoint or, if it has none, its zone. */
export const target = (cv) => (cv.has_setpoint ? fixed(cv.setpoint, cv.scale) : zoneText(cv.zone));

export const withUnit = (text, unit) => `${text} ${unit}`.trim();

// Not toLocaleString, whose first call loads a library of locales.
export const count = (n) => String(n).replace(/(?<!\.\d*)\B(?=(\d{3})+(?!\d))/g, ",");

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= s) ?? [1, "s"];
  return `${Number((seconds / size).toPrecision(3))} ${unit}`;
}

/** A change per second, in the unit of time that makes it a round number. */
export function rate(perSecond, unit) {
  const choices = [[60, "min"], [1, "s"], [3600, "h"]].map(([seconds, name]) => [Number((perSecond * seconds).toPrecision(6)), name]);
  const [value, name] = choices.find(([number]) => number === Number(number.toPrecision(3))) ?? choices[0];
  return `${withUnit(rough(value), unit)} per ${name}`;
}

/** Seconds by which the browser's time zone is ahead of UTC at that time. */
export const zoneOffset = (time) => -60 * new Date(time * 1000).getTimezoneOffset();

export const isoTime = (time) => new Date(time * 1000).toISOString().slice(0, 23).replace("T", " ");

export const dateTime = (time) => isoTime(time + zoneOffset(time)).slice(0, 19);

export const clockTime = (time) => dateTime(time).slice(11);

/** A number as typed, with a decimal point or comma. Throws rather than guess.
 * JSON has no infinity, so that stays the text "inf" or "-inf". */
export function parseNumber(typed) {
  const text = typed.trim().replace("−", "-");
  if (/^[+-]?(inf|infinity|∞)$/i.test(text)) return text.startsWith("-") ? "-inf" : "inf";
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    const meanings = `${text.replace(",", "")} or ${text.replace(",", ".")}`;
    throw new Error(`${text} could mean ${meanings}; type one of those`);
  }
  const value = Number(text.replace(",", "."));
  if (!/^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(text) || !Number.isFinite(value)) {
    throw new Error(text ? `“${text}” is not a number` : "type a number first");
  }
  return value;
}
