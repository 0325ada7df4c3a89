// The page's frame, and which view the address asks for.

import { overlays, closeDialog } from "./actions.js";
import { explain, token } from "./api.js";
import { h, patch } from "./dom.js";
import { icon } from "./icons.js";
import { drawWith, poll, redraw } from "./live.js";
import { animateMoves } from "./map.js";
import { button, clearFilters, empty, failure } from "./parts.js";
import { node, resume, signInPage, signOut } from "./session.js";
import agents from "./views/agents.js";
import audit from "./views/audit.js";
import cluster from "./views/cluster.js";
import jobs from "./views/jobs.js";
import journal from "./views/journal.js";
import logs from "./views/logs.js";
import modules from "./views/modules.js";
import outbox from "./views/outbox.js";
import overview from "./views/overview.js";
import pool from "./views/pool.js";
import pools from "./views/pools.js";
import streams from "./views/streams.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {object} View One visit to an address, with whatever state that needs.
 * @property {string} title
 * @property {string} about
 * @property {() => Promise<any>} load Is polled.
 * @property {(data: any) => Child} render Draws what load gave last.
 * @property {(data: any) => Child} [actions]
 */

/** Each view by its address, #/NAME or #/NAME/ITEM. @type {Record<string, (item: string) => View>} */
const VIEWS = { overview, cluster, pools: (name) => (name ? pool(name) : pools()), modules, logs, jobs, agents, outbox, streams, journal, audit };

const MENU = { Mesh: ["overview", "cluster"], Plugins: ["pools", "modules", "logs", "jobs"], Messages: ["agents", "outbox", "streams"], History: ["journal", "audit"] };

/** @type {{name: string, address: string, view: View, data?: any, error?: Error & {status?: number}}} */
let visit;
let leave = new AbortController();

/** @returns {View} */
const lost = () => ({
  title: "Not found", about: "", load: async () => ({}),
  render: () => h("section.card", null, empty("overview", "There is no such page", "Pick one from the menu.")),
});

/** @param {string} text @returns {string} */
function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** Opens the view that the address names. */
function navigate() {
  const [name, item = ""] = (location.hash.replace(/^#\/?/, "") || "overview").split("/");
  /** @type {typeof visit} */
  const here = { name, address: location.hash, view: Object.hasOwn(VIEWS, name) ? VIEWS[name](decode(item)) : lost() };
  visit = here;
  leave.abort();
  leave = new AbortController();
  closeDialog();
  clearFilters();
  scrollTo(0, 0);
  document.title = token() ? `${here.view.title} · meshhost` : "meshhost";
  if (!token()) return;
  poll(async () => {
    try {
      here.data = await here.view.load();
      here.error = undefined;
    } catch (error) {
      here.error = error;
      if (error.status === 403 || error.status === 404) here.data = undefined;
    }
  }, leave.signal);
}

/** Switches between light and dark, for this tab. */
function switchTheme() {
  const { dataset } = document.documentElement;
  const isDark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  sessionStorage.setItem("meshhost-theme", (dataset.theme = isDark ? "light" : "dark"));
}

/** @returns {Child} */
function sidebar() {
  return h("aside.sidebar", null,
    h("a.brand", { href: "#/" }, h("img", { src: "ui/logo.svg", alt: "" }), "meshhost"),
    h("nav", null, Object.entries(MENU).map(([group, names]) => [
      h("h2", null, group),
      names.map((name) => h("a", { href: `#/${name}`, "aria-current": name === visit.name && "page" }, icon(name), name)),
    ])),
    h("footer", null,
      h("div.link", { class: node.trouble ? "bad" : "good" }, node.trouble ? "Unreachable" : node.status ? `Live on node ${node.status.node}` : "Signed in"),
      h("div.hint", null, location.host),
      h("div.row", null, button("Theme", switchTheme), button("Sign out", () => signOut()))));
}

/** Gives what the user should know before trusting the view. @returns {string} */
function warning() {
  if (node.trouble) return `${explain(node.trouble)} What you see is its last answer, and the page keeps trying.`;
  if (node.cluster?.fenced) return "This node has lost most of the others. It refuses calls, and its view may be out of date.";
  if (node.status?.disk_full) return "This node’s disk is full, so it refuses writes.";
  return visit.error && visit.data ? `${explain(visit.error)} What you see is the last good answer.` : "";
}

/** @returns {Child} */
function content() {
  const { view, data, error, address } = visit;
  const warned = warning();
  return h("main.view", { key: address, "data-view": visit.name, "aria-busy": String(!data && !error) },
    h("header", null, h("div", null, h("h1", null, view.title), h("p.hint", null, view.about)), h("div.row", null, data && view.actions?.(data))),
    warned && h("p.problem", { role: "alert" }, warned),
    data ? h("div.stack", null, view.render(data)) : h("section.card", null, error ? failure(error) : h("p.loading", null, "Loading…")));
}

const root = /** @type {HTMLElement} */ (document.getElementById("app"));
drawWith(() => animateMoves(() => patch(root, [token() ? h("div.shell", null, sidebar(), content(), overlays()) : signInPage()])));
document.documentElement.dataset.theme = sessionStorage.getItem("meshhost-theme") ?? "";
addEventListener("hashchange", navigate);
addEventListener("session", navigate);
resume();
redraw();
