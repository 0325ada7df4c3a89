// Modules and their versions: uploading, promoting and rolling back.

import { actionButton, openDialog } from "../actions.js";
import { get, path, send } from "../api.js";
import { h } from "../dom.js";
import { shortDigest, size } from "../format.js";
import { badge, button, empty, field, filtered, mono, table, when } from "../parts.js";

/** Names the module after its file, unless it has a name. @param {Event} event */
function suggestName(event) {
  const { files, form } = /** @type {HTMLInputElement} */ (event.target);
  const name = /** @type {HTMLInputElement} */ (form?.elements.namedItem("module"));
  name.value ||= files?.[0]?.name.replace(/\.wasm$/, "").toLowerCase().replace(/[^a-z0-9_-]/g, "-") ?? "";
}

/** @param {string} [name] */
function askForUpload(name) {
  openDialog({
    title: name ? `Upload a version of ${name}` : "Upload a module",
    about: "Pools that follow the name switch to it, under load.",
    verb: "Upload",
    fields: [
      field("File", h("input", { name: "file", type: "file", accept: ".wasm", required: true, onchange: suggestName })),
      h("div.pair", null,
        field("Name", h("input", { name: "module", required: true, value: name, spellcheck: "false" })),
        field("Stage on", h("input", { name: "stage", type: "number", min: 1, max: 99, placeholder: "all at once" }), "The percentage of containers that try it first")),
    ],
    submit: async ({ file, module, stage }) => {
      const { version } = await send("PUT", path`v1/modules/${module}` + (stage ? path`?stage=${stage}` : ""), file);
      return `Version ${version} of ${module} is ${stage ? "staged" : "current"}.`;
    },
  });
}

/** @param {any} module */
function askToRollBack({ name, version, rollout, pools, rollback_to: target }) {
  const change = rollout?.state === "running" ? `The rollout of version ${rollout.version} ends.` : `Version ${version} gives way to version ${target}.`;
  openDialog({
    title: `Roll back ${name}`,
    about: `${change} State stays as it is.${pools?.length ? ` Pools that use the module: ${pools.join(", ")}.` : ""}`,
    verb: "Roll back",
    submit: async () => `${name} is back at version ${(await send("POST", path`v1/modules/${name}/rollback`)).version}.`,
  });
}

/** @param {any} module @returns {import("../dom.js").Child} */
function moduleCard(module) {
  const { name, rollout, versions } = module;
  const /** @type {string[]} */ pools = module.pools ?? [];
  const isStaging = rollout?.state === "running";
  return h("section.card", { key: name, "data-module": name },
    h("header", null,
      h("div", null, h("h2", null, name),
        h("p.hint", null, pools.length ? ["Used by ", pools.map((pool, i) => [i > 0 && ", ", h("a", { href: path`#/pools/${pool}` }, pool)])] : "No pool uses it")),
      h("div.row", null,
        isStaging && actionButton("Promote", () => send("POST", path`v1/modules/${name}/promote`), `All containers get version ${rollout.version} of ${name}.`),
        module.rollback_to > 0 && button("Roll back", () => askToRollBack(module)),
        button("Upload version", () => askForUpload(name)))),
    h("div.even", null, table(versions.toReversed(), (v) => v.version, {
      Version: (v) => h("div.row", null, h("span.name", null, v.version), v.version === module.version && badge("current")),
      Rollout: (v) => (v.version === rollout?.version
        ? [badge(isStaging ? "staged" : rollout.state), h("div.hint", null, isStaging ? `on ${rollout.percent}% for ${rollout.observe}` : rollout.reason)]
        : h("span.hint", null, "–")),
      Digest: (v) => h("span", { title: v.digest }, mono(shortDigest(v.digest))),
      "#Size": (v) => size(v.size),
      "#Uploaded": (v) => when(v.uploaded),
    })));
}

/** @returns {import("../app.js").View} */
export default function modules() {
  return {
    title: "Modules",
    about: "Uploaded WebAssembly, with the versions that are kept.",
    load: () => get("v1/modules"),
    actions: () => button("Upload module", () => askForUpload(), "primary"),
    render: (list) => filtered({ name: "modules" }, list.modules, (m) => [m.name, m.pools], (shown) => (list.modules.length
      ? shown.map(moduleCard)
      : h("section.card", null, empty("modules", "No modules yet", "Upload a .wasm file. To build one from a plugin’s folder:", "meshhost build .")))),
  };
}
