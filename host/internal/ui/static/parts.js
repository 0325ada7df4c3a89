// The pieces that views are made of.

import { explain } from "./api.js";
import { h } from "./dom.js";
import { count, relative, utc } from "./format.js";
import { icon } from "./icons.js";
import { redraw } from "./live.js";

/** @typedef {import("./dom.js").Child} Child */

const TONES = {
  good: ["alive", "active", "success", "completed", "complete", "approved", "ok", "promoted", "current", "balanced"],
  warn: ["probe_failed", "suspected", "stale", "paused", "pending", "pending_approval", "draining", "joining", "moving", "staged", "public", "unknown"],
  bad: ["dead", "offline", "failed", "rejected", "revoked", "rolled_back"],
  accent: ["leader", "running", "assigned", "building"],
};
const COLOURS = 8;

/** Shows a state, in the colour that it has everywhere. @param {string} state @param {string} [tone] @returns {Child} */
export function badge(state, tone = Object.entries(TONES).find(([, states]) => states.includes(state))?.[0]) {
  return h("span.badge", { class: tone }, state.replaceAll("_", " "));
}

/** Gives the class of the nth series. @param {number} n @returns {string} */
export const colour = (n) => `series${n % COLOURS}`;

/** @param {string} label @param {() => unknown} onclick @param {string} [style] @returns {Child} */
export const button = (label, onclick, style) => h("button", { type: "button", class: style, onclick }, label);

/** @param {string} label @param {Child} control @param {string} [hint] @returns {Child} */
export const field = (label, control, hint) => h("label.field", null, h("span", null, label), control, hint && h("small.hint", null, hint));

/** @param {string | number | null | undefined} time @returns {Child} */
export const when = (time) => (time ? h("time", { title: utc(time) }, relative(time)) : "–");

/** @param {Child} text @returns {Child} */
export const mono = (text) => h("span.mono", null, text);

/** Shows a name over a quieter line. @param {Child} name @param {Child} detail @returns {Child} */
export const titled = (name, detail) => [h("div.name", null, name), h("div.hint", null, detail)];

/** @param {Child} title @param {Child} aside @param {...Child} body @returns {Child} */
export const card = (title, aside, ...body) => h("section.card", null, h("header", null, h("h2", null, title), h("div.row.hint", null, aside)), body);

/** @param {string} label @param {Child} value @param {Child} note @returns {Child} */
export const stat = (label, value, note) => h("div.stat", null, h("div.hint", null, label), h("strong", null, value), h("div.hint", null, note));

/**
 * Says why there is nothing to show, and how to get something.
 * @param {string} iconName @param {string} title @param {Child} text @param {string} [command]
 * @returns {Child}
 */
export const empty = (iconName, title, text, command) =>
  h("div.empty", null, icon(iconName), h("h3", null, title), h("p.hint", null, text), command && h("code", null, command));

/** @param {Error & {status?: number}} error @returns {Child} */
export const failure = (error) =>
  error.status === 403 ? empty("lock", "Your token does not allow this", explain(error)) : empty("warning", "This could not be loaded", explain(error));

/**
 * @typedef {object} List
 * @property {string} name What it holds, in the plural. It is unique in its view.
 * @property {string | false} [part] Which items are loaded, as in "the latest 50", if there may be others.
 */

/** A list that is longer than this gets a filter. */
export const SHORT_LIST = 10;

/** What is typed in each filter of the view, by its list's name. @type {Map<string, string>} */
const filters = new Map();

/** Forgets the filters of the view that is being left. */
export const clearFilters = () => filters.clear();

/** Gives the text that a filter searches. Relative times would make rows come and go. @param {Child} child @returns {string} */
function searchable(child) {
  if (Array.isArray(child)) return child.map(searchable).join(" ");
  if (child == null || typeof child === "boolean") return "";
  if (typeof child !== "object") return String(child);
  return child.tag === "time" ? "" : searchable(child.children);
}

/** @param {string} text @returns {string} */
const fold = (text) => text.normalize("NFC").toLowerCase();

/**
 * Draws a long list under a filter, which keeps the items that have each of the typed words.
 * @template T
 * @param {List} list
 * @param {T[]} items
 * @param {(item: T) => Child} textOf
 * @param {(shown: T[]) => Child} draw
 * @returns {Child}
 */
export function filtered({ name, part }, items, textOf, draw) {
  // A filter stays once it is shown, so a list that shrinks does not take it from under the user's hands.
  if (items.length > SHORT_LIST && !filters.has(name)) filters.set(name, "");
  const typed = filters.get(name);
  const words = fold(typed ?? "").split(/\s+/).filter(Boolean);
  const matches = (/** @type {T} */ item) => {
    const text = fold(searchable(textOf(item)));
    return words.every((word) => text.includes(word));
  };
  const oninput = (/** @type {Event} */ event) => {
    filters.set(name, /** @type {HTMLInputElement} */ (event.target).value);
    redraw();
  };
  const shown = words.length ? items.filter(matches) : items;
  const label = `Filter ${name}`;
  return [
    typed !== undefined && h("div.row.filter", { "data-filter": name },
      h("input", { type: "search", value: typed, placeholder: label, "aria-label": label, spellcheck: "false", oninput }),
      words.length > 0 && h("span.hint", { role: "status" },
        `Showing ${count(shown.length)} of ${count(items.length)}.`, part && ` The filter searches only ${part}.`)),
    draw(shown),
  ];
}

/** Text such as a digest or compact JSON, which has to be broken to fit a column. */
const LONG_TOKEN = /\S{25}/;

/**
 * @template T
 * @param {{heading: string, cell: (item: T) => Child, kind: string | null}} column
 * @param {T} item
 * @returns {Child}
 */
function tableCell({ heading, cell, kind }, item) {
  const content = cell(item);
  const style = kind ?? (LONG_TOKEN.test(searchable(content)) && "long");
  return h("td", { class: style, "data-label": heading.replace("#", "") || null }, content);
}

/**
 * @template T
 * @param {T[]} items
 * @param {(item: T) => string | number} keyOf
 * @param {Record<string, (item: T) => Child>} columns By heading. One that starts with # holds numbers, and "" holds buttons.
 * @param {Child} [otherwise] What to show if there are no items.
 * @param {List} [list] Gives a long table a filter, which searches all but the columns of numbers and buttons.
 * @returns {Child}
 */
export function table(items, keyOf, columns, otherwise, list) {
  if (list) {
    const texts = Object.entries(columns).filter(([heading]) => heading && !heading.startsWith("#"));
    const none = items.length ? h("p.vacant", null, "No row matches") : otherwise;
    const textOf = (/** @type {T} */ item) => texts.map(([, cell]) => cell(item));
    return filtered(list, items, textOf, (shown) => table(shown, keyOf, columns, none));
  }
  if (!items.length) return otherwise;
  const all = Object.entries(columns).map(([heading, cell]) => ({ heading, cell, kind: heading.startsWith("#") ? "number" : heading ? null : "buttons" }));
  return h("div.scroll", null, h("table", null,
    h("thead", null, h("tr", null, all.map(({ heading, kind }) => h("th", { class: kind }, heading.replace("#", ""))))),
    h("tbody", null, items.map((item) =>
      h("tr", { key: keyOf(item), "data-key": keyOf(item) }, all.map((column) => tableCell(column, item)))))));
}

/** @param {HTMLElement} nav */
function scrollToCurrent(nav) {
  const current = /** @type {HTMLElement | null} */ (nav.querySelector("[aria-current]"));
  if (current) nav.scrollTop = current.offsetTop - (nav.clientHeight - current.offsetHeight) / 2;
}

/**
 * Links to the items of a view. The current one is shown even if a filter or a page's end has left it out.
 * @param {string} view @param {string[]} names @param {string} current
 * @returns {Child}
 */
export const tabs = (view, names, current) =>
  h("nav.tabs", { mount: scrollToCurrent }, (!current || names.includes(current) ? names : [current, ...names]).map((name) =>
    h("a", { key: name, href: `#/${view}/${encodeURIComponent(name)}`, "aria-current": name === current && "page" }, name)));
