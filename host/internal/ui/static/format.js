// Numbers, times and bodies as people read them.

const whole = new Intl.NumberFormat("en");
const rough = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} n @returns {string} */
export const count = (n) => whole.format(n);

/** @param {number} n @param {string} noun @returns {string} */
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

/** @param {number | null | undefined} n @returns {string} */
export const rate = (n) => (n == null ? "–" : `${rough.format(Math.round(n * 10) / 10)}/s`);

/** @param {number | null | undefined} seconds @returns {string} */
export function latency(seconds) {
  if (seconds == null) return "–";
  if (seconds >= 1) return `${rough.format(seconds)} s`;
  return seconds >= 0.001 ? `${rough.format(seconds * 1e3)} ms` : `${Math.round(seconds * 1e6)} µs`;
}

/** @param {number} bytes @returns {string} */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 3);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

/** @param {string | number} time RFC 3339, or Unix milliseconds. @returns {string} */
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

/** @param {string | number} time @returns {string} */
export const utc = (time) => `${new Date(time).toISOString().slice(0, 19).replace("T", " ")} UTC`;

/** @param {string | number} time @returns {string} */
export function relative(time) {
  const seconds = (new Date(time).getTime() - Date.now()) / 1000;
  /** @type {[number, string][]} */
  const units = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];
  const unit = units.find(([length]) => Math.abs(seconds) >= length);
  if (!unit) return "now";
  const amount = `${Math.floor(Math.abs(seconds) / unit[0])} ${unit[1]}`;
  return seconds < 0 ? `${amount} ago` : `in ${amount}`;
}

/** @param {string} text @param {number} [length] @returns {string} */
export const cut = (text, length = 300) => (text.length > length ? `${text.slice(0, length)}…` : text);

/** @param {{body?: string, body_base64?: string}} message @returns {string} */
export const payload = (message) => message.body ?? (message.body_base64 ? `base64: ${message.body_base64}` : "");

/** @param {string} digest @returns {string} */
export const shortDigest = (digest) => digest.replace("sha256:", "").slice(0, 12);
