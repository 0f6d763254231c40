/** The station answered, and said no. Any other error means that it did not answer. */
export class Refused extends Error {
  constructor(httpStatus, { error, changed, ended }) {
    super(error);
    this.changed = changed;
    this.ended = ended;
    this.httpStatus = httpStatus;
  }
}

export const LIVE_TIMEOUT_MS = 4000;
export const SLOW_TIMEOUT_MS = 30000;

export function address(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== "");
  return `api/${path}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
}

export const loopPath = (name) => `loops/${encodeURIComponent(name)}`;

async function request(url, options, timeout) {
  const response = await fetch(url, { ...options, signal: AbortSignal.timeout(timeout) });
  const body = await response.json();
  if (!response.ok) throw new Refused(response.status, body);
  return body;
}

export const get = (path, query, timeout = LIVE_TIMEOUT_MS) => request(address(path, query), {}, timeout);

export function send(method, path, body = {}, timeout = SLOW_TIMEOUT_MS) {
  const headers = { "Content-Type": "application/json" };
  return request(address(path), { method, headers, body: JSON.stringify(body) }, timeout);
}

/** Resolves to what to tell the operator if the write fails, or else to "".
 * If a tag is no longer as in `body.expect`, it fails, and `onchanged` gets the new values. */
export async function write(path, body, onchanged = () => {}) {
  // A request to a silent station could wait in a queue, and take effect long after it was meant.
  // Disabling the controls instead would drop keystrokes, and so digits, at every short stall.
  const stale = document.body.classList.contains("stale");
  if (stale && !(await get("status").catch(() => null))) {
    return "Not sent: there is no connection to the station.";
  }
  try {
    await send("POST", path, body);
    return "";
  } catch (error) {
    if (error.changed) onchanged(error.changed);
    if (error instanceof Refused) return `Refused: ${error.message}`;
    return "The station did not answer. The change may have been made: check before you repeat it.";
  }
}
