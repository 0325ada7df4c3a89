// Line charts of the last minutes.

import { MAX_GAP, WINDOW } from "./activity.js";
import { h } from "./dom.js";
import { clock } from "./format.js";
import { redraw } from "./live.js";
import { failure } from "./parts.js";
import { node } from "./session.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {import("./activity.js").Point} Point
 * @typedef {{label: string, colour: string, points: Point[], measure: "rate" | "errors" | "p50" | "p99"}} Line
 */

const SHORTEST_SPAN = 30_000;

/** Where the pointer is over any chart, from 0 to 1. All charts read out that moment. @type {number | null} */
let pointer = null;

/** Rounds up to a number whose half is round too. @param {number} n @returns {number} */
function ceiling(n) {
  const power = 10 ** Math.floor(Math.log10(n));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= n) ?? 10);
}

/** Gives the scales that fit some lines into 100 by 100. @param {Line[]} lines */
function scales(lines) {
  const times = lines[0]?.points.map(({ time }) => time) ?? [];
  const end = times.at(-1) ?? 0;
  const span = Math.min(Math.max(end - (times[0] ?? 0), SHORTEST_SPAN), WINDOW);
  const highest = Math.max(0, ...lines.flatMap((line) => line.points.map((point) => point[line.measure] ?? 0)));
  const top = ceiling(highest || 1);
  return { times, span, top, x: (/** @type {number} */ time) => 100 - (100 * (end - time)) / span, y: (/** @type {number} */ value) => 100 - (100 * value) / top };
}

/** Draws a line and the area below it, broken where there are no values. @param {Line} line @param {ReturnType<typeof scales>} scale @returns {Child} */
function trace(line, { x, y }) {
  /** @type {string[][][]} */
  const runs = [];
  let previous = -Infinity;
  for (const point of line.points) {
    const value = point[line.measure];
    if (value !== null && point.time - previous > MAX_GAP) runs.push([]);
    if (value !== null) runs[runs.length - 1].push([x(point.time).toFixed(2), y(value).toFixed(2)]);
    previous = value === null ? -Infinity : point.time;
  }
  return h("g", { key: line.label, class: line.colour },
    h("path.area", { d: runs.map((run) => `M${run[0][0]},100L${run.join("L")}V100z`).join("") }),
    h("path.line", { d: runs.map((run) => `M${run.join("L")}h0`).join("") }));
}

/** @param {Line} line @returns {Child} */
export const sparkline = (line) => h("svg.spark", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" }, trace(line, scales([line])));

/** @param {PointerEvent} event */
function track(event) {
  const { left, width } = /** @type {Element} */ (event.currentTarget).getBoundingClientRect();
  pointer = event.type === "pointerleave" ? null : (event.clientX - left) / width;
  redraw();
}

/**
 * @param {string} title
 * @param {(value: number | null | undefined) => string} format
 * @param {Line[]} lines Their points must be of the same moments.
 * @returns {Child}
 */
export function chart(title, format, lines) {
  const scale = scales(lines);
  const { times, span, top, x } = scale;
  const shown = pointer === null ? times.length - 1 : Math.max(0, times.findLastIndex((time) => x(time) <= 100 * (pointer ?? 1) + 1));
  const isPointed = pointer !== null && times.length > 0;
  return h("figure.card.chart", { "data-chart": title },
    h("figcaption", null, h("h2", null, title), h("span.hint", null, isPointed ? clock(times[shown]) : times.length ? `last ${Math.round(span / 1000)} s` : "no samples yet")),
    h("div.plot", null,
      h("div.axis", null, [format(top), format(top / 2), "0"].map((label) => h("span", null, label))),
      h("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": title, onpointermove: track, onpointerleave: track },
        h("path.grid", { d: "M0,0H100M0,50H100M0,100H100" }),
        lines.map((line) => trace(line, scale)),
        isPointed && h("path.cursor", { d: `M${x(times[shown])},0V100` }))),
    h("div.legend", null, lines.map((line) =>
      h("span", { key: line.label, class: line.colour, "data-line": line.label }, h("i.swatch"), line.label, h("b", null, format(line.points[shown]?.[line.measure]))))));
}

/** Sets charts side by side, or says why the token gets none. @param {...Child} all @returns {Child} */
export const charts = (...all) => (node.uncounted ? h("section.card", null, failure(node.uncounted)) : h("div.charts", null, all));
