import { Refused, send } from "./api.js";
import { el, say } from "./dom.js";
import { capital } from "./format.js";

/** `why` says what became of the last session, if there was one. */
export function signInView(onsuccess, why) {
  const user = el("input", { autocomplete: "username", autocapitalize: "none", required: true });
  const password = el("input", { type: "password", autocomplete: "current-password", required: true });
  const note = el("p.note", { role: "alert" }, why);

  async function onsubmit(event) {
    event.preventDefault();
    try {
      await send("POST", "session", { user: user.value.trim(), password: password.value });
      onsuccess();
    } catch (error) {
      say(note, error instanceof Refused ? capital(error.message) : "The station did not answer.", "alarm");
      password.value = "";
      password.focus();
    }
  }

  const element = el(
    "form.panel.sign-in",
    { onsubmit },
    el("h1", {}, "Sign in"),
    el("label", {}, "User", user),
    el("label", {}, "Password", password),
    note,
    el("button.primary", {}, "Sign in"),
  );
  return { title: "Sign in", element, focus: user };
}
