// The list of pools, and making one.

import { openDialog } from "../actions.js";
import { points } from "../activity.js";
import { get, path, send } from "../api.js";
import { sparkline } from "../chart.js";
import { h } from "../dom.js";
import { count, latency, rate, size } from "../format.js";
import { badge, button, colour, empty, field, mono, table } from "../parts.js";

/** Reads lines of KEY=VALUE. @param {string} text @returns {Record<string, string>} */
function parseConfig(text) {
  return Object.fromEntries(text.split(/\r?\n/).filter((line) => line.trim()).map((line) => {
    const at = line.indexOf("=");
    if (at < 1) throw new Error(`the config line “${line}” is not KEY=VALUE`);
    return [line.slice(0, at).trim(), line.slice(at + 1).trim()];
  }));
}

/** @param {Record<string, string>} form @returns {Promise<string>} */
async function create({ name, module, containers, timeout, memory, config, open }) {
  // PUT would replace the spec of a pool that exists, grants and all.
  if ((await get("v1/pools")).pools.some((/** @type {any} */ pool) => pool.name === name)) throw new Error(`there is already a pool ${name}`);
  await send("PUT", path`v1/pools/${name}`, {
    module, containers: Number(containers) || undefined, config: parseConfig(config), public: !!open,
    limits: { timeout: timeout || undefined, memory: memory || undefined },
  });
  return `Pool ${name} is ready for calls.`;
}

/** @param {{name: string}[]} modules */
function askForPool(modules) {
  openDialog({
    title: "Create a pool",
    about: modules.length ? "For grants and subscriptions, use meshhost apply." : "A pool needs a module. Upload one under Modules first.",
    verb: "Create",
    fields: [
      h("div.pair", null,
        field("Name", h("input", { name: "name", required: true, spellcheck: "false" })),
        field("Module", h("select", { name: "module", required: true }, modules.map(({ name }) => h("option", null, name))))),
      h("div.pair", null,
        field("Containers", h("input", { name: "containers", type: "number", min: 1, placeholder: "default" }), "Fixed for good"),
        field("Time limit", h("input", { name: "timeout", placeholder: "default" }), "As in 250ms"),
        field("Memory limit", h("input", { name: "memory", placeholder: "default" }), "As in 64MiB")),
      field("Config", h("textarea.mono", { name: "config", rows: 3, placeholder: "KEY=VALUE, one a line", spellcheck: "false" })),
      h("label.row", null, h("input", { name: "open", type: "checkbox" }), "Public: calls need no token"),
    ],
    submit: create,
  });
}

/** @returns {import("../app.js").View} */
export default function pools() {
  return {
    title: "Pools",
    about: "A pool is a module, its config, and the containers that hold its state.",
    load: () => Promise.all([get("v1/pools"), get("v1/modules")]),
    actions: ([, { modules }]) => button("Create pool", () => askForPool(modules), "primary"),
    render: ([list]) => {
      const rows = /** @type {any[]} */ (list.pools).map((pool, i) => ({ ...pool, colour: colour(i), points: points(pool.name) }));
      return h("section.card", null, table(rows, (p) => p.name, {
        Pool: (p) => h("div.row", { class: p.colour }, h("i.swatch"), h("a.name", { href: path`#/pools/${p.name}` }, p.name),
          p.public && badge("public"), p.staged > 0 && badge("staged"), p.warnings && badge("has warnings", "bad")),
        Module: (p) => mono(`${p.module.split("@")[0]}@${p.version}${p.module.includes("@") ? " (pinned)" : ""}`),
        Traffic: (p) => sparkline({ label: p.name, colour: p.colour, points: p.points, measure: "rate" }),
        "#Calls": (p) => rate(p.points.at(-1)?.rate),
        "#p99": (p) => latency(p.points.at(-1)?.p99),
        "#Errors": (p) => rate(p.points.at(-1)?.errors),
        "#Containers": (p) => count(p.containers),
        "#Stored": (p) => size(p.stored_bytes),
        "#Backlog": (p) => count(p.backlog.messages),
        "#Dead letters": (p) => count(p.dead_letters),
      }, empty("pools", "No pools yet", "Create one from a module to start taking calls.", "meshhost apply -f pools.yaml"), { name: "pools" }));
    },
  };
}
