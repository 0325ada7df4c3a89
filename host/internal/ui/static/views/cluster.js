// The members, and which of them hold each Raft group.

import { get } from "../api.js";
import { h } from "../dom.js";
import { count, plural } from "../format.js";
import { nodeBadges, nodeLabels } from "../map.js";
import { badge, card, mono, table, titled } from "../parts.js";

/** @param {any} group @param {number} node @returns {import("../dom.js").Child} */
function role(group, node) {
  const holds = group.voters?.includes(node), wanted = group.wanted?.includes(node);
  if (holds && !wanted && group.wanted?.length) return badge("leaving", "warn");
  if (holds) return group.leader === node ? badge("leads", "accent") : badge("replica");
  return wanted ? badge("arriving", "warn") : h("span.hint", null, "–");
}

/** @returns {import("../app.js").View} */
export default function cluster() {
  return {
    title: "Cluster",
    about: "The members as this node’s failure detector sees them, and the replicas that they hold.",
    load: () => Promise.all([get("v1/cluster"), get("v1/cluster/layout")]),
    render: ([{ nodes, self }, layout]) => [
      card("Nodes", nodes.length === 1 ? "Add one with meshhost serve --join" : plural(nodes.length, "member"), table(nodes, (n) => n.id, {
        Node: (n) => titled(`Node ${n.id}`, n.id === self && "serves this page"),
        State: (n) => h("div.row", null, /** @type {any[]} */ (nodeBadges(n)).reverse()),
        "Peer address": (n) => mono(n.address),
        Labels: (n) => mono(nodeLabels(n)),
        Release: (n) => n.release,
        "#Containers": (n) => count(n.containers),
        "#Replicas": (n) => count(n.replicas),
      }, null, { name: "nodes" })),
      layout.leaving?.length > 0 && card("Leaving", null, table(layout.leaving, (d) => d.node, {
        Node: (d) => `Node ${d.node}`,
        State: (d) => badge(d.removing ? "removing" : d.drained ? "drained" : "draining"),
        "#Containers left": (d) => d.containers,
        "#Replicas left": (d) => d.replicas,
      })),
      card("Replica layout", [`Up to ${plural(layout.replicas, "replica")} of each group`, badge(layout.balanced ? "balanced" : "moving")],
        table(layout.groups, (g) => g.number, {
          Group: (g) => h("span.name", null, g.number ? `Data ${g.number}` : "Control"),
          ...Object.fromEntries(nodes.map((/** @type {any} */ n) => [`Node ${n.id}`, (/** @type {any} */ g) => role(g, n.id)])),
          "#Containers": (g) => (g.number ? count(g.containers) : "–"),
        }, null, { name: "groups" })),
    ],
  };
}
