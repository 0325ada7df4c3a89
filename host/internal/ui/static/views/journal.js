// The journal: its summaries as a tree from years down to segments, search, and the events behind both.

import { explain, get, path } from "../api.js";
import { h } from "../dom.js";
import { cut, plural, utc } from "../format.js";
import { refresh } from "../live.js";
import { badge, card, empty, mono } from "../parts.js";

/** @typedef {import("../dom.js").Child} Child */

/** Lists summary nodes, through all pages. @param {string} query @returns {Promise<any[]>} */
async function listNodes(query) {
  const nodes = [];
  for (let after = ""; ;) {
    const page = await get(`v1/journal/toc?${query}${path`&after=${after}`}`);
    nodes.push(...page.nodes);
    if (!(after = page.next)) return nodes;
  }
}

/** @param {string} route @returns {Promise<any>} */
const getIfThere = (route) => get(route).catch((error) => (error.status === 404 ? null : Promise.reject(error)));

/** @param {any} node @returns {string} */
const periodOf = (node) => (node.level === "segment" ? utc(node.start_time).slice(11, 16) : node.node_id.split(":").slice(2).join("-"));

/** @param {any} event @returns {Child} */
const eventEntry = (event) => h("div.event", { key: event.event_id },
  h("div.hint", null, [utc(event.timestamp), event.session_id, event.role, event.event_type].filter(Boolean).join(" · ")),
  h("p", null, cut(event.text, 20_000)),
  event.metadata && mono(cut(JSON.stringify(event.metadata))));

/** @returns {import("../app.js").View} */
export default function journal() {
  /** The ids of the nodes that are unfolded. @type {Set<string>} */
  const open = new Set();
  let unfoldLatest = true;
  /** The summary, and the events, to show beside the tree. @type {{node?: string, events: string[]}} */
  let picked = { events: [] };
  /** @type {{query: string, hits?: any[], partial?: boolean, problem?: string} | null} */
  let search = null;

  /** Reads the children of those nodes that are unfolded. @param {any[]} nodes @param {boolean} latest @returns {Promise<any[]>} */
  function branches(nodes, latest) {
    return Promise.all(nodes.map(async (node, i) => {
      const isLatest = latest && i === nodes.length - 1;
      if (isLatest && node.level !== "segment") open.add(node.node_id);
      if (isLatest && node.level === "segment") picked.node ??= picked.events.length ? undefined : node.node_id;
      return { ...node, below: open.has(node.node_id) ? await branches(await listNodes(path`parent=${node.node_id}`), isLatest) : [] };
    }));
  }

  /** @returns {Promise<{years: any[], summary: any, cited: any[]}>} */
  async function load() {
    const years = await branches(await listNodes("level=year"), unfoldLatest);
    unfoldLatest &&= !years.length;
    const { node, events: ids } = picked;
    // A late event cuts segments anew, so the picked one may be gone.
    const summary = node && (await getIfThere(path`v1/journal/toc/${node}`));
    // Events can be deleted, so they are read each time.
    const cited = await Promise.all(ids.map((id) => getIfThere(path`v1/journal/events/${id}`)));
    return { years, summary, cited: cited.filter(Boolean) };
  }

  /** @param {string | undefined} node @param {string[]} [ids] @returns {() => void} */
  const pick = (node, ids = []) => () => {
    picked = { node, events: ids };
    refresh();
  };

  /** @param {string} id */
  function toggle(id) {
    if (!open.delete(id)) open.add(id);
    refresh();
  }

  /** @param {SubmitEvent} event */
  async function find(event) {
    event.preventDefault();
    const query = String(new FormData(/** @type {HTMLFormElement} */ (event.target)).get("q")).trim();
    const own = (search = query ? { query } : null);
    if (own) Object.assign(own, await get(path`v1/journal/search?q=${query}`).catch((error) => ({ problem: explain(error) })));
    refresh();
  }

  /** @param {any[]} nodes @returns {Child} */
  function tree(nodes) {
    return h("ul.tree", null, nodes.map((node) => {
      const id = node.node_id;
      return h("li", { key: id },
        h("div.branch", { "data-toc": id, "aria-current": id === picked.node && "true" },
          node.level === "segment" ? h("span.fold") : h("button.fold", { "aria-expanded": String(open.has(id)), "aria-label": `Unfold ${periodOf(node)}`, onclick: () => toggle(id) }),
          h("button.label", { onclick: pick(id) },
            h("b", null, periodOf(node)),
            h("span.body", null, node.state === "complete" ? node.title : node.level),
            node.state === "complete" ? h("span.hint", null, plural(node.event_count, "event")) : badge(node.state))),
        open.has(id) && tree(node.below));
    }));
  }

  /** @returns {Child} */
  function hits() {
    if (!search?.hits) return search?.problem && h("p.problem", { role: "alert" }, search.problem);
    return card(`Results for “${search.query}”`, search.partial ? "The index is still catching up" : plural(search.hits.length, "hit"), search.hits.length
      ? h("div.hits", null, search.hits.map((hit) => h("button", { onclick: pick(hit.node_id, hit.event_id ? [hit.event_id] : []) },
        hit.node_id ? badge(hit.node_id.split(":")[1], "accent") : badge("event"), h("span.body", null, hit.passage ?? cut(hit.text)), h("span.hint", null, utc(hit.timestamp).slice(0, 16)))))
      : empty("journal", "Nothing matches", "Search takes plain words, and looks through events and summaries."));
  }

  /** @param {any} node @returns {Child} */
  function summaryOf(node) {
    return h("div.padded.stack.summary", null,
      h("div", null, h("h3", null, node.title), h("p.hint", null, `${node.level} from ${utc(node.start_time)} · version ${node.version}`)),
      node.error && h("p.problem", null, node.error),
      node.state === "draft" && h("p.hint", null, "A period is summarized after its end. To do it now, run meshhost journal rollup."),
      h("ul", null, node.bullets?.map((/** @type {any} */ bullet) => h("li", null, bullet.text, " ",
        bullet.event_ids?.length > 0 && h("button.cite", { onclick: pick(node.node_id, bullet.event_ids) }, plural(bullet.event_ids.length, "event"))))),
      h("div.row", null, node.keywords?.map((/** @type {string} */ word) => h("code", null, word))));
  }

  return {
    title: "Journal",
    about: "Events, summarized by segment, day, week, month and year, in UTC.",
    load,
    actions: () => h("form.row", { role: "search", onsubmit: find },
      h("input", { type: "search", name: "q", placeholder: "Search the journal", "aria-label": "Search the journal" }), h("button.primary", null, "Search")),
    render: ({ years, summary, cited }) => (years.length
      ? h("div.split", null,
        h("div.stack", null, hits(), card("Summaries", null, h("div.padded", null, tree(years)))),
        card(summary || !cited.length ? "Summary" : "Event", summary && badge(summary.stale ? "stale" : summary.state),
          summary ? summaryOf(summary) : !cited.length && empty("journal", "Pick a period", "Its summary shows here, with the events behind each point."),
          cited.map(eventEntry)))
      : h("section.card", null, empty("journal", "The journal is empty", "Send it events, from a plugin or from a file of JSON Lines.", "meshhost journal ingest events.jsonl"))),
  };
}
