// examples/counter as one Durable Object per key, behind meshhost's routes for a call and a batch.
import { DurableObject } from "cloudflare:workers";

export class Counter extends DurableObject {
  // The output gate holds the replies until the writes are on disk.
  run(calls) {
    const { kv } = this.ctx.storage;
    return calls.map(({ method, body }) => {
      let count = kv.get("count") ?? 0;
      if (method === "add") {
        count += Number(body || 1);
        kv.put("count", count);
      }
      return String(count);
    });
  }
}

// Each object gets its share of a batch in one request.
async function batch(counters, calls) {
  const results = new Array(calls.length);
  const places = Map.groupBy(calls.keys(), (i) => calls[i].key);
  await Promise.all(
    Array.from(places, async ([key, indexes]) => {
      const outputs = await counters.getByName(key).run(indexes.map((i) => calls[i]));
      indexes.forEach((i, n) => (results[i] = { output: outputs[n] }));
    }),
  );
  return Response.json({ results });
}

export default {
  async fetch(request, { COUNTERS }) {
    const url = new URL(request.url);
    const method = url.pathname.split("/").pop();
    if (method === "batch") {
      return batch(COUNTERS, (await request.json()).calls);
    }
    const [output] = await COUNTERS.getByName(url.searchParams.get("key")).run([{ method, body: await request.text() }]);
    return new Response(output);
  },
};
