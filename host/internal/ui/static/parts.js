// The pieces that views are made of.

import { explain } from "./api.js";
import { h } from "./dom.js";
import { relative, utc } from "./format.js";
import { icon } from "./icons.js";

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
 * @template T
 * @param {T[]} items
 * @param {(item: T) => string | number} keyOf
 * @param {Record<string, (item: T) => Child>} columns By heading. One that starts with # holds numbers, and "" holds buttons.
 * @param {Child} [otherwise] What to show if there are no items.
 * @returns {Child}
 */
export function table(items, keyOf, columns, otherwise) {
  if (!items.length) return otherwise;
  const all = Object.entries(columns).map(([heading, cell]) => ({ heading, cell, kind: heading.startsWith("#") ? "number" : heading ? null : "buttons" }));
  return h("div.scroll", null, h("table", null,
    h("thead", null, h("tr", null, all.map(({ heading, kind }) => h("th", { class: kind }, heading.replace("#", ""))))),
    h("tbody", null, items.map((item) =>
      h("tr", { key: keyOf(item), "data-key": keyOf(item) }, all.map(({ cell, kind }) => h("td", { class: kind }, cell(item))))))));
}

/**
 * Links to the items of a view.
 * @param {string} view @param {string[]} names @param {string} current
 * @returns {Child}
 */
export const tabs = (view, names, current) =>
  h("nav.tabs", null, names.map((name) => h("a", { key: name, href: `#/${view}/${encodeURIComponent(name)}`, "aria-current": name === current && "page" }, name)));
