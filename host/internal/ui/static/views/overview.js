// The cluster at a glance: its traffic, its nodes, and where the containers are.

import { points } from "../activity.js";
import { get, path } from "../api.js";
import { chart, charts } from "../chart.js";
import { h } from "../dom.js";
import { count, latency, plural, rate } from "../format.js";
import { containerMap, watch } from "../map.js";
import { colour, empty, stat } from "../parts.js";
import { node } from "../session.js";

/** Each pool on the map costs a request a second, and a colour. */
const MAX_POOLS = 8;

/** @returns {Promise<{all: any[], mapped: any[]}>} */
async function load() {
  const /** @type {any[]} */ all = (await get("v1/pools")).pools;
  const read = await Promise.all(all.slice(0, MAX_POOLS).map(({ name }, i) => get(path`v1/pools/${name}`).then(
    (pool) => ({ ...pool, colour: colour(i) }),
    (error) => (error.status === 404 ? null : Promise.reject(error)))));
  const mapped = read.filter(Boolean);
  watch(mapped);
  return { all, mapped };
}

/** @param {any[]} pools @returns {import("../dom.js").Child} */
function totals(pools) {
  const /** @type {any[] | undefined} */ nodes = node.cluster?.nodes;
  const now = points().at(-1);
  return h("section.card.stats", null,
    stat("Nodes alive", nodes ? `${nodes.filter((n) => n.state === "alive").length} of ${nodes.length}` : "–", nodes && `led by node ${node.cluster.leader}`),
    stat("Containers", count(pools.reduce((sum, pool) => sum + pool.containers, 0)), `in ${plural(pools.length, "pool")}`),
    stat("Calls", rate(now?.rate), "on all nodes"),
    stat("Median latency", latency(now?.p50), now?.p99 ? `p99 ${latency(now.p99)}` : "no calls now"),
    stat("Errors", rate(now?.errors), now?.rate ? `${((100 * now.errors) / now.rate).toFixed(1)}% of calls` : "no calls now"),
    stat("Backlog", count(pools.reduce((sum, pool) => sum + pool.backlog.messages, 0)),
      h("a", { href: "#/outbox" }, plural(pools.reduce((sum, pool) => sum + pool.dead_letters, 0), "dead letter"))));
}

/** @returns {import("../app.js").View} */
export default function overview() {
  return {
    title: "Overview",
    about: "Traffic by pool, and where each container runs. Click a container to migrate it.",
    load,
    render: (/** @type {{all: any[], mapped: any[]}} */ { all, mapped }) => {
      const series = mapped.map((pool) => ({ label: pool.name, colour: pool.colour, points: points(pool.name) }));
      const lines = (/** @type {"rate" | "p99" | "errors"} */ measure) => series.map((line) => ({ ...line, measure }));
      return [
        totals(all),
        all.length
          ? charts(chart("Calls", rate, lines("rate")), chart("Latency, p99", latency, lines("p99")), chart("Errors", rate, lines("errors")))
          : h("section.card", null, empty("pools", "Nothing runs here yet",
            [h("a", { href: "#/modules" }, "Upload a module"), " and ", h("a", { href: "#/pools" }, "create a pool"), " of it. To start a plugin of your own:"], "meshhost new hello")),
        all.length > MAX_POOLS && h("p.hint", null, `These are the first ${MAX_POOLS} of ${all.length} pools. Each has its own charts and map under `, h("a", { href: "#/pools" }, "Pools"), "."),
        containerMap(mapped),
      ];
    },
  };
}
