// The map of containers on nodes, the moves that it has seen, and migration.

import { openDialog } from "./actions.js";
import { path, send } from "./api.js";
import { h } from "./dom.js";
import { clock, plural } from "./format.js";
import { badge, field } from "./parts.js";
import { node as self } from "./session.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {{container: number, node: number, epoch: number}} Place
 * @typedef {{name: string, id: string, colour: string, placement: Place[]}} Pool
 */

/** The most containers of one pool that are drawn on a node. */
const MAX_TILES = 128;
const MAX_MOVES = 6;
const HIGHLIGHT_TIME = 8000;
/** After this long unwatched, neither the time nor the cause of a move can be told. */
const MEMORY_TIME = 30_000;

/** Each pool's placement as last seen, by its id. @type {Map<string, {time: number, placement: Place[]}>} */
const seen = new Map();
/** Newest first. @type {{key: number, pool: string, containers: number[], from: number, to: number, recovered: boolean, time: number}[]} */
let moves = [];
let serial = 0;
/** Whether containers have moved since the page was drawn. */
let unsettled = false;

/** @param {Pool} pool */
function noteMoves(pool) {
  const before = seen.get(pool.id);
  seen.set(pool.id, { time: Date.now(), placement: pool.placement });
  if (!before || Date.now() - before.time > MEMORY_TIME) return;
  /** @type {Map<string, (typeof moves)[0]>} */
  const found = new Map();
  for (const { container, node: to } of pool.placement) {
    const from = before.placement[container]?.node;
    if (!from || from === to) continue;
    const recovered = self.cluster?.nodes.some((/** @type {any} */ n) => n.id === from && n.state !== "alive");
    const move = found.get(`${from}>${to}`) ?? { key: serial++, pool: pool.name, containers: /** @type {number[]} */ ([]), from, to, recovered, time: Date.now() };
    move.containers.push(container);
    found.set(`${from}>${to}`, move);
  }
  moves = [...found.values(), ...moves].slice(0, 100);
  unsettled ||= found.size > 0;
}

/** Notes what has moved in some pools that were just read. @param {Pool[]} pools */
export const watch = (pools) => pools.forEach(noteMoves);

/** Draws the page, and lets containers that have moved fly to their new places. @param {() => void} draw */
export function animateMoves(draw) {
  const tiles = () => /** @type {HTMLElement[]} */ ([...document.querySelectorAll("[data-container]")]);
  const flies = unsettled && !matchMedia("(prefers-reduced-motion: reduce)").matches;
  const before = new Map(flies ? tiles().map((tile) => [tile.dataset.container, tile.getBoundingClientRect()]) : []);
  unsettled = false;
  draw();
  for (const tile of flies ? tiles() : []) {
    const to = tile.getBoundingClientRect();
    const from = before.get(tile.dataset.container) ?? to;
    if (from.x !== to.x || from.y !== to.y) {
      tile.animate({ translate: [`${from.x - to.x}px ${from.y - to.y}px`, "0 0"] }, { duration: 700, easing: "ease-in-out" });
    }
  }
}

/** Asks where to move a container. @param {Pool} pool @param {Place} place */
export function askToMigrate(pool, place) {
  const nodes = /** @type {any[]} */ (self.cluster?.nodes ?? []).filter((n) => n.state === "alive" && !n.draining && !n.joining);
  const emptiest = nodes.filter((n) => n.id !== place.node).sort((a, b) => a.containers - b.containers)[0];
  openDialog({
    title: `Migrate a container of ${pool.name}`,
    about: emptiest ? "Calls wait during the hand-over, and none is lost." : "No other node can take it. Start one with meshhost serve --join.",
    verb: "Migrate",
    fields: h("div.pair", null,
      field("Container", h("input", { name: "container", type: "number", required: true, min: 0, max: pool.placement.length - 1, value: place.container })),
      field("To", h("select", { name: "node", required: true, autofocus: true }, nodes.map((n) =>
        h("option", { value: n.id, selected: n === emptiest }, `Node ${n.id} · ${plural(n.containers, "container")}`))))),
    submit: async ({ container, node }) => {
      await send("POST", path`v1/pools/${pool.name}/containers/${container}/migrate`, { node: Number(node) });
      return `Container ${container} of ${pool.name} is on node ${node}.`;
    },
  });
}

/** @param {Pool} pool @param {number} node @returns {Child} */
function tilesOn(pool, node) {
  const places = pool.placement.filter((place) => place.node === node);
  const arrived = new Set(moves.filter((m) => m.pool === pool.name && m.to === node && Date.now() - m.time < HIGHLIGHT_TIME).flatMap((m) => m.containers));
  return places.length > 0 && h("div.holding", { key: pool.name, class: pool.colour },
    h("a", { href: path`#/pools/${pool.name}`, title: pool.name }, pool.name),
    h("div.tiles", null,
      places.slice(0, MAX_TILES).map((place) => h("button.tile", {
        key: place.container, class: arrived.has(place.container) && "arrived", "data-container": `${pool.name}/${place.container}`,
        title: `Migrate container ${place.container} of ${pool.name} (epoch ${place.epoch})`, onclick: () => askToMigrate(pool, place),
      }, place.container)),
      places.length > MAX_TILES && h("span.hint", null, `+${places.length - MAX_TILES}`)));
}

/** @param {any} node @returns {Child} */
export const nodeBadges = (node) =>
  [node.id === self.cluster?.leader && badge("leader"), node.joining && badge("joining"), node.draining && badge("draining"), node.state && badge(node.state)];

/** @param {any} node @returns {string} */
export const nodeLabels = (node) => Object.entries(node.labels ?? {}).map(([key, value]) => `${key}=${value}`).join(" ");

/** @param {Pool[]} pools @returns {Child} */
export function containerMap(pools) {
  const owners = new Set(pools.flatMap((pool) => pool.placement.map(({ node }) => node)));
  // A token that is tied to pools may not read the cluster, and learns of nodes only as owners.
  const nodes = /** @type {any[]} */ (self.cluster?.nodes ?? [...owners].sort((a, b) => a - b).map((id) => ({ id })));
  const shown = moves.filter((move) => pools.some(({ name }) => name === move.pool)).slice(0, MAX_MOVES);
  return [
    h("div.map", null, nodes.map((node) => h("section.card.node", { key: node.id, "data-node": node.id, "data-state": node.state },
      h("header", null, h("h2", null, `Node ${node.id}`), h("div.row", null, nodeBadges(node))),
      h("p.hint.mono", null, node.address, " ", nodeLabels(node)),
      pools.map((pool) => tilesOn(pool, node.id)).filter(Boolean),
      !owners.has(node.id) && h("p.vacant", null, "No containers")))),
    shown.length > 0 && h("ol.card.moves", { "aria-label": "Recent moves" }, shown.map((move) => h("li", { key: move.key },
      h("time.hint.mono", null, clock(move.time)),
      move.recovered ? badge("recovered", "warn") : badge("migrated", "accent"),
      h("span", null, h("b", null, move.pool), " ", move.containers.length > 1 ? plural(move.containers.length, "container") : `container ${move.containers[0]}`,
        ` from node ${move.from} to node ${move.to}`)))),
  ];
}
