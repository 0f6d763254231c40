// Routes between the views, and refreshes the open one every second.
//
// A view is { title, element, load, show, focus, close }, of which the first two are required.
// `load()` fetches and `show(data, status)` draws, so that an overtaken answer is never drawn.

import { alarmFlag, alarmsView } from "./alarms.js";
import { LIVE_TIMEOUT_MS, Refused, get, send } from "./api.js";
import { auditView } from "./audit.js";
import { el, fill, say } from "./dom.js";
import { capital, clockTime } from "./format.js";
import { healthView } from "./health.js";
import { loopView } from "./loop.js";
import { overviewView } from "./overview.js";
import { path } from "./place.js";
import { signInView } from "./sign-in.js";

// By its name in the address, which may go on with arguments: #/loop/NAME/TAB. The top bar's links
// are in index.html, and a loop's tabs in loop.js.
const PAGES = { loop: loopView, alarms: alarmsView, health: healthView, audit: auditView };

const REFRESH_MS = 1000;
const STALE_AFTER_MS = 5000;
// In the browser's storage while a sign-out has yet to reach the station, even if the page is closed.
const LEAVING = "steadyloop-leaving";

const main = document.querySelector("main");
const byId = (id) => document.getElementById(id);
const problem = el("p.note", { role: "alert" });
const content = el();

const storage = navigator.cookieEnabled ? localStorage : {};

let view;
let signingIn = false;
let farewell = ""; // what to say if the session is found to be gone
let scrollBack = 0;
let round = 0;
let timer;
let answeredAt = Date.now();

function open(next) {
  view?.close?.();
  view = next;
  document.querySelector("dialog").close();
  document.title = `${view.title} · Steadyloop`;
  say(problem, "");
  content.replaceChildren(view.element);
  main.replaceChildren(el("", {}, problem, content));
  (view.focus ?? main).focus({ preventScroll: true });
  scrollTo(0, 0);
}

function route() {
  const [name, subject = "", ...rest] = path();
  const known = Object.hasOwn(PAGES, name);
  for (const link of document.querySelectorAll("[data-view]")) {
    link.ariaCurrent = link.dataset.view === (known ? name : "overview") ? "page" : null;
  }
  signingIn = false;
  scrollBack = history.state?.scrollY ?? 0;
  open((known ? PAGES[name] : overviewView)(refresh, subject, ...rest));
  refresh();
}

function showStale(stale) {
  document.body.classList.toggle("stale", stale);
  byId("connection").hidden = !stale;
  if (!stale) return;
  const since = clockTime(answeredAt / 1000);
  fill(byId("connection"), `No connection to the station since ${since}. The values shown are stale. Retrying…`);
}

function showStatus(status) {
  fill(byId("clock"), status && clockTime(status.time));
  fill(byId("user"), status && (status.secure ? `${status.user} · ${status.role}` : "Security off"));
  byId("sign-out").hidden = !status?.secure;
  byId("alarm-count").hidden = !(status?.alarms.active || status?.alarms.unacknowledged);
  fill(byId("alarm-count"), status && alarmFlag(status.alarms));
}

async function signOut() {
  try {
    await send("DELETE", "session", {}, LIVE_TIMEOUT_MS);
    delete storage[LEAVING];
    farewell = "You have signed out.";
  } catch {
    // The next refresh tries again.
  }
  byId("leaving").hidden = !storage[LEAVING];
}

async function refresh() {
  const mine = ++round;
  clearTimeout(timer);
  if (storage[LEAVING]) await signOut();
  const [status, data] = await Promise.allSettled([get("status"), view.load?.()]);
  if (mine !== round) return;
  timer = setTimeout(refresh, REFRESH_MS);

  const error = status.reason ?? data.reason;
  if (error?.httpStatus === 401) {
    answeredAt = Date.now();
    showStale(false);
    showStatus(null);
    if (!signingIn) open(signInView(route, error.ended ? `${capital(error.message)}.` : farewell));
    byId("leaving").hidden = true;
    signingIn = true;
  } else if (status.reason || (error && !(error instanceof Refused))) {
    showStale(true);
  } else if (signingIn) {
    route();
  } else {
    showStatus(status.value);
    farewell = "You were signed out in another window.";
    say(problem, error ? capital(error.message) : "", "warning");
    content.hidden = Boolean(error);
    if (!error) view.show(data.value, status.value);
    if (scrollBack) scrollTo(0, scrollBack);
    scrollBack = 0;
    // Last, so that a view that fails to draw goes stale too.
    answeredAt = Date.now();
    showStale(false);
    return;
  }
  content.hidden = false;
}

// Timers stop while a tablet sleeps, so judge by the age of the last answer as well.
function checkAge() {
  if (!document.hidden && Date.now() - answeredAt > STALE_AFTER_MS) showStale(true);
}
setInterval(checkAge, REFRESH_MS);
document.addEventListener("visibilitychange", () => {
  checkAge();
  refresh();
});

// A loop's title sticks just below the top bar, whose height varies.
new ResizeObserver(([bar]) => document.documentElement.style.setProperty("--top", `${bar.target.offsetHeight}px`)).observe(document.querySelector(".top"));

addEventListener("hashchange", route);
// A view is drawn too late for the browser's own return to the place on the page.
history.scrollRestoration = "manual";
const keepScroll = () => scrollBack || history.replaceState({ scrollY }, "");
addEventListener("scrollend", keepScroll);
addEventListener("click", (event) => event.target.closest("a") && keepScroll());
addEventListener("keydown", (event) => {
  const search = main.querySelector("input[type=search]");
  if (event.key === "/" && search && !event.target.matches("input:not([type=checkbox])")) {
    event.preventDefault();
    search.select();
  }
});
byId("sign-out").onclick = () => {
  storage[LEAVING] = "yes";
  refresh();
};
route();
