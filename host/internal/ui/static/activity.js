// Turns the nodes' counters into rates and latencies over time. Nodes keep no history, so it starts with the page.

/** How far back the history goes, in milliseconds. */
export const WINDOW = 120_000;
/** The longest time between two samples that are still neighbours. */
export const MAX_GAP = 6000;
/** The shortest, below which a rate would be mostly noise. */
const MIN_GAP = 700;

/**
 * @typedef {{calls: number, failures: number, buckets: number[]}} Tally
 * @typedef {{time: number, rate: number, errors: number, p50: number | null, p99: number | null}} Point
 */

/** @type {{time: number, seconds: number, pools: Map<string, Tally>}[]} */
let history = [];
/** @type {{time: number, nodes: any[]} | null} */
let last = null;
/** @type {number[]} */
let bounds = [];

/** Starts the history anew. */
export function forgetActivity() {
  history = [];
  last = null;
}

/** @param {any} timing @returns {Tally} */
const tallyOf = (timing) => ({
  calls: timing?.count ?? 0,
  failures: Object.values(timing?.failures ?? {}).reduce((sum, n) => sum + n, 0),
  buckets: timing?.buckets ?? [],
});

/** @param {Tally} a @param {Tally} b @param {number} [sign] @returns {Tally} */
const add = (a, b, sign = 1) => ({
  calls: a.calls + sign * b.calls,
  failures: a.failures + sign * b.failures,
  buckets: Array.from({ length: bounds.length + 1 }, (_, i) => (a.buckets[i] ?? 0) + sign * (b.buckets[i] ?? 0)),
});

/**
 * Takes a reply of /v1/activity. Differences are taken node by node, so one that drops out, returns or restarts makes no spike.
 * @param {{bounds: number[], nodes: any[]}} activity
 */
export function sample(activity) {
  const time = Date.now();
  if (last && time >= last.time && time - last.time < MIN_GAP) return;
  bounds = activity.bounds;
  if (last && time > last.time && time - last.time <= MAX_GAP) {
    const pools = new Map();
    for (const now of activity.nodes) {
      const before = last.nodes.find(({ node, generation }) => node === now.node && generation === now.generation);
      for (const [name, timing] of before ? Object.entries(now.pools) : []) {
        const change = add(tallyOf(timing), tallyOf(before.pools[name]), -1);
        // A pool that was made anew counts from zero.
        pools.set(name, add(pools.get(name) ?? tallyOf(null), change.calls < 0 ? tallyOf(timing) : change));
      }
    }
    history = [...history.filter((old) => time - old.time <= WINDOW), { time, seconds: (time - last.time) / 1000, pools }];
  }
  last = { time, nodes: activity.nodes };
}

/** Estimates a quantile, taking calls as spread evenly within a bucket. @param {number[]} buckets @param {number} q @returns {number | null} */
function quantile(buckets, q) {
  let rank = q * buckets.reduce((sum, n) => sum + n, 0);
  for (const [i, n] of buckets.entries()) {
    const low = bounds[i - 1] ?? 0;
    if (n > 0 && rank <= n) return low + ((bounds[i] ?? low) - low) * (rank / n);
    rank -= n;
  }
  return null;
}

/** Gives the history of a pool, or of all together. @param {string} [pool] @returns {Point[]} */
export function points(pool) {
  return history.map(({ time, seconds, pools }) => {
    const { calls, failures, buckets } = pool ? (pools.get(pool) ?? tallyOf(null)) : [...pools.values()].reduce((a, b) => add(a, b), tallyOf(null));
    return { time, rate: calls / seconds, errors: failures / seconds, p50: quantile(buckets, 0.5), p99: quantile(buckets, 0.99) };
  });
}
