// One pool: its traffic, what waits in it, a call to try, its containers and its spec.

import { points } from "../activity.js";
import { get, path } from "../api.js";
import { callForm } from "../call.js";
import { chart, charts } from "../chart.js";
import { lanesCard, lettersCard, MAX_LETTERS, settleAll, usage } from "../delivery.js";
import { h } from "../dom.js";
import { latency, plural, rate, shortDigest } from "../format.js";
import { askToMigrate, containerMap, watch } from "../map.js";
import { button, card, colour } from "../parts.js";

/** The fields of a pool that are not of its spec. */
const STATUS = ["name", "id", "version", "digest", "placement", "instances", "metrics", "staged", "warnings", "colour",
  "stored_bytes", "backlog", "dead_letters", "partial", "lanes", "letters"];

/** @param {string} name @returns {import("../app.js").View} */
export default function pool(name) {
  const tryCall = callForm(name);
  return {
    title: name,
    about: "A pool’s traffic on all nodes, and where its containers run.",
    load: async () => {
      const described = { ...(await get(path`v1/pools/${name}`)), colour: colour(0) };
      watch([described]);
      if (described.backlog.messages > 0) described.lanes = (await get(path`v1/pools/${name}/backlog`)).lanes;
      // They need a quorum, and the rest of the page does not.
      if (described.dead_letters > 0) described.letters = await get(path`v1/pools/${name}/dead-letters?limit=${MAX_LETTERS}`).catch(() => null);
      return described;
    },
    actions: (p) => [h("a.button", { href: path`#/logs/${name}` }, "Logs"), button("Migrate…", () => askToMigrate(p, p.placement[0]))],
    render: (p) => {
      const line = { points: points(name), colour: colour(0) };
      const spec = Object.fromEntries(Object.entries(p).filter(([key]) => !STATUS.includes(key)));
      return [
        p.warnings && h("pre.problem", null, p.warnings.join("\n")),
        usage(p),
        p.lanes?.length > 0 && lanesCard(p.lanes),
        p.letters && lettersCard(p.letters.dead_letters, [p.letters.next && `The first ${p.letters.dead_letters.length}`, settleAll(name)], !!p.letters.next),
        charts(
          chart("Calls", rate, [{ ...line, label: "calls", measure: "rate" }]),
          chart("Latency", latency, [{ ...line, label: "p50", measure: "p50" }, { ...line, label: "p99", measure: "p99", colour: colour(1) }]),
          chart("Errors", rate, [{ ...line, label: "errors", measure: "errors", colour: "failing" }])),
        tryCall(),
        containerMap([p]),
        card("Spec", `Version ${p.version} · ${shortDigest(p.digest)}${p.staged ? ` · ${plural(p.staged, "container")} on the staged version` : ""}`,
          h("pre.padded", null, JSON.stringify(spec, null, 2))),
      ];
    },
  };
}
