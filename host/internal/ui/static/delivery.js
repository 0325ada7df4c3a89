// What waits in a pool and what it has given up on, as the pool's page and the outbox both show it.

import { actionButton, openDialog } from "./actions.js";
import { path, send } from "./api.js";
import { h } from "./dom.js";
import { count, cut, payload, plural, size } from "./format.js";
import { button, card, empty, mono, stat, table, titled, when } from "./parts.js";

/** @typedef {import("./dom.js").Child} Child */

/** How many dead letters a page asks for. */
export const MAX_LETTERS = 100;

/** How many lanes a node lists. */
const MAX_LANES = 100;

/** Says that figures are incomplete. */
export const PARTIAL = "Some containers are left out: their node did not answer, or has yet to count them.";

/** The columns of a table whose rows are backlogs. @type {Record<string, (backlog: any) => Child>} */
export const BACKLOG_COLUMNS = {
  "Last error": (backlog) => cut(backlog.last_error ?? "–"),
  Oldest: (backlog) => when(backlog.oldest),
  "#Messages": (backlog) => count(backlog.messages),
  "#Size": (backlog) => size(backlog.bytes),
};

/** @param {any} pool @returns {Child} */
export function usage(pool) {
  const limit = pool.limits?.storage;
  return h("section.card.stats", null,
    stat("Stored", size(pool.stored_bytes), limit ? `of ${limit}` : "no limit"),
    stat("Backlog", count(pool.backlog.messages), pool.backlog.oldest ? ["the oldest is from ", when(pool.backlog.oldest)] : "nothing waits"),
    stat("Dead letters", count(pool.dead_letters), pool.partial && PARTIAL));
}

/** @param {any[]} lanes @returns {Child} */
export function lanesCard(lanes) {
  return card("Backlog", "The lanes that have waited longest",
    table(lanes, (lane) => `${lane.container} ${lane.to} ${lane.oldest}`, {
      Lane: (lane) => titled(lane.to, `container ${lane.container}`),
      ...BACKLOG_COLUMNS,
    }, null, { name: "lanes", part: lanes.length >= MAX_LANES && `the ${MAX_LANES} that have waited longest` }));
}

/**
 * Retries or discards letters of a pool, and fails if any is still parked.
 * @param {string} pool
 * @param {"retry" | "discard"} verb
 * @param {string[]} [ids] All, if left out.
 * @returns {Promise<void>}
 */
async function settleInPool(pool, verb, ids) {
  const url = path`v1/pools/${pool}/dead-letters`;
  const result = await (verb === "retry" ? send("POST", `${url}/retry`, { ids }) : send("DELETE", url, { ids }));
  if (result.failed > 0) throw new Error(`${plural(result.failed, "letter")} still parked: ${result.failures[0].error.message}`);
}

/** @param {any} letter @returns {Child} */
function letterActions({ name, to, pool, gap }) {
  const retry = () => (pool ? settleInPool(pool, "retry", [name]) : send("POST", path`v1/bus/dead/${name}/retry`));
  const discard = () => (pool ? settleInPool(pool, "discard", [name]) : send("DELETE", path`v1/bus/dead/${name}`));
  return [
    !gap && actionButton("Retry", retry, `The message for ${to} is sent again.`),
    button("Discard", () => openDialog({
      title: "Discard a dead letter", about: gap ? "The record of the gap is then gone." : `The message for ${to} is then gone for good.`, verb: "Discard",
      submit: () => discard().then(() => "The letter is discarded."),
    })),
  ];
}

/** @param {string} pool @returns {Child} */
export function settleAll(pool) {
  return [
    actionButton("Retry all", () => settleInPool(pool, "retry"), `The dead letters of ${pool} are sent again.`),
    button("Discard all", () => openDialog({
      title: "Discard all dead letters", about: `All parked messages and timers of ${pool} are then gone for good.`, verb: "Discard all",
      submit: () => settleInPool(pool, "discard").then(() => "The letters are discarded."),
    })),
  ];
}

/** @param {any[]} letters @param {Child} aside @param {boolean} more Whether there may be others. @returns {Child} */
export function lettersCard(letters, aside, more) {
  return card("Dead letters", aside,
    table(letters, (letter) => `${letter.name} ${letter.to}`, {
      Topic: (letter) => titled(letter.topic, `for ${letter.to}`),
      Body: (letter) => mono(cut(payload(letter))),
      Reason: (letter) => cut(letter.reason),
      "Given up": (letter) => when(letter.time),
      "": letterActions,
    }, empty("warning", "No dead letters", "A message that expires, or whose callback keeps failing, lands here to be retried or discarded."),
    { name: "dead letters", part: more && `the first ${letters.length}` }));
}
