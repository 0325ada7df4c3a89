// Scheduled jobs: pausing and running them, and the history of one.

import { actionButton } from "../actions.js";
import { get, path, send } from "../api.js";
import { h } from "../dom.js";
import { count, cut, utc } from "../format.js";
import { refresh } from "../live.js";
import { badge, button, card, empty, mono, table, titled, when } from "../parts.js";

/** @typedef {import("../dom.js").Child} Child */

/** @param {any} job @returns {Child} */
function controls({ name, state }) {
  const post = (/** @type {string} */ verb) => () => send("POST", path`v1/jobs/${name}/${verb}`);
  return [
    state === "paused" ? actionButton("Resume", post("resume"), `${name} is resumed.`) : actionButton("Pause", post("pause"), `${name} is paused.`),
    actionButton("Run now", post("run"), `${name} has started.`),
  ];
}

/** @param {any[]} jobs @param {boolean} [paged] Whether other pages have more. @returns {Child} */
const jobTable = (jobs, paged) => table(jobs, (j) => j.name, {
  Job: (j) => titled(h("a", { href: path`#/jobs/${j.name}` }, j.name), j.builtin ? "built in" : `${j.pool} · ${j.method || "job callback"}`),
  Schedule: (j) => [mono(j.cron), h("div.hint", null, j.timezone)],
  State: (j) => badge(j.state),
  "Last run": (j) => h("div.row", null, when(j.last_run), j.last_result && badge(j.last_result)),
  "Next run": (j) => when(j.next_run),
  "#Runs": (j) => count(j.runs),
  "#Errors": (j) => count(j.errors),
  "": controls,
}, null, { name: "jobs", part: paged && "this page" });

/** @param {string} name @returns {import("../app.js").View} */
const oneJob = (name) => ({
  title: name,
  about: "A job, and what came of its latest ticks.",
  load: () => get(path`v1/jobs/${name}`),
  render: (job) => [
    h("section.card", null, jobTable([job])),
    card("History", null, table(job.history ?? [], (run) => `${run.scheduled} ${run.result}`, {
      Scheduled: (run) => [mono(utc(run.scheduled)), run.manual && h("div.hint", null, "on request")],
      Result: (run) => [badge(run.result), run.repeats && ` × ${run.repeats + 1}`],
      Output: (run) => mono(cut(run.error ?? run.output ?? "")),
      "#Took": (run) => run.took ?? "–",
    }, empty("jobs", "It has not run yet", "Wait for its next tick, or press Run now."), { name: "runs" })),
  ],
});

/** @param {string} name @returns {import("../app.js").View} */
export default function jobs(name) {
  if (name) return oneJob(name);
  let after = "";
  const turnTo = (/** @type {string} */ page) => () => {
    after = page;
    refresh();
  };
  return {
    title: "Jobs",
    about: "Calls on a schedule. Each tick runs once, also across a failover.",
    load: () => get(path`v1/jobs?after=${after}`),
    actions: ({ next }) => [after && button("First page", turnTo("")), next && button("Next page", turnTo(next))],
    render: (/** @type {{jobs: any[], next?: string}} */ list) => [
      !after && list.jobs.every((job) => job.builtin) && h("section.card", { key: "none" },
        empty("jobs", "No jobs of yours yet", "A job calls a pool’s method on a cron schedule. To see how to add one:", "meshhost scheduler put --help")),
      list.jobs.length > 0 && h("section.card", { key: "list" },
        jobTable(list.jobs.toSorted((a, b) => Number(!!a.builtin) - Number(!!b.builtin)), !!(after || list.next))),
    ],
  };
}
