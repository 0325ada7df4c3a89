// Line icons, on a grid of 24.

import { h } from "./dom.js";

/** @type {Record<string, string>} */
const PATHS = {
  overview: "M3 12h4l3-8 4 16 3-8h4",
  cluster: "M4 4h16v6H4zM4 14h16v6H4zM8 7h.1M8 17h.1",
  pools: "M4 4h6v6H4zM14 4h6v6h-6zM4 14h6v6H4zM14 14h6v6h-6z",
  modules: "M12 3l8 4.5v9L12 21l-8-4.5v-9zM4 7.5l8 4.5 8-4.5M12 12v9",
  logs: "M4 6h16M4 12h10M4 18h13",
  jobs: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM12 7v5l3 2",
  agents: "M5 8h14v11H5zM12 8V4M9 13v1M15 13v1M2 13v2M22 13v2",
  outbox: "M21 3 3 10l7 4 4 7zM21 3 10 14",
  streams: "M2 12h4l4-6h4l4 6h4M6 12l4 6h4l4-6",
  journal: "M6 3h13v18H6zM10 8h5M10 12h5M4 7h2M4 12h2M4 17h2",
  audit: "M12 3l8 3v6c0 4-3 7-8 9-5-2-8-5-8-9V6zM9 12l2 2 4-4",
  lock: "M5 11h14v10H5zM8 11V7a4 4 0 0 1 8 0v4",
  warning: "M12 3l10 18H2zM12 10v5M12 18h.1",
};

/** @param {string} name @returns {import("./dom.js").VNode} */
export const icon = (name) => h("svg.icon", { viewBox: "0 0 24 24", "aria-hidden": "true" }, h("path", { d: PATHS[name] }));
