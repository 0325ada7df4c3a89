// The node's HTTP API, and the token that opens it.

const TOKEN = "meshhost-token";
const READ_TIMEOUT = 15_000;

/** A refusal by the node or, with status 0, the lack of any answer. */
export class ApiError extends Error {
  /** @param {number} status @param {string} message @param {string} [code] */
  constructor(status, message, code = "") {
    super(message);
    this.status = status;
    this.code = code;
  }
}

/** Reads that the token may not make. Its scopes never change, so they are not made again. @type {Map<string, ApiError>} */
const denied = new Map();

/** @returns {string} */
export const token = () => sessionStorage.getItem(TOKEN) ?? "";

/** Keeps a token for as long as the tab lives, or with "" forgets it. @param {string} value */
export function setToken(value) {
  denied.clear();
  if (value) sessionStorage.setItem(TOKEN, value);
  else sessionStorage.removeItem(TOKEN);
}

/**
 * A template tag that escapes each value. Paths are relative, so a proxy may serve the node under a prefix.
 * @param {TemplateStringsArray} parts
 * @param {...(string | number)} values
 * @returns {string}
 */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

/**
 * Sends a request, and throws an ApiError unless it succeeds.
 * @param {string} method
 * @param {string} url
 * @param {{body?: BodyInit, signal?: AbortSignal, bearer?: string}} [options]
 * @returns {Promise<Response>}
 */
export async function request(method, url, { body, signal, bearer = token() } = {}) {
  let response;
  try {
    response = await fetch(url, { method, body, signal, cache: "no-store", headers: { Authorization: `Bearer ${bearer}` } });
  } catch {
    throw new ApiError(0, `the node at ${location.host} does not answer`);
  }
  if (response.ok) return response;
  // The registry's errors are bare strings, and a proxy's need not be JSON at all.
  const { error } = await response.json().catch(() => ({}));
  throw new ApiError(response.status, error?.message ?? error ?? `the reply has status ${response.status}`, error?.code);
}

/** @param {string} url @returns {Promise<any>} */
export async function get(url) {
  if (denied.has(url)) throw denied.get(url);
  const bearer = token();
  try {
    return await (await request("GET", url, { bearer, signal: AbortSignal.timeout(READ_TIMEOUT) })).json();
  } catch (error) {
    if (error.status === 403 && bearer === token()) denied.set(url, error);
    throw error;
  }
}

/** Is get for a part of a view that the rest can do without: it gives a refusal instead of throwing it. @param {string} url @returns {Promise<any>} */
export const getIfAllowed = (url) => get(url).catch((error) => (error.status === 403 ? error : Promise.reject(error)));

/**
 * Changes something, and gives the JSON of the reply if it has any.
 * @param {string} method
 * @param {string} url
 * @param {object} [body] A file, or a value to send as JSON.
 * @returns {Promise<any>}
 */
export async function send(method, url, body) {
  const response = await request(method, url, { body: body instanceof Blob ? body : body && JSON.stringify(body) });
  return response.status === 204 ? null : response.json();
}

/** Words a failure, with what to do about it. @param {Error & {status?: number}} error @returns {string} */
export function explain(error) {
  const sentence = `${error.message.charAt(0).toUpperCase()}${error.message.slice(1)}.`;
  if (error.status === 403) return `${sentence} Sign in with a token that allows it; an admin makes one with “meshhost token create”.`;
  return error.status === 0 ? `${sentence} Check that it is running, or open another node’s dashboard.` : sentence;
}
