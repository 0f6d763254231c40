// Where the user is, kept in the address: #/page/name/tab?key=value. Back and reload return there.

const parts = () => location.hash.slice(2).split("?");

/** ["loop", "flow", "tuning"], say. */
export const path = () => parts()[0].split("/").map((part) => new URLSearchParams(`part=${part}`).get("part"));

/** Null if the address lacks the key. */
export const recall = (key) => new URLSearchParams(parts()[1]).get(key);

/** Null if the address lacks the key, or it is not a number from 0 to `most`. */
export function recallNumber(key, most = 2 ** 53) {
  const value = Number(recall(key) || NaN);
  return value >= 0 && value <= most ? value : null;
}

/** Null removes a key. It adds no step to the browser's history. */
export function remember(changes) {
  const query = new URLSearchParams(parts()[1]);
  for (const [key, value] of Object.entries(changes)) {
    if (value === null) query.delete(key);
    else query.set(key, value);
  }
  const text = String(query).replaceAll("%2C", ",");
  history.replaceState(history.state, "", `#/${parts()[0]}${text && `?${text}`}`);
}
