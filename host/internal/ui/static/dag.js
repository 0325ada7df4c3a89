// A stream's messages as a graph: a row for each, newest on top, a lane for each author, and a curve to each parent.

import { h } from "./dom.js";
import { clock, cut, payload } from "./format.js";
import { colour } from "./parts.js";

/** @typedef {{id: string, sender: number, lamport: number, parents: string[], origin?: string, time: string, body?: string}} Message */

/** ROW is also the height of a row in figures.css. */
const ROW = 34, LANE = 28, MARGIN = 24;

/** @param {Message} message @returns {string} */
export const authorOf = (message) => message.origin ?? `node ${message.sender}`;

/**
 * @param {Message[]} messages
 * @param {string | undefined} selected The id of a message.
 * @param {(message: Message) => void} select
 * @returns {import("./dom.js").Child}
 */
export function dag(messages, selected, select) {
  const rows = messages.toSorted((a, b) => b.lamport - a.lamport || (a.id < b.id ? 1 : -1));
  const lanes = [...new Set(rows.map(authorOf))].sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  const dots = rows.map((message, row) => {
    const lane = lanes.indexOf(authorOf(message));
    return { message, x: MARGIN + lane * LANE, y: (row + 0.5) * ROW, tint: colour(lane) };
  });
  const byID = new Map(dots.map((dot) => [dot.message.id, dot]));
  const edges = dots.flatMap(({ message, x, y, tint }) => message.parents.map((id) => {
    const to = byID.get(id);
    const key = message.id + id;
    if (!to) return h("path.edge.beyond", { key, class: tint, d: `M${x},${y}v${ROW / 2}` });
    const d = `M${x},${y}C${x},${y + ROW / 2} ${to.x},${y + ROW / 2} ${to.x},${y + ROW}V${to.y}`;
    return h("path.edge", { key, class: `${to.tint}${message.id === selected ? " selected" : ""}`, d });
  }));
  return h("div.dag", null,
    h("svg", { width: 2 * MARGIN + (lanes.length - 1) * LANE, height: rows.length * ROW, role: "img", "aria-label": "Each message, joined to its parents" },
      edges,
      dots.map(({ message, x, y, tint }) => h("circle", {
        key: message.id, class: `${tint}${message.parents.length > 1 ? " merge" : ""}`, cx: x, cy: y, r: message.id === selected ? 7 : 5, onclick: () => select(message),
      }))),
    h("div.rows", null, dots.map(({ message, tint }) =>
      h("button", { key: message.id, class: tint, "aria-pressed": String(message.id === selected), onclick: () => select(message) },
        h("span.author", null, authorOf(message)),
        h("span.body", null, cut(payload(message))),
        h("span.hint.mono", null, `L${message.lamport} · ${clock(message.time)}`)))));
}
