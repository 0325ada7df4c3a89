// The form that tries a call, and its reply.

import { explain, path, request } from "./api.js";
import { h } from "./dom.js";
import { cut, latency, size } from "./format.js";
import { redraw } from "./live.js";
import { badge, card, field } from "./parts.js";

const MAX_SHOWN = 20_000;

/** Gives a reply as text or, if it is not text, in hex. @param {Uint8Array} bytes @returns {string} */
function readable(bytes) {
  try {
    const text = new TextDecoder("utf-8", { fatal: true }).decode(bytes);
    if (!/[\0-\x08\x0e-\x1f]/.test(text)) return cut(text, MAX_SHOWN);
  } catch {
    // It is not UTF-8.
  }
  return `hex: ${cut([...bytes.subarray(0, MAX_SHOWN)].map((byte) => byte.toString(16).padStart(2, "0")).join(" "), MAX_SHOWN)}`;
}

/** Makes the form of one pool. @param {string} pool @returns {() => import("./dom.js").Child} */
export function callForm(pool) {
  /** @type {{state: string, tone: string, facts: string, text: string} | null} */
  let reply = null;
  let busy = false;

  /** @param {SubmitEvent} event */
  async function call(event) {
    event.preventDefault();
    if (busy) return;
    const { method, key, to, body } = /** @type {Record<string, string>} */ (Object.fromEntries(new FormData(/** @type {HTMLFormElement} */ (event.target))));
    const began = performance.now();
    const took = () => latency((performance.now() - began) / 1000);
    busy = true;
    redraw();
    try {
      const response = await request("POST", path`v1/pools/${pool}/call/${method}?key=${key}&to=${to}`, { body });
      const bytes = new Uint8Array(await response.arrayBuffer());
      const container = response.headers.get("Meshhost-Container");
      const where = container ? `container ${container} on node ${response.headers.get("Meshhost-Node")}` : "fan-out";
      reply = { state: "ok", tone: "good", facts: `${where} · ${size(bytes.length)} · ${took()}`, text: readable(bytes) };
    } catch (error) {
      reply = { state: error.code || "failed", tone: "bad", facts: took(), text: error.code?.startsWith("plugin") ? error.message : explain(error) };
    }
    busy = false;
    redraw();
  }

  return () => card("Try a call", "It is a real call, and commits what it writes",
    h("div.pair.padded", null,
      h("form.call", { onsubmit: call },
        h("div.pair", null,
          field("Method", h("input", { name: "method", required: true, placeholder: "add", spellcheck: "false" })),
          field("Key", h("input", { name: "key", spellcheck: "false" })),
          field("Route", h("input", { name: "to", list: "routes", placeholder: "by key", spellcheck: "false" }))),
        h("datalist", { id: "routes" }, ["local", "dynamic", "broadcast", "direct_id:0"].map((value) => h("option", { value }))),
        field("Body", h("textarea.mono", { name: "body", rows: 3, spellcheck: "false" })),
        h("div.row", null, h("button.primary", { "aria-disabled": String(busy) }, "Call"))),
      h("div.reply", { role: "status" }, reply
        ? [h("div.row", null, badge(reply.state, reply.tone), h("span.hint", null, reply.facts)), h("pre", null, reply.text)]
        : h("p.hint", null, "The reply shows here."))));
}
