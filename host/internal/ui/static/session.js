// Signing in and out, and what every view knows of the node while a token is held.

import { sample, forgetActivity } from "./activity.js";
import { explain, getIfAllowed, request, setToken, token } from "./api.js";
import { h } from "./dom.js";
import { poll, redraw } from "./live.js";
import { field } from "./parts.js";

/**
 * The latest replies of /v1/status and /v1/cluster, and why the node gave none. `uncounted` is the refusal of /v1/activity.
 * @type {{status: any, cluster: any, trouble: Error | null, uncounted: Error | null}}
 */
export const node = { status: null, cluster: null, trouble: null, uncounted: null };

let session = new AbortController();
let refusal = "";

/** @returns {Promise<void>} */
async function readNode() {
  const { signal } = session;
  try {
    const replies = await Promise.all([getIfAllowed("v1/status"), getIfAllowed("v1/cluster")]);
    const [status, cluster] = replies.map((reply) => (reply instanceof Error ? null : reply));
    if (!signal.aborted) Object.assign(node, { status, cluster, trouble: null });
  } catch (error) {
    if (signal.aborted) return;
    if (error.status === 401) signOut(explain(error));
    else node.trouble = error;
  }
}

/** A failure leaves a gap in the charts, and readNode reports its cause. @returns {Promise<void>} */
async function readActivity() {
  const { signal } = session;
  const reply = await getIfAllowed("v1/activity").catch(() => null);
  if (signal.aborted || !reply) return;
  if (reply instanceof Error) node.uncounted = reply;
  else sample(reply);
}

/** Starts or stops the polls, to suit the token, and tells the page with a "session" event. */
export function resume() {
  session.abort();
  session = new AbortController();
  Object.assign(node, { status: null, cluster: null, trouble: null, uncounted: null });
  forgetActivity();
  if (token()) {
    poll(readNode, session.signal);
    poll(readActivity, session.signal);
  }
  dispatchEvent(new Event("session"));
}

/** @param {string} [reason] */
export function signOut(reason = "") {
  refusal = reason;
  setToken("");
  resume();
}

/** @param {SubmitEvent} event */
async function signIn(event) {
  event.preventDefault();
  const bearer = String(new FormData(/** @type {HTMLFormElement} */ (event.target)).get("token")).trim();
  try {
    if (!/^[ -~]+$/.test(bearer)) throw new Error("a token has only printable ASCII characters");
    // A token that may not read is still a token: each view says what it lacks.
    await request("GET", "v1/status", { bearer }).catch((error) => error.status === 403 || Promise.reject(error));
    setToken(bearer);
    resume();
  } catch (error) {
    refusal = explain(error);
    redraw();
  }
}

/** @returns {import("./dom.js").VNode} */
export function signInPage() {
  return h("main.gate", null,
    h("form.card", { onsubmit: signIn },
      h("div.brand", null, h("img", { src: "ui/logo.svg", alt: "" }), "meshhost"),
      h("h1", null, "Sign in to ", location.host),
      field("Token", h("input", { name: "token", type: "password", required: true, autocomplete: "off", mount: (/** @type {HTMLElement} */ e) => e.focus() })),
      refusal && h("p.problem", { role: "alert" }, refusal),
      h("button.primary", null, "Sign in"),
      h("p.hint", null, "The admin token is ", h("code", null, "MESHHOST_TOKEN"), ", or else in the file ", h("code", null, "token"),
        " of the node’s data folder. It stays in this tab, until you close it.")));
}
