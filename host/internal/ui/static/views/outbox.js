// The messages that wait, in pools and on this node for another, and those that were given up.

import { actionButton } from "../actions.js";
import { get, path, send } from "../api.js";
import { BACKLOG_COLUMNS, lettersCard, MAX_LETTERS, PARTIAL } from "../delivery.js";
import { h } from "../dom.js";
import { plural, size } from "../format.js";
import { card, empty, mono, table, titled, when } from "../parts.js";

/** @param {any[]} pools @returns {import("../dom.js").Child} */
function backlogs(pools) {
  const waiting = pools.filter(({ backlog }) => backlog.messages > 0 || backlog.last_error).map(({ name, backlog }) => ({ name, ...backlog }));
  const partial = pools.some((pool) => pool.partial);
  return card("Waiting in pools", partial && PARTIAL,
    table(waiting, (b) => b.name, {
      Pool: (b) => h("a.name", { href: path`#/pools/${b.name}` }, b.name),
      ...BACKLOG_COLUMNS,
    }, empty("outbox", partial ? "Nothing is known to wait" : "Nothing waits in any pool", "Messages wait here while their receiver is slow, failing or out of reach."),
    { name: "pools" }));
}

/** @returns {import("../app.js").View} */
export default function outbox() {
  return {
    title: "Outbox",
    about: "What the pools have yet to deliver, what this node has for other nodes, and what was given up.",
    load: () => Promise.all([get(`v1/bus/outbox?limit=${MAX_LETTERS}`), get("v1/pools")]),
    render: ([spool, { pools }]) => {
      const boxes = /** @type {any[]} */ (spool.outboxes ?? []).filter((box) => box.count > 0);
      const waiting = boxes.flatMap((box) => box.messages.map((/** @type {any} */ message) => ({ ...message, to: box.to })));
      const summary = boxes.map((box) => `${plural(box.count, "message")} (${size(box.size)}) for node ${box.to}`).join(" · ");
      const moreLetters = spool.dead_letters.length === MAX_LETTERS;
      return [
        backlogs(pools),
        card("Waiting for other nodes", boxes.length > 0 && [summary, actionButton("Retry now", () => send("POST", "v1/bus/outbox/retry"), "Every node is tried again.")],
          table(waiting, (m) => `${m.to} ${m.id}`, {
            Topic: (m) => titled(m.topic, mono(m.id)),
            To: (m) => `node ${m.to}`,
            "Next try": (m) => when(m.not_before),
            Expires: (m) => when(m.expires),
            "#Attempts": (m) => m.attempts,
            "#Size": (m) => size(m.size),
          }, empty("outbox", "Nothing waits for another node", "Messages wait here while the node that they are for does not answer."),
          { name: "messages", part: boxes.some((box) => box.count > box.messages.length) && `the first ${MAX_LETTERS} for each node` })),
        lettersCard(spool.dead_letters, moreLetters && `The first ${MAX_LETTERS}; meshhost bus outbox lists all`, moreLetters),
      ];
    },
  };
}
