// Who changed what.

import { get } from "../api.js";
import { utc } from "../format.js";
import { badge, card, empty, mono, table, titled } from "../parts.js";

const MAX_ENTRIES = 200;

/** @returns {import("../app.js").View} */
export default function audit() {
  return {
    title: "Audit trail",
    about: "Each change that took the scope deploy or admin, on any node.",
    load: () => get(`v1/audit?limit=${MAX_ENTRIES}`),
    render: ({ entries }) => card("Changes", entries.length === MAX_ENTRIES ? `The latest ${MAX_ENTRIES}` : "Newest first", table(entries.toReversed(), (e) => e.seq, {
      Time: (e) => titled(utc(e.time), `on node ${e.node}`),
      Token: (e) => titled(e.actor, e.source),
      Action: (e) => titled(mono(e.action), e.detail),
      Outcome: (e) => badge(e.outcome, { ok: "good", unknown: "warn" }[String(e.outcome)] ?? "bad"),
    }, empty("audit", "No changes yet", "Uploads, changes to pools and tokens, and migrations are recorded here."),
    { name: "changes", part: entries.length === MAX_ENTRIES && `the latest ${MAX_ENTRIES}` })),
  };
}
