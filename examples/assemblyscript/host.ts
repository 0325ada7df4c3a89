// The host functions that the plugin uses, as docs/abi.md gives them.

@external("meshhost_v1", "input_read")
declare function inputRead(buf: usize, cap: i32): i32;
@external("meshhost_v1", "output_write")
declare function outputWrite(data: usize, len: i32): i32;
@external("meshhost_v1", "result_read")
declare function resultRead(buf: usize, cap: i32): i32;
@external("meshhost_v1", "panic_message")
declare function panicMessage(text: usize, len: i32): i32;
@external("meshhost_v1", "context_get")
declare function contextGet(field: i32, buf: usize, cap: i32): i32;
@external("meshhost_v1", "state_get")
declare function stateGet(key: usize, keyLen: i32, buf: usize, cap: i32): i32;
@external("meshhost_v1", "state_put")
declare function statePut(key: usize, keyLen: i32, value: usize, len: i32): i32;
@external("meshhost_v1", "state_scan")
declare function stateScan(start: usize, startLen: i32, end: usize, endLen: i32, limit: i32, buf: usize, cap: i32): i32;

export enum Status { Ok, Error, Unhandled }
export enum Field { Method, Key }

const NOT_FOUND = -1;

function at(bytes: ArrayBuffer): usize {
  return changetype<usize>(bytes);
}

function must(result: i32): i32 {
  if (result < 0) throw new Error(`the host refused a request with the code ${result}`);
  return result;
}

// Each yielding function is offered no room, and so gives a length and holds its bytes.
function held(result: i32): ArrayBuffer {
  const bytes = new ArrayBuffer(must(result));
  if (result > 0) resultRead(at(bytes), result);
  return bytes;
}

export function input(len: i32): ArrayBuffer {
  const bytes = new ArrayBuffer(len);
  inputRead(at(bytes), len);
  return bytes;
}

export function output(bytes: ArrayBuffer): void {
  outputWrite(at(bytes), bytes.byteLength);
}

export function context(field: Field): ArrayBuffer {
  return held(contextGet(field, 0, 0));
}

export function get(key: ArrayBuffer): ArrayBuffer | null {
  const result = stateGet(at(key), key.byteLength, 0, 0);
  return result == NOT_FOUND ? null : held(result);
}

export function put(key: ArrayBuffer, value: ArrayBuffer): void {
  must(statePut(at(key), key.byteLength, at(value), value.byteLength));
}

// Gives the Page of the keys from start on.
export function scan(start: ArrayBuffer): Fields {
  return new Fields(held(stateScan(at(start), start.byteLength, 0, 0, 0, 0, 0)));
}

export function panic(message: string): void {
  const text = String.UTF8.encode(message);
  panicMessage(at(text), text.byteLength);
  unreachable();
}

// Fields reads a record or a list.
export class Fields {
  private offset: i32 = 0;

  constructor(private data: ArrayBuffer) {}

  get ended(): bool {
    return this.offset == this.data.byteLength;
  }

  bytes(): ArrayBuffer {
    if (this.ended) return new ArrayBuffer(0);
    const start = this.offset + 4;
    this.offset = start + new DataView(this.data).getInt32(this.offset, true);
    return this.data.slice(start, this.offset);
  }

  flag(): bool {
    const int = this.bytes();
    return int.byteLength > 0 && new DataView(int).getInt64(0, true) != 0;
  }

  nested(): Fields {
    return new Fields(this.bytes());
  }
}
