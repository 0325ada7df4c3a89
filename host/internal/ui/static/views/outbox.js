// This node's messages that wait for another, and those that were given up.

import { actionButton, openDialog } from "../actions.js";
import { get, path, send } from "../api.js";
import { cut, payload, plural, size } from "../format.js";
import { button, card, empty, mono, table, titled, when } from "../parts.js";

/** @typedef {import("../dom.js").Child} Child */

const MAX_LETTERS = 100;

/** @param {any} letter @returns {Child} */
function settle({ name, to }) {
  return [
    actionButton("Retry", () => send("POST", path`v1/bus/dead/${name}/retry`), `The message for ${to} is sent again.`),
    button("Discard", () => openDialog({
      title: "Discard a dead letter", about: `The message for ${to} is then gone for good.`, verb: "Discard",
      submit: () => send("DELETE", path`v1/bus/dead/${name}`).then(() => "The letter is discarded."),
    })),
  ];
}

/** @returns {import("../app.js").View} */
export default function outbox() {
  return {
    title: "Outbox",
    about: "What this node has yet to deliver. Every node has an outbox and dead letters of its own.",
    load: () => get(`v1/bus/outbox?limit=${MAX_LETTERS}`),
    render: (spool) => {
      const boxes = /** @type {any[]} */ (spool.outboxes ?? []).filter((box) => box.count > 0);
      const waiting = boxes.flatMap((box) => box.messages.map((/** @type {any} */ message) => ({ ...message, to: box.to })));
      const summary = boxes.map((box) => `${plural(box.count, "message")} (${size(box.size)}) for node ${box.to}`).join(" · ");
      return [
        card("Waiting", boxes.length > 0 && [summary, actionButton("Retry now", () => send("POST", "v1/bus/outbox/retry"), "Every node is tried again.")],
          table(waiting, (m) => `${m.to} ${m.id}`, {
            Topic: (m) => titled(m.topic, mono(m.id)),
            To: (m) => `node ${m.to}`,
            "Next try": (m) => when(m.not_before),
            Expires: (m) => when(m.expires),
            "#Attempts": (m) => m.attempts,
            "#Size": (m) => size(m.size),
          }, empty("outbox", "All delivered", "Messages wait here while the node that they are for does not answer."))),
        card("Dead letters", spool.dead_letters.length === MAX_LETTERS && `The first ${MAX_LETTERS}; meshhost bus outbox lists all`,
          table(spool.dead_letters, (letter) => letter.name, {
            Topic: (letter) => titled(letter.topic, `for ${letter.to}`),
            Body: (letter) => mono(cut(payload(letter))),
            Reason: (letter) => cut(letter.reason),
            "Given up": (letter) => when(letter.time),
            "": settle,
          }, empty("warning", "No dead letters", "A message that expires, or whose callback keeps failing, lands here to be retried or discarded."))),
      ];
    },
  };
}
