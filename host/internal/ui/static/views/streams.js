// A causal stream's latest messages, drawn as the graph that they form.

import { openDialog } from "../actions.js";
import { get, path, send } from "../api.js";
import { authorOf, dag } from "../dag.js";
import { h } from "../dom.js";
import { cut, payload, plural, size, utc } from "../format.js";
import { redraw, refresh } from "../live.js";
import { button, card, empty, mono, SHORT_LIST, tabs } from "../parts.js";

/** @typedef {import("../dag.js").Message} Message */

const MAX_MESSAGES = 100;
const MAX_TABS = 50;

/** @param {Message | undefined} message @returns {import("../dom.js").Child} */
function details(message) {
  if (!message) return empty("streams", "Pick a message", "A curve leads down to each message that its author had seen last. A ring joins branches.");
  const facts = {
    Author: authorOf(message), Lamport: message.lamport, Delivered: utc(message.time), ID: mono(message.id),
    Parents: message.parents.length ? message.parents.map((id) => h("div", { title: id }, mono(id.slice(0, 16)))) : "none",
  };
  return h("div.padded.stack", null,
    h("pre.reply", null, cut(payload(message), 20_000)),
    h("dl", null, Object.entries(facts).map(([term, value]) => [h("dt", null, term), h("dd", null, value)])));
}

/** @param {string} name @returns {import("../app.js").View} */
export default function streams(name) {
  /** @type {(Message & {seq: number})[]} */
  let messages = [];
  /** @type {Message | undefined} */
  let selected;
  let prefix = "";
  /** Whether the list has been long. Its filter then stays, also while a new list is on its way. */
  let hasFilter = false;

  /** Reads what is new, or the tail if that is too much. @param {number} kept How many messages the node has. */
  async function catchUp(kept) {
    const read = async (/** @type {number} */ after, /** @type {number} */ limit) => (await get(path`v1/streams/${name}/messages?after=${after}&limit=${limit}`)).messages;
    // Retention and deletion drop the oldest, so the first that is kept tells where the last is.
    const first = (await read(0, 1))[0]?.seq ?? 1;
    messages = messages.filter((message) => message.seq >= first);
    const after = Math.max(messages.at(-1)?.seq ?? 0, first - 1 + kept - MAX_MESSAGES);
    messages = [...messages, ...(await read(after, MAX_MESSAGES))].slice(-MAX_MESSAGES);
  }

  /** @returns {Promise<{names: string[], more: boolean, stream: any}>} */
  async function load() {
    const page = await get(path`v1/streams?prefix=${prefix}&limit=${MAX_TABS}`);
    const /** @type {any[]} */ listed = page.streams;
    hasFilter ||= listed.length > SHORT_LIST;
    name ||= listed[0]?.name;
    let stream = listed.find((each) => each.name === name);
    // A name sorts before all others that start with it.
    if (name && !stream) stream = (await get(path`v1/streams?prefix=${name}&limit=1`)).streams.find((/** @type {any} */ each) => each.name === name);
    if (stream) await catchUp(stream.messages);
    else forget();
    return { names: listed.map((each) => each.name), more: !!page.next, stream };
  }

  function forget() {
    messages = [];
    selected = undefined;
  }

  /** @param {Event} event */
  function filter(event) {
    prefix = /** @type {HTMLInputElement} */ (event.target).value.trim();
    refresh();
  }

  function confirmDeletion() {
    openDialog({
      title: `Delete stream ${name}`, about: "Its messages are erased on all nodes, also those that a subscriber has not read yet.", verb: "Delete",
      submit: async () => {
        await send("DELETE", path`v1/streams/${name}`);
        forget();
        return `Stream ${name} is deleted.`;
      },
    });
  }

  /** @param {Message} message */
  function select(message) {
    selected = message;
    redraw();
  }

  return {
    title: "Streams",
    about: "Logs that converge through partitions. Each message names those that came before it.",
    load,
    render: ({ names, more, stream }) => [
      hasFilter && h("div.row", { key: "filter" },
        h("input", { name: "prefix", type: "search", "aria-label": "Start of a stream’s name", placeholder: "Start of a name", spellcheck: "false", oninput: filter }),
        more && h("span.hint", null, `The first ${MAX_TABS} by name`),
        !names.length && h("span.hint", null, "No name starts so")),
      names.length > 0 && tabs("streams", names, name),
      stream && messages.length
        ? h("div.split", null,
          card(name, [
            `${stream.messages > messages.length ? `The latest ${messages.length} of ` : ""}${plural(stream.messages, "message")} · ${size(stream.size)}`,
            button("Delete", confirmDeletion),
          ],
            dag(messages, selected?.id, select)),
          card("Message", null, details(selected)))
        : h("section.card", null, empty("streams", name ? `This node has no messages in ${name}` : "No streams yet", "A stream begins with its first message.", "meshhost stream append chat hello")),
    ],
  };
}
