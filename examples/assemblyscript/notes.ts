// A plugin with no SDK, which keeps one note per key. To build and load it:
//
//   npm ci && npm run build && meshhost module load notes.wasm

import { Field, Status, context, get, input, output, panic, put, scan } from "./host";

export function meshhost_abi_1_0(): void {}

export function meshhost_call(inputLen: i32): Status {
  const method = String.UTF8.decode(context(Field.Method));
  if (method == "put") {
    put(context(Field.Key), input(inputLen));
    return Status.Ok;
  }
  if (method == "get") {
    const note = get(context(Field.Key));
    output(note ? note : String.UTF8.encode("there is no note under this key"));
    return note ? Status.Ok : Status.Error;
  }
  if (method == "list") {
    list();
    return Status.Ok;
  }
  output(String.UTF8.encode("get,list,put"));
  return Status.Unhandled;
}

// Replies with the container's keys, one to a line.
function list(): void {
  let start = new ArrayBuffer(0);
  for (let more = true; more; ) {
    const page = scan(start);
    for (const items = page.nested(); !items.ended; ) {
      const key = items.nested().bytes();
      output(key);
      output(String.UTF8.encode("\n"));
      const next = new Uint8Array(key.byteLength + 1);
      next.set(Uint8Array.wrap(key));
      start = next.buffer;
    }
    more = page.flag();
  }
}

// The build script puts this in place of the import env.abort, which a node does not have.
function reportAbort(message: string | null, file: string | null, line: u32, column: u32): void {
  panic(`${message ? message : "aborted"}, at ${file ? file : "?"}:${line}:${column}`);
}
