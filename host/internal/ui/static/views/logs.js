// A pool's log from all nodes, followed as it grows.

import { get, path } from "../api.js";
import { h } from "../dom.js";
import { clock, count, plural, utc } from "../format.js";
import { redraw } from "../live.js";
import { button, empty, filtered, tabs } from "../parts.js";

const MAX_LINES = 1000;
const LEVELS = ["debug", "info", "warn", "error"];

/** @param {string} pool @returns {import("../app.js").View} */
export default function logs(pool) {
  /** @type {any[]} */
  let lines = [];
  let cursor = "", filter = "", level = 0, paused = false;

  /** @returns {Promise<string[]>} The names of all pools. */
  async function load() {
    const names = (await get("v1/pools")).pools.map((/** @type {any} */ p) => p.name);
    pool ||= names[0];
    if (pool && !paused) {
      const page = await get(path`v1/pools/${pool}/logs?cursor=${cursor}&limit=${cursor ? MAX_LINES : 200}`);
      lines = [...lines, ...page.lines].slice(-MAX_LINES);
      cursor = page.cursor;
    }
    return names;
  }

  /** Makes a handler that changes what is shown. @param {(value: string) => unknown} change @returns {(event?: any) => void} */
  const setting = (change) => (event) => {
    change(event.target.value);
    redraw();
  };

  /** @param {string[]} names @returns {import("../dom.js").Child} */
  function render(names) {
    if (!pool) return h("section.card", null, empty("logs", "No pools, so no logs", ["What a plugin logs or prints shows here, once you ", h("a", { href: "#/pools" }, "create a pool"), "."]));
    const shown = lines.filter((line) => LEVELS.indexOf(line.level) >= level && line.text.toLowerCase().includes(filter));
    const tally = `${filter || level ? `${count(shown.length)} of the latest ` : ""}${plural(lines.length, "line")}`;
    return [
      filtered({ name: "pools" }, names, (name) => name, (matching) => tabs("logs", matching, pool)),
      h("section.card", null,
        h("header", null,
          h("div.row", null,
            h("input", { type: "search", name: "filter", placeholder: "Filter lines", "aria-label": "Filter lines", oninput: setting((text) => (filter = text.toLowerCase())) }),
            h("select", { "aria-label": "Lowest level", onchange: setting((n) => (level = Number(n))) }, LEVELS.map((name, i) => h("option", { value: i }, i ? `${name} and up` : "all levels")))),
          h("div.row", null, h("span.hint", null, tally), button(paused ? "Follow" : "Pause", setting(() => (paused = !paused))))),
        shown.length
          ? h("div.log", { tabindex: 0 }, h("div", null, shown.map((line) => h("div.entry", { key: `${line.node}:${line.seq}`, "data-level": line.level },
            h("time", { title: utc(line.time) }, clock(line.time)),
            h("span", { title: `Container ${line.container} on node ${line.node}` }, `n${line.node}/c${line.container}`),
            h("span.level", null, line.level),
            h("span.text", null, line.text)))))
          : lines.length
            ? empty("logs", "No line matches", "Change the filter or the level.")
            : empty("logs", `${pool} has logged nothing`, ["Lines show here as they are written. ", h("a", { href: path`#/pools/${pool}` }, "Try a call"), "."])),
    ];
  }

  return { title: "Logs", about: "What plugins log and print, from all nodes.", load, render };
}
