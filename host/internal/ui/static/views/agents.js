// The registry: devices that ask to pair, agents, and their latest tasks.

import { actionButton, openDialog } from "../actions.js";
import { get, getIfAllowed, send, path } from "../api.js";
import { h } from "../dom.js";
import { cut } from "../format.js";
import { badge, button, card, empty, failure, mono, table, titled, when } from "../parts.js";

/** @typedef {import("../dom.js").Child} Child */

const MAX_AGENTS = 500, MAX_TASKS = 50;

/** Shows a device's token, which only the reply to its approval has. @param {any} pairing */
function showToken({ agent_name: name, device_token: token }) {
  openDialog({
    title: `The token of ${name}`,
    about: "Copy it now if the device does not collect it by itself, as with the chatixia agent. It is not shown again.",
    fields: h("code.secret", null, token),
  });
}

/** @param {any} pairing @returns {Child} */
function decisions({ id, agent_name: name, status }) {
  const post = (/** @type {string} */ verb) => () => send("POST", path`api/pairing/${id}/${verb}`);
  if (status === "pending_approval") {
    const approve = () => post("approve")().then(showToken);
    return [actionButton("Approve", approve, `${name} is approved.`, "primary"), actionButton("Reject", post("reject"), `${name} is rejected.`)];
  }
  return status === "approved" && [null, null, button("Revoke", () => openDialog({
    title: `Revoke ${name}`, about: "Its token stops working at once, and it has to pair again.", verb: "Revoke",
    submit: () => post("revoke")().then(() => `${name} is revoked.`),
  }))];
}

/** @param {any[] | Error} pairings @returns {Child} */
function pairingTable(pairings) {
  if (pairings instanceof Error) return failure(pairings);
  const waits = (/** @type {any} */ p) => Number(p.status === "pending_approval");
  return table(pairings.toSorted((a, b) => waits(b) - waits(a) || b.created_at - a.created_at), (p) => p.id, {
    Device: (p) => titled(p.agent_name, mono(p.peer_id)),
    Status: (p) => badge(p.status),
    Asked: (p) => when(p.created_at * 1000),
    "": decisions,
  }, empty("lock", "No device has asked to pair", "A device spends a single-use code, and then waits here for your approval.", "meshhost pair code"),
  { name: "devices" });
}

/** @returns {import("../app.js").View} */
export default function agents() {
  return {
    title: "Agents",
    about: "Devices that ask to be let in, agents that report for work, and their tasks.",
    load: () => Promise.all([getIfAllowed("api/pairing/all"), get(`api/registry/agents?limit=${MAX_AGENTS}`), get(`api/hub/tasks/all?last=${MAX_TASKS}`)]),
    render: ([pairings, registered, tasks]) => [
      card("Pairing requests", null, pairingTable(pairings)),
      card("Agents", registered.length === MAX_AGENTS && `The first ${MAX_AGENTS}`, table(registered, (a) => a.agent_id, {
        Agent: (a) => titled(a.agent_id, [a.hostname, a.ip].filter(Boolean).join(" · ")),
        Health: (a) => badge(a.health),
        Status: (a) => a.status || "–",
        Skills: (a) => h("div.row", null, a.capabilities.skills?.map((/** @type {string} */ skill) => h("code", null, skill))),
        "#Heartbeat": (a) => when(a.last_heartbeat),
      }, empty("agents", "No agents", "An agent shows here from its first heartbeat.", "POST /api/hub/heartbeat"),
      { name: "agents", part: registered.length === MAX_AGENTS && `the first ${MAX_AGENTS}` })),
      card("Tasks", tasks.length === MAX_TASKS && `The latest ${MAX_TASKS}`, table(tasks.toReversed(), (t) => t.id, {
        Task: (t) => titled(t.skill || t.target_agent_id, mono(t.id)),
        State: (t) => badge(t.state),
        Assignee: (t) => t.assigned_agent_id || "–",
        Payload: (t) => mono(cut(JSON.stringify(t.payload) ?? "")),
        Outcome: (t) => mono(cut(t.error || t.result || t.result_base64 || "")),
        "#Created": (t) => when(t.created_at * 1000),
      }, empty("jobs", "No tasks", "A task goes to an agent or a pool that has its skill.", "POST /api/hub/tasks"),
      { name: "tasks", part: tasks.length === MAX_TASKS && `the latest ${MAX_TASKS}` })),
    ],
  };
}
