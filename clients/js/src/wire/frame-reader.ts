// Turns the bytes from a hub into frames. Messages and good receipts in the form that the hub writes take a fast
// path; everything else is scanned and then decoded.

import { asKeyAddress } from "../address.js";
import { type Bytes, EMPTY, fromHex, hasAt, latin1, readBigEndian } from "../bytes.js";
import { BhubError } from "../error.js";
import { decodeText } from "./cbor-reader.js";
import { FrameScanner } from "./frame-scanner.js";
import { type Commands, type Frame, LAST_ID, decodeFrame, frameLimit } from "./frames.js";

export interface FrameHandler {
  /** An `MS` with status 0 and nothing but its count. */
  receipt(id: number, reached: number): void;
  message(message: Commands["MI"]): void;
  frame(frame: Frame): void;
}

/** A map of three, `bhubver: 1`, and the key `id`. */
export const FRAME_START = fromHex("a3676268756276657201626964");

/** `MS: {sta: 0, cnt:` */
const GOOD_RECEIPT = fromHex("624d53a2637374610063636e74");
const MESSAGE = fromHex("624d49");

const LIMIT_BEFORE_HELLO = 64 << 10;
const LARGEST_IDLE_BUFFER = 256 << 10;

/** A key of three letters with its CBOR head, as one number. */
export const keyCode = (key: string): number =>
  (0x63 << 24) | (key.charCodeAt(0) << 16) | (key.charCodeAt(1) << 8) | key.charCodeAt(2);

const [SRC, KEY, GRP, EPT, TTL, FLG, MID, MSG] = ["src", "key", "grp", "ept", "ttl", "flg", "mid", "msg"].map(keyCode);

/** Consecutive messages mostly repeat their sender, group and endpoint, so the last of each is kept decoded. */
class LastText {
  #bytes: Uint8Array = EMPTY;
  #text: string | undefined;
  readonly #check: (text: string) => string | undefined;

  constructor(check: (text: string) => string | undefined = (text) => text) {
    this.#check = check;
    this.#text = check("");
  }

  read(input: Uint8Array, at: number, length: number): string | undefined {
    if (length !== this.#bytes.length || !hasAt(input, at, this.#bytes)) {
      this.#bytes = input.slice(at, at + length);
      this.#text = this.#check(decodeText(this.#bytes));
    }
    return this.#text;
  }
}

export class FrameReader {
  /** Until this is set, every frame is held to a small limit. */
  hasHello = false;
  readonly #handler: FrameHandler;
  readonly #scanner = new FrameScanner();
  /** Its first `#buffered` bytes are the start of a frame. */
  #buffer = EMPTY;
  #buffered = 0;
  /** The position of the fast path. */
  #at = 0;
  readonly #key = new LastText(asKeyAddress);
  readonly #group = new LastText();
  readonly #endpoint = new LastText();

  constructor(handler: FrameHandler) {
    this.#handler = handler;
  }

  /** Hands on every frame that `chunk` completes, and tells whether there was one. It keeps no hold on `chunk`. */
  push(chunk: Uint8Array): boolean {
    const isContinued = this.#buffered > 0;
    if (isContinued) this.#append(chunk);
    // A plain view, because `slice` on a Node.js Buffer does not copy.
    const input = isContinued
      ? this.#buffer.subarray(0, this.#buffered)
      : new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.length);
    let start = 0;
    while (start < input.length) {
      if (this.hasHello && this.#scanner.isIdle && this.#readCommon(input, start)) {
        start = this.#at;
        continue;
      }
      const rest = input.subarray(start);
      if (!this.hasHello) explainOtherProtocol(rest);
      const length = this.#scanner.scan(rest, this.hasHello ? frameLimit(this.#command(rest)) : LIMIT_BEFORE_HELLO);
      if (length === 0) break;
      this.#handler.frame(decodeFrame(rest.subarray(0, length)));
      start += length;
    }
    if (start > 0 || !isContinued) {
      this.#buffered = 0;
      if (this.#buffer.length > LARGEST_IDLE_BUFFER) this.#buffer = EMPTY;
      if (start < input.length) this.#append(input.subarray(start));
    }
    return start > 0;
  }

  #append(bytes: Uint8Array): void {
    const length = this.#buffered + bytes.length;
    if (length > this.#buffer.length) {
      const larger = new Uint8Array(Math.max(length, 2 * this.#buffer.length));
      larger.set(this.#buffer.subarray(0, this.#buffered));
      this.#buffer = larger;
    }
    this.#buffer.set(bytes, this.#buffered);
    this.#buffered = length;
  }

  /** The command of a frame that starts as the hub writes them. */
  #command(input: Uint8Array): string {
    if (this.#readId(input, 0) < 0 || input[this.#at] !== 0x62) return "";
    return latin1(input.subarray(this.#at + 1, this.#at + 3));
  }

  #readId(input: Uint8Array, start: number): number {
    this.#at = start + FRAME_START.length;
    return this.#at < input.length && hasAt(input, start, FRAME_START) ? this.#readHead(input, 0) : -1;
  }

  /** The argument of the next item, or -1 if that has another major type or is cut short. */
  #readHead(input: Uint8Array, major: number): number {
    if (this.#at >= input.length) return -1;
    const info = input[this.#at++] - (major << 5);
    if (info < 0 || info > 27) return -1;
    if (info < 24) return info;
    const size = 1 << (info - 24);
    this.#at += size;
    return this.#at > input.length ? -1 : readBigEndian(input, this.#at - size, size);
  }

  /** The fast path. It gives false, having handed on nothing, for a frame that is not whole or not usual. */
  #readCommon(input: Uint8Array, start: number): boolean {
    const id = this.#readId(input, start);
    if (id < 0 || id > LAST_ID || this.#at + GOOD_RECEIPT.length >= input.length) return false;
    if (hasAt(input, this.#at, MESSAGE)) return this.#readMessage(input);
    if (!hasAt(input, this.#at, GOOD_RECEIPT)) return false;
    this.#at += GOOD_RECEIPT.length;
    const reached = this.#readHead(input, 0);
    if (reached >= 0) this.#handler.receipt(id, reached);
    return reached >= 0;
  }

  #readMessage(input: Uint8Array): boolean {
    this.#at += MESSAGE.length;
    let left = this.#readHead(input, 5);
    let src = -1;
    let key, grp, ept, ttl, flg, mid, msg;
    for (; left > 0; left--) {
      const at = this.#at;
      if (at + 4 >= input.length) return false;
      const code = (input[at] << 24) | (input[at + 1] << 16) | (input[at + 2] << 8) | input[at + 3];
      const major = input[at + 4] >> 5;
      this.#at += 4;
      const value = this.#readHead(input, major);
      const from = this.#at;
      if (value < 0) return false;
      if (major === 0) {
        if (code === SRC && src < 0) src = value;
        else if (code === FLG && flg === undefined) flg = value;
        else if (code === TTL && ttl === undefined) ttl = value;
        else return false;
        continue;
      }
      if (value > 1 << 20 || from + value > input.length) return false;
      this.#at += value;
      if (major === 2 && code === MSG && !msg) msg = input.slice(from, from + value) as Bytes;
      else if (major === 2 && code === MID && !mid && value === 16) mid = input.slice(from, from + 16) as Bytes;
      else if (major !== 3 || value > 256) return false;
      else if (code === EPT && ept === undefined) ept = this.#endpoint.read(input, from, value);
      else if (code === GRP && grp === undefined) grp = this.#group.read(input, from, value);
      else if (code !== KEY || key || !(key = this.#key.read(input, from, value))) return false;
    }
    if (src < 0) return false;
    this.#handler.message({ src, key, ret: undefined, grp, ept, ttl, flg, mid, msg });
    return true;
  }
}

function explainOtherProtocol(input: Uint8Array): void {
  // The first byte of a TLS alert.
  if (input[0] === 0x15) throw new BhubError("protocol", "it expects TLS; give a tls:// or wss:// address");
  if (latin1(input.subarray(0, 5)) === "HTTP/") {
    throw new BhubError("protocol", "it speaks HTTP; check the port, or give a wss:// or ws:// URL");
  }
}
